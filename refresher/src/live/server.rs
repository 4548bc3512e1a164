//! The HTTP server of `recant signer`, which signs live for responders on other machines.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::header::AUTHORIZATION;
use hyper::{Method, Request, StatusCode};
use recant_pki::{Help, IssuerName};
use recant_service::Timeouts;
use recant_service::http::{self, HttpResponse, plain, read_body};
use recant_service::tls::{Tls, TlsError, TlsFiles};
use recant_settings::SecretError;
use recant_store::Store;
use tokio::net::TcpListener;
use tokio::signal::unix::Signal;
use tokio_util::sync::CancellationToken;

use super::delegate::ConfiguredDelegate;
use super::signer::{Declined, LiveSigner};
use crate::config::{IssuerConfig, SignerConfig};
use crate::keys::{FileWatcher, Keyring};

const MIN_TOKEN_LENGTH: usize = 16;
const MAX_BODY: usize = 8192;
const MAX_CONNECTIONS: usize = 4096;
/// How soon an issuer that could not be opened is tried again. A refresher may register it soon.
const RETRY_INTERVAL: Duration = Duration::from_secs(3);
/// How often the delegates are opened again although no file has changed.
const REOPEN_INTERVAL: Duration = Duration::from_secs(3600);

/// What is wrong with the configuration of `recant signer`.
#[derive(Debug, thiserror::Error)]
pub enum SignerServerError {
    /// The token cannot be read.
    #[error("[signer] token: {0}")]
    Token(SecretError),
    /// It has no token that is long enough, or nothing to sign for.
    #[error(
        "the signer needs a token of {MIN_TOKEN_LENGTH} characters or more in [signer], and an \
         issuer with live = true"
    )]
    Incomplete,
    /// Its TLS certificate or key cannot be used.
    #[error(transparent)]
    Tls(#[from] TlsError),
    /// The token would cross a network in the clear.
    #[error("beyond loopback the signer needs TLS")]
    NeedsTls,
    /// An issuer's delegate is not in any file.
    #[error(
        "issuer \"{0}\": the signer needs signer_cert and signer_key, or the refresher's \
         delegate_state"
    )]
    NoDelegate(IssuerName),
}

impl Help for SignerServerError {
    fn help(&self) -> Option<String> {
        match self {
            Self::NeedsTls => Some("set tls_cert and tls_key in [signer]".into()),
            Self::Tls(error) => error.help(),
            _ => None,
        }
    }
}

/// A checked `[signer]` configuration, ready to serve.
pub struct SignerServer {
    delegates: Vec<ConfiguredDelegate>,
    /// The SHA-256 of the `Authorization` header that a responder must send.
    authorization: [u8; 32],
    tls: Option<Arc<Tls>>,
    rate: u32,
}

