//! Errors as an operator reads them: what went wrong, and what to do about it.
//!
//! An error's `Display` says only what went wrong, and its [`Help::help`] says what to do. Code
//! that shows an error must show both, so it uses [`Help::one_line`] or a [`Diagnostic`], and an
//! error that wraps another passes the inner one's help on.

use std::error::Error;
use std::fmt::Display;

/// An error that may know its own remedy.
pub trait Help: Error {
    /// What the operator can do about the error, if there is anything to add to its message.
    fn help(&self) -> Option<String> {
        None
    }

    /// The message and the help, without the error's type.
    fn diagnostic(&self) -> Diagnostic {
        Diagnostic {
            message: self.to_string(),
            help: self.help(),
        }
    }

    /// The message and the help on one line, for a log, a status field or a list of problems.
    fn one_line(&self) -> String {
        match self.help() {
            Some(help) => format!("{self}; {help}"),
            None => self.to_string(),
        }
    }
}

/// The help of `error`, if it is an `E`. This finds help in an error whose type has been erased.
pub fn help_if<E: Help + 'static>(error: &(dyn Error + 'static)) -> Option<String> {
    error.downcast_ref::<E>()?.help()
}

/// An error that is only ever shown, so that nothing needs to know its kind.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub struct Diagnostic {
    /// What went wrong.
    pub message: String,
    /// What to do about it.
    pub help: Option<String>,
}

impl Diagnostic {
    /// A diagnostic with no help.
    pub fn new(message: impl Display) -> Self {
        Self {
            message: message.to_string(),
            help: None,
        }
    }

    /// Adds the remedy.
    pub fn with_help(self, help: impl Display) -> Self {
        Self {
            help: Some(help.to_string()),
            ..self
        }
    }

    /// Says what the error is about, such as a file or an issuer, as `subject: message`.
    pub fn about(self, subject: impl Display) -> Self {
        Self {
            message: format!("{subject}: {}", self.message),
            ..self
        }
    }
}

impl Help for Diagnostic {
    fn help(&self) -> Option<String> {
        self.help.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn help_survives_a_subject_and_the_loss_of_the_type() {
        let error = Diagnostic::new("it has expired")
            .with_help("renew it")
            .about("ca.pem");
        assert_eq!(error.to_string(), "ca.pem: it has expired");
        assert_eq!(error.one_line(), "ca.pem: it has expired; renew it");
        assert_eq!(help_if::<Diagnostic>(&error).unwrap(), "renew it");
        assert_eq!(help_if::<Diagnostic>(&std::fmt::Error), None);
    }
}
