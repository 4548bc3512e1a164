//! Errors, as problem documents (RFC 9457).

use axum::response::{IntoResponse, Response};
use hyper::StatusCode;
use hyper::header::{CONTENT_TYPE, HeaderValue, RETRY_AFTER, WWW_AUTHENTICATE};
use recant_store::StoreError;

#[derive(
    Clone, Debug, serde::Serialize, serde::Deserialize, utoipa::ToSchema, thiserror::Error,
)]
#[error("{detail}")]
pub struct Problem {
    /// Always `about:blank`.
    pub r#type: String,
    pub title: String,
    pub status: u16,
    pub detail: String,
    /// The field or parameter at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    /// The bulk revocation that was opened, to be approved by a second operator.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revocation: Option<i64>,
}

impl recant_pki::Help for Problem {}

pub type Result<T, E = Problem> = std::result::Result<T, E>;

impl Problem {
    pub(crate) fn new(status: StatusCode, detail: impl ToString) -> Self {
        Self {
            r#type: "about:blank".into(),
            title: status.canonical_reason().unwrap_or_default().into(),
            status: status.as_u16(),
            detail: detail.to_string(),
            field: None,
            revocation: None,
        }
    }

    pub(crate) fn at(self, field: &str) -> Self {
        Self {
            field: Some(recant_pki::text::excerpt(field)),
            ..self
        }
    }

    pub(crate) fn invalid(field: &str, fault: impl std::fmt::Display) -> Self {
        Self::new(
            StatusCode::BAD_REQUEST,
            format!("{}: {fault}", recant_pki::text::excerpt(field)),
        )
        .at(field)
    }

    pub(crate) fn forbidden(detail: impl ToString) -> Self {
        Self::new(StatusCode::FORBIDDEN, detail)
    }

    pub(crate) fn not_found(field: &str, detail: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, detail).at(field)
    }

    pub(crate) fn conflict(detail: impl ToString) -> Self {
        Self::new(StatusCode::CONFLICT, detail)
    }

    pub(crate) fn code(&self) -> StatusCode {
        StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        let status = match error {
            StoreError::NeedsApproval { .. } => StatusCode::FORBIDDEN,
            StoreError::Corrupt(_) | StoreError::Denied(_) => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error)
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
        let mut response = (self.code(), axum::Json(&self)).into_response();
        let headers = response.headers_mut();
        headers.insert(
            CONTENT_TYPE,
            HeaderValue::from_static("application/problem+json"),
        );
        match self.status {
            401 => headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")),
            429 => headers.insert(RETRY_AFTER, HeaderValue::from_static("60")),
            503 => headers.insert(RETRY_AFTER, HeaderValue::from_static("5")),
            _ => None,
        };
        // For the log, and for the console to show as a page.
        response.extensions_mut().insert(self);
        response
    }
}
