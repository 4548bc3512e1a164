//! Why a key cannot be read, or cannot sign.

use recant_pki::pem::PemError;
use recant_pki::{Help, KeyKind, SUPPORTED_KEYS};

/// Why a private key cannot be read. The messages call the file or the key "it".
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    /// It is encrypted, and no password was given.
    #[error("it is protected by a password")]
    NeedsPassword,
    /// The password or the PIN was refused.
    #[error("the password is wrong")]
    WrongPassword,
    /// It holds something else, which this names.
    #[error("it holds no private key, only a {0}")]
    SomethingElse(String),
    /// It is in no format that Recant knows.
    #[error("it is not a private key in PKCS#8, PKCS#1, SEC1 or PKCS#12")]
    NotAKey,
    /// Recant cannot sign with a key of this type.
    #[error("it is a key of type {0}, which Recant does not support; it supports {SUPPORTED_KEYS}")]
    Unsupported(KeyKind),
    /// Recant cannot compute the public key of this type, and the file does not give it.
    #[error("it is a key of type {0}, whose public key is not in the file")]
    NoPublicPart(KeyKind),
    /// It is encrypted by a scheme that Recant lacks, which this names.
    #[error("it is encrypted with {0}, which Recant does not read")]
    Cipher(String),
    /// It is a PKCS#12 file with an integrity check that Recant lacks.
    #[error("its MAC is of type {0}, which Recant does not read")]
    Mac(der::oid::ObjectIdentifier),
    /// It is a PKCS#12 file that does not decode.
    #[error("it is a PKCS#12 file that is damaged or cut short")]
    DamagedPkcs12,
    /// The PEM block at this line does not decode.
    #[error("line {0}: {1}")]
    Pem(usize, PemError),
    /// It is on an HSM, which could not be used.
    #[error(transparent)]
    Hsm(#[from] HsmError),
}

impl KeyError {
    /// Whether the right password would mend it.
    pub fn is_locked(&self) -> bool {
        matches!(self, Self::NeedsPassword | Self::WrongPassword)
    }
}

impl Help for KeyError {
    fn help(&self) -> Option<String> {
        let help = match self {
            Self::SomethingElse(_) => "give the file that has a PRIVATE KEY block",
            Self::NoPublicPart(_) => "`openssl pkey -pubout` works it out",
            Self::Cipher(_) => "convert it with `openssl pkcs8 -topk8 -v2 aes256`",
            Self::Mac(_) => "convert it to PEM with `openssl pkcs12`",
            Self::Hsm(error) => return error.help(),
            _ => return None,
        };
        Some(help.into())
    }
}

impl From<der::Error> for KeyError {
    fn from(_: der::Error) -> Self {
        Self::NotAKey
    }
}

/// The attributes of a PKCS#11 URI (RFC 7512) that Recant understands.
pub(super) const URI_ATTRIBUTES: [&str; 11] = [
    "token",
    "serial",
    "manufacturer",
    "model",
    "slot-id",
    "object",
    "id",
    "type",
    "module-path",
    "pin-value",
    "pin-source",
];

/// Why a key on an HSM cannot be used. The messages say "token", as PKCS#11 and its tools do.
#[derive(Debug, thiserror::Error)]
pub enum HsmError {
    /// The URI has an attribute that would be ignored.
    #[error("its URI may have only {}", URI_ATTRIBUTES.join(", "))]
    UnknownAttribute,
    /// The URI has no `module-path`.
    #[error("its URI names no library")]
    NoLibrary,
    /// The file that `pin-source` names cannot be read.
    #[error("cannot read its pin-source: {0}")]
    PinSource(std::io::Error),
    /// The library at this path cannot be loaded.
    #[error("cannot load {0}: {1}")]
    Load(String, cryptoki::error::Error),
    /// The library has not been started yet, or failed to restart.
    #[error("its library is not loaded")]
    NotLoaded,
    /// No token matches the URI.
    #[error("no token that fits its URI is present")]
    NoToken,
    /// More than one token matches the URI.
    #[error("several tokens fit its URI")]
    SeveralTokens,
    /// Recant does not try a PIN that could lock the token.
    #[error("the token is locked, or one wrong PIN from it")]
    Locked,
    /// No private key matches the URI.
    #[error("the token has no private key that fits its URI")]
    NoKey,
    /// More than one private key matches the URI.
    #[error("several keys fit its URI")]
    SeveralKeys,
    /// Recant does not sign with ML-DSA through PKCS#11.
    #[error("an ML-DSA key is used only from a file")]
    MlDsa,
    /// The library could not be restarted, because a call with another key has not returned.
    #[error("its library is busy with another key")]
    Busy,
    /// A call into the library has not returned.
    #[error("the token has not answered within {} s", super::deadline::DEADLINE.as_secs())]
    Hung,
    /// A call into the library failed.
    #[error(transparent)]
    Library(#[from] cryptoki::error::Error),
}

impl Help for HsmError {
    fn help(&self) -> Option<String> {
        let help = match self {
            Self::NoLibrary => "add ?module-path=/path/to/module.so",
            Self::SeveralTokens => "name one with token= or serial=",
            Self::Locked => "log in once with the token's own tool",
            Self::Hung => "check the HSM and the network to it; Recant keeps trying it",
            Self::SeveralKeys => "name one with object= or id=",
            _ => return None,
        };
        Some(help.into())
    }
}

/// A key that was opened has failed to sign.
#[derive(Debug, thiserror::Error)]
pub enum SignError {
    /// The cryptography library failed, and gives no reason.
    #[error("the key failed to sign: {0}")]
    Crypto(aws_lc_rs::error::Unspecified),
    /// The key's HSM failed, or a new key could not be read back.
    #[error("the key failed to sign: {0}")]
    Key(KeyError),
}

impl From<aws_lc_rs::error::Unspecified> for SignError {
    fn from(error: aws_lc_rs::error::Unspecified) -> Self {
        Self::Crypto(error)
    }
}

impl Help for SignError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Crypto(_) => None,
            Self::Key(error) => error.help(),
        }
    }
}
