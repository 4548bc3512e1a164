//! The headers that tell HTTP caches how long a response or a CRL holds (RFC 5019 §6.2), and
//! conditional requests (RFC 9110 §13).

use std::time::SystemTime;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{self, HeaderMap, HeaderValue};
use hyper::{Response, StatusCode};
use recant_pki::Timestamp;
use recant_pki::policy::ValidityWindow;
use recant_service::http::HttpResponse;
use recant_settings::Seconds;

/// Exactly this, with no parameter: nginx and HAProxy compare the whole value.
pub const OCSP_RESPONSE: HeaderValue = HeaderValue::from_static("application/ocsp-response");
pub const PEM_FILE: HeaderValue = HeaderValue::from_static("application/x-pem-file");
pub const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");

/// A SHA-256 in hex, between quotes.
pub const ETAG_LEN: usize = 66;
/// As in `Sun, 06 Nov 1994 08:49:37 GMT`.
pub const HTTP_DATE_LEN: usize = 29;

/// A body, with the headers that describe it (RFC 9110 §3.2). A clone shares the bytes.
#[derive(Clone)]
pub struct Representation {
    pub body: Bytes,
    pub content_type: HeaderValue,
    pub etag: HeaderValue,
}

impl Representation {
    /// Hashes the body for its ETag, which takes a while if the body is a large CRL.
    pub fn new(body: Bytes, content_type: HeaderValue) -> Self {
        Self {
            etag: header_value(etag(&body).to_vec()),
            content_type,
            body,
        }
    }

    /// A 200; or a 304, if `conditions` show that the client has this very body.
    fn into_response(self, conditions: Option<&HeaderMap>) -> HttpResponse {
        let mut response = Response::new(Full::default());
        if conditions.is_some_and(|conditions| client_has(&self.etag, conditions)) {
            *response.status_mut() = StatusCode::NOT_MODIFIED;
        } else {
            *response.body_mut() = Full::new(self.body);
            let headers = response.headers_mut();
            headers.insert(header::CONTENT_TYPE, self.content_type);
        }
        response.headers_mut().insert(header::ETAG, self.etag);
        response
    }
}

/// Whether `If-None-Match` names `etag`, by weak comparison (RFC 9110 §13.1.2).
///
/// `If-Modified-Since` is ignored. A `good` and the `revoked` that replaces it can be signed in the
/// same second, so a date proves nothing.
fn client_has(etag: &HeaderValue, request_headers: &HeaderMap) -> bool {
    request_headers
        .get_all(header::IF_NONE_MATCH)
        .iter()
        .flat_map(|list| list.as_bytes().split(|byte| *byte == b','))
        .map(<[u8]>::trim_ascii)
        .any(|tag| tag == b"*" || tag.strip_prefix(b"W/").unwrap_or(tag) == etag.as_bytes())
}

/// How long a signed response or CRL holds, in HTTP's terms.
pub struct CacheLifetime {
    /// Its thisUpdate.
    pub last_modified: HeaderValue,
    /// Its nextUpdate.
    pub expires: HeaderValue,
    /// In seconds, before [`CacheControl`] caps it.
    pub max_age: i64,
}

impl CacheLifetime {
    /// `refresh_at` is when a replacement is planned.
    pub fn new(window: ValidityWindow, refresh_at: Timestamp, now: Timestamp) -> Self {
        Self {
            last_modified: header_value(http_date(window.this_update)),
            expires: header_value(http_date(window.next_update)),
            max_age: max_age(refresh_at, window.next_update, now),
        }
    }
}

/// The seconds until an HTTP cache must come back: when the replacement is planned, and always
/// before nextUpdate (RFC 5019 §6.1).
pub fn max_age(refresh_at: Timestamp, next_update: Timestamp, now: Timestamp) -> i64 {
    let until_replaced = refresh_at - now;
    let until_last_valid_second = next_update - now - 1;
    until_replaced.min(until_last_valid_second).max(0)
}

/// Builds cacheable responses. Its cap on `max-age` bounds how long a `good` in an HTTP cache
/// outlives a revocation.
///
/// `conditions` are the headers of a GET or HEAD. A POST has none, and so never gets a 304.
pub struct CacheControl {
    cap: i64,
    /// Most responses get this value, so it is formatted once.
    at_cap: HeaderValue,
}

impl CacheControl {
    pub fn new(cap: Seconds) -> Self {
        let cap = i64::from(cap.0);
        Self {
            cap,
            at_cap: cache_control(cap),
        }
    }

    /// The response for an OCSP response or a CRL.
    pub fn expiring(
        &self,
        representation: Representation,
        lifetime: CacheLifetime,
        conditions: Option<&HeaderMap>,
    ) -> HttpResponse {
        let cache_control = if lifetime.max_age >= self.cap {
            self.at_cap.clone()
        } else {
            cache_control(lifetime.max_age)
        };
        let mut response = representation.into_response(conditions);
        let headers = response.headers_mut();
        headers.insert(header::LAST_MODIFIED, lifetime.last_modified);
        headers.insert(header::EXPIRES, lifetime.expires);
        headers.insert(header::CACHE_CONTROL, cache_control);
        response
    }

