//! Private keys, and signing with them.

mod dek_info;
mod file;
mod pbe;
mod pkcs11;
mod pkcs12;
mod public_part;
pub(crate) mod signer;

use aws_lc_rs::encoding::{AsDer, PublicKeyX509Der};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    self as aws, EcdsaKeyPair, Ed25519KeyPair, KeyPair, PqdsaKeyPair, RsaKeyPair,
};
use recant_pki::{
    Certificate, KeyKind, MlDsa, Pss, PssHash, PssRestriction, PublicKey, SignatureAlgorithm,
};
use zeroize::Zeroizing;

pub use file::{KeyError, UNSUPPORTED_CA_HELP, pkcs12_certificates, public_parts_in};
pub use pkcs11::close_tokens;

pub struct Key {
    pair: Pair,
    kind: KeyKind,
    algorithm: SignatureAlgorithm,
}

enum Pair {
    Rsa(RsaKeyPair),
    Ecdsa(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
    MlDsa(PqdsaKeyPair),
    Token(pkcs11::TokenKey),
}

#[derive(Debug, thiserror::Error)]
#[error("the key failed to sign: {0}")]
pub struct SignError(String);

impl SignError {
    fn of(error: impl ToString) -> Self {
        Self(error.to_string())
    }
}

fn ml_dsa(set: MlDsa) -> &'static aws::PqdsaSigningAlgorithm {
    match set {
        MlDsa::L44 => &aws::ML_DSA_44_SIGNING,
        MlDsa::L65 => &aws::ML_DSA_65_SIGNING,
        MlDsa::L87 => &aws::ML_DSA_87_SIGNING,
    }
}

impl Key {
    /// Reads an unencrypted PKCS#8, PKCS#1 or SEC1 key.
    fn from_der(der: &[u8]) -> Result<Self, KeyError> {
        // A key that is for PSS alone is an ordinary RSA key in another wrapping.
        if let Ok(info) = <pkcs8::PrivateKeyInfoRef as der::Decode>::from_der(der)
            && info.algorithm.oid == der::oid::db::rfc5912::ID_RSASSA_PSS
        {
            let restriction = public_part::of(der)?.pss_restriction();
            return Ok(Self::from_der(info.private_key.as_bytes())?.within(&restriction));
        }
        Self::from_supported(der).ok_or_else(|| {
            match public_part::of(der).map(|public| public.kind) {
                Ok(kind) | Err(KeyError::NoPublicPart(kind)) if !kind.is_supported() => {
                    KeyError::Unsupported(kind)
                }
                _ => KeyError::NotAKey,
            }
        })
    }

