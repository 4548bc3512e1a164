//! Offers this refresher's OCSP configuration to the database, and learns whether it is in force.
//!
//! Refreshers that share an issuer can be configured differently, as during a rolling restart. Only
//! the one whose configuration is in force signs everything again, so they do not take turns.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use recant_pki::Timestamp;
use recant_pki::policy::CLOCK_SKEW;
use recant_service::now;
use recant_store::{ConfigOffer, OfferOutcome, StoreError};
use tokio::sync::watch;

use crate::context::IssuerContext;
use crate::metrics;
use crate::tasks::lock;

/// The least time between two sweeps for a clock that has stepped back.
const CLOCK_SWEEP_INTERVAL: Duration = Duration::from_secs(3600);

/// Whether this refresher's configuration is the one in force for an issuer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ConfigState {
    /// The database has not been asked yet.
    NotOffered,
    InForce,
    /// Another refresher's configuration differs, and is in force.
    Outranked,
}

/// This refresher's offer of a configuration for one issuer, which it keeps renewing.
pub(super) struct OfferedConfig {
    context: Arc<IssuerContext>,
    fingerprint: String,
    /// Names this refresher to the others.
    identity: String,
    signer_expiry: Timestamp,
    state: watch::Sender<ConfigState>,
    last_clock_sweep: Mutex<Option<Instant>>,
}

impl OfferedConfig {
    pub fn new(
        context: Arc<IssuerContext>,
        fingerprint: String,
        identity: String,
        signer_expiry: Timestamp,
    ) -> Self {
        Self {
            context,
            fingerprint,
            identity,
            signer_expiry,
            state: watch::Sender::new(ConfigState::NotOffered),
            last_clock_sweep: Mutex::default(),
        }
    }

    pub fn state(&self) -> ConfigState {
        *self.state.borrow()
    }

    pub fn subscribe(&self) -> watch::Receiver<ConfigState> {
        self.state.subscribe()
    }

    /// Tells the database that this configuration is in use until `in_use_until`.
    pub async fn renew(&self, in_use_until: Timestamp) -> Result<(), StoreError> {
        let IssuerContext {
            store,
            issuer,
            policy,
            ..
        } = &*self.context;
        let offer = ConfigOffer {
            fingerprint: &self.fingerprint,
            policy,
            refresher: &self.identity,
            live_until: in_use_until,
        };
        let outcome = store.offer_config(issuer.id, offer, now()).await?;
        let state = match outcome {
            OfferOutcome::InForce | OfferOutcome::Replaced => ConfigState::InForce,
            OfferOutcome::Outranked(_) => ConfigState::Outranked,
        };
        let previous = self.state.send_replace(state);
        self.announce(&outcome, previous);
        if state == ConfigState::InForce {
            self.repair_clock_step().await?;
        }
        Ok(())
    }

    /// Sets the gauges, and logs what has changed since the last offer.
    fn announce(&self, outcome: &OfferOutcome, previous: ConfigState) {
        let issuer = self.context.name();
        let expiry = self.signer_expiry;
        let is_capped = expiry < now() + self.context.policy.ocsp.schedule.validity;
        // Counting nothing makes the series exist before the first signature.
        metrics::count_signed(issuer, 0);
        metrics::set_config_conflict(issuer, self.state() == ConfigState::Outranked);
        metrics::set_next_update_capped(issuer, is_capped);
        if is_capped && previous == ConfigState::NotOffered {
            tracing::warn!(
                %issuer,
                %expiry,
                "the signer expires within the validity, so nextUpdate is capped; renew it"
            );
        }
        match outcome {
            OfferOutcome::Replaced => {
                tracing::info!(%issuer, "the signing configuration changed; re-signing everything");
            }
            OfferOutcome::Outranked(other) if previous != ConfigState::Outranked => tracing::warn!(
                %issuer,
                other,
                "another refresher's configuration differs from this one's and is in force; \
                 make them the same"
            ),
            _ => {}
        }
    }

    /// Starts a sweep if stored responses are dated in the future.
    ///
    /// Clients refuse a response that was signed before the clock stepped back, as not yet valid,
    /// and it would not fall due for a long time. Certificates that seemed expired to that clock
    /// have no response at all.
    async fn repair_clock_step(&self) -> Result<(), StoreError> {
        let IssuerContext {
            store,
            issuer,
            policy,
            ..
        } = &*self.context;
        let last_sweep = *lock(&self.last_clock_sweep);
        if last_sweep.is_some_and(|at| at.elapsed() < CLOCK_SWEEP_INTERVAL) {
            return Ok(());
        }
        let has_future_responses = store
            .has_signed_after(issuer.id, now() + CLOCK_SKEW, policy.ocsp.schedule.validity)
            .await?;
        // A shortened validity looks the same, and has started a sweep already.
        if has_future_responses && !store.is_sweeping(issuer.id).await? {
            tracing::warn!(
                issuer = %issuer.name,
                "some answers are dated in the future; has the clock stepped back? Re-signing"
            );
            store.start_sweep(issuer.id).await?;
            *lock(&self.last_clock_sweep) = Some(Instant::now());
        }
        Ok(())
    }
}
