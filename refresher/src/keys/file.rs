//! Key files: PEM, DER or PKCS#12, plain or under a password.

use der::asn1::{AnyRef, OctetStringRef};
use der::{Decode, Encode};
use pkcs8::spki::AlgorithmIdentifierRef;
use recant_pki::pem::{self, PemError};
use recant_pki::{Certificate, KeyKind, PublicKey, SUPPORTED_KEYS};
use zeroize::Zeroizing;

use super::pbe::{self, Password};
use super::{Key, dek_info, pkcs12, public_part};

/// What is left to a CA whose own key Recant cannot use.
pub const UNSUPPORTED_CA_HELP: &str = "Recant can neither sign nor verify for such a CA, but can keep its records: \
    import its index, revoke by serial, and `recant export --format openssl-index` for its own tool to sign from. \
    To be served, it must issue from an intermediate CA with a supported key";

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum KeyError {
    #[error("it is protected by a password")]
    NeedsPassword,
    #[error("the password is wrong")]
    WrongPassword,
    #[error(
        "it holds no private key, only a {0}\n  help: give the file that has a PRIVATE KEY block"
    )]
    SomethingElse(String),
    #[error("it is not a private key in PKCS#8, PKCS#1, SEC1 or PKCS#12")]
    NotAKey,
    #[error("it is a key of type {0}, which Recant does not support; it supports {SUPPORTED_KEYS}")]
    Unsupported(KeyKind),
    #[error(
        "it is a key of type {0}, whose public key is not in the file\n  help: `openssl pkey -pubout` works it out"
    )]
    NoPublicPart(KeyKind),
    #[error(
        "it is encrypted with {0}, which Recant does not read\n  help: convert it with `openssl pkcs8 -topk8 -v2 aes256`"
    )]
    Cipher(String),
    #[error(
        "its MAC is of type {0}, which Recant does not read\n  help: convert it to PEM with `openssl pkcs12`"
    )]
    Mac(der::oid::ObjectIdentifier),
    #[error("it is a PKCS#12 file that is damaged or cut short")]
    DamagedPkcs12,
    #[error("line {0}: {1}")]
    Pem(usize, PemError),
    #[error("{0}")]
    Token(String),
}

impl KeyError {
    /// Whether the right password would mend it.
    pub fn is_locked(&self) -> bool {
        matches!(self, Self::NeedsPassword | Self::WrongPassword)
    }
}

impl From<der::Error> for KeyError {
    fn from(_: der::Error) -> Self {
        Self::NotAKey
    }
}

/// A private key in DER, with any encryption taken off.
type Plain = Zeroizing<Vec<u8>>;

#[derive(der::Sequence)]
struct EncryptedPrivateKeyInfo<'a> {
    algorithm: AlgorithmIdentifierRef<'a>,
    encrypted: &'a OctetStringRef,
}

/// One wrong password in 256 gives valid padding, but not a whole DER value.
fn checked(decrypted: Plain) -> Result<Plain, KeyError> {
    AnyRef::from_der(&decrypted).map_err(|_| KeyError::WrongPassword)?;
    Ok(decrypted)
}

fn from_pkcs8_or_plain(der: &[u8], password: Option<&str>) -> Result<Plain, KeyError> {
    let Ok(EncryptedPrivateKeyInfo {
        algorithm,
        encrypted,
    }) = Decode::from_der(der)
    else {
        return Ok(der.to_vec().into());
    };
    let password = Password::new(password.ok_or(KeyError::NeedsPassword)?);
    checked(pbe::decrypt(
        &algorithm.to_der()?,
        encrypted.as_bytes(),
        &password,
    )?)
}

fn from_block(block: pem::Block, password: Option<&str>) -> Result<Plain, KeyError> {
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
        Some((_, cipher)) => checked(dek_info::decrypt(
            cipher,
            &der,
            password.ok_or(KeyError::NeedsPassword)?,
        )?),
        None => from_pkcs8_or_plain(&der, password),
    }
}

/// Each private key in a file, or why it cannot be had. There is at least one of either.
fn private_keys_in(file: &[u8], password: Option<&str>) -> Vec<Result<Plain, KeyError>> {
    if recant_pki::is_pkcs12(file) {
        return match pkcs12::Contents::of(file, password) {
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
            .map(|block| from_block(block, password))
            .collect(),
        Some(other) => vec![Err(KeyError::SomethingElse(recant_pki::text::excerpt(
            &other.label,
        )))],
        None => vec![from_pkcs8_or_plain(file, password)],
    }
}

/// The public part of each private key in a file, whether or not Recant could sign with it.
pub fn public_parts_in(file: &[u8], password: Option<&str>) -> Result<Vec<PublicKey>, KeyError> {
    let public = |plain: Plain| match Key::from_der(&plain).ok().and_then(|key| key.public_key()) {
        Some(public) => Ok(public),
        None => public_part::of(&plain),
    };
    private_keys_in(file, password)
        .into_iter()
        .map(|plain| public(plain?))
        .collect()
}

/// The certificates in a PKCS#12 file, which are usually under its password too.
pub fn pkcs12_certificates(
    file: &[u8],
    password: Option<&str>,
) -> Result<Vec<Certificate>, KeyError> {
    let contents = pkcs12::Contents::of(file, password)?;
    contents
        .certificates
        .iter()
        .map(|der| Certificate::from_der(der).map_err(|_| KeyError::DamagedPkcs12))
        .collect()
}

impl Key {
    /// The usable private keys in a file, which may hold certificates and parameters too: at least one.
    pub fn all_in(file: &[u8], password: Option<&str>) -> Result<Vec<Self>, KeyError> {
        let mut keys = Vec::new();
        let mut first_error = None;
        for plain in private_keys_in(file, password) {
            match plain.and_then(|plain| Self::from_der(&plain)) {
                Ok(key) => keys.push(key),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        first_error
            .filter(|_| keys.is_empty())
            .map_or(Ok(keys), Err)
    }

    /// The first of [`Self::all_in`].
    pub fn from_file(file: &[u8], password: Option<&str>) -> Result<Self, KeyError> {
        Ok(Self::all_in(file, password)?.swap_remove(0))
    }
}
