//! Admits requests: by network, by site, and by token or client certificate.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use axum::extract::{FromRequestParts, Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use hyper::StatusCode;
use hyper::header::{AUTHORIZATION, HeaderMap, HeaderValue};
use hyper::http::request::Parts;
use recant_pki::{Certificate, Status};
use recant_service::now;
use recant_store::{Store, Token};
use tokio::sync::Semaphore;

use crate::caller::Caller;
use crate::metrics;
use crate::problem::{Problem, Result};
use crate::settings::{Client, Settings, within};

/// From one address in a minute. Past it, failures get 429 and are no longer logged one by one.
const MAX_FAILURES: u32 = 10;

/// No script runs at all, and nothing is loaded from elsewhere.
const HEADERS: [(&str, &str); 4] = [
    (
        "content-security-policy",
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

pub fn new_secret() -> String {
    let mut bytes = [0; 32];
    aws_lc_rs::rand::fill(&mut bytes).expect("AWS-LC aborts rather than fail to give random bytes");
    base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(bytes)
}

/// The prefix lets a secret scanner find one that has leaked.
pub fn new_token() -> String {
    format!("recant_{}", new_secret())
}

/// The other end of a connection.
#[derive(Clone)]
pub struct Peer {
    address: IpAddr,
    /// `None` without TLS, and empty without a client certificate.
    chain: Option<Arc<[Certificate]>>,
}

impl Peer {
    pub fn new(address: SocketAddr, chain: Option<Vec<Certificate>>) -> Self {
        Self {
            address: address.ip().to_canonical(),
            chain: chain.map(Arc::from),
        }
    }
}

pub struct Gate {
    settings: Settings,
    store: Store,
    failures: moka::sync::Cache<IpAddr, Arc<AtomicU32>>,
    slow_lane: Semaphore,
}

impl Gate {
    pub fn new(settings: Settings, store: Store) -> Self {
        let failures = moka::sync::Cache::builder()
            .max_capacity(10_000)
            .time_to_live(Duration::from_secs(60));
        Self {
            settings,
            store,
            failures: failures.build(),
            slow_lane: Semaphore::new(1),
        }
    }

    /// Each listed proxy vouches for the hop before it. What lies further left, anyone could have written.
    fn client_address(&self, peer: IpAddr, headers: &HeaderMap) -> Result<IpAddr> {
        let lists = headers.get_all("x-forwarded-for").iter();
        let mut hops = lists
            .flat_map(|list| list.to_str().unwrap_or_default().split(','))
            .rev()
            .map(str::trim);
        let mut address = peer;
        while within(&self.settings.trusted_proxies, address)
            && let Some(hop) = hops.next()
        {
            let parsed = hop
                .parse()
                .or_else(|_| hop.parse::<SocketAddr>().map(|hop| hop.ip()));
            address = parsed
                .map_err(|_| Problem::invalid("X-Forwarded-For", "it is not a list of addresses"))?
                .to_canonical();
        }
        Ok(address)
    }
}

/// A request from a known address, whose sender has not yet been identified.
#[derive(Clone)]
pub struct Visit {
    gate: Arc<Gate>,
    pub address: IpAddr,
    chain: Arc<[Certificate]>,
    /// Whether it reached us, or our proxy, over TLS.
    pub secure: bool,
}

impl<S: Sync> FromRequestParts<S> for Visit {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        parts
            .extensions
            .get()
            .cloned()
            .ok_or_else(|| Problem::forbidden("the request did not pass the gate"))
    }
}

pub async fn admit(State(gate): State<Arc<Gate>>, mut request: Request, next: Next) -> Response {
    let is_cfssls = request.uri().path().starts_with(crate::cfssl::PREFIX);
    let mut response = match Visit::begin(gate, &request) {
        Ok(visit) => {
            request.extensions_mut().insert(visit);
            next.run(request).await
        }
        Err(problem) => problem.into_response(),
    };
    if let Some(problem) = response
        .extensions()
        .get::<Problem>()
        .filter(|problem| problem.status >= 500)
    {
        tracing::error!("{problem}");
    }
    if let Some(problem) = response.extensions().get().filter(|_| is_cfssls) {
        response = crate::cfssl::failure(problem);
    }
    metrics::count_request(response.status());
    for (name, value) in HEADERS {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Logged once a second at most, since anyone can cause it.
pub fn note_failed_handshake(address: SocketAddr, error: &std::io::Error) {
    static LAST: AtomicU64 = AtomicU64::new(0);
    let second = now().unix().unsigned_abs();
    if error.kind() == std::io::ErrorKind::InvalidData {
        metrics::count_failure("handshake");
        if LAST.swap(second, Relaxed) != second {
            tracing::warn!(from = %address.ip(), %error, "a TLS handshake failed");
        }
    }
}

/// A browser sends cookies and client certificates on any site's behalf, and says when it does.
fn is_cross_site(headers: &HeaderMap) -> bool {
    let header = |name| {
        headers
            .get(name)
            .map(|value| value.to_str().unwrap_or_default())
    };
    match (header("sec-fetch-site"), header("origin")) {
        (Some(site), _) => !matches!(site, "same-origin" | "none"),
        (None, Some(origin)) => origin
            .split_once("://")
            .is_none_or(|(_, host)| Some(host) != header("host")),
        (None, None) => false,
    }
}

pub fn unauthorized(detail: impl ToString) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, detail)
}

impl Visit {
    fn begin(gate: Arc<Gate>, request: &Request) -> Result<Self> {
        let peer: &Peer = request
            .extensions()
            .get()
            .ok_or_else(|| Problem::forbidden("the peer is unknown"))?;
        let headers = request.headers();
        let proxied = within(&gate.settings.trusted_proxies, peer.address);
        let visit = Self {
            address: gate.client_address(peer.address, headers)?,
            chain: peer.chain.clone().unwrap_or_default(),
            secure: peer.chain.is_some()
                || (proxied
                    && headers
                        .get("x-forwarded-proto")
                        .is_some_and(|proto| proto == "https")),
            gate,
        };
        let allowed = &visit.gate.settings.allowed_networks;
        if !allowed.is_empty() && !within(allowed, visit.address) {
            return Err(visit.fail(
                "network",
                Problem::forbidden(format!("{} is not in an allowed network", visit.address)),
            ));
        }
        if !request.method().is_safe() && is_cross_site(headers) {
            return Err(visit.fail(
                "cross_site",
                Problem::forbidden("the request came from another site's page"),
            ));
        }
        Ok(visit)
    }

    pub fn settings(&self) -> &Settings {
        &self.gate.settings
    }

    pub fn has_credential(&self, headers: &HeaderMap) -> bool {
        headers.contains_key(AUTHORIZATION) || !self.chain.is_empty()
    }

    pub fn store(&self) -> &Store {
        &self.gate.store
    }

    /// An IPv6 host has a whole /64 to choose from.
    fn neighbourhood(&self) -> IpAddr {
        ipnet::IpNet::new(self.address, 64).map_or(self.address, |network| network.network())
    }

    pub fn fail(&self, cause: &'static str, problem: Problem) -> Problem {
        metrics::count_failure(cause);
        let before = self
            .gate
            .failures
            .get_with(self.neighbourhood(), Arc::default)
            .fetch_add(1, Relaxed);
        if before < MAX_FAILURES {
            tracing::warn!(from = %self.address, "refused a caller: {problem}");
            return problem;
        }
        if before == MAX_FAILURES {
            tracing::warn!(from = %self.address, "too many failed attempts; slowing this address down for a minute");
        }
        Problem::new(
            StatusCode::TOO_MANY_REQUESTS,
            "too many failed attempts from this address",
        )
    }

    /// Addresses that keep failing queue for one slow lane. They are not shut out, or one broken
    /// script would lock out every operator behind the same address.
    async fn wait_turn(&self) {
        if self
            .gate
            .failures
            .get(&self.neighbourhood())
            .is_some_and(|count| count.load(Relaxed) >= MAX_FAILURES)
        {
            let _turn = self.gate.slow_lane.acquire().await;
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    /// Whoever has not been identified is not told where the database is, or what ails it.
    fn unavailable(error: recant_store::StoreError) -> Problem {
        tracing::error!("{error}");
        Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the database is away")
    }

    fn holder_of(
        &self,
        Token {
            name,
            role,
            issuers,
            ..
        }: Token,
    ) -> Caller {
        Caller {
            store: self.store().clone(),
            name,
            origin: self.address.to_string(),
            role,
            issuers,
        }
    }

    pub async fn by_token(&self, secret: &str) -> Result<Caller> {
        self.wait_turn().await;
        self.check_chain().await?;
        let token = self
            .store()
            .token(secret.trim(), now())
            .await
            .map_err(Self::unavailable)?;
        let refusal = || {
            self.fail(
                "token",
                unauthorized("the token is unknown, expired or revoked"),
            )
        };
        Ok(self.holder_of(token.ok_or_else(refusal)?))
    }

    pub async fn by_session(&self, session: &str) -> Result<Option<Caller>> {
        self.check_chain().await?;
        let token = self
            .store()
            .session(session, now())
            .await
            .map_err(Self::unavailable)?;
        Ok(token.map(|token| self.holder_of(token)))
    }

    pub async fn caller(&self, headers: &HeaderMap) -> Result<Caller> {
        let bearer = headers
            .get(AUTHORIZATION)
            .map(|value| value.to_str().ok()?.split_once(' '));
        match (bearer, self.chain.first()) {
            (Some(Some((scheme, secret))), _) if scheme.eq_ignore_ascii_case("bearer") => {
                self.by_token(secret).await
            }
            (None, Some(certificate)) => self.by_certificate(certificate).await,
            _ => Err(unauthorized(
                "send `Authorization: Bearer TOKEN`; `recant token create` makes a token",
            )),
        }
    }

    /// On every request, since a connection can outlive its certificate.
    async fn check_chain(&self) -> Result<()> {
        let Some(leaf) = self.chain.first() else {
            return Ok(());
        };
        if leaf.not_after() < now() {
            return Err(self.fail(
                "certificate",
                unauthorized("the client certificate has expired"),
            ));
        }
        let issuers = self.store().issuers().await.map_err(Self::unavailable)?;
        // A client need not send an intermediate that is trusted directly, so the chain is followed here.
        let mut unchecked: Vec<_> = self.chain.iter().collect();
        let mut followed = Vec::new();
        while let Some(certificate) = unchecked.pop() {
            let Ok(issuer) = recant_sources::issuer_of(certificate, &issuers) else {
                continue;
            };
            let record = self
                .store()
                .record(issuer.id, &certificate.serial())
                .await
                .map_err(Self::unavailable)?;
            if record.is_some_and(|record| record.standing.status != Status::Good) {
                return Err(self.fail(
                    "certificate",
                    unauthorized(format!(
                        "the certificate of {} is revoked",
                        certificate.subject()
                    )),
                ));
            }
            if !followed.contains(&issuer.id) {
                followed.push(issuer.id);
                unchecked.push(&issuer.certificate);
            }
        }
        Ok(())
    }

    async fn by_certificate(&self, certificate: &Certificate) -> Result<Caller> {
        let mut names: Vec<_> = certificate
            .alt_names()
            .iter()
            .map(ToString::to_string)
            .collect();
        if names.is_empty() {
            names = certificate.common_names();
        }
        let client = self
            .gate
            .settings
            .clients
            .iter()
            .find(|client| names.contains(&client.name));
        let refusal = || {
            self.fail(
                "certificate",
                unauthorized(format!("no [[api.client]] has any of the names {names:?}")),
            )
        };
        self.as_client(client.cloned().ok_or_else(refusal)).await
    }

    /// Someone whom the configuration names. A refusal waits its turn too, or its speed would give it away.
    pub async fn as_client(&self, client: Result<Client>) -> Result<Caller> {
        self.wait_turn().await;
        self.check_chain().await?;
        let client = client?;
        let known = self.store().issuers().await?;
        let ids = |names: &Vec<recant_pki::IssuerName>| {
            known
                .iter()
                .filter(|issuer| issuer.names().any(|name| names.contains(name)))
                .map(|issuer| issuer.id)
                .collect()
        };
        let (store, name, origin) = (
            self.store().clone(),
            client.name.clone(),
            self.address.to_string(),
        );
        Ok(Caller {
            store,
            name,
            origin,
            role: client.role,
            issuers: client.issuers.as_ref().map(ids),
        })
    }
}
