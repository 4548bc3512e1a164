//! Hands requests that no stored answer fits to a signer. The responder itself still has no key.

use std::path::Path;
use std::pin::Pin;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use bytes::Bytes;
use recant_pki::Certificate;
use recant_pki::live::LiveRequest;
use tokio::sync::Semaphore;

use crate::{Settings, lock};

/// After this, the stored answer is served.
pub(crate) const PATIENCE: Duration = Duration::from_millis(750);
/// How long a signer that failed is left alone, so that each request does not wait for it.
const RESPITE: Duration = Duration::from_secs(1);

/// Gives the DER response, or `None` if it cannot.
pub type Signer =
    Box<dyn Fn(LiveRequest) -> Pin<Box<dyn Future<Output = Option<Bytes>> + Send>> + Send + Sync>;

struct Remote {
    http: reqwest::Client,
    url: reqwest::Url,
    token: String,
    slots: Semaphore,
    failed_at: Mutex<Option<Instant>>,
}

impl Remote {
    async fn sign(&self, question: LiveRequest) -> Option<Bytes> {
        let is_resting = lock(&self.failed_at).is_some_and(|at| at.elapsed() < RESPITE);
        let _slot = self.slots.try_acquire().ok().filter(|_| !is_resting)?;
        let asking = self
            .http
            .post(self.url.clone())
            .bearer_auth(&self.token)
            .body(serde_json::to_vec(&question).ok()?);
        match async { asking.send().await?.error_for_status()?.bytes().await }.await {
            Ok(response) => {
                lock(&self.failed_at)
                    .take()
                    .inspect(|_| tracing::info!("the signer is there"));
                Some(response)
            }
            // It is well, and declines this one.
            Err(error)
                if error
                    .status()
                    .is_some_and(|status| matches!(status.as_u16(), 422 | 429)) =>
            {
                None
            }
            Err(error) => {
                if lock(&self.failed_at).replace(Instant::now()).is_none() {
                    tracing::warn!(
                        ?error,
                        "the signer failed; serving stored answers, with no nonce"
                    );
                }
                None
            }
        }
    }
}

/// The signer that the settings name, if any. Files are relative to `folder`.
pub fn remote(settings: &Settings, folder: &Path) -> Result<Option<Signer>, String> {
    if settings.signer.is_empty() {
        return Ok(None);
    }
    let url = reqwest::Url::parse(&settings.signer)
        .and_then(|url| url.join("/v1/sign"))
        .map_err(|error| format!("it is not a URL: {error}"))?;
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    if url.scheme() != "https"
        && host != "localhost"
        && !host
            .parse()
            .is_ok_and(|host: std::net::IpAddr| host.is_loopback())
    {
        return Err("beyond loopback it must be https://".into());
    }
    let token = settings
        .signer_token
        .text(folder)
        .map_err(|error| format!("its token: {error}"))?
        .to_string();
    let mut roots = Vec::new();
    if !settings.signer_ca.is_empty() {
        let file = recant_settings::bounded::read(folder.join(&settings.signer_ca))
            .map_err(|error| format!("{}: {error}", settings.signer_ca))?;
        let found = Certificate::all_in(&file)
            .map_err(|error| format!("{}: {error}", settings.signer_ca))?;
        roots.extend(
            found
                .iter()
                .filter_map(|root| reqwest::Certificate::from_der(root.der()).ok()),
        );
    }
    if token.is_empty() || (url.scheme() == "https" && roots.is_empty()) {
        return Err("it needs signer_token, and with https://, signer_ca".into());
    }
    let http = reqwest::Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .tls_certs_only(roots);
    let http = http
        .timeout(PATIENCE / 3 * 2)
        .pool_idle_timeout(Duration::from_secs(5))
        .build()
        .map_err(|error| error.to_string())?;
    let remote = std::sync::Arc::new(Remote {
        http,
        url,
        token,
        slots: Semaphore::new(256),
        failed_at: Mutex::default(),
    });
    Ok(Some(Box::new(move |question| {
        let remote = remote.clone();
        Box::pin(async move { remote.sign(question).await })
    })))
}
