//! Serves the routes: on a socket, or within the command line's own process.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use axum::{Extension, Router};
use recant_pki::Help;
use recant_service::tls::{Tls, TlsError};
use recant_service::{Timeouts, http, now};
use recant_store::{Actor, Role, Store};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tower_service::Service;

use crate::access::{Authenticator, Caller, IssuerScope, Peer, Permissions};
use crate::middleware::around_request;
use crate::settings::{ApiSettings, CfsslKeyError};
use crate::{cfssl, console, metrics, v1};

const MAX_CONNECTIONS: usize = 512;

/// The server of the API and the console, with its keys loaded.
pub struct Api {
    settings: ApiSettings,
    tls: Option<Arc<Tls>>,
}

/// Why the server cannot start with its settings.
#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error("the API would take tokens over plain HTTP on {0}, beyond loopback")]
    PlainHttp(SocketAddr),
    #[error(transparent)]
    CfsslKey(#[from] CfsslKeyError),
}

impl Help for SetupError {
    fn help(&self) -> Option<String> {
        match self {
            Self::PlainHttp(_) => Some(
                "set tls_cert and tls_key in [api]; \
                 or, behind a proxy that ends TLS, allow_plain_http = true"
                    .into(),
            ),
            Self::Tls(error) => error.help(),
            Self::CfsslKey(_) => None,
        }
    }
}

impl Api {
    /// Loads the keys that `settings` name, and checks that it is safe to listen on `address`.
    pub fn new(mut settings: ApiSettings, address: SocketAddr) -> Result<Self, SetupError> {
        settings.load_cfssl_keys()?;
        let tls = match settings.tls_files() {
            Some(files) => Some(Arc::new(Tls::new(files)?)),
            None if address.ip().is_loopback() || settings.allow_plain_http => None,
            None => return Err(SetupError::PlainHttp(address)),
        };
        Ok(Self { settings, tls })
    }

    /// The scheme of the server's URLs: `https` or `http`.
    pub fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }

    /// Serves requests, and carries out bulk revocations, until `stop` is cancelled.
    pub async fn serve(self, store: Store, listener: TcpListener, stop: CancellationToken) {
        let authenticator = Arc::new(Authenticator::new(self.settings, store.clone()));
        let middleware = axum::middleware::from_fn_with_state(authenticator, around_request);
        let router = v1::router()
            .merge(console::router())
            .merge(cfssl::router())
            .layer(middleware);

        let serving = http::serve(listener, MAX_CONNECTIONS, stop, |stream, address, slot| {
            let router = router.clone();
            let tls = self.tls.clone();
            async move {
                let handler_for = |peer: Peer| {
                    move |mut request: hyper::Request<_>| {
                        request.extensions_mut().insert(peer.clone());
                        route(router.clone(), request.map(Body::new))
                    }
                };
                let Some(tls) = tls else {
                    let handler = handler_for(Peer::plain(address));
                    return http::serve_connection(stream, Timeouts::UPLOADS, handler, slot).await;
                };
                match tls.accept(stream).await {
                    Ok((stream, chain)) => {
                        let handler = handler_for(Peer::tls(address, chain));
                        http::serve_connection(stream, Timeouts::UPLOADS, handler, slot).await;
                    }
                    Err(error) => log_failed_handshake(address, &error),
                }
            }
        });
        let reloading_tls = Tls::reload_on_change(self.tls.as_deref());
        tokio::select! {
            () = serving => {}
            _ = reloading_tls => {}
            _ = store.keep_finishing_bulks() => {}
        }
    }
}

/// Logs at most once a second, since anyone can make a handshake fail.
fn log_failed_handshake(address: SocketAddr, error: &io::Error) {
    static LAST_LOGGED: AtomicI64 = AtomicI64::new(0);
    // Other kinds mean that the connection was lost, and not that TLS refused it.
    if error.kind() != io::ErrorKind::InvalidData {
        return;
    }
    metrics::count_auth_failure("handshake");
    let second = now().unix();
    if LAST_LOGGED.swap(second, Relaxed) != second {
        tracing::warn!(from = %address.ip(), %error, "a TLS handshake failed");
    }
}

async fn route(mut router: Router, request: Request) -> Response {
    let Ok(response) = router.call(request).await;
    response
}

/// The `/v1` routes with no network, for an operator who has the database's own credentials.
pub struct InProcess(Router);

impl InProcess {
    /// Every call is made as `actor`, with the role admin over all issuers.
    pub fn new(store: Store, actor: Actor) -> Self {
        let caller = Caller {
            store,
            permissions: Permissions {
                name: actor.name,
                role: Role::Admin,
                issuers: IssuerScope::All,
            },
            origin: actor.origin,
        };
        Self(v1::router().layer(Extension(caller)))
    }

    /// Handles one request.
    pub async fn call(&self, request: Request) -> Response {
        route(self.0.clone(), request).await
    }
}