    /// The response for what has no nextUpdate: a CA's certificate.
    pub fn undated(&self, representation: Representation, conditions: &HeaderMap) -> HttpResponse {
        let mut response = representation.into_response(Some(conditions));
        let headers = response.headers_mut();
        headers.insert(header::CACHE_CONTROL, self.at_cap.clone());
        response
    }
}

fn cache_control(max_age: i64) -> HeaderValue {
    header_value(format!(
        "max-age={max_age}, public, no-transform, must-revalidate"
    ))
}

/// The response for an OCSP error, or for an answer that was signed for one request.
///
/// Even an error is HTTP 200, since nginx discards any other body.
pub fn uncacheable_ocsp(der: Bytes) -> HttpResponse {
    let mut response = Response::new(Full::new(der));
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, OCSP_RESPONSE);
    headers.insert(header::CACHE_CONTROL, NO_STORE);
    response
}

/// The quoted hex SHA-256 of the body.
pub fn etag(body: &[u8]) -> [u8; ETAG_LEN] {
    let mut tag = [b'"'; ETAG_LEN];
    let between_quotes = &mut tag[1..ETAG_LEN - 1];
    hex::encode_to_slice(recant_pki::sha256(body), between_quotes).expect("32 bytes are 64 digits");
    tag
}

/// A time as HTTP writes it (RFC 9110 §5.6.7), in [`HTTP_DATE_LEN`] bytes.
pub fn http_date(time: Timestamp) -> String {
    httpdate::fmt_http_date(SystemTime::from(time))
}

/// Makes a header's value, without copying, of text that this module wrote.
pub fn header_value(text: impl Into<Bytes>) -> HeaderValue {
    HeaderValue::from_maybe_shared(text.into())
        .expect("dates, digits and hex are valid in a header")
}

#[cfg(test)]
mod tests {
    use hyper::body::Body;

    use super::*;

    const BODY: Bytes = Bytes::from_static(b"abc");
    const ETAG: &str = "\"ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad\"";

    fn at(unix: i64) -> Timestamp {
        Timestamp::saturating_from_unix(unix)
    }

    /// Valid from 0 to 10,000, and to be replaced at 5,000. The cap is an hour.
    fn respond(now: i64, conditions: Option<&HeaderMap>) -> HttpResponse {
        let window = ValidityWindow {
            this_update: at(0),
            next_update: at(10_000),
        };
        CacheControl::new(Seconds(3600)).expiring(
            Representation::new(BODY, OCSP_RESPONSE),
            CacheLifetime::new(window, at(5000), at(now)),
            conditions,
        )
    }

    #[test]
    fn a_cache_returns_for_the_replacement_and_before_next_update() {
        for (case, refresh_at, now, expected) in [
            ("the replacement is first", 500, 100, 400),
            ("the replacement is due", 500, 500, 0),
            ("the replacement is late", 500, 600, 0),
            ("none is planned", 1000, 100, 899),
            ("the last second", 2000, 999, 0),
            ("past nextUpdate", 2000, 1500, 0),
        ] {
            let seconds = max_age(at(refresh_at), at(1000), at(now));
            assert_eq!(seconds, expected, "{case}");
        }
    }

    #[test]
    fn max_age_never_exceeds_the_cap() {
        for (now, seconds) in [(0, 3600), (1400, 3600), (1401, 3599), (6000, 0)] {
            let expected = format!("max-age={seconds}, public, no-transform, must-revalidate");
            assert_eq!(respond(now, None).headers()["cache-control"], expected);
        }
    }

    #[test]
    fn the_headers_give_the_body_s_hash_and_its_validity() {
        let response = respond(0, None);
        let headers = response.headers();
        assert_eq!(headers["content-type"], "application/ocsp-response");
        assert_eq!(headers["etag"], ETAG);
        assert_eq!(headers["last-modified"], "Thu, 01 Jan 1970 00:00:00 GMT");
        assert_eq!(headers["expires"], "Thu, 01 Jan 1970 02:46:40 GMT");
        assert_eq!(http_date(Timestamp::MAX).len(), HTTP_DATE_LEN);
    }

    #[test]
    fn only_a_matching_etag_gets_304() {
        let weak = format!("W/{ETAG}");
        let list = format!("\"other\" , {ETAG}");
        let future = "Fri, 01 Jan 2100 00:00:00 GMT";
        for (name, values, status) in [
            ("if-none-match", vec![ETAG], 304),
            ("if-none-match", vec![&weak], 304),
            ("if-none-match", vec![&list], 304),
            ("if-none-match", vec!["\"other\"", ETAG], 304),
            ("if-none-match", vec!["*"], 304),
            ("if-none-match", vec!["\"other\""], 200),
            ("if-none-match", vec![ETAG.trim_matches('"')], 200),
            ("if-none-match", vec![], 200),
            ("if-modified-since", vec![future], 200),
        ] {
            let mut conditions = HeaderMap::new();
            for value in &values {
                conditions.append(name, value.parse().unwrap());
            }
            let response = respond(0, Some(&conditions));
            assert_eq!(response.status(), status, "{name}: {values:?}");
            assert_eq!(response.body().is_end_stream(), status == 304);
            for name in ["etag", "last-modified", "expires", "cache-control"] {
                assert_eq!(response.headers()[name], respond(0, None).headers()[name]);
            }
        }
    }
}
