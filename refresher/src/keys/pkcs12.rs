//! PKCS#12 files (RFC 7292). They are read as BER, since NSS writes indefinite lengths throughout.

use der::oid::ObjectIdentifier;
use der::oid::db::{rfc5911, rfc5912};
use hmac::digest::block_api::BlockSizeUser;
use hmac::digest::{Digest, FixedOutputReset};
use hmac::{KeyInit, Mac, SimpleHmac};
use pkcs12::kdf::Pkcs12KeyType;
use rasn::prelude::{Any, AsnType, Decode, Decoder, Integer, OctetString, SetOf};
use zeroize::Zeroizing;

use super::error::KeyError;
use super::pbe::{self, Password};

const SHA_512_224: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.16.840.1.101.3.4.2.5");
const SHA_512_256: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.16.840.1.101.3.4.2.6");

#[derive(AsnType, Decode)]
struct Pfx {
    _version: Integer,
    content: TypedValue,
    mac: Option<MacData>,
}

/// A ContentInfo, a SafeBag or a CertBag: a type, and a value of that type.
#[derive(AsnType, Decode)]
struct TypedValue {
    kind: rasn::types::ObjectIdentifier,
    #[rasn(tag(explicit(0)))]
    value: Any,
    _attributes: Option<SetOf<Any>>,
}

#[derive(AsnType, Decode)]
struct MacData {
    digest_info: DigestInfo,
    salt: OctetString,
    iterations: Option<i32>,
}

#[derive(AsnType, Decode)]
struct DigestInfo {
    algorithm: rasn_pkix::AlgorithmIdentifier,
    digest: OctetString,
}

#[derive(AsnType, Decode)]
struct EncryptedData {
    _version: Integer,
    content: EncryptedContent,
}

#[derive(AsnType, Decode)]
struct EncryptedContent {
    _kind: rasn::types::ObjectIdentifier,
    algorithm: rasn_pkix::AlgorithmIdentifier,
    #[rasn(tag(0))]
    encrypted: Option<OctetString>,
}

#[derive(AsnType, Decode)]
struct ShroudedKey {
    algorithm: rasn_pkix::AlgorithmIdentifier,
    encrypted: OctetString,
}

/// What a file holds, each in DER.
#[derive(Default)]
pub struct Pkcs12Contents {
    pub keys: Vec<Zeroizing<Vec<u8>>>,
    pub certificates: Vec<Vec<u8>>,
}

fn decode<T: Decode>(ber: impl AsRef<[u8]>) -> Result<T, KeyError> {
    rasn::ber::decode(ber.as_ref()).map_err(|_| KeyError::DamagedPkcs12)
}

fn oid(oid: &rasn::types::Oid) -> Result<ObjectIdentifier, KeyError> {
    ObjectIdentifier::from_arcs(oid.iter().copied()).map_err(|_| KeyError::DamagedPkcs12)
}

fn decrypt(
    algorithm: &rasn_pkix::AlgorithmIdentifier,
    encrypted: &[u8],
    password: &Password,
) -> Result<Zeroizing<Vec<u8>>, KeyError> {
    pbe::decrypt(
        &rasn::der::encode(algorithm).map_err(|_| KeyError::DamagedPkcs12)?,
        encrypted,
        password,
    )
}

impl MacData {
    fn verify_with<D: Digest + FixedOutputReset + BlockSizeUser>(
        &self,
        content: &[u8],
        password: &Password,
    ) -> Result<(), KeyError> {
        let length = <D as Digest>::output_size();
        let key = password.derive::<D>(
            Pkcs12KeyType::Mac,
            &self.salt,
            self.iterations.unwrap_or(1),
            length,
        )?;
        let mac = SimpleHmac::<D>::new_from_slice(&key).map_err(|_| KeyError::DamagedPkcs12)?;
        mac.chain_update(content)
            .verify_slice(&self.digest_info.digest)
            .map_err(|_| KeyError::WrongPassword)
    }

    fn verify(&self, content: &[u8], password: &Password) -> Result<(), KeyError> {
        match oid(&self.digest_info.algorithm.algorithm)? {
            rfc5912::ID_SHA_1 => self.verify_with::<sha1::Sha1>(content, password),
            rfc5912::ID_SHA_224 => self.verify_with::<sha2::Sha224>(content, password),
            rfc5912::ID_SHA_256 => self.verify_with::<sha2::Sha256>(content, password),
            rfc5912::ID_SHA_384 => self.verify_with::<sha2::Sha384>(content, password),
            rfc5912::ID_SHA_512 => self.verify_with::<sha2::Sha512>(content, password),
            SHA_512_224 => self.verify_with::<sha2::Sha512_224>(content, password),
            SHA_512_256 => self.verify_with::<sha2::Sha512_256>(content, password),
            other => Err(KeyError::Mac(other)),
        }
    }
}

impl Pkcs12Contents {
    /// Opens a file. With no password, it tries both an empty one and none, as tools differ.
    pub fn of(file: &[u8], password: Option<&str>) -> Result<Self, KeyError> {
        let pfx: Pfx = decode(file)?;
        let given = Password::new(password.unwrap_or_default());
        match Self::open(&pfx, &given) {
            Err(KeyError::WrongPassword) if password.is_none_or(str::is_empty) => {
                let locked = password.map_or(KeyError::NeedsPassword, |_| KeyError::WrongPassword);
                Self::open(&pfx, &Password::absent()).map_err(|_| locked)
            }
            other => other,
        }
    }

    fn open(pfx: &Pfx, password: &Password) -> Result<Self, KeyError> {
        let safes: OctetString = decode(pfx.content.value.as_bytes())?;
        pfx.mac
            .iter()
            .try_for_each(|mac| mac.verify(&safes, password))?;
        let mut contents = Self::default();
        for safe in decode::<Vec<TypedValue>>(safes)? {
            let bags: Vec<TypedValue> = match oid(&safe.kind)? {
                rfc5911::ID_DATA => decode(decode::<OctetString>(safe.value.as_bytes())?)?,
                rfc5911::ID_ENCRYPTED_DATA => {
                    let EncryptedData { content, .. } = decode(safe.value.as_bytes())?;
                    let Some(encrypted) = content.encrypted else {
                        continue;
                    };
                    decode(decrypt(&content.algorithm, &encrypted, password)?)?
                }
                _ => return Err(KeyError::Cipher("a recipient's public key".into())),
            };
            bags.iter()
                .try_for_each(|bag| contents.add_bag(bag, password))?;
        }
        Ok(contents)
    }

    /// Keeps a bag's key or certificate. CRLs and secrets are passed over.
    fn add_bag(&mut self, bag: &TypedValue, password: &Password) -> Result<(), KeyError> {
        match oid(&bag.kind)? {
            pkcs12::PKCS_12_KEY_BAG_OID => self.keys.push(bag.value.as_bytes().to_vec().into()),
            pkcs12::PKCS_12_PKCS8_KEY_BAG_OID => {
                let ShroudedKey {
                    algorithm,
                    encrypted,
                } = decode(bag.value.as_bytes())?;
                self.keys.push(decrypt(&algorithm, &encrypted, password)?);
            }
            pkcs12::PKCS_12_CERT_BAG_OID => {
                let certificate: TypedValue = decode(bag.value.as_bytes())?;
                if oid(&certificate.kind)? == pkcs12::PKCS_12_X509_CERT_OID {
                    self.certificates
                        .push(decode::<OctetString>(certificate.value.as_bytes())?.to_vec());
                }
            }
            _ => {}
        }
        Ok(())
    }
}
