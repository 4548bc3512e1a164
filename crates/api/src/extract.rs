//! Reads paths, queries and bodies within their limits, with errors that name the field.

use std::fmt::Display;
use std::io::Write;

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::FromRequestParts;
use futures_util::{Stream, StreamExt};
use hyper::StatusCode;
use hyper::http::request::Parts;
use recant_service::http::{BodyError, read_body};
use serde::de::DeserializeOwned;
use tempfile::NamedTempFile;

use crate::problem::{Problem, Result};

const MIB: usize = 1 << 20;
/// The most bytes in a body that is read into memory.
pub const MAX_BODY_BYTES: usize = MIB;
/// The most bytes in an upload: a list of certificates to revoke, or a file to import.
pub const MAX_UPLOAD_BYTES: usize = 256 * MIB;
/// serde's messages quote the input, which may be long.
const MAX_MESSAGE_CHARS: usize = 600;
const UTF8_BOM: &[u8] = b"\xEF\xBB\xBF";

/// As axum's `Path`, but it fails with a [`Problem`].
pub struct PathParams<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for PathParams<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        match axum::extract::Path::from_request_parts(parts, state).await {
            Ok(axum::extract::Path(params)) => Ok(Self(params)),
            Err(rejection) => Err(Problem::invalid("path", rejection.body_text())),
        }
    }
}

/// As axum's `Query`, but it fails with a [`Problem`].
pub struct QueryParams<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for QueryParams<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        form(parts.uri.query().unwrap_or_default().as_bytes()).map(Self)
    }
}

/// Blames the field that serde names, or else `part`, which is the query or the body.
fn serde_problem(error: &serde_path_to_error::Error<impl Display>, part: &str) -> Problem {
    let path = error.path().to_string();
    let field = if path == "." || path == "?" {
        part
    } else {
        &path
    };
    let message = error.inner().to_string();
    let message: String = message.chars().take(MAX_MESSAGE_CHARS).collect();
    Problem::invalid(field, message)
}

/// Parses a query, or a form in the same encoding.
pub fn form<T: DeserializeOwned>(encoded: &[u8]) -> Result<T> {
    let reader = serde_urlencoded::Deserializer::new(form_urlencoded::parse(encoded));
    serde_path_to_error::deserialize(reader).map_err(|error| serde_problem(&error, "query"))
}

/// Reads a JSON object. An empty body counts as an empty object.
pub async fn json<T: DeserializeOwned>(body: Body) -> Result<T> {
    let body = bytes(body).await?;
    let object = match body.strip_prefix(UTF8_BOM).unwrap_or(&body).trim_ascii() {
        [] => b"{}",
        object @ [b'{', ..] => object,
        _ => return Err(Problem::invalid("body", "it is not a JSON object")),
    };
    let mut reader = serde_json::Deserializer::from_slice(object);
    let value = serde_path_to_error::deserialize(&mut reader)
        .map_err(|error| serde_problem(&error, "body"))?;
    reader
        .end()
        .map_err(|error| Problem::invalid("body", error))?;
    Ok(value)
}

/// Reads a body of at most [`MAX_BODY_BYTES`] bytes.
pub async fn bytes(body: Body) -> Result<Bytes> {
    match read_body(body, MAX_BODY_BYTES).await {
        Ok(bytes) => Ok(bytes),
        Err(BodyError::TooLarge) => Err(too_large(MAX_BODY_BYTES)),
        Err(_) => Err(truncated()),
    }
}

/// As [`spool`], but a body that declares a size over the limit is refused before it is read.
pub async fn spool_body(file: NamedTempFile, body: Body) -> Result<NamedTempFile> {
    if HttpBody::size_hint(&body).lower() > MAX_UPLOAD_BYTES as u64 {
        return Err(too_large(MAX_UPLOAD_BYTES));
    }
    spool(file, body.into_data_stream()).await
}

/// Writes an upload to disk, so that its size costs no memory and nothing acts on half of it.
pub async fn spool<E>(
    mut file: NamedTempFile,
    mut chunks: impl Stream<Item = Result<Bytes, E>> + Unpin,
) -> Result<NamedTempFile> {
    let mut size = 0;
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|_| truncated())?;
        size += chunk.len();
        if size > MAX_UPLOAD_BYTES {
            return Err(too_large(MAX_UPLOAD_BYTES));
        }
        file.write_all(&chunk)?;
    }
    Ok(file)
}

/// Whether a spooled upload has anything in it.
pub fn has_content(upload: &NamedTempFile) -> bool {
    let metadata = upload.as_file().metadata();
    metadata.is_ok_and(|metadata| metadata.len() > 0)
}

fn too_large(limit: usize) -> Problem {
    let message = format!("the body may be {} MiB at most", limit / MIB);
    Problem::new(StatusCode::PAYLOAD_TOO_LARGE, message).in_field("body")
}

fn truncated() -> Problem {
    Problem::invalid("body", "it did not arrive whole")
}
