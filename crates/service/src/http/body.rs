//! Bodies that fit in memory: reading a request's, and making a text response.

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Body;
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use hyper::{Response, StatusCode};

/// A response whose body is all in memory.
pub type HttpResponse = Response<Full<Bytes>>;

/// Why a request's body was not read.
#[derive(Debug, PartialEq)]
pub enum BodyError {
    /// It is over the limit, or says that it will be.
    TooLarge,
    /// The connection ended or timed out before the body did, or its chunks are malformed.
    Truncated,
}

/// Reads a body of up to `limit` bytes.
///
/// A body that arrives in one piece is not copied. Several pieces are, as they come: kept, each
/// would pin a read buffer, so a body sent byte by byte would cost thousands of times its size.
pub async fn read_body(
    mut body: impl Body<Data = Bytes> + Unpin,
    limit: usize,
) -> Result<Bytes, BodyError> {
    if body.size_hint().lower() > limit as u64 {
        return Err(BodyError::TooLarge);
    }
    let mut received = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|_| BodyError::Truncated)?;
        // Trailers are ignored.
        let piece = frame.into_data().unwrap_or_default();
        if received.len() + piece.len() > limit {
            return Err(BodyError::TooLarge);
        }
        if received.is_empty() && body.is_end_stream() {
            return Ok(piece);
        }
        received.extend_from_slice(&piece);
    }
    Ok(received.into())
}

/// A `text/plain` response that no cache keeps.
pub fn plain(status: StatusCode, text: impl Into<Bytes>) -> HttpResponse {
    let mut response = Response::new(Full::new(text.into()));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    let content_type = HeaderValue::from_static("text/plain; charset=utf-8");
    headers.insert(CONTENT_TYPE, content_type);
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
