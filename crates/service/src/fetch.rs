//! Fetching over HTTP(S), bounded in time, size and redirects.

use std::error::Error;
use std::time::Duration;

use reqwest::header::{CONTENT_TYPE, ETAG, HeaderValue, IF_NONE_MATCH};
use reqwest::{RequestBuilder, StatusCode, Url};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REDIRECTS: usize = 5;

/// An HTTP client for CRLs, OCSP responses and certificates. It keeps no connection open.
#[derive(Clone)]
pub struct Fetcher(reqwest::Client);

/// Why a fetch failed. No message quotes the URL, which may hold a password.
#[derive(Clone, Debug, thiserror::Error)]
pub enum FetchError {
    /// The URL has another scheme, such as `ldap`.
    #[error("it is not an http:// or https:// URL")]
    Scheme,
    /// The status was not 200.
    #[error("the server said HTTP {0}")]
    Status(StatusCode),
    /// The body is over this limit.
    #[error("the reply is over {0} bytes")]
    TooLarge(usize),
    /// Connecting took too long, or the fetch as a whole did.
    #[error("no whole reply came in time")]
    Timeout,
    /// DNS, TCP, TLS or HTTP failed. This is the innermost cause, which says the most.
    #[error("{0}")]
    Transport(String),
}

impl From<reqwest::Error> for FetchError {
    fn from(error: reqwest::Error) -> Self {
        if error.is_timeout() {
            return Self::Timeout;
        }
        let error = error.without_url();
        let mut cause: &dyn Error = &error;
        while let Some(source) = cause.source() {
            cause = source;
        }
        Self::Transport(cause.to_string())
    }
}

/// A response's body, with the ETag that lets the server say later that it has not changed.
#[derive(Clone, Default)]
pub struct FetchedBody {
    /// All of it, and so no more than the fetch's limit.
    pub body: Vec<u8>,
    etag: Option<HeaderValue>,
}

/// Whether `text` starts with `http://` or `https://`, in any case.
pub fn is_url(text: &str) -> bool {
    text.split_once("://").is_some_and(|(scheme, _)| {
        scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https")
    })
}

/// A URL for messages and logs: without its user, password and query, which may be secret.
pub fn redacted(url: &str) -> String {
    let Ok(url) = Url::parse(url) else {
        return "an invalid URL".into();
    };
    let origin = url.origin();
    if origin.is_tuple() {
        origin.ascii_serialization() + url.path()
    } else {
        format!("{}:{}", url.scheme(), url.path())
    }
}

impl Fetcher {
    /// `timeout` is for each fetch, from connecting to the last byte.
    pub fn new(timeout: Duration) -> Result<Self, FetchError> {
        let builder = || {
            reqwest::Client::builder()
                .user_agent(concat!("recant/", env!("CARGO_PKG_VERSION")))
                .timeout(timeout)
                .connect_timeout(CONNECT_TIMEOUT)
                .redirect(reqwest::redirect::Policy::limited(MAX_REDIRECTS))
                .pool_max_idle_per_host(0)
        };
        let client = match builder().build() {
            Ok(client) => client,
            // A machine with no root certificates can still fetch by plain HTTP.
            Err(_) => builder().tls_certs_only([]).build()?,
        };
        Ok(Self(client))
    }

    /// Gets a body of up to `limit` bytes.
    ///
    /// With a `previous` result the request is conditional, and returns that if it has not changed.
    pub async fn get(
        &self,
        url: &str,
        limit: usize,
        previous: Option<FetchedBody>,
    ) -> Result<FetchedBody, FetchError> {
        let mut request = self.0.get(url);
        if let Some(previous) = &previous
            && let Some(etag) = &previous.etag
        {
            request = request.header(IF_NONE_MATCH, etag);
        }
        match (send(url, request, limit).await, previous) {
            (Err(FetchError::Status(StatusCode::NOT_MODIFIED)), Some(previous)) => Ok(previous),
            (result, _) => result,
        }
    }

    /// Posts `body`, and returns a response body of up to `limit` bytes.
    pub async fn post(
        &self,
        url: &str,
        content_type: &'static str,
        body: Vec<u8>,
        limit: usize,
    ) -> Result<Vec<u8>, FetchError> {
        let request = self.0.post(url).header(CONTENT_TYPE, content_type);
        let fetched = send(url, request.body(body), limit).await?;
        Ok(fetched.body)
    }
}

async fn send(url: &str, request: RequestBuilder, limit: usize) -> Result<FetchedBody, FetchError> {
    if !is_url(url) {
        return Err(FetchError::Scheme);
    }
    let mut response = request.send().await?;
    if response.status() != StatusCode::OK {
        return Err(FetchError::Status(response.status()));
    }
    if response.content_length().unwrap_or(0) > limit as u64 {
        return Err(FetchError::TooLarge(limit));
    }
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > limit {
            return Err(FetchError::TooLarge(limit));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(FetchedBody {
        body,
        etag: response.headers().get(ETAG).cloned(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_http_and_https_are_fetched() {
        for (text, expected) in [
            ("http://a.example", true),
            ("HTTPS://a.example", true),
            ("ldap://a.example", false),
            ("http.crl", false),
            ("saved/http://a.example", false),
        ] {
            assert_eq!(is_url(text), expected, "{text}");
        }
    }

    #[test]
    fn a_url_in_a_message_has_no_secret() {
        for (url, expected) in [
            ("https://me:secret@a.example:8/x", "https://a.example:8/x"),
            ("http://a.example/x?token=secret", "http://a.example/x"),
            ("ldap://me:secret@a.example/x", "ldap:/x"),
            ("secret", "an invalid URL"),
        ] {
            assert_eq!(redacted(url), expected);
        }
    }
}
