//! Identifies a request's sender, by token, console session or client certificate.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::extract::{FromRequestParts, Request};
use hyper::StatusCode;
use hyper::header::{AUTHORIZATION, HeaderMap};
use hyper::http::request::Parts;
use recant_pki::{Certificate, Help};
use recant_store::{Store, StoreError, Token};

use super::caller::Caller;
use super::credential::{self, Credential};
use super::denial::Denial;
use super::origin;
use super::permissions::{IssuerScope, Permissions};
use super::throttle::{FailureRate, Throttle};
use crate::metrics;
use crate::problem::{Problem, Result};
use crate::settings::{ApiSettings, ClientSettings};

/// The other end of a connection: the client, or a proxy.
#[derive(Clone)]
pub struct Peer {
    address: IpAddr,
    is_tls: bool,
    /// The client certificate and its chain. It is empty if none was presented.
    chain: Arc<[Certificate]>,
}

impl Peer {
    pub fn plain(address: SocketAddr) -> Self {
        Self {
            address: address.ip().to_canonical(),
            is_tls: false,
            chain: Arc::default(),
        }
    }

    pub fn tls(address: SocketAddr, chain: Vec<Certificate>) -> Self {
        Self {
            address: address.ip().to_canonical(),
            is_tls: true,
            chain: chain.into(),
        }
    }
}

/// What all requests share, to be identified.
pub struct Authenticator {
    settings: ApiSettings,
    store: Store,
    throttle: Throttle,
}

impl Authenticator {
    pub fn new(settings: ApiSettings, store: Store) -> Self {
        Self {
            settings,
            store,
            throttle: Throttle::new(),
        }
    }

    /// Applies the checks that need no credential: the network, and the site.
    pub fn admit(self: Arc<Self>, request: &Request) -> Result<Visitor> {
        let Some(peer) = request.extensions().get::<Peer>() else {
            return Err(Problem::forbidden("the peer is unknown"));
        };
        let headers = request.headers();
        let proxies = &self.settings.trusted_proxies;
        let visitor = Visitor {
            address: origin::client_address(peer.address, headers, proxies)?,
            is_https: peer.is_tls || origin::is_forwarded_https(peer.address, headers, proxies),
            chain: peer.chain.clone(),
            authenticator: self,
        };
        origin::check_network(visitor.address, &visitor.settings().allowed_networks)
            .and_then(|()| origin::check_site(request.method(), headers))
            .map_err(|denial| visitor.deny(denial))?;
        Ok(visitor)
    }
}

/// The sender of a request from an allowed network, who has not been identified yet.
#[derive(Clone)]
pub struct Visitor {
    authenticator: Arc<Authenticator>,
    /// The client's address, behind any trusted proxies.
    pub address: IpAddr,
    /// Whether the request reached the API, or its proxy, over TLS.
    pub is_https: bool,
    chain: Arc<[Certificate]>,
}

impl<S: Sync> FromRequestParts<S> for Visitor {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let admitted = parts.extensions.get().cloned();
        admitted.ok_or_else(|| Problem::forbidden("the request did not pass the gate"))
    }
}

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        // `InProcess` supplies its caller, who needs no credential.
        if let Some(caller) = parts.extensions.get::<Self>() {
            return Ok(caller.clone());
        }
        let visitor = Visitor::from_request_parts(parts, state).await?;
        visitor.identify(&parts.headers).await
    }
}

impl Visitor {
    pub fn settings(&self) -> &ApiSettings {
        &self.authenticator.settings
    }

    pub fn store(&self) -> &Store {
        &self.authenticator.store
    }

    pub fn has_credential(&self, headers: &HeaderMap) -> bool {
        headers.contains_key(AUTHORIZATION) || !self.chain.is_empty()
    }

    /// Identifies the visitor by a bearer token, or else by a client certificate.
    pub async fn identify(&self, headers: &HeaderMap) -> Result<Caller> {
        match Credential::offered(headers, self.chain.first())? {
            Credential::Token(token) => self.identify_by_token(token).await,
            Credential::ClientCertificate(leaf) => {
                let client = credential::client_named_by(leaf, &self.settings().clients);
                self.identify_as_client(client.cloned()).await
            }
        }
    }

