//! Why a CRL could not be built.

use recant_pki::crl::{CrlNumberError, WriteError};
use recant_pki::{Help, Timestamp};
use recant_store::StoreError;

use crate::keys::SignError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum BuildError {
    #[error("no new CRL: {0}")]
    Store(#[from] StoreError),
    #[error("no new CRL: {0}")]
    Write(#[from] WriteError),
    #[error("no new CRL: {0}")]
    Number(#[from] CrlNumberError),
    #[error("no new CRL: {0}")]
    Key(#[from] SignError),
    #[error("no new CRL: the CA's certificate expired at {0}")]
    CaExpired(Timestamp),
    #[error(
        "no CRL until the source {0:?} has been read, since it would leave that source's \
         revocations out"
    )]
    SourceUnread(String),
}

impl Help for BuildError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Store(error) => error.help(),
            Self::Key(error) => error.help(),
            _ => None,
        }
    }
}
