//! Exit codes.

use std::process::ExitCode;

use recant_pki::diagnostic::{Diagnostic, help_if};
use recant_refresher::keys::IssuerKeyError;
use recant_refresher::live::SignerServerError;
use recant_refresher::publish::OverwriteError;
use recant_refresher::supervisor::{RegisterError, StartError};
use recant_store::StoreError;

/// How a command that did not fail ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Done {
    Fully,
    /// The failures have been named.
    Partly,
    Revoked,
    /// There is no trustworthy answer.
    Unsure,
}

impl Done {
    pub fn unless(failures: bool) -> Self {
        if failures { Self::Partly } else { Self::Fully }
    }
}

impl From<Done> for u8 {
    fn from(done: Done) -> Self {
        match done {
            Done::Fully => 0,
            Done::Partly => 3,
            Done::Revoked => 4,
            Done::Unsure => 5,
        }
    }
}

/// Bad usage or configuration: trying again unchanged is of no use.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

macro_rules! usage {
    ($($format:tt)*) => { anyhow::Error::from($crate::exit::Usage(format!($($format)*))) };
}
pub(crate) use usage;

pub fn code_for(error: &anyhow::Error) -> u8 {
    if let Some(failure) = error.downcast_ref::<recant_responder::Failure>() {
        return failure.exit_code();
    }
    let usage = error.is::<Usage>()
        || error.is::<recant_settings::FileError>()
        || error.is::<recant_api::SetupError>()
        || error.is::<recant_cfssl::Usage>()
        || error.is::<IssuerKeyError>()
        || error.is::<SignerServerError>()
        || error
            .downcast_ref()
            .is_some_and(RegisterError::is_configuration)
        || error
            .downcast_ref()
            .is_some_and(StartError::is_configuration)
        || error
            .downcast_ref()
            .is_some_and(|problem: &recant_api::Problem| problem.status == 400)
        || error
            .downcast_ref()
            .is_some_and(StoreError::is_configuration);
    if usage { 2 } else { 1 }
}

/// A PKCS#11 library's exit handlers free what its threads' own clean-up uses, and crash if one of ours
/// is still ending. So with one loaded, the process ends here, without them.
pub fn end(code: u8) -> ExitCode {
    if recant_refresher::keys::close_hsm_sessions() {
        let _ = std::io::Write::flush(&mut std::io::stdout());
        signal_hook::low_level::exit(code.into());
    }
    code.into()
}

/// The error's message with its causes, and the help of the outermost cause that has any.
pub fn diagnostic(error: &anyhow::Error) -> Diagnostic {
    Diagnostic {
        message: with_causes(error),
        help: error.chain().find_map(help_of),
    }
}

/// `anyhow` erases an error's type, so every type with help that a command can return is listed.
fn help_of(error: &(dyn std::error::Error + 'static)) -> Option<String> {
    let kinds = [
        help_if::<Diagnostic>,
        help_if::<IssuerKeyError>,
        help_if::<OverwriteError>,
        help_if::<RegisterError>,
        help_if::<SignerServerError>,
        help_if::<StartError>,
        help_if::<StoreError>,
        help_if::<recant_refresher::keys::KeyError>,
        help_if::<recant_refresher::keys::SignError>,
        help_if::<recant_refresher::keys::SignerError>,
        help_if::<recant_refresher::ocsp::SigningError>,
        help_if::<recant_api::Problem>,
        help_if::<recant_api::SetupError>,
        help_if::<recant_cfssl::Usage>,
        help_if::<recant_pki::CertificateError>,
        help_if::<recant_responder::Failure>,
        help_if::<recant_service::http::ListenError>,
        help_if::<recant_settings::FileError>,
        help_if::<recant_sources::PassError>,
    ];
    kinds.iter().find_map(|help| help(error))
}

/// Some errors quote their cause as well as giving it as their source. It is said once.
fn with_causes(error: &anyhow::Error) -> String {
    error
        .chain()
        .skip(1)
        .map(ToString::to_string)
        .fold(error.to_string(), |said, cause| {
            if said.ends_with(&cause) {
                said
            } else {
                format!("{said}: {cause}")
            }
        })
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_cause_is_said_once() {
        let error = anyhow::anyhow!("refused")
            .context("connecting: refused")
            .context("the database");
        assert_eq!(
            super::with_causes(&error),
            "the database: connecting: refused"
        );
    }
}
