//! Fetching over HTTP(S), bounded in time, size and redirects.

use std::time::Duration;

use reqwest::header::{CONTENT_TYPE, ETAG, HeaderValue, IF_NONE_MATCH};
use reqwest::{RequestBuilder, StatusCode};

#[derive(Clone)]
pub struct Fetcher(reqwest::Client);

#[derive(Clone, Debug, thiserror::Error)]
pub enum FetchError {
    #[error("it is not an http:// or https:// URL")]
    Scheme,
    #[error("the server said HTTP {0}")]
    Status(StatusCode),
    #[error("the reply is over {0} bytes")]
    TooLarge(usize),
    #[error("no whole reply came in time")]
    Timeout,
    #[error("{0}")]
    Transport(String),
}

/// It leaves the URL out, which may hold a password.
impl From<reqwest::Error> for FetchError {
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| {
            error.source()
        });
        if error.is_timeout() {
            Self::Timeout
        } else {
            Self::Transport(causes.last().map(ToString::to_string).unwrap_or_default())
        }
    }
}

/// A document, with what lets the server say that it has not changed.
#[derive(Clone, Default)]
pub struct Fetched {
    pub body: Vec<u8>,
    etag: Option<HeaderValue>,
}

pub fn is_url(text: &str) -> bool {
    ["http://", "https://"].iter().any(|scheme| {
        text.get(..scheme.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(scheme))
    })
}

/// A URL without the parts that may be secret.
pub fn shown(url: &str) -> String {
    reqwest::Url::parse(url).map_or("an invalid URL".into(), |url| match url.origin() {
        origin if origin.is_tuple() => origin.ascii_serialization() + url.path(),
        _ => format!("{}:{}", url.scheme(), url.path()),
    })
}

impl Fetcher {
    /// `patience` is for the whole of each fetch.
    pub fn new(patience: Duration) -> Result<Self, FetchError> {
        let builder = || {
            let builder = reqwest::Client::builder()
                .user_agent(concat!("recant/", env!("CARGO_PKG_VERSION")));
            builder
                .timeout(patience)
                .connect_timeout(Duration::from_secs(10))
                .redirect(reqwest::redirect::Policy::limited(5))
                .pool_max_idle_per_host(0)
        };
        // A machine with no root certificates can still fetch by plain HTTP.
        Ok(Self(
            builder()
                .build()
                .or_else(|_| builder().tls_certs_only([]).build())?,
        ))
    }

    /// With `known`, it asks whether that is still the document.
    pub async fn get(
        &self,
        url: &str,
        limit: usize,
        known: Option<Fetched>,
    ) -> Result<Fetched, FetchError> {
        let etag = known.iter().filter_map(|known| known.etag.as_ref());
        let request = etag.fold(self.0.get(url), |request, etag| {
            request.header(IF_NONE_MATCH, etag)
        });
        match (send(url, request, limit).await, known) {
            (Err(FetchError::Status(StatusCode::NOT_MODIFIED)), Some(known)) => Ok(known),
            (other, _) => other,
        }
    }

    pub async fn post(
        &self,
        url: &str,
        kind: &'static str,
        body: Vec<u8>,
        limit: usize,
    ) -> Result<Vec<u8>, FetchError> {
        Ok(send(
            url,
            self.0.post(url).header(CONTENT_TYPE, kind).body(body),
            limit,
        )
        .await?
        .body)
    }
}

async fn send(url: &str, request: RequestBuilder, limit: usize) -> Result<Fetched, FetchError> {
    let mut response = is_url(url)
        .then(|| request.send())
        .ok_or(FetchError::Scheme)?
        .await?;
    if response.status() != StatusCode::OK {
        return Err(FetchError::Status(response.status()));
    } else if response
        .content_length()
        .is_some_and(|length| length > limit as u64)
    {
        return Err(FetchError::TooLarge(limit));
    }
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > limit {
            return Err(FetchError::TooLarge(limit));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Fetched {
        body,
        etag: response.headers().get(ETAG).cloned(),
    })
}
