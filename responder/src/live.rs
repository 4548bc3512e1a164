//! Passes the requests that no stored response fits to a signer, which holds the key.

use std::io;
use std::net::IpAddr;
use std::path::Path;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use recant_pki::live::LiveRequest;
use recant_pki::{Certificate, CertificateError, Help};
use recant_settings::{SecretError, bounded};
use reqwest::{StatusCode, Url};
use tokio::sync::Semaphore;

use crate::{ResponderSettings, lock};

/// How long a request waits for any signer. After this it gets the stored response.
pub(crate) const SIGNING_TIMEOUT: Duration = Duration::from_millis(750);
/// How long a remote signer gets. It is less than [`SIGNING_TIMEOUT`], so that a signer that hangs
/// is seen to fail before the request gives up on it.
const REMOTE_TIMEOUT: Duration = Duration::from_millis(500);
/// How long a signer that failed is left alone, so that each request does not wait for it.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// Less than the time after which the signer closes an idle connection.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_IN_FLIGHT: usize = 256;

/// Signs a response for one request. It gives the DER, or `None` if it fails or declines.
pub type SignFn =
    Box<dyn Fn(LiveRequest) -> Pin<Box<dyn Future<Output = Option<Bytes>> + Send>> + Send + Sync>;

/// Why `signer`, `signer_token` and `signer_ca` do not make a usable signer.
#[derive(Debug, thiserror::Error)]
pub enum SignerSettingsError {
    /// `signer` is not a URL.
    #[error("it is not a URL: {0}")]
    Url(url::ParseError),
    /// The token would cross the network unencrypted.
    #[error("beyond loopback it must be https://")]
    PlainHttp,
    /// `signer_token` cannot be read.
    #[error("its token: {0}")]
    Token(SecretError),
    /// The file that `signer_ca` names cannot be read.
    #[error("{0}: {1}")]
    UnreadableCa(String, io::Error),
    /// The file that `signer_ca` names holds no usable certificates.
    #[error("{0}: {1}")]
    InvalidCa(String, CertificateError),
    /// A setting that is needed is empty.
    #[error("it needs signer_token, and with https://, signer_ca")]
    Incomplete,
    /// The HTTP client cannot be built.
    #[error("{0}")]
    Client(reqwest::Error),
}

impl Help for SignerSettingsError {
    fn help(&self) -> Option<String> {
        match self {
            Self::InvalidCa(_, error) => error.help(),
            _ => None,
        }
    }
}

/// The client of a `recant signer` process.
struct RemoteSigner {
    client: reqwest::Client,
    url: Url,
    token: String,
    in_flight: Semaphore,
    /// When it last failed, unless it has succeeded since.
    failed_at: Mutex<Option<Instant>>,
}

impl RemoteSigner {
    fn new(settings: &ResponderSettings, folder: &Path) -> Result<Self, SignerSettingsError> {
        let url = signing_url(&settings.signer)?;
        let token = settings.signer_token.text(folder);
        let token = token.map_err(SignerSettingsError::Token)?.to_string();
        let roots = read_roots(&settings.signer_ca, folder)?;
        if token.is_empty() || (url.scheme() == "https" && roots.is_empty()) {
            return Err(SignerSettingsError::Incomplete);
        }
        let client = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .tls_certs_only(roots)
            .timeout(REMOTE_TIMEOUT)
            .pool_idle_timeout(POOL_IDLE_TIMEOUT)
            .build()
            .map_err(SignerSettingsError::Client)?;
        Ok(Self {
            client,
            url,
            token,
            in_flight: Semaphore::new(MAX_IN_FLIGHT),
            failed_at: Mutex::default(),
        })
    }

    async fn sign(&self, request: LiveRequest) -> Option<Bytes> {
        if lock(&self.failed_at).is_some_and(|at| at.elapsed() < PAUSE_AFTER_FAILURE) {
            return None;
        }
        let _permit = self.in_flight.try_acquire().ok()?;
        let json = serde_json::to_vec(&request).ok()?;
        match self.post(json).await {
            Ok(der) => {
                let had_failed = lock(&self.failed_at).take().is_some();
                if had_failed {
                    tracing::info!("the signer is there");
                }
                Some(der)
            }
            Err(error) if is_declined(&error) => None,
            Err(error) => {
                let had_failed = lock(&self.failed_at).replace(Instant::now()).is_some();
                if !had_failed {
                    tracing::warn!(
                        ?error,
                        "the signer failed; serving stored answers, with no nonce"
                    );
                }
                None
            }
        }
    }

    async fn post(&self, json: Vec<u8>) -> reqwest::Result<Bytes> {
        let request = self.client.post(self.url.clone()).bearer_auth(&self.token);
        let response = request.body(json).send().await?;
        response.error_for_status()?.bytes().await
    }
}

/// Whether the signer is working, and only declined this request.
fn is_declined(error: &reqwest::Error) -> bool {
    matches!(
        error.status(),
        Some(StatusCode::UNPROCESSABLE_ENTITY | StatusCode::TOO_MANY_REQUESTS)
    )
}

/// Where to post requests, for the signer at `base`.
fn signing_url(base: &str) -> Result<Url, SignerSettingsError> {
    let url = Url::parse(base)
        .and_then(|base| base.join("/v1/sign"))
        .map_err(SignerSettingsError::Url)?;
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let is_loopback = host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    if url.scheme() != "https" && !is_loopback {
        return Err(SignerSettingsError::PlainHttp);
    }
    Ok(url)
}

/// The certificates in `file`, or none if the name is empty.
fn read_roots(file: &str, folder: &Path) -> Result<Vec<reqwest::Certificate>, SignerSettingsError> {
    if file.is_empty() {
        return Ok(Vec::new());
    }
    let contents = bounded::read(folder.join(file))
        .map_err(|error| SignerSettingsError::UnreadableCa(file.to_owned(), error))?;
    let roots = Certificate::all_in(&contents)
        .map_err(|error| SignerSettingsError::InvalidCa(file.to_owned(), error))?;
    Ok(roots
        .iter()
        .filter_map(|root| reqwest::Certificate::from_der(root.der()).ok())
        .collect())
}

/// The `recant signer` that the settings name, if they name one. Files are relative to `folder`.
pub fn remote_signer(
    settings: &ResponderSettings,
    folder: &Path,
) -> Result<Option<SignFn>, SignerSettingsError> {
    if settings.signer.is_empty() {
        return Ok(None);
    }
    let signer = Arc::new(RemoteSigner::new(settings, folder)?);
    Ok(Some(Box::new(move |request| {
        let signer = signer.clone();
        Box::pin(async move { signer.sign(request).await })
    })))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_token_never_leaves_the_host_unencrypted() {
        for (base, expected) in [
            ("https://a.example/x", "https://a.example/v1/sign"),
            ("http://localhost:1", "http://localhost:1/v1/sign"),
            ("http://127.0.0.2", "http://127.0.0.2/v1/sign"),
            ("http://[::1]", "http://[::1]/v1/sign"),
            ("http://a.example", "beyond loopback"),
            ("http://localhost.example", "beyond loopback"),
            ("http://192.0.2.1", "beyond loopback"),
            ("a.example", "it is not a URL"),
        ] {
            let result = match signing_url(base) {
                Ok(url) => url.to_string(),
                Err(error) => error.to_string(),
            };
            assert!(result.starts_with(expected), "{base}: {result}");
        }
    }
}
