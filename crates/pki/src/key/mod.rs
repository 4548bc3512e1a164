//! Public keys, and telling that two encodings are of one key.

mod curves;
mod kind;

use aws_lc_rs::digest;
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::signature::ParsedPublicKey;
use der::asn1::{AnyRef, BitStringRef, UintRef};
use der::oid::ObjectIdentifier;
use der::oid::db::rfc5912 as oid;
use der::{Decode, Encode, Tag, Tagged};
use x509_cert::spki::{AlgorithmIdentifierRef, SubjectPublicKeyInfoRef};

use crate::asn1::{self, Verbatim};
use crate::pss::{Pss, PssHash};
use curves::{UNCOMPRESSED, compress, coordinates};
pub use kind::{KeyKind, MlDsa, SUPPORTED_KEYS};

/// A public key of any kind, supported or not.
#[derive(Clone, Debug)]
pub struct PublicKey {
    pub kind: KeyKind,
    /// The contents of the BIT STRING, less its unused-bits byte: what a CertID hashes.
    pub bits: Vec<u8>,
    /// The AlgorithmIdentifier, as it was encoded.
    algorithm: Vec<u8>,
}

/// Equal keys give the same CertID. [`PublicKey::is_same_key`] sees through encodings.
impl PartialEq for PublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.kind == other.kind && self.bits == other.bits
    }
}

/// What an RSA key's own parameters let it sign with (RFC 4055 §3.3).
#[derive(Clone, Debug, PartialEq)]
pub enum PssRestriction {
    /// Any padding.
    None,
    /// PSS, with any parameters.
    AnyPss,
    /// PSS with this hash, and a salt at least this long.
    Only(Pss),
    /// Only parameters that Recant does not support, which this describes for a message.
    Unsupported(String),
}

/// Reads a key's SHA-256 in hex, alone or after the label that the console and `inspect` print.
pub fn key_hash_in(text: &str) -> Option<[u8; 32]> {
    let digits = text
        .rsplit_once("SHA-256")
        .map_or(text, |(_, digits)| digits);
    let digits = crate::text::trim(digits).replace([':', ' '], "");
    hex::decode(digits).ok()?.try_into().ok()
}

/// An RSAPublicKey (RFC 8017 §A.1.1).
#[derive(der::Sequence)]
struct RsaPublicKey<'a> {
    modulus: UintRef<'a>,
    exponent: AnyRef<'a>,
}

/// The size of the modulus in a DER RSAPublicKey.
fn rsa_bits(der: &[u8]) -> der::Result<usize> {
    let key: RsaPublicKey = asn1::decode_sequence(der)?;
    if key.exponent.tag() != Tag::Integer {
        return Err(asn1::wrong_fields());
    }
    let modulus = key.modulus.as_bytes();
    let leading_zeros = modulus.first().map_or(0, |byte| byte.leading_zeros());
    Ok(modulus.len() * 8 - leading_zeros as usize)
}

/// A DER AlgorithmIdentifier. `parameters` is their DER.
fn encode_algorithm(oid: ObjectIdentifier, parameters: Option<&[u8]>) -> Vec<u8> {
    let oid = asn1::encode_small(&oid);
    let mut fields = vec![Verbatim(&oid)];
    fields.extend(parameters.map(Verbatim));
    asn1::encode_small(&fields)
}

/// The DER of rsaEncryption with NULL parameters, as RFC 3279 §2.3.1 has it.
fn rsa_encryption() -> Vec<u8> {
    encode_algorithm(
        oid::RSA_ENCRYPTION,
        Some(&asn1::encode_small(&AnyRef::NULL)),
    )
}

/// A DER SubjectPublicKeyInfo, from a DER AlgorithmIdentifier and the key's bits.
fn encode_spki(algorithm: &[u8], bits: &[u8]) -> Vec<u8> {
    let bits = BitStringRef::from_bytes(bits).expect("a key is far shorter than der's limit");
    let bits = asn1::encode_small(&bits);
    asn1::encode_small(&[Verbatim(algorithm), Verbatim(&bits)])
}

impl PublicKey {
    /// Reads a DER SubjectPublicKeyInfo.
    pub fn from_spki(spki: &[u8]) -> der::Result<Self> {
        let spki = SubjectPublicKeyInfoRef::from_der(spki)?;
        Self::from_parts(spki.algorithm, spki.subject_public_key.raw_bytes())
    }

    /// Makes a key from the two fields of a SubjectPublicKeyInfo.
    pub fn from_parts(algorithm: AlgorithmIdentifierRef, bits: &[u8]) -> der::Result<Self> {
        Ok(Self {
            kind: KeyKind::of(algorithm, || rsa_bits(bits))?,
            bits: bits.to_vec(),
            algorithm: algorithm.to_der()?,
        })
    }

    /// Reads a DER RSAPublicKey (RFC 8017 §A.1.1).
    pub fn from_pkcs1(der: &[u8]) -> der::Result<Self> {
        Self::from_spki(&encode_spki(&rsa_encryption(), der))
    }

    /// The SubjectPublicKeyInfo, in the encoding that this key came in.
    pub fn spki(&self) -> Vec<u8> {
        encode_spki(&self.algorithm, &self.bits)
    }

