//! Reads paths, queries and bodies within their limits, with errors that name the field.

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

pub const MAX_BODY: usize = 1 << 20;
pub const MAX_LIST: usize = 256 << 20;

pub struct PathParams<T>(pub T);

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for PathParams<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let found = axum::extract::Path::from_request_parts(parts, state).await;
        found
            .map(|path| Self(path.0))
            .map_err(|rejection| Problem::invalid("path", rejection.body_text()))
    }
}

pub struct QueryParams<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for QueryParams<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        form(parts.uri.query().unwrap_or_default().as_bytes()).map(Self)
    }
}

fn fault<E: std::fmt::Display>(error: &serde_path_to_error::Error<E>, whole: &str) -> Problem {
    let path = error.path().to_string();
    let message: String = error.inner().to_string().chars().take(600).collect();
    Problem::invalid(
        if matches!(&*path, "." | "?") {
            whole
        } else {
            &path
        },
        message,
    )
}

pub fn form<T: DeserializeOwned>(encoded: &[u8]) -> Result<T> {
    let reader = serde_urlencoded::Deserializer::new(form_urlencoded::parse(encoded));
    serde_path_to_error::deserialize(reader).map_err(|error| fault(&error, "query"))
}

/// No body at all is an empty object.
pub async fn json<T: DeserializeOwned>(body: Body) -> Result<T> {
    let body = bytes(body).await?;
    let body = match body
        .strip_prefix(b"\xEF\xBB\xBF")
        .unwrap_or(&body)
        .trim_ascii()
    {
        [] => b"{}",
        object @ [b'{', ..] => object,
        _ => return Err(Problem::invalid("body", "it is not a JSON object")),
    };
    let mut reader = serde_json::Deserializer::from_slice(body);
    let value =
        serde_path_to_error::deserialize(&mut reader).map_err(|error| fault(&error, "body"))?;
    reader
        .end()
        .map(|()| value)
        .map_err(|error| Problem::invalid("body", error))
}

fn too_large(limit: usize) -> Problem {
    Problem::new(
        StatusCode::PAYLOAD_TOO_LARGE,
        format!("the body may be {} MiB at most", limit >> 20),
    )
    .in_field("body")
}

fn cut_short() -> Problem {
    Problem::invalid("body", "it did not arrive whole")
}

pub async fn bytes(body: Body) -> Result<Bytes> {
    read_body(body, MAX_BODY).await.map_err(|fault| {
        if fault == BodyError::TooLarge {
            too_large(MAX_BODY)
        } else {
            cut_short()
        }
    })
}

/// Refuses a body that says it is over the limit before any of it is read; otherwise as [`spool`].
pub async fn spool_body(file: NamedTempFile, body: Body) -> Result<NamedTempFile> {
    if HttpBody::size_hint(&body).lower() > MAX_LIST as u64 {
        return Err(too_large(MAX_LIST));
    }
    spool(file, body.into_data_stream()).await
}

/// Puts an upload on disk, so that its size costs no memory and nothing acts on half of it.
pub async fn spool<E>(
    mut file: NamedTempFile,
    mut chunks: impl Stream<Item = Result<Bytes, E>> + Unpin,
) -> Result<NamedTempFile> {
    let mut size = 0;
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|_| cut_short())?;
        size += chunk.len();
        if size > MAX_LIST {
            return Err(too_large(MAX_LIST));
        }
        file.write_all(&chunk)?;
    }
    Ok(file)
}
