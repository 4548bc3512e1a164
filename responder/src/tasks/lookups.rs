//! Reads what is not cached: one lookup for each key however many ask, many keys to a query.

use std::collections::VecDeque;
use std::collections::hash_map::Entry as Slot;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use foldhash::HashMap;
use recant_store::{DelegateId, StoreError, StoredResponse};
use tokio::sync::{Notify, oneshot};

use crate::state::cache::{CacheKey, Cached};
use crate::state::entry::Entry;
use crate::{Responder, lock, metrics};

/// Past this many keys waiting, a miss is turned away at once.
const MAX_WAITING: usize = 4096;
const KEYS_A_QUERY: usize = 256;
const PATIENCE: Duration = Duration::from_secs(1);

type Delegates = HashMap<(u64, DelegateId), Arc<[u8]>>;

#[derive(Default)]
pub struct LookupQueue {
    waiting: Mutex<Waiting>,
    work: Notify,
    /// By the cache's generation, which a delegate's retirement ends.
    delegates: Mutex<Delegates>,
    pub cache_emptied: Notify,
}

#[derive(Default)]
struct Waiting {
    queue: VecDeque<CacheKey>,
    /// Those queued, and those being read.
    callers: HashMap<CacheKey, Vec<oneshot::Sender<Cached>>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unavailable {
    Overloaded,
    Database,
}

impl LookupQueue {
    pub async fn fetch(&self, key: CacheKey) -> Result<Cached, Unavailable> {
        let (sender, receiver) = oneshot::channel();
        {
            let Waiting { queue, callers } = &mut *lock(&self.waiting);
            let full = callers.len() >= MAX_WAITING;
            match callers.entry(key) {
                Slot::Occupied(others) => others.into_mut().push(sender),
                Slot::Vacant(_) if full => return Err(Unavailable::Overloaded),
                Slot::Vacant(slot) => {
                    slot.insert(vec![sender]);
                    queue.push_back(key);
                    self.work.notify_one();
                }
            }
        }
        tokio::time::timeout(PATIENCE, receiver)
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or(Unavailable::Database)
    }

    fn take(&self) -> Vec<CacheKey> {
        let queue = &mut lock(&self.waiting).queue;
        queue.drain(..queue.len().min(KEYS_A_QUERY)).collect()
    }

    /// A key with no result is one whose callers are told that the database failed them.
    fn deliver(&self, results: impl Iterator<Item = (CacheKey, Option<Cached>)>) {
        let callers = &mut lock(&self.waiting).callers;
        for (key, held) in results {
            for caller in callers.remove(&key).into_iter().flatten() {
                let _ = held.clone().map(|held| caller.send(held));
            }
        }
    }
}

impl Responder {
    pub(crate) async fn fetch_misses(self: Arc<Self>) {
        loop {
            let mut keys = self.fetcher.take();
            if keys.is_empty() {
                self.fetcher.work.notified().await;
                // Let the other requests that have arrived join this query.
                tokio::task::yield_now().await;
                continue;
            }
            // A key that lost a race with a change is read again, and that read sees the change.
            for _ in 0..3 {
                if keys.is_empty() || self.freshness.is_away() {
                    break;
                }
                let Ok(results) = self.load(&keys).await else {
                    break;
                };
                let (done, lost): (Vec<_>, Vec<_>) = keys
                    .into_iter()
                    .zip(results)
                    .partition(|(_, held)| held.is_some());
                self.fetcher.deliver(done.into_iter());
                keys = lost.into_iter().map(|(key, _)| key).collect();
            }
            self.fetcher
                .deliver(keys.into_iter().map(|key| (key, None)));
        }
    }

    /// Reads these keys into the cache. A result is `None` if it lost a race.
    async fn load(&self, keys: &[CacheKey]) -> Result<Vec<Option<Cached>>, StoreError> {
        let cursor = self.cache.cursor();
        metrics::count_lookup();
        let lookup = self.store.lookup(keys).await.inspect_err(|error| {
            recant_service::metrics::count_error("", "database");
            tracing::debug!(%error, "a lookup failed");
        })?;
        if lookup.as_of < cursor.seq {
            // This connection is to a host that is behind the one the follower reads.
            self.store.prefer_next_host();
        }
        let (catalog, now) = (self.catalog.load_full(), recant_service::now());
        let mut results = Vec::with_capacity(keys.len());
        for (key, found) in keys.iter().zip(lookup.found) {
            let mut held = None;
            if let Some(mut found) = found {
                let delegate = self.delegate(cursor.generation, &mut found).await?;
                let lead = catalog
                    .by_id(key.0)
                    .map_or(0, |issuer| issuer.policy.ocsp.schedule.lead());
                held = Some(Arc::new(Entry::new(found, delegate.as_deref(), lead, now)));
            }
            results.push(
                self.cache
                    .fill(cursor, lookup.as_of, *key, &held)
                    .then_some(held),
            );
        }
        Ok(results)
    }

    /// The certificate to embed. Without it the response would not verify, so it is withheld.
    async fn delegate(
        &self,
        generation: u64,
        found: &mut StoredResponse,
    ) -> Result<Option<Arc<[u8]>>, StoreError> {
        let Some(id) = found.signed.as_ref().and_then(|signed| signed.delegate) else {
            return Ok(None);
        };
        if let Some(known) = lock(&self.fetcher.delegates).get(&(generation, id)) {
            return Ok(Some(known.clone()));
        }
        let Some(certificate) = self.store.delegate(id).await?.map(Arc::<[u8]>::from) else {
            found.signed = None;
            return Ok(None);
        };
        let mut delegates = lock(&self.fetcher.delegates);
        if delegates.len() >= 1024 {
            delegates.clear();
        }
        delegates.insert((generation, id), certificate.clone());
        Ok(Some(certificate))
    }

    /// Fills the cache each time it is emptied, so that an outage finds answers in it.
    pub(crate) async fn warm_cache(self: Arc<Self>) {
        loop {
            self.fetcher.cache_emptied.notified().await;
            match self.fill_cache().await {
                Ok(()) => tracing::info!(answers = self.cache.usage().0, "the cache is warm"),
                Err(error) => {
                    tracing::warn!(%error, "the cache was not warmed; it will fill as requests come")
                }
            }
        }
    }

    async fn fill_cache(&self) -> Result<(), StoreError> {
        for issuer in &self.catalog.load_full().issuers {
            let mut after = None;
            loop {
                let serials = self.store.signed_serials(issuer.id, after.as_ref()).await?;
                let Some(last) = serials.last() else { break };
                after = Some(*last);
                for serials in serials.chunks(KEYS_A_QUERY) {
                    if self.cache.usage().1 >= self.settings.cache_size.0 / 10 * 9 {
                        return Ok(());
                    }
                    self.load(
                        &serials
                            .iter()
                            .map(|serial| (issuer.id, *serial))
                            .collect::<Vec<_>>(),
                    )
                    .await?;
                }
                if self.cache.usage().0 == 0 {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}
