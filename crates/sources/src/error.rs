//! The errors that stop a pass.

use std::io;

use recant_pki::{Help, Serial, Timestamp};
use recant_store::StoreError;

/// The help for any error about serials that may be decimal.
pub(crate) const SERIAL_FORMAT_HELP: &str =
    "say which with --serial-format decimal or hex, or with serial_format";

/// Why a pass stopped.
#[derive(Debug, thiserror::Error)]
pub enum PassError {
    /// `location` is the source's path or URL.
    #[error("cannot read {location}: {cause}")]
    Unreadable {
        location: String,
        cause: SourceError,
    },
    /// Nothing was applied. A pass in the mode `Confirmed` goes ahead.
    #[error("{location} waits for confirmation: {reason}")]
    NeedsConfirmation {
        location: String,
        reason: ConfirmationReason,
    },
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl Help for PassError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Unreadable { cause, .. } => cause.help(),
            // How to confirm depends on the caller: a flag, a question, or a query parameter.
            Self::NeedsConfirmation { .. } => None,
            Self::Store(error) => error.help(),
        }
    }
}

/// Why a source cannot be read to its end.
#[derive(Debug, thiserror::Error)]
pub enum SourceError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is not a text file, so none of it was read")]
    NotText,
    /// The format does not name an issuer, and none was given.
    #[error("it does not say who its issuer is")]
    NoIssuer,
    /// The records suggest that the source's serials are not hex.
    #[error("{as_hex} is not on record, but read as decimal it is {as_decimal}, which is")]
    MayBeDecimal {
        as_hex: Box<Serial>,
        as_decimal: Box<Serial>,
    },
    /// An error of one format's own. Each reader has its own type, so none is listed here.
    #[error("{0}")]
    Format(Box<dyn Help + Send + Sync>),
}

impl SourceError {
    /// Wraps an error of one format's own, with its help.
    pub(crate) fn of_format(error: impl Help + Send + Sync + 'static) -> Self {
        Self::Format(Box::new(error))
    }
}

impl Help for SourceError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Io(_) | Self::NotText | Self::NoIssuer => None,
            Self::MayBeDecimal { .. } => Some(SERIAL_FORMAT_HELP.into()),
            Self::Format(error) => error.help(),
        }
    }
}

/// Why a source looks like the wrong file, so that an operator must confirm it.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ConfirmationReason {
    /// `count` serials have another expiry on record. The other fields are about the first.
    #[error(
        "it contradicts the expiry on record for {count} of its serials, as another CA's would \
         ({serial} expires at {stored}, and it says {claimed})"
    )]
    ContradictedExpiries {
        count: usize,
        serial: Serial,
        stored: Timestamp,
        claimed: Timestamp,
    },
    #[error("it would revoke {revocations}, and the limit is {limit}")]
    TooManyRevocations { revocations: u64, limit: u64 },
    /// A CRL source no longer brings a scope that it used to. This describes the first that it does
    /// bring.
    #[error("its scope has changed, to {0}")]
    ScopeChanged(String),
}
