//! Reads responses from the database into the cache.

use std::sync::Arc;

use recant_pki::Help;
use recant_service::metrics::count_error;
use recant_store::{IssuerId, StoreError, StoredResponse};

use crate::state::cache::{CacheKey, Cached, StaleFill};
use crate::state::delegates::DelegateKey;
use crate::state::entry::CacheEntry;
use crate::{Responder, metrics};

/// How many times a certificate is read if each read races a change to it.
const MAX_ATTEMPTS: usize = 3;

/// What came of one query.
pub(super) struct LoadedBatch {
    filled: Vec<(CacheKey, Cached)>,
    /// These changed during the query. A second query will see the change.
    stale: Vec<CacheKey>,
}

impl Responder {
    /// Serves the lookup queue, one query at a time.
    pub(super) async fn look_up_misses(self: Arc<Self>) {
        loop {
            let mut keys = self.lookups.next_batch().await;
            for _ in 0..MAX_ATTEMPTS {
                if keys.is_empty() || self.freshness.is_database_down() {
                    break;
                }
                let Ok(batch) = self.load_batch(&keys).await else {
                    break;
                };
                self.lookups.complete(batch.filled);
                keys = batch.stale;
            }
            self.lookups.fail(&keys);
        }
    }

    /// Reads these certificates into the cache, in one query.
    pub(super) async fn load_batch(&self, keys: &[CacheKey]) -> Result<LoadedBatch, StoreError> {
        let began = self.cache.cursor();
        metrics::count_lookup();
        let lookup = self.store.lookup(keys).await.inspect_err(|error| {
            count_error("", "database");
            tracing::debug!(error = %error.one_line(), "a lookup failed");
        })?;
        if lookup.as_of < began.seq {
            // This connection is to a host that is behind the one that the follower reads.
            self.store.prefer_next_host();
        }
        let catalog = self.catalog.load_full();
        let lead_of = |id: IssuerId| {
            let issuer = catalog.by_id(id);
            issuer.map_or(0, |issuer| issuer.policy.ocsp.schedule.lead())
        };
        let now = self.freshness.now();
        let mut batch = LoadedBatch {
            filled: Vec::with_capacity(keys.len()),
            stale: Vec::new(),
        };
        for (&key, stored) in keys.iter().zip(lookup.found) {
            let (issuer, _) = key;
            let cached = match stored {
                Some(mut stored) => {
                    let delegate = self
                        .embedded_delegate(began.generation, &mut stored)
                        .await?;
                    let entry = CacheEntry::new(stored, delegate.as_deref(), lead_of(issuer), now);
                    Cached::Known(Arc::new(entry))
                }
                None => Cached::UnknownSerial,
            };
            match self.cache.fill(began, lookup.as_of, key, &cached) {
                Ok(()) => batch.filled.push((key, cached)),
                Err(StaleFill) => batch.stale.push(key),
            }
        }
        Ok(batch)
    }

    /// The certificate that `stored`'s responses must embed, if a delegate signed them.
    ///
    /// If that certificate is gone the responses would not verify, so they are removed.
    async fn embedded_delegate(
        &self,
        generation: u64,
        stored: &mut StoredResponse,
    ) -> Result<Option<Arc<[u8]>>, StoreError> {
        let Some(id) = stored.signed.as_ref().and_then(|signed| signed.delegate) else {
            return Ok(None);
        };
        let key: DelegateKey = (generation, id);
        if let Some(certificate) = self.delegates.get(key) {
            return Ok(Some(certificate));
        }
        let Some(der) = self.store.delegate(id).await? else {
            stored.signed = None;
            return Ok(None);
        };
        let certificate = Arc::<[u8]>::from(der);
        self.delegates.insert(key, certificate.clone());
        Ok(Some(certificate))
    }
}
