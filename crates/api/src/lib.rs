//! The operator API and the web console. It holds no CA key.
//!
//! `gate` decides who is calling, and `v1` holds the operations. The console and the command line
//! are both clients of those, so each rule is enforced in one place.

mod caller;
mod cfssl;
mod console;
mod extract;
mod gate;
mod matching;
mod metrics;
mod problem;
mod settings;
mod v1;
pub mod wire;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use axum::{Extension, Router};
use recant_service::tls::{Tls, TlsError};
use recant_service::{Timeouts, http};
use recant_store::{Actor, Role, Store};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tower_service::Service;

pub use extract::MAX_LIST;
pub use gate::new_token;
pub use problem::Problem;
pub use settings::Settings;
pub use v1::openapi;

use crate::caller::Caller;
use crate::gate::{Gate, Peer};

const MAX_CONNECTIONS: usize = 512;

pub struct Api {
    settings: Settings,
    tls: Option<Arc<Tls>>,
}

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(
        "the API would take tokens over plain HTTP on {0}, beyond loopback\n  help: set tls_cert and tls_key in [api]; or, behind a proxy that ends TLS, allow_plain_http = true"
    )]
    PlainHttp(SocketAddr),
    #[error("the cfssl key {0:?}: {1}")]
    Key(String, String),
}

impl recant_pki::Help for SetupError {}

async fn call(mut router: Router, request: Request) -> Response {
    let Ok(response) = router.call(request).await;
    response
}

impl Api {
    pub fn new(mut settings: Settings, address: SocketAddr) -> Result<Self, SetupError> {
        settings
            .cfssl
            .open_keys(&settings.folder)
            .map_err(|(name, why)| SetupError::Key(name, why))?;
        let tls = settings
            .tls_files()
            .map(Tls::new)
            .transpose()?
            .map(Arc::new);
        if tls.is_none() && !address.ip().is_loopback() && !settings.allow_plain_http {
            return Err(SetupError::PlainHttp(address));
        }
        Ok(Self { settings, tls })
    }

    pub fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }

    /// Serves, and carries out bulk revocations, until `stop`.
    pub async fn serve(self, store: Store, listener: TcpListener, stop: CancellationToken) {
        let gate = Arc::new(Gate::new(self.settings, store.clone()));
        let router = v1::router().merge(console::router()).merge(cfssl::router());
        let router = router.layer(axum::middleware::from_fn_with_state(gate, gate::admit));
        let serving = http::serve(listener, MAX_CONNECTIONS, stop, |stream, address, stop| {
            let (router, tls) = (router.clone(), self.tls.clone());
            async move {
                let handler = |peer: Peer| {
                    move |mut request: hyper::Request<_>| {
                        request.extensions_mut().insert(peer.clone());
                        call(router.clone(), request.map(Body::new))
                    }
                };
                let Some(tls) = tls else {
                    return http::converse(
                        stream,
                        Timeouts::UPLOADS,
                        handler(Peer::new(address, None)),
                        stop,
                    )
                    .await;
                };
                match tls.accept(stream).await {
                    Ok((stream, chain)) => {
                        http::converse(
                            stream,
                            Timeouts::UPLOADS,
                            handler(Peer::new(address, Some(chain))),
                            stop,
                        )
                        .await;
                    }
                    Err(error) => gate::note_failed_handshake(address, &error),
                }
            }
        });
        let following = Tls::follow_any(self.tls.as_deref());
        tokio::select! { () = serving => {}, _ = following => {}, _ = store.keep_finishing_bulks() => {} }
    }
}

/// The same routes with no network, for an operator who has the database's own credentials.
pub struct InProcess(Router);

impl InProcess {
    pub fn new(store: Store, Actor { name, origin, .. }: Actor) -> Self {
        Self(v1::router().layer(Extension(Caller {
            store,
            name,
            origin,
            role: Role::Admin,
            issuers: None,
        })))
    }

    pub async fn call(&self, request: Request) -> Response {
        call(self.0.clone(), request).await
    }
}
