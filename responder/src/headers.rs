//! The headers that tell HTTP caches how long a signed thing holds (RFC 5019 §6.2).

use std::io::Write;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{self, HeaderMap, HeaderValue};
use hyper::{Response, StatusCode};
use recant_pki::Timestamp;
use recant_service::http::HttpResponse;
use recant_settings::Seconds;

pub const ETAG_LEN: usize = 66;
pub const HTTP_DATE_LEN: usize = 29;

pub struct Validators {
    pub etag: HeaderValue,
    pub last_modified: HeaderValue,
    pub expires: HeaderValue,
    /// Seconds, before the cap.
    pub fresh_for: i64,
}

/// The quoted hex SHA-256 of the body.
pub fn etag(body: &[u8]) -> [u8; ETAG_LEN] {
    let mut tag = [b'"'; ETAG_LEN];
    hex::encode_to_slice(recant_pki::sha256(body), &mut tag[1..65])
        .expect("32 bytes are 64 digits");
    tag
}

pub fn put_date(out: &mut Vec<u8>, time: Timestamp) {
    write!(
        out,
        "{}",
        httpdate::HttpDate::from(std::time::SystemTime::from(time))
    )
    .expect("a Vec takes any write");
}

pub fn date(time: Timestamp) -> HeaderValue {
    let mut text = Vec::new();
    put_date(&mut text, time);
    header(text)
}

pub fn header(text: impl Into<Bytes>) -> HeaderValue {
    HeaderValue::from_maybe_shared(text.into())
        .expect("dates, digits and hex are valid in a header")
}

/// A cache must come back when the replacement is planned, and always before nextUpdate.
pub fn fresh_for(refresh_at: Timestamp, next_update: Timestamp, now: Timestamp) -> i64 {
    (refresh_at - now).min(next_update - now - 1).max(0)
}

/// The cap on `max-age`, which bounds how long a cached `good` outlives a revocation.
pub struct MaxAge {
    cap: i64,
    at_cap: HeaderValue,
}

impl MaxAge {
    pub fn new(cap: Seconds) -> Self {
        Self {
            cap: cap.0.into(),
            at_cap: cache_control(cap.0.into()),
        }
    }

    pub fn header(&self, fresh_for: i64) -> HeaderValue {
        if fresh_for >= self.cap {
            self.at_cap.clone()
        } else {
            cache_control(fresh_for)
        }
    }

    /// A 200, or a 304 if `conditions` name this very body.
    pub fn reply(
        &self,
        body: Bytes,
        kind: HeaderValue,
        validators: Validators,
        conditions: Option<&HeaderMap>,
    ) -> HttpResponse {
        let mut reply = conditional(body, kind, validators.etag, conditions);
        let headers = reply.headers_mut();
        headers.insert(header::LAST_MODIFIED, validators.last_modified);
        headers.insert(header::EXPIRES, validators.expires);
        headers.insert(header::CACHE_CONTROL, self.header(validators.fresh_for));
        reply
    }
}

fn cache_control(seconds: i64) -> HeaderValue {
    header(format!(
        "max-age={seconds}, public, no-transform, must-revalidate"
    ))
}

/// Only the ETag yields a 304. Two answers can share a second, so a date proves nothing.
pub fn conditional(
    body: Bytes,
    kind: HeaderValue,
    etag: HeaderValue,
    conditions: Option<&HeaderMap>,
) -> HttpResponse {
    let lists = conditions
        .into_iter()
        .flat_map(|headers| headers.get_all(header::IF_NONE_MATCH));
    let mut tags = lists
        .flat_map(|list| list.as_bytes().split(|byte| *byte == b','))
        .map(<[u8]>::trim_ascii);
    let unchanged =
        tags.any(|tag| tag == b"*" || tag.strip_prefix(b"W/").unwrap_or(tag) == etag.as_bytes());
    let mut reply = Response::new(if unchanged {
        Full::default()
    } else {
        Full::new(body)
    });
    if unchanged {
        *reply.status_mut() = StatusCode::NOT_MODIFIED;
    } else {
        reply.headers_mut().insert(header::CONTENT_TYPE, kind);
    }
    reply.headers_mut().insert(header::ETAG, etag);
    reply
}
