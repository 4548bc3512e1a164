//! Why an issuer cannot be registered, or a refresher cannot start.

use recant_pki::{Diagnostic, Help, IssuerName};
use recant_store::StoreError;

use crate::keys::IssuerKeyError;

/// Why a configured issuer cannot be put in the database as it is.
#[derive(Debug, thiserror::Error)]
pub enum RegisterError {
    /// The database failed, or has another CA under this name.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The CA's certificate cannot be read.
    #[error(transparent)]
    Certificate(#[from] IssuerKeyError),
    /// Certificates in use would point to a shard that is no longer served.
    #[error(
        "issuer \"{issuer}\": changing shards or base_url would strand unexpired certificates: \
         {beyond} name a shard that would not exist, and {unknown} may be on any, since only \
         their serial is on record"
    )]
    StrandsCertificates {
        issuer: IssuerName,
        beyond: u64,
        unknown: u64,
        old_shards: u16,
    },
    /// The issuer has holds, which the profile that it is changing to forbids.
    #[error("issuer \"{0}\": under the webpki profile no certificate may be on hold (BR §4.9.13)")]
    HoldsUnderWebpki(IssuerName),
    /// Two `[[issuer]]` tables are for one CA.
    #[error("the issuer \"{0}\" is configured twice")]
    ConfiguredTwice(IssuerName),
}

impl RegisterError {
    /// Whether the configuration is at fault, so that trying again is of no use.
    pub fn is_configuration(&self) -> bool {
        match self {
            Self::Store(error) => error.is_configuration(),
            _ => true,
        }
    }
}

impl Help for RegisterError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Store(error) => error.help(),
            Self::Certificate(error) => error.help(),
            Self::StrandsCertificates { old_shards, .. } => Some(format!(
                "keep shards = {old_shards} and base_url as they were; importing certificates \
                 settles where they are"
            )),
            Self::HoldsUnderWebpki(_) => {
                Some("release or revoke those of `recant list --status held`".into())
            }
            Self::ConfiguredTwice(_) => None,
        }
    }
}

/// Why a refresher cannot start at all. A problem with only some issuers is logged instead.
#[derive(Debug, thiserror::Error)]
pub enum SupervisorError {
    /// No issuer has a key that works. This is the last one's problem.
    #[error(transparent)]
    NoUsableKey(Diagnostic),
    /// The same, where an HSM failed, so that a later try may work.
    #[error(transparent)]
    HsmUnavailable(Diagnostic),
    /// No issuer could be registered. This is the last one's problem.
    #[error(transparent)]
    Register(#[from] RegisterError),
    /// The database failed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The current directory cannot be read.
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl SupervisorError {
    /// Whether the configuration is at fault, so that trying again is of no use.
    pub fn is_configuration(&self) -> bool {
        match self {
            Self::NoUsableKey(_) => true,
            Self::Register(error) => error.is_configuration(),
            Self::Store(error) => error.is_configuration(),
            Self::HsmUnavailable(_) | Self::Io(_) => false,
        }
    }
}

impl Help for SupervisorError {
    fn help(&self) -> Option<String> {
        match self {
            Self::NoUsableKey(error) | Self::HsmUnavailable(error) => error.help(),
            Self::Register(error) => error.help(),
            Self::Store(error) => error.help(),
            Self::Io(_) => None,
        }
    }
}
