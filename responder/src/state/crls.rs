//! The CRLs being served. Each is in memory once, and is shared by everyone downloading it.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::time::Duration;

use bytes::Bytes;
use foldhash::HashMap;
use hyper::header::HeaderValue;
use recant_pki::crl::{self, Scope};
use recant_pki::{Certificate, PublicKey};
use recant_store::{CrlHead, Issuer, IssuerId};
use tokio::sync::{Notify, OnceCell};

use crate::headers::{PEM_FILE, Representation};
use crate::lock;

/// RFC 2585 §4.2.
const PKIX_CRL: HeaderValue = HeaderValue::from_static("application/pkix-crl");

/// How long a request waits for a CRL that is being read for the first time.
const LOAD_TIMEOUT: Duration = Duration::from_secs(2);

/// The form in which a CRL is downloaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CrlEncoding {
    Der,
    Pem,
}

/// One CRL, ready to send.
pub struct ServedCrl {
    pub head: CrlHead,
    /// Whose CRL it is. An issuer's id can pass to another CA when a database is replaced.
    issuer_subject: Vec<u8>,
    issuer_key: PublicKey,
    der: Representation,
    /// Made when it is first asked for.
    pem: OnceCell<Representation>,
}

impl ServedCrl {
    pub async fn new(head: CrlHead, issuer: &Certificate, der: Bytes) -> Self {
        Self {
            head,
            issuer_subject: issuer.subject_der().to_vec(),
            issuer_key: issuer.key().clone(),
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

/// Why an issuer's CRLs are to be read. Of two reasons, the greater covers both.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reload {
    /// The change log has announced new ones, the last in this entry.
    UpTo(u64),
    /// Any of them may differ from what is in memory.
    All,
}

#[derive(Default)]
struct Reloads {
    asked_for: HashMap<IssuerId, Reload>,
    in_progress: HashMap<IssuerId, Reload>,
}

/// Every issuer's full CRL, delta and shards.
#[derive(Default)]
pub struct ServedCrls {
    crls: RwLock<HashMap<(IssuerId, Scope), Arc<ServedCrl>>>,
    loaded: AtomicBool,
    reloads: Mutex<Reloads>,
    /// Wakes the loader.
    needs_reload: Notify,
    /// Wakes the requests that are waiting for the loader.
    loader_progressed: Notify,
}

impl ServedCrls {
    pub fn get(&self, issuer: &Issuer, scope: Scope) -> Option<Arc<ServedCrl>> {
        let crls = self.crls.read().unwrap_or_else(PoisonError::into_inner);
        let crl = crls.get(&(issuer.id, scope))?;
        let ca = &issuer.certificate;
        let is_this_ca = crl.issuer_subject == ca.subject_der() && crl.issuer_key == *ca.key();
        is_this_ca.then(|| crl.clone())
    }

    /// Replaces one CRL.
    pub fn insert(&self, issuer: IssuerId, crl: ServedCrl) {
        let mut crls = self.crls.write().unwrap_or_else(PoisonError::into_inner);
        let replaced = crls.insert((issuer, crl.head.scope), Arc::new(crl));
        // Freeing a large CRL takes a while, and must not hold up requests.
        drop(crls);
        drop(replaced);
        self.loader_progressed.notify_waiters();
    }

    /// Asks the loader to read these issuers' CRLs.
    pub fn reload(&self, issuers: impl IntoIterator<Item = IssuerId>, why: Reload) {
        let asked_for = &mut lock(&self.reloads).asked_for;
        for issuer in issuers {
            let reload = asked_for.entry(issuer).or_insert(why);
            *reload = why.max(*reload);
        }
        self.needs_reload.notify_one();
    }

    /// For the loader: waits until [`Self::reload`] is called, and takes nothing.
    pub async fn reload_was_asked_for(&self) {
        self.needs_reload.notified().await;
    }

    /// For the loader: waits for reloads, and takes them. [`Self::finish_reloads`] must follow.
    pub async fn next_reloads(&self) -> HashMap<IssuerId, Reload> {
        self.reload_was_asked_for().await;
        let mut reloads = lock(&self.reloads);
        reloads.in_progress = std::mem::take(&mut reloads.asked_for);
        reloads.in_progress.clone()
    }

    /// Records that the reloads that were taken have been tried. Those of `failed` go on.
    pub fn finish_reloads(&self, failed: &[IssuerId]) {
        let unfinished = failed.iter().map(|issuer| (*issuer, Reload::All));
        lock(&self.reloads).in_progress = unfinished.collect();
        self.loaded.store(true, SeqCst);
        self.loader_progressed.notify_waiters();
    }

    /// Whether loading has been tried for every issuer, at least once.
    pub fn is_loaded(&self) -> bool {
        self.loaded.load(SeqCst)
    }

    /// Whether the loader has yet to do what was asked for this issuer.
    pub fn is_loading(&self, issuer: IssuerId) -> bool {
        let reloads = lock(&self.reloads);
        reloads.asked_for.contains_key(&issuer) || reloads.in_progress.contains_key(&issuer)
    }

    /// Waits briefly, if this CRL is not in memory and may be about to be.
    pub async fn wait_for(&self, issuer: &Issuer, scope: Scope) {
        let settled = async {
            loop {
                // Made before the check, so that progress between the two is not missed.
                let progressed = self.loader_progressed.notified();
                if self.get(issuer, scope).is_some() || !self.is_loading(issuer.id) {
                    return;
                }
                progressed.await;
            }
        };
        let _ = tokio::time::timeout(LOAD_TIMEOUT, settled).await;
    }
}
