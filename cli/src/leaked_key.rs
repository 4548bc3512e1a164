//! Reads the key that `revoke --public-key` is given. What leaks is often the private key itself,
//! which must go no further than this process.

use std::path::Path;

use anyhow::{Context as _, Result, bail};
use recant_pki::{Certificate, Help, PublicKey, key_hash_in, pem, text};
use recant_refresher::keys::{self, KeyError, Keyring, PasswordSource, UnlockError};
use recant_settings::{Secret, bounded};
use zeroize::Zeroizing;

use crate::exit::{UsageError, usage};

/// The public half of a key whose certificates are to be revoked.
pub enum LeakedKey {
    /// The key, and the certificate that it came in, if it came in one.
    Key(PublicKey, Option<Box<Certificate>>),
    /// Only its SHA-256.
    Hash([u8; 32]),
}

impl LeakedKey {
    /// `given` is a file, or else a hash.
    pub fn read(given: &Path, password: Option<&Secret>) -> Result<Self> {
        let name = given.display().to_string();
        if let Some(hash) = key_hash_in(&name).filter(|_| !given.exists()) {
            return Ok(Self::Hash(hash));
        }
        let file = bounded::read(given).with_context(|| format!("cannot read {name}"))?;
        let file = Zeroizing::new(file);
        let keys = all_keys_in(&file, &name, password)?;
        let Some(key) = keys.first() else {
            let hash = key_hash_in(&text::decode(&file)).ok_or_else(|| {
                usage!("{name} holds no key, certificate, request or hash of a key")
            })?;
            return Ok(Self::Hash(hash));
        };
        if keys.iter().any(|other| !other.is_same_key(key)) {
            bail!(usage!("{name} holds several keys").with_help("revoke one at a time"));
        }
        let mut certificates = Certificate::all_in(&file).into_iter().flatten();
        let certificate = certificates.find(|certificate| certificate.key().is_same_key(key));
        Ok(Self::Key(key.clone(), certificate.map(Box::new)))
    }

    /// The key as the API's parameter `key` takes it.
    pub fn parameter(&self) -> String {
        match self {
            Self::Key(_, Some(certificate)) => certificate.to_pem(),
            Self::Key(key, None) => pem::encode("PUBLIC KEY", &key.spki()),
            Self::Hash(hash) => hex::encode(hash),
        }
    }
}

/// The public key of every certificate, request, public key and private key in a file.
fn all_keys_in(
    file: &[u8],
    name: &str,
    password: Option<&Secret>,
) -> Result<Vec<PublicKey>, UsageError> {
    let mut found = recant_pki::public_keys_in(file);
    let source = PasswordSource::for_file(name, password, Path::new(""));
    let error =
        match Keyring::new().unlock(&source, |password| keys::public_keys_in(file, password)) {
            Ok(of_private_keys) => {
                found.extend(of_private_keys);
                return Ok(found);
            }
            Err(UnlockError::Password(error)) => return Err(usage!("{error}")),
            Err(UnlockError::Key(error)) => error,
        };
    match error {
        KeyError::NotAKey | KeyError::SomethingElse(_) => Ok(found),
        // The certificate beside the private key says what the key is.
        KeyError::NoPublicPart(_) | KeyError::NeedsPassword if is_one_pair(file, &found) => {
            Ok(found)
        }
        _ if error.is_locked() => Err(usage!("{name}: {error}")
            .with_help("give its password with --key-password, as env:NAME or file:PATH")),
        _ => Err(UsageError(error.diagnostic().about(name))),
    }
}

/// Whether a file has just one private key, and just one public key beside it.
fn is_one_pair(file: &[u8], public: &[PublicKey]) -> bool {
    let private = pem::blocks(file)
        .iter()
        .filter(|block| block.label.ends_with("PRIVATE KEY"))
        .count();
    private == 1 && public.len() == 1
}
