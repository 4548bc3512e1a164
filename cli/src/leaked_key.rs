//! Reads the key that `revoke --public-key` is given. What leaks is often the private key itself, which
//! must go no further than this process.

use std::path::Path;

use anyhow::{Context as _, Result};
use recant_pki::{Certificate, PublicKey, key_hash_in, pem, text};
use recant_refresher::keys::{self, KeyError, Keyring, PasswordSource, UnlockError};
use recant_settings::{Secret, bounded};
use zeroize::Zeroizing;

use crate::exit::usage;

pub enum LeakedKey {
    /// With the certificate that it came in, if it did.
    Key(PublicKey, Option<Box<Certificate>>),
    Hash([u8; 32]),
}

impl LeakedKey {
    /// `given` is a file, or else a hash.
    pub fn read(given: &Path, password: Option<&Secret>) -> Result<Self> {
        let name = given.display().to_string();
        if let Some(hash) = key_hash_in(&name).filter(|_| !given.exists()) {
            return Ok(Self::Hash(hash));
        }
        let file =
            Zeroizing::new(bounded::read(given).with_context(|| format!("cannot read {name}"))?);
        let mut keys = recant_pki::public_keys_in(&file);
        let source = PasswordSource::for_file(&name, password, Path::new(""));
        let private = match Keyring::new()
            .unlock(&source, |password| keys::public_keys_in(&file, password))
        {
            Ok(keys) => Ok(keys),
            Err(UnlockError::Key(error)) => Err(error),
            Err(UnlockError::Password(error)) => return Err(usage!("{error}")),
        };
        match private {
            Ok(private) => keys.extend(private),
            Err(KeyError::NotAKey | KeyError::SomethingElse(_)) => {}
            // Its certificate is beside it, and says what the key is.
            Err(KeyError::NoPublicPart(_) | KeyError::NeedsPassword)
                if has_one_key_beside(&file, &keys) => {}
            Err(error) if error.is_locked() => {
                return Err(usage!(
                    "{name}: {error}\n  help: give its password with --key-password, as env:NAME or file:PATH"
                ));
            }
            Err(error) => return Err(usage!("{name}: {error}")),
        }
        let Some(key) = keys.first() else {
            let hash = key_hash_in(&text::decode(&file)).map(Self::Hash);
            return hash.ok_or_else(|| {
                usage!("{name} holds no key, certificate, request or hash of a key")
            });
        };
        if keys.iter().any(|other| !other.is_same_key(key)) {
            return Err(usage!(
                "{name} holds several keys\n  help: revoke one at a time"
            ));
        }
        let certificate = Certificate::all_in(&file)
            .into_iter()
            .flatten()
            .find(|whole| whole.key().is_same_key(key));
        Ok(Self::Key(key.clone(), certificate.map(Box::new)))
    }

    /// As the API takes it.
    pub fn parameter(&self) -> String {
        match self {
            Self::Key(_, Some(certificate)) => certificate.to_pem(),
            Self::Key(key, None) => pem::encode("PUBLIC KEY", &key.spki()),
            Self::Hash(hash) => hex::encode(hash),
        }
    }
}

fn has_one_key_beside(file: &[u8], public: &[PublicKey]) -> bool {
    let private = pem::blocks(file)
        .iter()
        .filter(|block| block.label.ends_with("PRIVATE KEY"))
        .count();
    private == 1 && public.len() == 1
}