    fn from_supported(der: &[u8]) -> Option<Self> {
        for set in MlDsa::ALL {
            if let Ok(pair) = PqdsaKeyPair::from_pkcs8(ml_dsa(set), der) {
                return Some(Self {
                    pair: Pair::MlDsa(pair),
                    kind: KeyKind::MlDsa(set),
                    algorithm: SignatureAlgorithm::MlDsa(set),
                });
            }
        }
        if let Ok(pair) = RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der)) {
            let kind = KeyKind::Rsa {
                bits: pair.public_modulus_len() * 8,
            };
            return Some(Self {
                pair: Pair::Rsa(pair),
                kind,
                algorithm: SignatureAlgorithm::RsaSha256,
            });
        }
        if let Ok(pair) = Ed25519KeyPair::from_pkcs8_maybe_unchecked(der) {
            return Some(Self {
                pair: Pair::Ed25519(pair),
                kind: KeyKind::Ed25519,
                algorithm: SignatureAlgorithm::Ed25519,
            });
        }
        let curves = [
            (
                &aws::ECDSA_P256_SHA256_ASN1_SIGNING,
                KeyKind::P256,
                SignatureAlgorithm::EcdsaSha256,
            ),
            (
                &aws::ECDSA_P384_SHA384_ASN1_SIGNING,
                KeyKind::P384,
                SignatureAlgorithm::EcdsaSha384,
            ),
            (
                &aws::ECDSA_P521_SHA512_ASN1_SIGNING,
                KeyKind::P521,
                SignatureAlgorithm::EcdsaSha512,
            ),
        ];
        curves.into_iter().find_map(|(curve, kind, algorithm)| {
            let pair = EcdsaKeyPair::from_private_key_der(curve, der).ok()?;
            Some(Self {
                pair: Pair::Ecdsa(pair),
                kind,
                algorithm,
            })
        })
    }

    /// Opens a key on a token, by its RFC 7512 URI. It is taken to be of the kind of its certificate's.
    pub fn from_token(uri: &str, pin: Option<&str>, kind: KeyKind) -> Result<Self, KeyError> {
        let algorithm = match kind {
            KeyKind::Rsa { bits: 2048..=8192 } => SignatureAlgorithm::RsaSha256,
            KeyKind::P256 => SignatureAlgorithm::EcdsaSha256,
            KeyKind::P384 => SignatureAlgorithm::EcdsaSha384,
            KeyKind::P521 => SignatureAlgorithm::EcdsaSha512,
            KeyKind::Ed25519 => SignatureAlgorithm::Ed25519,
            KeyKind::MlDsa(_) => {
                return Err(KeyError::Token(
                    "an ML-DSA key is used only from a file".into(),
                ));
            }
            _ => return Err(KeyError::Unsupported(kind)),
        };
        Ok(Self {
            pair: Pair::Token(pkcs11::TokenKey::open(uri, pin)?),
            kind,
            algorithm,
        })
    }

    /// A new key for the delegate of a CA with a key of this kind, and the same in PKCS#8.
    pub fn generate(for_ca: KeyKind) -> Result<(Self, Zeroizing<Vec<u8>>), SignError> {
        let document = match for_ca {
            KeyKind::MlDsa(set) => {
                PqdsaKeyPair::generate(ml_dsa(set)).and_then(|pair| pair.to_pkcs8v1())
            }
            _ => EcdsaKeyPair::generate_pkcs8(
                &aws::ECDSA_P256_SHA256_ASN1_SIGNING,
                &SystemRandom::new(),
            ),
        };
        let der = Zeroizing::new(document.map_err(SignError::of)?.as_ref().to_vec());
        Ok((
            Self::from_der(&der).map_err(|_| SignError::of("a new key does not read back"))?,
            der,
        ))
    }

    /// Has an RSA key sign with PSS. Any other is unchanged.
    pub fn with_pss(mut self) -> Self {
        if self.algorithm == SignatureAlgorithm::RsaSha256 {
            self.algorithm = SignatureAlgorithm::RsaPss(Pss::usual(PssHash::Sha256));
        }
        self
    }

    /// Has an RSA key sign as a restriction says, be it in the key's own file or in its certificate.
    pub(crate) fn within(mut self, restriction: &PssRestriction) -> Self {
        match (restriction, self.kind) {
            (PssRestriction::Only(least), KeyKind::Rsa { .. }) => {
                let salt = least.salt.max(Pss::usual(least.hash).salt);
                self.algorithm = SignatureAlgorithm::RsaPss(Pss { salt, ..*least });
                self
            }
            (PssRestriction::None, _) => self,
            _ => self.with_pss(),
        }
    }

    /// `None` for a key on an HSM.
    fn public_key(&self) -> Option<PublicKey> {
        PublicKey::from_spki(&self.spki().ok()?).ok()
    }

    /// Whether this is the certificate's key. A key on an HSM shows that by signing.
    pub fn belongs_to(&self, certificate: &Certificate) -> bool {
        let theirs = certificate.key();
        match self.public_key() {
            Some(own) => own.is_same_key(theirs),
            None => {
                let unrestricted = PublicKey::from_spki(&theirs.canonical_spki());
                self.kind == theirs.kind
                    && unrestricted.is_ok_and(|key| matches!(self.signs_for(&key), Ok(true)))
            }
        }
    }

    /// Whether what it signs verifies under this public key.
    pub(crate) fn signs_for(&self, public: &PublicKey) -> Result<bool, SignError> {
        let message = b"Recant checks that a key fits its certificate";
        Ok(public
            .verify(&self.algorithm.identifier(), message, &self.sign(message)?)
            .is_ok())
    }

    pub fn kind(&self) -> KeyKind {
        self.kind
    }

    /// The DER SubjectPublicKeyInfo.
    pub fn spki(&self) -> Result<Vec<u8>, SignError> {
        let der: Result<PublicKeyX509Der, _> = match &self.pair {
            Pair::Rsa(pair) => pair.public_key().as_der(),
            Pair::Ecdsa(pair) => pair.public_key().as_der(),
            Pair::Ed25519(pair) => pair.public_key().as_der(),
            Pair::MlDsa(pair) => pair.public_key().as_der(),
            Pair::Token(_) => return Err(SignError::of("a token keeps its public key apart")),
        };
        der.map(|der| der.as_ref().to_vec()).map_err(SignError::of)
    }

    pub fn algorithm(&self) -> SignatureAlgorithm {
        self.algorithm
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Result<Vec<u8>, SignError> {
        let random = SystemRandom::new();
        match &self.pair {
            Pair::Rsa(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                let signed = match self.algorithm {
                    SignatureAlgorithm::RsaPss(Pss { hash, salt }) => {
                        let usual = match hash {
                            PssHash::Sha256 => aws::RSA_PSS_SHA256,
                            PssHash::Sha384 => aws::RSA_PSS_SHA384,
                            PssHash::Sha512 => aws::RSA_PSS_SHA512,
                        };
                        let encoding =
                            usual.with_pss_salt_length(aws::RsaPssSaltLength::Custom(salt));
                        pair.sign(&encoding, &random, message, &mut signature)
                    }
                    _ => pair.sign(&aws::RSA_PKCS1_SHA256, &random, message, &mut signature),
                };
                signed.map(|()| signature)
            }
            Pair::Token(key) => return key.sign(self.algorithm, message).map_err(SignError::of),
            Pair::MlDsa(pair) => {
                let mut signature = vec![0; pair.algorithm().signature_len()];
                pair.sign(message, &mut signature).map(|_| signature)
            }
            Pair::Ecdsa(pair) => pair
                .sign(&random, message)
                .map(|signature| signature.as_ref().to_vec()),
            Pair::Ed25519(pair) => pair
                .try_sign(message)
                .map(|signature| signature.as_ref().to_vec()),
        }
        .map_err(SignError::of)
    }
}
