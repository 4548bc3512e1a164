//! Fills the cache ahead of requests, so that there are responses to serve in a database outage.

use std::sync::Arc;

use recant_pki::Help;
use recant_store::{IssuerId, StoreError};

use crate::Responder;
use crate::state::lookup_queue::KEYS_PER_QUERY;

impl Responder {
    /// Warms the cache at the start, and each time that it is reset.
    pub(super) async fn warm_after_resets(self: Arc<Self>) {
        loop {
            self.cache.needs_warming.notified().await;
            match self.warm_cache().await {
                Ok(()) => tracing::info!(answers = self.cache.usage().entries, "the cache is warm"),
                Err(error) => tracing::warn!(
                    error = %error.one_line(),
                    "the cache was not warmed; it will fill as requests come"
                ),
            }
        }
    }

    /// Reads every signed response, or enough to fill nine tenths of the cache.
    async fn warm_cache(&self) -> Result<(), StoreError> {
        let target_bytes = self.settings.cache_size.0 / 10 * 9;
        let catalog = self.catalog.load_full();
        let is_served = |id: IssuerId| catalog.by_id(id).is_some();
        let mut after = (IssuerId::default(), None);
        loop {
            let mut page = self.store.signed_certificates(after).await?;
            let Some(&(last_issuer, last_serial)) = page.last() else {
                return Ok(());
            };
            page.retain(|(issuer, _)| is_served(*issuer));
            for keys in page.chunks(KEYS_PER_QUERY) {
                if self.cache.usage().bytes >= target_bytes {
                    return Ok(());
                }
                self.load_batch(keys).await?;
            }
            // A cache that is too small for one response would never reach the target.
            if !page.is_empty() && self.cache.usage().entries == 0 {
                return Ok(());
            }
            after = if is_served(last_issuer) {
                (last_issuer, Some(last_serial))
            } else {
                // The rest of a retired issuer is not worth reading.
                let ids = catalog.issuers.iter().map(|issuer| issuer.id);
                match ids.filter(|id| *id > last_issuer).min() {
                    Some(next) => (next, None),
                    None => return Ok(()),
                }
            };
        }
    }
}
