//! Fills the cache ahead of requests, so that there are responses to serve in a database outage.

use std::sync::Arc;

use recant_pki::Help;
use recant_store::StoreError;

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
        for issuer in &self.catalog.load_full().issuers {
            let mut after = None;
            loop {
                let page = self.store.signed_serials(issuer.id, after.as_ref()).await?;
                let Some(last) = page.last() else { break };
                after = Some(*last);
                for serials in page.chunks(KEYS_PER_QUERY) {
                    if self.cache.usage().bytes >= target_bytes {
                        return Ok(());
                    }
                    let keys: Vec<_> = serials.iter().map(|serial| (issuer.id, *serial)).collect();
                    self.load_batch(&keys).await?;
                }
                // A cache that is too small for one response would never reach the target.
                if self.cache.usage().entries == 0 {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}
