//! The store's issuers, read once for many passes, and indexed for finding whose a record is.

use std::collections::{HashMap, HashSet};
use std::ops::Deref;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use recant_pki::Certificate;
use recant_store::{Issuer, IssuerId, Store, StoreError};

use crate::issuer_match::{IssuerMatchError, issuer_among, issuer_of};

/// The issuers are kept for so many times as long as they took to read. That is a few milliseconds
/// for a few issuers, and under a second for a thousand.
const LIFETIME_PER_READ: u32 = 20;
const MAX_LIFETIME: Duration = Duration::from_secs(5);
/// How many names are remembered as being no issuer's.
const MAX_UNKNOWN_NAMES: usize = 1024;

/// Lets the passes over many sources share one reading of the issuers.
pub struct IssuerCache {
    store: Store,
    cached: tokio::sync::Mutex<Option<Cached>>,
}

struct Cached {
    issuers: Arc<KnownIssuers>,
    until: Instant,
}

impl IssuerCache {
    /// A cache that reads nothing until it is asked.
    pub fn new(store: &Store) -> Self {
        Self {
            store: store.clone(),
            cached: None.into(),
        }
    }

    /// Every issuer, as the store had them a moment ago.
    pub async fn get(&self) -> Result<Arc<KnownIssuers>, StoreError> {
        let mut cached = self.cached.lock().await;
        let began = Instant::now();
        if let Some(fresh) = cached.as_ref().filter(|cached| began < cached.until) {
            return Ok(fresh.issuers.clone());
        }
        let issuers = Arc::new(KnownIssuers::new(self.store.issuers().await?));
        // A read that waited for the database says nothing of how much work it was.
        let lifetime = (began.elapsed() * LIFETIME_PER_READ).min(MAX_LIFETIME);
        *cached = Some(Cached {
            issuers: issuers.clone(),
            until: Instant::now() + lifetime,
        });
        Ok(issuers)
    }

    /// For a caller that has changed the issuers.
    pub(crate) async fn clear(&self) {
        *self.cached.lock().await = None;
    }
}

/// Every issuer in the store, in order of name.
#[derive(Default)]
pub struct KnownIssuers {
    issuers: Vec<Issuer>,
    /// Positions in `issuers`.
    by_id: HashMap<IssuerId, usize>,
    /// Positions in `issuers`, by the subject in the form of RFC 4514.
    by_subject: OnceLock<HashMap<String, Vec<usize>>>,
    /// Names that have been compared with every subject, and match none. A root's name comes again
    /// in every chain.
    unknown_names: Mutex<HashSet<String>>,
}

impl Deref for KnownIssuers {
    type Target = [Issuer];

    fn deref(&self) -> &[Issuer] {
        &self.issuers
    }
}

impl KnownIssuers {
    pub(crate) fn new(issuers: Vec<Issuer>) -> Self {
        Self {
            by_id: issuers.iter().map(|issuer| issuer.id).zip(0..).collect(),
            issuers,
            ..Self::default()
        }
    }

    pub(crate) fn by_id(&self, id: IssuerId) -> Option<&Issuer> {
        self.by_id.get(&id).map(|position| &self[*position])
    }

    /// The issuers whose subject is spelt exactly so. Others may match it by RFC 5280 §7.1.
    pub(crate) fn with_subject(&self, subject: &str) -> impl DoubleEndedIterator<Item = &Issuer> {
        let by_subject = self.by_subject.get_or_init(|| {
            let mut by_subject: HashMap<_, Vec<_>> = HashMap::new();
            for (position, issuer) in self.iter().enumerate() {
                let subject = issuer.certificate.subject();
                by_subject.entry(subject).or_default().push(position);
            }
            by_subject
        });
        let positions = by_subject.get(subject).into_iter().flatten();
        positions.map(|position| &self[*position])
    }

    /// [`issuer_of`], which here seldom has to compare the name with every issuer's.
    pub(crate) fn issuer_of(&self, certificate: &Certificate) -> Result<&Issuer, IssuerMatchError> {
        let name = certificate.issuer();
        let likely = self
            .with_subject(&name)
            .map(|issuer| (issuer, &issuer.name, &issuer.certificate));
        if let Ok(issuer) = issuer_among(certificate, likely) {
            return Ok(issuer);
        }
        let lock = self.unknown_names.lock();
        let mut unknown_names = lock.unwrap_or_else(PoisonError::into_inner);
        if unknown_names.contains(&name) {
            return Err(IssuerMatchError::Unknown(name));
        }
        let found = issuer_of(certificate, self);
        if matches!(found, Err(IssuerMatchError::Unknown(_)))
            && unknown_names.len() < MAX_UNKNOWN_NAMES
        {
            unknown_names.insert(name);
        }
        found
    }
}
