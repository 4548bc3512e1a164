//! Key files: PEM or DER, plain or under a password.

use der::Decode;
use p12_keystore::{KeyStore, Pkcs12ImportPolicy};
use pkcs8::{EncryptedPrivateKeyInfoRef, pkcs5};
use recant_pki::pem::{self, PemError};
use zeroize::Zeroizing;

use super::{Key, dek_info};

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum KeyError {
    #[error("it is protected by a password")]
    NeedsPassword,
    #[error("the password is wrong")]
    WrongPassword,
    #[error("it holds no private key, only a {0}\n  help: give the file that has a PRIVATE KEY block")]
    SomethingElse(String),
    #[error(
        "it is not a private key that Recant can use\n  help: a key is RSA of 2048 to 8192 bits, P-256, P-384, P-521, Ed25519 or ML-DSA, as PKCS#8, PKCS#1, SEC1, or PKCS#12 with its certificate and a MAC"
    )]
    Unsupported,
    #[error(
        "it is encrypted with {0}, which Recant does not read\n  help: convert it with `openssl pkcs8 -topk8 -v2 aes256`"
    )]
    Cipher(String),
    #[error("line {0}: {1}")]
    Pem(usize, PemError),
    #[error("{0}")]
    Token(String),
}

impl Key {
    /// Reads the first private key in a file, which may hold certificates and parameters too.
    pub fn from_file(file: &[u8], password: Option<&str>) -> Result<Self, KeyError> {
        let mut blocks = pem::blocks(file);
        let Some(index) = blocks.iter().position(|block| block.label.ends_with("PRIVATE KEY")) else {
            return match blocks.first() {
                Some(block) => Err(KeyError::SomethingElse(recant_pki::text::excerpt(&block.label))),
                None => Self::from_pkcs8_or_plain(file, password),
            };
        };
        let block = blocks.swap_remove(index);
        let der = Zeroizing::new(block.der.map_err(|error| KeyError::Pem(block.line, error))?);
        match block.headers.iter().find(|(name, _)| name.eq_ignore_ascii_case("DEK-Info")) {
            None => Self::from_pkcs8_or_plain(&der, password),
            Some((_, cipher)) => {
                let plain = dek_info::decrypt(cipher, &der, password.ok_or(KeyError::NeedsPassword)?)?;
                Self::from_decrypted(&plain)
            }
        }
    }

    fn from_pkcs8_or_plain(der: &[u8], password: Option<&str>) -> Result<Self, KeyError> {
        let encrypted = match EncryptedPrivateKeyInfoRef::from_der(der) {
            Ok(encrypted) => encrypted,
            Err(_) => return Self::from_der(der).map_or_else(|| Self::from_pkcs12(der, password), Ok),
        };
        match encrypted.decrypt(password.ok_or(KeyError::NeedsPassword)?) {
            Ok(plain) => Self::from_decrypted(plain.as_bytes()),
            Err(pkcs8::Error::EncryptedPrivateKey(
                pkcs5::Error::NoPbes1CryptSupport | pkcs5::Error::UnsupportedAlgorithm { .. },
            )) => Err(KeyError::Cipher("an old PKCS#5 scheme".into())),
            Err(_) => Err(KeyError::WrongPassword),
        }
    }

    fn from_pkcs12(der: &[u8], password: Option<&str>) -> Result<Self, KeyError> {
        match KeyStore::from_pkcs12(der, password.unwrap_or_default(), Pkcs12ImportPolicy::Raw) {
            Ok(store) => store
                .private_key_chain()
                .and_then(|(_, chain)| Self::from_der(chain.key().as_der()))
                .ok_or(KeyError::Unsupported),
            Err(p12_keystore::error::Error::MacError(_)) => {
                Err(password.map_or(KeyError::NeedsPassword, |_| KeyError::WrongPassword))
            }
            Err(_) => Err(KeyError::Unsupported),
        }
    }

    /// One wrong password in 256 gives valid padding, but not a whole DER value.
    fn from_decrypted(plain: &[u8]) -> Result<Self, KeyError> {
        der::AnyRef::from_der(plain).map_err(|_| KeyError::WrongPassword)?;
        Self::from_der(plain).ok_or(KeyError::Unsupported)
    }
}
