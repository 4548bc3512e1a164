//! Why a CRL, or the delta that it links to, is not applied.

use std::io;

use recant_pki::crl::CrlFileError;
use recant_pki::crl::{CrlNumber, ReadError};
use recant_pki::{Help, Timestamp};
use recant_service::fetch::FetchError;

use crate::error::SourceError;

/// Why a source's CRL cannot be had or used.
#[derive(Debug, thiserror::Error)]
pub enum CrlSourceError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Fetch(#[from] FetchError),
    /// The file cannot be split into CRLs.
    #[error(transparent)]
    File(#[from] CrlFileError),
    #[error(transparent)]
    Invalid(#[from] ReadError),
    /// `position` is from 1.
    #[error("entry {position}: {cause}")]
    Entry { position: u64, cause: ReadError },
    #[error("it is dated {0}, in the future")]
    InTheFuture(Timestamp),
    #[error("it was issued by {}, which is not among the issuers", .0.join(" and "))]
    UnknownIssuers(Vec<String>),
    /// The fields are those of the newer CRL.
    #[error("it is older than the CRL of {this_update}{} that has been applied", aside(.number))]
    Superseded {
        this_update: Timestamp,
        number: Option<CrlNumber>,
    },
    #[error("it is a delta, and its base, CRL number {0}, has not been read")]
    BaseNotRead(CrlNumber),
    #[error("the CRL is out of date: it ran out at {0}")]
    Expired(Timestamp),
    #[error("it is not a delta of the same scope")]
    NotItsDelta,
}

fn aside(number: &Option<CrlNumber>) -> String {
    match number {
        Some(number) => format!(", number {number},"),
        None => String::new(),
    }
}

impl Help for CrlSourceError {}

impl From<CrlSourceError> for SourceError {
    fn from(error: CrlSourceError) -> Self {
        Self::of_format(error)
    }
}

/// Why the delta that a complete CRL names cannot be had. Each URL is without its secrets.
#[derive(Debug, thiserror::Error)]
pub enum DeltaError {
    #[error("it is at {0}, and only HTTP(S) is fetched")]
    NotHttp(String),
    #[error("it is named by no URL")]
    NoUrl,
    #[error("{url}: {cause}")]
    Unusable { url: String, cause: CrlSourceError },
}

impl Help for DeltaError {
    fn help(&self) -> Option<String> {
        match self {
            Self::NotHttp(_) | Self::NoUrl => Some("make the delta a source of its own".into()),
            Self::Unusable { cause, .. } => cause.help(),
        }
    }
}