    pub async fn identify_by_token(&self, secret: &str) -> Result<Caller> {
        self.authenticator.throttle.wait_turn(self.address).await;
        self.check_client_chain().await?;
        let token = self
            .store()
            .token_by_secret(secret.trim(), self.store().now())
            .await;
        match token.map_err(hide_store_error)? {
            Some(token) => Ok(self.holder_of(token)),
            None => Err(self.deny(Denial::UnknownToken)),
        }
    }

    /// Returns `None` if there is no such session, or it has ended.
    pub async fn identify_by_session(&self, secret: &str) -> Result<Option<Caller>> {
        self.check_client_chain().await?;
        let token = self
            .store()
            .token_by_session(secret, self.store().now())
            .await;
        let token = token.map_err(hide_store_error)?;
        Ok(token.map(|token| self.holder_of(token)))
    }

    /// Identifies the visitor as the client that was found in the configuration, if one was.
    ///
    /// A denial waits for the throttle too. Otherwise its speed would tell a guesser the result.
    pub async fn identify_as_client(
        &self,
        client: Result<ClientSettings, Denial>,
    ) -> Result<Caller> {
        let client = client.map_err(|denial| self.deny(denial));
        self.authenticator.throttle.wait_turn(self.address).await;
        self.check_client_chain().await?;
        let client = client?;

        let mut issuers = self.store().issuers().await?;
        let scope = match &client.issuers {
            None => IssuerScope::All,
            Some(names) => {
                issuers.retain(|issuer| issuer.names().any(|name| names.contains(name)));
                IssuerScope::Only(issuers.iter().map(|issuer| issuer.id).collect())
            }
        };
        Ok(self.caller_with(Permissions {
            name: client.name,
            role: client.role,
            issuers: scope,
        }))
    }

    fn holder_of(&self, token: Token) -> Caller {
        self.caller_with(Permissions {
            name: token.name,
            role: token.role,
            issuers: token.issuers.map_or(IssuerScope::All, IssuerScope::Only),
        })
    }

    fn caller_with(&self, permissions: Permissions) -> Caller {
        Caller {
            store: self.store().clone(),
            permissions,
            origin: self.address.to_string(),
        }
    }

    /// Refuses a client certificate that has expired, or that is revoked or under a revoked CA.
    ///
    /// This runs on every request, since a connection can outlive its certificate.
    async fn check_client_chain(&self) -> Result<()> {
        let Some(leaf) = self.chain.first() else {
            return Ok(());
        };
        credential::check_unexpired(leaf, self.store().now())
            .map_err(|denial| self.deny(denial))?;

        let issuers = self.store().issuers().await.map_err(hide_store_error)?;
        let mut unchecked: Vec<_> = self.chain.iter().collect();
        let mut followed = Vec::new();
        while let Some(certificate) = unchecked.pop() {
            let Ok(issuer) = recant_sources::issuer_of(certificate, &issuers) else {
                continue;
            };
            let record = self.store().record(issuer.id, &certificate.serial()).await;
            let record = record.map_err(hide_store_error)?;
            credential::check_unrevoked(
                certificate,
                record.map(|record| record.status_with_holds.status),
            )
            .map_err(|denial| self.deny(denial))?;
            // A client need not send an intermediate that is trusted directly, so add it here.
            if !followed.contains(&issuer.id) {
                followed.push(issuer.id);
                unchecked.push(&issuer.certificate);
            }
        }
        Ok(())
    }

    /// Counts and logs a failed attempt. Past the limit, the answer is 429 and the log is quiet.
    fn deny(&self, denial: Denial) -> Problem {
        let Some(cause) = denial.failure_cause() else {
            return denial.into();
        };
        metrics::count_auth_failure(cause);
        match self.authenticator.throttle.count_failure(self.address) {
            FailureRate::WithinLimit => {
                tracing::warn!(from = %self.address, "refused a caller: {denial}");
                denial.into()
            }
            FailureRate::JustExceeded => {
                tracing::warn!(
                    from = %self.address,
                    "too many failed attempts; slowing this address down for a minute"
                );
                Denial::TooManyFailures.into()
            }
            FailureRate::Exceeded => Denial::TooManyFailures.into(),
        }
    }
}

/// Someone who has not been identified is not told where the database is, or what is wrong with it.
fn hide_store_error(error: StoreError) -> Problem {
    tracing::error!("{}", error.one_line());
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the database is away")
}
