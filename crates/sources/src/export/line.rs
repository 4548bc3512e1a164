//! The lines of an export, and what can be wrong with them.

use std::collections::BTreeSet;
use std::io::Read;

use recant_pki::crl::{Coverage, CrlNumberError};
use recant_pki::policy::Policy;
use recant_pki::{CertificateError, Help, IssuerName, Owner, Reason, Serial, Timestamp};
use recant_store::Labels;
use serde::{Deserialize, Serialize};

use crate::error::SourceError;
use crate::lines::{LineTooLong, TextLine, TextLines};

/// The version of the format that is written, and the newest that is read.
pub const VERSION: u32 = 1;
/// A line has a whole certificate, and the API takes those of up to 1 MiB.
const MAX_LINE: usize = 4 << 20;

/// One line. They come in the order of these variants, with each issuer's own lines after it.
#[derive(Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum ExportLine {
    RecantExport {
        version: u32,
    },
    Issuer(IssuerLine),
    BlockedKey {
        issuer: IssuerName,
        /// In hex.
        key_hash: String,
        reason: Reason,
    },
    RetiredDelegate {
        issuer: IssuerName,
        /// In PEM.
        certificate: String,
    },
    AppliedCrl(AppliedCrlLine),
    Certificate(CertificateLine),
    /// Without it, the file was cut short.
    End,
}

#[derive(Serialize, Deserialize)]
pub struct IssuerLine {
    /// Its former names, and last, the one in use.
    pub names: Vec<IssuerName>,
    /// In PEM.
    pub certificate: String,
    pub policy: Policy,
    pub retired: bool,
    /// In hex.
    pub next_crl_number: String,
}

/// The newest of the CA's own CRLs that has been applied in one scope.
#[derive(Serialize, Deserialize)]
pub struct AppliedCrlLine {
    pub issuer: IssuerName,
    pub coverage: Coverage,
    pub is_delta: bool,
    /// In hex.
    pub number: Option<String>,
    pub this_update: Timestamp,
    pub next_update: Option<Timestamp>,
}

/// One record. Its reason and times are read as text, so that an odd one cannot lose its
/// revocation.
#[derive(Serialize, Deserialize)]
pub struct CertificateLine {
    pub issuer: IssuerName,
    pub serial: Serial,
    pub status: String,
    pub reason: Option<String>,
    pub revoked_at: Option<String>,
    pub expires_at: Option<String>,
    pub invalid_since: Option<String>,
    pub held_by: BTreeSet<Owner>,
    /// Whether a source has the revocation too.
    pub in_source: bool,
    pub subject: Option<String>,
    pub labels: Labels,
    /// In PEM.
    pub certificate: Option<String>,
}

/// What is wrong with a line of an export.
#[derive(Debug, thiserror::Error)]
pub enum ExportLineError {
    #[error(transparent)]
    TooLong(#[from] LineTooLong),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error("it is of version {0}, from a newer Recant")]
    NewerVersion(u32),
    #[error(transparent)]
    Certificate(#[from] CertificateError),
    #[error(transparent)]
    CrlNumber(#[from] CrlNumberError),
    #[error(transparent)]
    KeyHash(#[from] hex::FromHexError),
    #[error("an issuer has no name")]
    NamelessIssuer,
    /// Only in a dry run, which restores no issuer.
    #[error("{subject} is not an issuer here yet, so all of its records are new")]
    NewIssuer { subject: String },
    #[error("no line before it describes its issuer")]
    UndescribedIssuer,
    #[error("its status, reason and revoked_at do not agree")]
    InconsistentStatus,
}

impl Help for ExportLineError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Certificate(error) => error.help(),
            _ => None,
        }
    }
}

/// Parses an export, a line at a time.
pub struct ExportParser<R>(TextLines<R>);

/// A line's number, and the line or what is wrong with it.
type NumberedLine = (usize, Result<ExportLine, ExportLineError>);

impl<R: Read> ExportParser<R> {
    pub fn new(file: R) -> Result<Self, SourceError> {
        Ok(Self(TextLines::new(file)?.with_limit(MAX_LINE)))
    }

    /// The next line that is not blank. It fails if the file cannot be read, or is of a newer
    /// version.
    pub fn next_line(&mut self) -> Result<Option<NumberedLine>, SourceError> {
        for line in &mut self.0 {
            let TextLine { number, text } = line?;
            let parsed = match text {
                Ok(text) if text.trim().is_empty() => continue,
                Ok(text) => serde_json::from_str(&text).map_err(ExportLineError::from),
                Err(error) => Err(error.into()),
            };
            if let Ok(ExportLine::RecantExport { version }) = parsed
                && version > VERSION
            {
                return Err(SourceError::of_format(ExportLineError::NewerVersion(
                    version,
                )));
            }
            return Ok(Some((number, parsed)));
        }
        Ok(None)
    }
}
