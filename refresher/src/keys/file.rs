//! Key files: PEM, DER or PKCS#12, plain or under a password.

use der::asn1::{AnyRef, OctetStringRef};
use der::{Decode, Encode};
use pkcs8::spki::AlgorithmIdentifierRef;
use recant_pki::pem;
use recant_pki::{Certificate, PublicKey};
use zeroize::Zeroizing;

use super::error::KeyError;
use super::key::Key;
use super::pbe::{self, Password};
use super::{dek_info, pkcs12, public_part};

/// A private key in DER, with any encryption taken off.
type PlainKey = Zeroizing<Vec<u8>>;

#[derive(der::Sequence)]
struct EncryptedPrivateKeyInfo<'a> {
    algorithm: AlgorithmIdentifierRef<'a>,
    encrypted: &'a OctetStringRef,
}

/// Catches the one wrong password in 256 that gives valid padding: it gives no valid DER.
fn require_der(decrypted: PlainKey) -> Result<PlainKey, KeyError> {
    AnyRef::from_der(&decrypted).map_err(|_| KeyError::WrongPassword)?;
    Ok(decrypted)
}

fn decrypt_if_pkcs8(der: &[u8], password: Option<&str>) -> Result<PlainKey, KeyError> {
    let Ok(EncryptedPrivateKeyInfo {
        algorithm,
        encrypted,
    }) = Decode::from_der(der)
    else {
        return Ok(der.to_vec().into());
    };
    let password = Password::new(password.ok_or(KeyError::NeedsPassword)?);
    require_der(pbe::decrypt(
        &algorithm.to_der()?,
        encrypted.as_bytes(),
        &password,
    )?)
}

fn key_in_block(block: pem::Block, password: Option<&str>) -> Result<PlainKey, KeyError> {
    let der = Zeroizing::new(
        block
            .der
            .map_err(|error| KeyError::Pem(block.line, error))?,
    );
    match block
        .headers
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case("DEK-Info"))
    {
        Some((_, cipher)) => require_der(dek_info::decrypt(
            cipher,
            &der,
            password.ok_or(KeyError::NeedsPassword)?,
        )?),
        None => decrypt_if_pkcs8(&der, password),
    }
}

/// Each private key in a file, or why it cannot be read. The list is never empty.
fn private_keys_in(file: &[u8], password: Option<&str>) -> Vec<Result<PlainKey, KeyError>> {
    if recant_pki::is_pkcs12(file) {
        return match pkcs12::Pkcs12Contents::of(file, password) {
            Ok(contents) if contents.keys.is_empty() => {
                vec![Err(KeyError::SomethingElse("certificate".into()))]
            }
            Ok(contents) => contents.keys.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        };
    }
    let (keys, others): (Vec<_>, Vec<_>) = pem::blocks(file)
        .into_iter()
        .partition(|block| block.label.ends_with("PRIVATE KEY"));
    match others.first() {
        _ if !keys.is_empty() => keys
            .into_iter()
            .map(|block| key_in_block(block, password))
            .collect(),
        Some(other) => vec![Err(KeyError::SomethingElse(recant_pki::text::excerpt(
            &other.label,
        )))],
        None => vec![decrypt_if_pkcs8(file, password)],
    }
}

/// The public part of each private key in a file, whether or not Recant could sign with it.
pub fn public_keys_in(file: &[u8], password: Option<&str>) -> Result<Vec<PublicKey>, KeyError> {
    let public = |plain: PlainKey| match Key::from_der(&plain).ok().and_then(|key| key.public_key())
    {
        Some(public) => Ok(public),
        None => public_part::of(&plain),
    };
    private_keys_in(file, password)
        .into_iter()
        .map(|plain| public(plain?))
        .collect()
}

/// The certificates in a PKCS#12 file, which are usually under its password too.
pub(super) fn pkcs12_certificates(
    file: &[u8],
    password: Option<&str>,
) -> Result<Vec<Certificate>, KeyError> {
    let contents = pkcs12::Pkcs12Contents::of(file, password)?;
    contents
        .certificates
        .iter()
        .map(|der| Certificate::from_der(der).map_err(|_| KeyError::DamagedPkcs12))
        .collect()
}

impl Key {
    /// The usable private keys in a file, of which there is at least one. Anything else in the
    /// file, such as a certificate, is passed over.
    pub fn all_in(file: &[u8], password: Option<&str>) -> Result<Vec<Self>, KeyError> {
        let mut keys = Vec::new();
        let mut first_error = None;
        for plain in private_keys_in(file, password) {
            match plain.and_then(|plain| Self::from_der(&plain)) {
                Ok(key) => keys.push(key),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        match first_error {
            Some(error) if keys.is_empty() => Err(error),
            _ => Ok(keys),
        }
    }

    /// The first of [`Self::all_in`].
    pub(crate) fn first_in(file: &[u8], password: Option<&str>) -> Result<Self, KeyError> {
        Ok(Self::all_in(file, password)?.swap_remove(0))
    }
}
