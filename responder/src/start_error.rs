//! Why a responder does not start, and the exit code for each cause.

use recant_pki::Help;
use recant_service::http::ListenError;
use recant_settings::{FileError, SecretError};
use recant_store::{StoreError, UrlError};

use crate::live::SignerSettingsError;

const EXIT_FAILURE: u8 = 1;
const EXIT_BAD_CONFIGURATION: u8 = 2;

/// Why a responder does not start. A database that is down is no such cause: it is waited for.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The configuration file cannot be read, or is not valid.
    #[error(transparent)]
    File(#[from] FileError),
    /// The secret that holds the database's URL cannot be read.
    #[error("the database URL: {0}")]
    Secret(#[from] SecretError),
    /// The database's URL is not valid.
    #[error(transparent)]
    Url(#[from] UrlError),
    /// The settings for the live signer cannot be used.
    #[error("the signer: {0}")]
    Signer(SignerSettingsError),
    /// An address cannot be listened on.
    #[error(transparent)]
    Listen(#[from] ListenError),
    /// The database's schema needs a newer Recant.
    #[error(transparent)]
    Schema(StoreError),
    /// The runtime or the signal handlers cannot be set up, or the server panicked.
    #[error("cannot start: {0}")]
    Runtime(#[from] std::io::Error),
}

impl Help for StartError {
    fn help(&self) -> Option<String> {
        match self {
            Self::File(error) => error.help(),
            Self::Signer(error) => error.help(),
            Self::Listen(error) => error.help(),
            Self::Schema(error) => error.help(),
            Self::Secret(_) | Self::Url(_) | Self::Runtime(_) => None,
        }
    }
}

impl StartError {
    /// The process's exit code: 2 if the configuration must change, and otherwise 1.
    pub fn exit_code(&self) -> u8 {
        match self {
            Self::File(_) | Self::Secret(_) | Self::Url(_) | Self::Signer(_) => {
                EXIT_BAD_CONFIGURATION
            }
            Self::Listen(_) | Self::Schema(_) | Self::Runtime(_) => EXIT_FAILURE,
        }
    }
}
