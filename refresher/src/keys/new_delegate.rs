//! Has a CA issue an OCSP delegate for a new key.

use recant_pki::delegate::{DelegateRequest, IssueDelegateError};
use recant_pki::policy::CLOCK_SKEW;
use recant_pki::{Help, Serial, SerialError, Timestamp};
use zeroize::Zeroizing;

use super::error::{KeyError, SignError};
use super::key::Key;
use super::signer::{Signer, SignerError};

/// The most that a delegate's notBefore may lie in the past, in seconds (BR §7.1.2.8.1).
const MAX_BACKDATE: i64 = 86_400;

/// A delegate that has just been issued.
pub(crate) struct NewDelegate {
    pub signer: Signer,
    /// Its key, for saving.
    pub pkcs8: Zeroizing<Vec<u8>>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum IssueError {
    #[error("cannot issue an OCSP delegate: {0}")]
    Key(#[from] SignError),
    #[error("cannot issue an OCSP delegate: {0}")]
    Serial(#[from] SerialError),
    #[error("cannot issue an OCSP delegate: {0}")]
    Certificate(#[from] IssueDelegateError<SignError>),
    #[error("cannot issue an OCSP delegate: {0}")]
    Unusable(#[from] SignerError),
}

impl Help for IssueError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Key(error) | Self::Certificate(IssueDelegateError::Sign(error)) => error.help(),
            Self::Unusable(error) => error.help(),
            Self::Serial(_) | Self::Certificate(_) => None,
        }
    }
}

impl Signer {
    /// Issues a delegate that lasts for `lifetime` seconds, or until this CA expires. It is valid
    /// early enough for responses that are backdated by `backdate` seconds. It blocks.
    pub(crate) fn issue_delegate(
        &self,
        lifetime: i64,
        backdate: i64,
        now: Timestamp,
    ) -> Result<NewDelegate, IssueError> {
        let (key, pkcs8) = Key::generate(self.key_kind())?;
        let public_key = key.public_key().ok_or(SignError::Key(KeyError::NotAKey))?;
        let request = DelegateRequest {
            issuer: self.certificate(),
            spki: &public_key.spki(),
            serial: random_serial()?,
            not_before: now - (backdate + CLOCK_SKEW).min(MAX_BACKDATE),
            not_after: (now + lifetime).min(self.expiry()),
        };
        let certificate = request.issue(self.algorithm(), |data| self.sign(data))?;
        let signer = Signer::delegate(self.certificate(), certificate, key, now)?;
        Ok(NewDelegate { signer, pkcs8 })
    }
}

/// 128 random bits, after a byte that keeps the serial positive and of one length.
fn random_serial() -> Result<Serial, IssueError> {
    let mut bytes = [0x40; 17];
    aws_lc_rs::rand::fill(&mut bytes[1..]).map_err(SignError::Crypto)?;
    Ok(Serial::from_signed_bytes(&bytes)?)
}
