//! Private keys, and signing with them.

mod dek_info;
mod file;

use aws_lc_rs::encoding::{AsDer, PublicKeyX509Der};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{self as aws, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use recant_pki::{KeyKind, SignatureAlgorithm};

pub use file::KeyError;

pub struct Key {
    pair: Pair,
    kind: KeyKind,
    algorithm: SignatureAlgorithm,
}

enum Pair {
    Rsa(RsaKeyPair),
    Ecdsa(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

#[derive(Debug, thiserror::Error)]
#[error("the key failed to sign")]
pub struct SignError;

impl Key {
    /// Reads an unencrypted PKCS#8, PKCS#1 or SEC1 key.
    fn from_der(der: &[u8]) -> Option<Self> {
        if let Ok(pair) = RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der)) {
            let kind = KeyKind::Rsa { bits: pair.public_modulus_len() * 8 };
            return Some(Self { pair: Pair::Rsa(pair), kind, algorithm: SignatureAlgorithm::RsaSha256 });
        }
        if let Ok(pair) = Ed25519KeyPair::from_pkcs8_maybe_unchecked(der) {
            return Some(Self {
                pair: Pair::Ed25519(pair),
                kind: KeyKind::Ed25519,
                algorithm: SignatureAlgorithm::Ed25519,
            });
        }
        let curves = [
            (&aws::ECDSA_P256_SHA256_ASN1_SIGNING, KeyKind::P256, SignatureAlgorithm::EcdsaSha256),
            (&aws::ECDSA_P384_SHA384_ASN1_SIGNING, KeyKind::P384, SignatureAlgorithm::EcdsaSha384),
            (&aws::ECDSA_P521_SHA512_ASN1_SIGNING, KeyKind::P521, SignatureAlgorithm::EcdsaSha512),
        ];
        curves.into_iter().find_map(|(curve, kind, algorithm)| {
            let pair = EcdsaKeyPair::from_private_key_der(curve, der).ok()?;
            Some(Self { pair: Pair::Ecdsa(pair), kind, algorithm })
        })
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
        };
        der.map(|der| der.as_ref().to_vec()).map_err(|_| SignError)
    }

    pub fn algorithm(&self) -> SignatureAlgorithm {
        self.algorithm
    }

    pub(crate) fn sign(&self, message: &[u8]) -> Result<Vec<u8>, SignError> {
        let random = SystemRandom::new();
        match &self.pair {
            Pair::Rsa(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(&aws::RSA_PKCS1_SHA256, &random, message, &mut signature).map(|()| signature)
            }
            Pair::Ecdsa(pair) => pair.sign(&random, message).map(|signature| signature.as_ref().to_vec()),
            Pair::Ed25519(pair) => pair.try_sign(message).map(|signature| signature.as_ref().to_vec()),
        }
        .map_err(|_| SignError)
    }
}
