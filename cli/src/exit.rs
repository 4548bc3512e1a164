//! Exit codes.

use std::process::ExitCode;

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

impl From<Done> for ExitCode {
    fn from(done: Done) -> Self {
        Self::from(match done {
            Done::Fully => 0,
            Done::Partly => 3,
            Done::Revoked => 4,
            Done::Unsure => 5,
        })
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

pub fn code_for(error: &anyhow::Error) -> ExitCode {
    if let Some(failure) = error.downcast_ref::<recant_responder::Failure>() {
        return failure.exit_code().into();
    }
    let usage = error.is::<Usage>()
        || error.is::<recant_settings::FileError>()
        || error.is::<recant_api::SetupError>()
        || error.is::<recant_cfssl::Usage>()
        || error.downcast_ref().is_some_and(|problem: &recant_api::Problem| problem.status == 400)
        || error.downcast_ref().is_some_and(StoreError::is_configuration);
    ExitCode::from(if usage { 2 } else { 1 })
}
