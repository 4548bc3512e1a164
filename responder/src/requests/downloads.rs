//! CRLs and CA certificates. Each is held once, and shared by everyone downloading it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use foldhash::HashMap;
use hyper::StatusCode;
use hyper::header::{self, HeaderMap, HeaderValue};
use recant_pki::crl::Scope;
use recant_service::Backoff;
use recant_service::http::{HttpResponse, plain};
use recant_store::{CrlHead, Issuer, IssuerId, StoreError};
use tokio::sync::{Notify, OnceCell};

use crate::Responder;
use crate::headers::{self, Validators};
use crate::state::catalog::Resource;

#[derive(Clone, Copy, PartialEq)]
pub enum Encoding {
    Der,
    Pem,
}

impl Encoding {
    pub const PEM_TYPE: &str = "application/x-pem-file";
}

pub struct File {
    body: Bytes,
    kind: HeaderValue,
    etag: HeaderValue,
}

impl File {
    pub fn new(body: Bytes, kind: &'static str) -> Self {
        Self {
            etag: headers::header(headers::etag(&body).to_vec()),
            kind: HeaderValue::from_static(kind),
            body,
        }
    }
}

pub struct Crl {
    pub head: CrlHead,
    /// The subject and key it is for. An issuer's id can change hands when a database is replaced.
    issuer: recant_pki::Certificate,
    der: File,
    pem: OnceCell<File>,
}

#[derive(Default)]
pub struct Crls {
    held: ArcSwap<HashMap<(IssuerId, Scope), Arc<Crl>>>,
    loaded: AtomicBool,
    stale: Notify,
}

impl Crls {
    pub fn reload(&self) {
        self.stale.notify_one();
    }

    pub fn loaded(&self) -> bool {
        self.loaded.load(SeqCst)
    }

    pub fn get(&self, issuer: &Issuer, scope: Scope) -> Option<Arc<Crl>> {
        self.held
            .load()
            .get(&(issuer.id, scope))
            .filter(|crl| crl.issuer.is_same_issuer(&issuer.certificate))
            .cloned()
    }
}

/// Hashing or encoding a large CRL must not hold up the requests on this thread.
async fn off_thread(make: impl FnOnce() -> File + Send + 'static) -> File {
    tokio::task::spawn_blocking(make)
        .await
        .expect("hashing and base64 do not panic")
}

fn unavailable(why: &'static str) -> HttpResponse {
    let mut reply = plain(StatusCode::SERVICE_UNAVAILABLE, why);
    reply
        .headers_mut()
        .insert(header::RETRY_AFTER, HeaderValue::from_static("5"));
    reply
}

impl Responder {
    /// Apart from the follower, so that reading a large CRL delays no revocation.
    pub(crate) async fn load_crls(self: Arc<Self>) {
        let mut backoff = Backoff::up_to(Duration::from_secs(5));
        loop {
            self.crls.stale.notified().await;
            let (catalog, mut failed) = (self.catalog.load_full(), false);
            for issuer in &catalog.issuers {
                if let Err(error) = self.load_crl(issuer).await {
                    failed = true;
                    recant_service::metrics::count_error(issuer.name.as_str(), "crl_load");
                    if backoff.is_news() {
                        tracing::warn!(issuer = %issuer.name, %error, "cannot read the CRL; trying again");
                    }
                }
            }
            self.crls.loaded.store(true, SeqCst);
            if failed {
                backoff.wait().await;
                self.crls.reload();
            } else {
                backoff.reset();
            }
        }
    }

    async fn load_crl(&self, issuer: &Issuer) -> Result<(), StoreError> {
        let heard_of = self.cache.cursor().seq;
        let state = self.store.crl_state(&[issuer.id]).await?;
        // This connection may be to a replica that is behind the one that told of a new CRL.
        if state.head < heard_of {
            return Err(StoreError::Conflict);
        }
        // The smallest first, since a revocation is on those first.
        for head in state.current.into_values().rev() {
            // After a restore the database's CRL is older than the one held, which lists more.
            if self
                .crls
                .get(issuer, head.scope)
                .is_some_and(|held| held.head.heading.number >= head.heading.number)
            {
                continue;
            }
            let der = self.store.crl_bytes(issuer.id, &head).await?;
            let der = off_thread(|| File::new(der.into(), "application/pkix-crl")).await;
            let mut held = HashMap::clone(&self.crls.held.load());
            held.insert(
                (issuer.id, head.scope),
                Arc::new(Crl {
                    head,
                    issuer: issuer.certificate.clone(),
                    der,
                    pem: OnceCell::new(),
                }),
            );
            self.crls.held.store(Arc::new(held));
        }
        Ok(())
    }

    pub(crate) async fn document(
        &self,
        resource: Option<Resource>,
        conditions: &HeaderMap,
    ) -> HttpResponse {
        match resource {
            Some(Resource::Crl(issuer, scope, encoding)) => {
                self.crl(issuer, scope, encoding, conditions).await
            }
            Some(Resource::Certificate(file)) => {
                let mut reply = headers::conditional(
                    file.body.clone(),
                    file.kind.clone(),
                    file.etag.clone(),
                    Some(conditions),
                );
                reply
                    .headers_mut()
                    .insert(header::CACHE_CONTROL, self.max_age.header(i64::MAX));
                reply
            }
            None if self.catalog.load().issuers.is_empty()
                && !self.freshness.is_current(self.freshness.now()) =>
            {
                unavailable("the database has not been read yet\n")
            }
            None => plain(StatusCode::NOT_FOUND, "not found\n"),
        }
    }

    async fn crl(
        &self,
        issuer: IssuerId,
        scope: Scope,
        encoding: Encoding,
        conditions: &HeaderMap,
    ) -> HttpResponse {
        let now = self.freshness.settled(self.freshness.now()).await;
        let Some(crl) = self
            .catalog
            .load()
            .by_id(issuer)
            .and_then(|issuer| self.crls.get(issuer, scope))
        else {
            if self.crls.loaded() && self.freshness.is_current(now) {
                return plain(
                    StatusCode::NOT_FOUND,
                    "no CRL has been signed for this issuer\n",
                );
            }
            return unavailable("the CRL has not been read from the database yet\n");
        };
        if !self.freshness.is_within_max_staleness(now) {
            return unavailable("this responder cannot confirm that its CRL is the latest\n");
        }
        let file = match encoding {
            Encoding::Der => &crl.der,
            Encoding::Pem => {
                let der = crl.der.body.clone();
                let encode =
                    move || File::new(recant_pki::crl::to_pem(&der).into(), Encoding::PEM_TYPE);
                crl.pem.get_or_init(|| off_thread(encode)).await
            }
        };
        let heading = &crl.head.heading;
        let [last_modified, expires] =
            [heading.this_update, heading.next_update].map(headers::date);
        let fresh_for = headers::fresh_for(crl.head.refresh_at, heading.next_update, now.time());
        let validators = Validators {
            etag: file.etag.clone(),
            last_modified,
            expires,
            fresh_for,
        };
        let mut reply = self.max_age.reply(
            file.body.clone(),
            file.kind.clone(),
            validators,
            Some(conditions),
        );
        // An overdue CRL is better than none for a client that tolerates one, but must not linger.
        if now.time() >= heading.next_update {
            reply
                .headers_mut()
                .insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        }
        reply
    }
}