    /// The SHA-1 of the key's bits, from which key identifiers and ResponderIDs are made.
    pub(crate) fn sha1(&self) -> [u8; 20] {
        let mut hash = [0; 20];
        hash.copy_from_slice(
            digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, &self.bits).as_ref(),
        );
        hash
    }

    fn algorithm(&self) -> AlgorithmIdentifierRef<'_> {
        AlgorithmIdentifierRef::from_der(&self.algorithm).expect("it was encoded from one")
    }

    /// Which RSA paddings the key's own AlgorithmIdentifier allows.
    pub fn pss_restriction(&self) -> PssRestriction {
        let algorithm = self.algorithm();
        if algorithm.oid != oid::ID_RSASSA_PSS {
            return PssRestriction::None;
        }
        match algorithm.parameters.map(Pss::from_parameters) {
            None => PssRestriction::AnyPss,
            Some(Ok(pss)) => PssRestriction::Only(pss),
            Some(Err(unsupported)) => PssRestriction::Unsupported(unsupported.to_string()),
        }
    }

    fn is_ec(&self) -> bool {
        self.algorithm().oid == oid::ID_EC_PUBLIC_KEY
    }

    /// Bytes that occur in every encoding of this key, for searching certificates without parsing
    /// them.
    pub fn invariant_bytes(&self) -> Vec<u8> {
        if self.is_ec() {
            // The x coordinate, without the byte that tells the point's form.
            compress(&self.bits).into_iter().skip(1).collect()
        } else {
            self.bits.clone()
        }
    }

    /// Whether one private key is behind both, however each is encoded.
    pub fn is_same_key(&self, other: &Self) -> bool {
        if self.is_ec() && other.is_ec() {
            // An unsupported curve may be named in one and given in full in the other, so only the
            // points are compared.
            compress(&self.bits) == compress(&other.bits)
        } else {
            self == other
        }
    }

    /// The EC point with both coordinates. Recovering y takes a curve that is supported.
    fn uncompressed_point(&self) -> Option<Vec<u8>> {
        if let Some(x_and_y) = coordinates(&self.bits) {
            return Some([&[UNCOMPRESSED], x_and_y].concat());
        }
        let curve = self.kind.curve()?;
        let parsed = ParsedPublicKey::new(curve.any_algorithm(), &self.bits).ok()?;
        let der = parsed.as_der().ok()?;
        let spki = SubjectPublicKeyInfoRef::from_der(der.as_ref()).ok()?;
        Some(spki.subject_public_key.raw_bytes().to_vec())
    }

    /// The one SubjectPublicKeyInfo that stands for all encodings of this key. For a supported kind
    /// it is the usual encoding.
    pub fn canonical_spki(&self) -> Vec<u8> {
        self.encodings().swap_remove(0)
    }

    /// The SHA-256 of each of [`Self::encodings`].
    pub fn hashes(&self) -> Vec<[u8; 32]> {
        self.encodings()
            .iter()
            .map(|spki| crate::sha256(spki))
            .collect()
    }

    /// The SubjectPublicKeyInfos that tools write for this key. The canonical one is first, and the
    /// one that the key came in is among them.
    pub fn encodings(&self) -> Vec<Vec<u8>> {
        let all_bits = self.spellings_of_bits();
        let mut encodings = Vec::new();
        for algorithm in self.spellings_of_algorithm() {
            encodings.extend(all_bits.iter().map(|bits| encode_spki(&algorithm, bits)));
        }
        encodings
    }

    /// The DER AlgorithmIdentifiers that tools write for this key, the usual one first.
    fn spellings_of_algorithm(&self) -> Vec<Vec<u8>> {
        let mut spellings = Vec::new();
        if let KeyKind::Rsa { .. } = self.kind {
            spellings.push(rsa_encryption());
            spellings.push(encode_algorithm(oid::RSA_ENCRYPTION, None));
            spellings.push(encode_algorithm(oid::ID_RSASSA_PSS, None));
            spellings.extend(PssHash::ALL.map(|hash| Pss::usual(hash).identifier()));
        } else if let Some(curve) = self.kind.curve() {
            let name = asn1::encode_small(&curve.oid());
            let explicit = curve.explicit_parameters();
            spellings.push(encode_algorithm(oid::ID_EC_PUBLIC_KEY, Some(&name)));
            spellings.push(encode_algorithm(oid::ID_EC_PUBLIC_KEY, Some(&explicit)));
        }
        if !spellings.contains(&self.algorithm) {
            spellings.push(self.algorithm.clone());
        }
        spellings
    }

    /// The forms that tools write for this key's bits, the usual one first.
    fn spellings_of_bits(&self) -> Vec<Vec<u8>> {
        let mut spellings = Vec::new();
        if self.kind.curve().is_some() {
            spellings.extend(self.uncompressed_point());
        }
        if self.is_ec() {
            spellings.push(compress(&self.bits));
        }
        if !spellings.contains(&self.bits) {
            spellings.push(self.bits.clone());
        }
        spellings
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Certificate;

    fn new_p256_key() -> PublicKey {
        let ca = recant_testkit::Ca::new("key");
        Certificate::from_der(&ca.der).unwrap().key().clone()
    }

    #[test]
    fn every_encoding_of_an_ec_key_is_the_same_key() {
        let key = new_p256_key();
        let other_key = new_p256_key();
        // A named or explicit curve, with a compressed or uncompressed point.
        assert_eq!(key.encodings().len(), 4);
        for spki in key.encodings() {
            let respelled = PublicKey::from_spki(&spki).unwrap();
            assert_eq!(respelled.kind, KeyKind::P256);
            assert_eq!(respelled.canonical_spki(), key.spki());
            assert!(respelled.is_same_key(&key));
            assert!(!respelled.is_same_key(&other_key));
        }
    }
}
