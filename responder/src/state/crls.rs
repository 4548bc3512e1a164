//! The CRLs being served. Each is in memory once, and is shared by everyone downloading it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use arc_swap::ArcSwap;
use bytes::Bytes;
use foldhash::HashMap;
use hyper::header::HeaderValue;
use recant_pki::Certificate;
use recant_pki::crl::{self, Scope};
use recant_store::{CrlHead, Issuer, IssuerId};
use tokio::sync::{Notify, OnceCell};

use crate::headers::{PEM_FILE, Representation};

/// RFC 2585 §4.2.
const PKIX_CRL: HeaderValue = HeaderValue::from_static("application/pkix-crl");

/// The form in which a CRL is downloaded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CrlEncoding {
    Der,
    Pem,
}

/// One CRL, ready to send.
pub struct ServedCrl {
    pub head: CrlHead,
    /// Whose CRL it is. An issuer's id can pass to another CA when a database is replaced.
    issuer: Certificate,
    der: Representation,
    /// Made when it is first asked for.
    pem: OnceCell<Representation>,
}

impl ServedCrl {
    pub async fn new(head: CrlHead, issuer: Certificate, der: Bytes) -> Self {
        Self {
            head,
            issuer,
            der: on_blocking_thread(|| Representation::new(der, PKIX_CRL)).await,
            pem: OnceCell::new(),
        }
    }

    pub async fn encoded(&self, encoding: CrlEncoding) -> Representation {
        match encoding {
            CrlEncoding::Der => self.der.clone(),
            CrlEncoding::Pem => {
                let der = self.der.body.clone();
                let encode = move || Representation::new(crl::to_pem(&der).into(), PEM_FILE);
                let pem = self.pem.get_or_init(|| on_blocking_thread(encode)).await;
                pem.clone()
            }
        }
    }
}

/// Hashing or encoding a large CRL must not hold up the requests on this thread.
async fn on_blocking_thread(
    make: impl FnOnce() -> Representation + Send + 'static,
) -> Representation {
    tokio::task::spawn_blocking(make)
        .await
        .expect("hashing and base64 do not panic")
}

/// Every issuer's full CRL, delta and shards.
#[derive(Default)]
pub struct ServedCrls {
    crls: ArcSwap<HashMap<(IssuerId, Scope), Arc<ServedCrl>>>,
    loaded: AtomicBool,
    /// Notified when the database may have newer CRLs.
    pub needs_reload: Notify,
}

impl ServedCrls {
    pub fn get(&self, issuer: &Issuer, scope: Scope) -> Option<Arc<ServedCrl>> {
        let crls = self.crls.load();
        let crl = crls.get(&(issuer.id, scope))?;
        let is_this_ca = crl.issuer.is_same_issuer(&issuer.certificate);
        is_this_ca.then(|| crl.clone())
    }

    /// Replaces one CRL. Only one task may call this, since two at once would lose an update.
    pub fn insert(&self, issuer: IssuerId, crl: ServedCrl) {
        let mut crls = HashMap::clone(&self.crls.load());
        crls.insert((issuer, crl.head.scope), Arc::new(crl));
        self.crls.store(Arc::new(crls));
    }

    /// Whether loading has been tried for every issuer, at least once.
    pub fn is_loaded(&self) -> bool {
        self.loaded.load(SeqCst)
    }

    pub fn mark_loaded(&self) {
        self.loaded.store(true, SeqCst);
    }
}
