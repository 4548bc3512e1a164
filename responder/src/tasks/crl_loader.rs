//! Reads new CRLs from the database.
//!
//! This is a task apart from the follower, so that reading a large CRL delays no revocation.

use std::sync::Arc;
use std::time::Duration;

use recant_pki::Help;
use recant_service::Backoff;
use recant_service::metrics::count_error;
use recant_store::{Issuer, StoreError};

use crate::Responder;
use crate::state::crls::ServedCrl;

const MAX_RETRY_DELAY: Duration = Duration::from_secs(5);

impl Responder {
    pub(super) async fn load_crls(self: Arc<Self>) {
        let mut backoff = Backoff::up_to(MAX_RETRY_DELAY);
        loop {
            self.crls.needs_reload.notified().await;
            let mut any_failed = false;
            for issuer in &self.catalog.load_full().issuers {
                if let Err(error) = self.load_crls_of(issuer).await {
                    any_failed = true;
                    count_error(issuer.name.as_str(), "crl_load");
                    if backoff.should_log() {
                        tracing::warn!(
                            issuer = %issuer.name,
                            error = %error.one_line(),
                            "cannot read the CRL; trying again"
                        );
                    }
                }
            }
            self.crls.mark_loaded();
            if any_failed {
                backoff.wait().await;
                self.crls.needs_reload.notify_one();
            } else {
                backoff.reset();
            }
        }
    }

    async fn load_crls_of(&self, issuer: &Issuer) -> Result<(), StoreError> {
        let applied = self.cache.cursor().seq;
        let state = self.store.crl_state(&[issuer.id]).await?;
        // This connection may be to a replica that is behind the one that announced a new CRL.
        if state.log_head < applied {
            return Err(StoreError::Conflict);
        }
        // The smallest CRLs go first, since they are the first to list a revocation.
        for head in state.current.into_values().rev() {
            // After a restore the database's CRL is older than the one in memory, which lists more.
            let served = self.crls.get(issuer, head.scope);
            if served.is_some_and(|served| served.head.header.number >= head.header.number) {
                continue;
            }
            let der = self.store.crl_bytes(issuer.id, &head).await?;
            let crl = ServedCrl::new(head, issuer.certificate.clone(), der.into()).await;
            self.crls.insert(issuer.id, crl);
        }
        Ok(())
    }
}