impl SignerServer {
    /// Reads the token and the TLS files, which are relative to `folder`.
    pub fn new<'a>(
        config: &SignerConfig,
        folder: &Path,
        issuers: impl Iterator<Item = &'a IssuerConfig>,
    ) -> Result<Self, SignerServerError> {
        let issuers: Vec<_> = issuers.filter(|issuer| issuer.ocsp.live).collect();
        let token = config.token.as_ref().ok_or(SignerServerError::Incomplete)?;
        let token = token.text(folder).map_err(SignerServerError::Token)?;
        if token.len() < MIN_TOKEN_LENGTH || issuers.is_empty() {
            return Err(SignerServerError::Incomplete);
        }
        let tls = match (&config.tls_cert, &config.tls_key) {
            (Some(cert), Some(key)) => Some(Arc::new(Tls::new(TlsFiles {
                cert: folder.join(cert),
                key: folder.join(key),
                client_ca: None,
            })?)),
            _ => None,
        };
        let delegates = issuers.into_iter().map(|issuer| {
            ConfiguredDelegate::of(issuer)
                .ok_or_else(|| SignerServerError::NoDelegate(issuer.name.clone()))
        });
        Ok(Self {
            delegates: delegates.collect::<Result<_, _>>()?,
            authorization: recant_pki::sha256(format!("Bearer {}", *token).as_bytes()),
            tls,
            rate: config.rate,
        })
    }

    /// Refuses an address beyond loopback, unless the server has TLS.
    pub fn check_address(&self, address: SocketAddr) -> Result<(), SignerServerError> {
        if self.tls.is_none() && !address.ip().is_loopback() {
            return Err(SignerServerError::NeedsTls);
        }
        Ok(())
    }

    /// Opens the delegates, calls `on_ready`, and serves until `stop`. The delegates are opened
    /// again at each of `hangups`, and when their files change.
    pub async fn serve(
        self,
        store: Store,
        listener: TcpListener,
        mut hangups: Signal,
        stop: CancellationToken,
        on_ready: impl FnOnce(),
    ) {
        let mut watcher = FileWatcher::new(self.watched_files());
        let mut keyring = Keyring::new();
        let signer = LiveSigner::start(store.clone(), self.rate);
        let mut next_open = self.open_delegates(&store, &mut keyring, &signer).await;
        keyring.stop_prompting();
        on_ready();

        let reopening = async {
            loop {
                let _ = tokio::time::timeout(next_open, watcher.changed_or(&mut hangups)).await;
                next_open = self.open_delegates(&store, &mut keyring, &signer).await;
            }
        };
        let authorization = self.authorization;
        let serving = http::serve(listener, MAX_CONNECTIONS, stop, |stream, _, stop| {
            let signer = signer.clone();
            let tls = self.tls.clone();
            async move {
                let handle = |request| handle(request, signer.clone(), authorization);
                match tls {
                    None => http::serve_connection(stream, Timeouts::PUBLIC, handle, stop).await,
                    Some(tls) => {
                        if let Ok((stream, _)) = tls.accept(stream).await {
                            http::serve_connection(stream, Timeouts::PUBLIC, handle, stop).await;
                        }
                    }
                }
            }
        });
        tokio::select! {
            () = serving => {}
            () = reopening => {}
            _ = Tls::reload_on_change(self.tls.as_deref()) => {}
        }
    }

    fn watched_files(&self) -> Vec<PathBuf> {
        let mut files = Vec::new();
        for delegate in &self.delegates {
            files.extend(delegate.config.signer_files());
            files.push(delegate.certificate.clone());
        }
        files
    }

    /// Gives the signer every issuer that can be opened, and logs the others. Returns how long to
    /// wait before doing so again.
    async fn open_delegates(
        &self,
        store: &Store,
        keyring: &mut Keyring,
        signer: &LiveSigner,
    ) -> Duration {
        let mut opened = Vec::new();
        let mut wait = REOPEN_INTERVAL;
        for delegate in &self.delegates {
            match delegate.open(store, keyring).await {
                Ok(issuer) => opened.push(issuer),
                Err(error) => {
                    tracing::error!(issuer = %delegate.config.name, "{}", error.one_line());
                    wait = RETRY_INTERVAL;
                }
            }
        }
        signer.set_issuers(opened);
        wait
    }
}

async fn handle(
    request: Request<Incoming>,
    signer: Arc<LiveSigner>,
    authorization: [u8; 32],
) -> HttpResponse {
    // Digests are compared, so the time that it takes says nothing about the token.
    let given = request.headers().get(AUTHORIZATION);
    if given.map(|value| recant_pki::sha256(value.as_bytes())) != Some(authorization) {
        recant_service::metrics::count_error("", "signer_token");
        return plain(StatusCode::UNAUTHORIZED, "the token is wrong\n");
    }
    if request.method() != Method::POST || request.uri().path() != "/v1/sign" {
        return plain(StatusCode::NOT_FOUND, "not found\n");
    }
    let body = read_body(request.into_body(), MAX_BODY).await;
    let Ok(live_request) = serde_json::from_slice(&body.unwrap_or_default()) else {
        return plain(StatusCode::BAD_REQUEST, "not a question\n");
    };
    match signer.sign(live_request).await {
        Ok(response) => HttpResponse::new(response.into()),
        Err(Declined::NotOurs) => plain(
            StatusCode::UNPROCESSABLE_ENTITY,
            "out of bounds, or not of an issuer that is answered here\n",
        ),
        Err(Declined::NoStatus) => plain(
            StatusCode::UNPROCESSABLE_ENTITY,
            "no delegate, or no status to vouch for\n",
        ),
        Err(Declined::Busy) => plain(StatusCode::TOO_MANY_REQUESTS, "over the rate\n"),
        Err(Declined::Failed) => plain(
            StatusCode::SERVICE_UNAVAILABLE,
            "the database or the key has failed\n",
        ),
    }
}
