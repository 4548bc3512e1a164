//! The API's errors, and their form on the wire: problem documents (RFC 9457).

use std::fmt::Display;

use axum::response::{IntoResponse, Response};
use hyper::StatusCode;
use hyper::header::{CONTENT_TYPE, HeaderValue, RETRY_AFTER, WWW_AUTHENTICATE};
use recant_pki::Help;
use recant_pki::text::excerpt;
use recant_store::StoreError;
use serde::{Deserialize, Serialize};

/// Why a request failed. It is serialized as a problem document (RFC 9457).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[serde(from = "ProblemDocument", into = "ProblemDocument")]
#[error("{message}")]
pub struct Problem {
    /// The HTTP status code.
    pub status: u16,
    /// What went wrong.
    pub message: String,
    /// What the caller can do about it.
    pub help: Option<String>,
    /// The field or parameter at fault.
    pub field: Option<String>,
    /// The bulk revocation that was opened, to be approved by a second operator.
    pub revocation: Option<i64>,
}

impl Help for Problem {
    fn help(&self) -> Option<String> {
        self.help.clone()
    }
}

pub type Result<T, E = Problem> = std::result::Result<T, E>;

impl Problem {
    pub(crate) fn new(status: StatusCode, message: impl Display) -> Self {
        Self {
            status: status.as_u16(),
            message: message.to_string(),
            help: None,
            field: None,
            revocation: None,
        }
    }

    /// A 400, whose message begins with the name of the field.
    pub(crate) fn invalid(field: &str, why: impl Display) -> Self {
        let message = format!("{}: {why}", excerpt(field));
        Self::new(StatusCode::BAD_REQUEST, message).in_field(field)
    }

    /// As [`Self::invalid`], for an error that may have help.
    pub(crate) fn invalid_with_help(field: &str, error: &impl Help) -> Self {
        Self::invalid(field, error).with_help(error.help())
    }

    pub(crate) fn forbidden(message: impl Display) -> Self {
        Self::new(StatusCode::FORBIDDEN, message)
    }

    pub(crate) fn not_found(field: &str, message: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, message).in_field(field)
    }

    pub(crate) fn method_not_allowed() -> Self {
        let message = "this route does not take this method";
        Self::new(StatusCode::METHOD_NOT_ALLOWED, message)
    }

    pub(crate) fn conflict(message: impl Display) -> Self {
        Self::new(StatusCode::CONFLICT, message)
    }

    pub(crate) fn in_field(self, field: &str) -> Self {
        Self {
            field: Some(excerpt(field)),
            ..self
        }
    }

    pub(crate) fn with_help(self, help: Option<String>) -> Self {
        Self { help, ..self }
    }

    pub(crate) fn status_code(&self) -> StatusCode {
        StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    /// The name of the status code, such as `Not Found`.
    pub(crate) fn title(&self) -> &'static str {
        self.status_code().canonical_reason().unwrap_or_default()
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        let status = match error {
            StoreError::NeedsApproval { .. } => StatusCode::FORBIDDEN,
            StoreError::Corrupt(_) | StoreError::Denied(_) => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, &error).with_help(error.help())
    }
}

/// Only the server's own temporary files can fail this way.
impl From<std::io::Error> for Problem {
    fn from(error: std::io::Error) -> Self {
        Self::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            format!("cannot use a temporary file: {error}"),
        )
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let mut response = (self.status_code(), axum::Json(&self)).into_response();
        let mut set = |name, value| {
            let headers = response.headers_mut();
            headers.insert(name, HeaderValue::from_static(value));
        };
        set(CONTENT_TYPE, "application/problem+json");
        match self.status_code() {
            StatusCode::UNAUTHORIZED => set(WWW_AUTHENTICATE, "Bearer"),
            StatusCode::TOO_MANY_REQUESTS => set(RETRY_AFTER, "60"),
            StatusCode::SERVICE_UNAVAILABLE => set(RETRY_AFTER, "5"),
            _ => {}
        }
        // Middleware finds it here: to log it, and to show it as a page or in cfssl's envelope.
        response.extensions_mut().insert(self);
        response
    }
}

/// The wire format has one field, `detail`, for the message and the help. This goes between them.
/// Released clients and servers depend on it.
const WIRE_HELP_SEPARATOR: &str = "\n  help: ";

/// An error, as a problem document (RFC 9457).
#[derive(Serialize, Deserialize, utoipa::ToSchema)]
#[schema(as = Problem)]
pub(crate) struct ProblemDocument {
    /// Always `about:blank`.
    r#type: String,
    title: String,
    status: u16,
    pub detail: String,
    /// The field or parameter at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    /// The bulk revocation that was opened, to be approved by a second operator.
    #[serde(skip_serializing_if = "Option::is_none")]
    revocation: Option<i64>,
}

impl From<Problem> for ProblemDocument {
    fn from(problem: Problem) -> Self {
        Self {
            r#type: "about:blank".into(),
            title: problem.title().into(),
            status: problem.status,
            detail: match problem.help {
                Some(help) => format!("{}{WIRE_HELP_SEPARATOR}{help}", problem.message),
                None => problem.message,
            },
            field: problem.field,
            revocation: problem.revocation,
        }
    }
}

impl From<ProblemDocument> for Problem {
    fn from(document: ProblemDocument) -> Self {
        let (message, help) = match document.detail.split_once(WIRE_HELP_SEPARATOR) {
            Some((message, help)) => (message.to_owned(), Some(help.to_owned())),
            None => (document.detail, None),
        };
        Self {
            status: document.status,
            message,
            help,
            field: document.field,
            revocation: document.revocation,
        }
    }
}

#[cfg(test)]
mod tests {
    use recant_pki::Diagnostic;
    use serde_json::json;

    use super::*;

    #[test]
    fn the_released_json_is_written_and_read_back() {
        let error = Diagnostic::new("it is a CRL").with_help("import it");
        let cases = [
            (
                Problem::invalid_with_help("list", &error),
                json!({
                    "type": "about:blank", "title": "Bad Request", "status": 400,
                    "detail": "list: it is a CRL\n  help: import it", "field": "list",
                }),
            ),
            (
                Problem {
                    revocation: Some(7),
                    ..Problem::forbidden("it waits")
                },
                json!({
                    "type": "about:blank", "title": "Forbidden", "status": 403,
                    "detail": "it waits", "revocation": 7,
                }),
            ),
        ];
        for (problem, document) in cases {
            assert_eq!(serde_json::to_value(&problem).unwrap(), document);
            assert_eq!(problem, serde_json::from_value(document).unwrap());
        }
    }

    #[test]
    fn a_database_error_keeps_its_help() {
        let problem = Problem::from(StoreError::DiskFull);
        assert_eq!(problem.status, 503);
        assert!(
            problem
                .one_line()
                .ends_with("free some space and try again")
        );
    }
}
