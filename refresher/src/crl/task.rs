//! Keeps one issuer's stored CRLs current.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use recant_pki::Timestamp;
use recant_pki::crl::Scope;
use recant_service::now;
use recant_store::{CrlHead, CrlState, StoreError};
use tokio::sync::{Semaphore, watch};

use super::Renewal;
use super::changes::Changes;
use super::entries::CrlBody;
use super::error::BuildError;
use super::header::{HeaderInput, is_from_a_fast_clock};
use super::plan::{Plan, Planner};
use crate::context::IssuerContext;
use crate::keys::Signer;
use crate::ocsp::ConfigState;
use crate::publish::Hook;
use crate::tasks::{blocking, while_leased};
use crate::{fingerprint, metrics};

/// What came of looking at an issuer's CRLs.
pub(crate) enum CrlOutcome {
    /// None is due before this time, unless something changes.
    CurrentUntil(Timestamp),
    /// Some were built, with so many entries in all.
    Built { entries: u64 },
    /// Another refresher is building them.
    Busy,
}

/// Builds the CRLs of an issuer for which this refresher has the CA's key.
pub(crate) struct CrlTask {
    context: Arc<IssuerContext>,
    signer: Arc<Signer>,
    fingerprint: String,
    hook: Arc<Hook>,
    /// Shared by all issuers. A CRL is built in memory, so this bounds the memory for them.
    build_slots: Arc<Semaphore>,
    /// Whether this refresher's OCSP configuration is in force, if it signs OCSP.
    config_state: Option<watch::Receiver<ConfigState>>,
    /// A refresher brings the CRLs to its own configuration only once, so that two that differ do
    /// not take turns.
    has_applied_config: AtomicBool,
    built: AtomicU64,
}

impl CrlTask {
    pub fn new(
        context: Arc<IssuerContext>,
        signer: Arc<Signer>,
        hook: Arc<Hook>,
        build_slots: Arc<Semaphore>,
        config_state: Option<watch::Receiver<ConfigState>>,
    ) -> Self {
        Self {
            fingerprint: fingerprint::of_crls(&context, &signer),
            context,
            signer,
            hook,
            build_slots,
            config_state,
            has_applied_config: AtomicBool::new(false),
            built: AtomicU64::new(0),
        }
    }

    /// How many CRLs it has signed and stored.
    pub fn built(&self) -> u64 {
        self.built.load(SeqCst)
    }

    /// Builds and stores the CRLs that `renewal` asks for, under a lease.
    pub async fn refresh(&self, renewal: Renewal) -> Result<CrlOutcome, BuildError> {
        let (_, plan) = self.plan(renewal).await?;
        if plan.due.is_empty() {
            return Ok(CrlOutcome::CurrentUntil(plan.next_due));
        }
        let _slot = self.build_slots.acquire().await;
        let store = &self.context.store;
        let lease_name = format!("crl {}", self.context.id());
        let Some(lease) = store.take_lease(lease_name).await? else {
            return Ok(CrlOutcome::Busy);
        };
        let built = while_leased(self.build_due(renewal), || store.renew_lease(&lease)).await;
        let lease_ended = store.end_lease(lease).await;
        let outcome = built.unwrap_or(Ok(CrlOutcome::Busy))?;
        lease_ended?;
        Ok(outcome)
    }

    async fn plan(&self, renewal: Renewal) -> Result<(CrlState, Plan), StoreError> {
        let context = &*self.context;
        let state = context.store.crl_state(&context.listed_issuers()).await?;
        let now = now();
        let has_our_config = |scope| {
            let head = state.current.get(&scope);
            head.is_some_and(|head| head.config == self.fingerprint)
        };
        if context.policy.crl.scopes().all(has_our_config) {
            self.has_applied_config.store(true, SeqCst);
        }
        let changes = Changes::read(context, &state).await?;
        let planner = Planner {
            policy: &context.policy.crl,
            state: &state,
            changes: &changes,
            reconfigure_to: self.may_reconfigure().then_some(&self.fingerprint),
            now,
        };
        let plan = planner.plan(renewal);
        Ok((state, plan))
    }

    /// Whether this refresher is to bring the CRLs to its own configuration.
    fn may_reconfigure(&self) -> bool {
        let state = self.config_state.as_ref().map(|state| *state.borrow());
        !self.has_applied_config.load(SeqCst) && state != Some(ConfigState::Outranked)
    }

    /// The state is read before the entries are. A change that lands in between is then newer than
    /// the CRL's `as_of`, and so brings another build.
    async fn build_due(&self, renewal: Renewal) -> Result<CrlOutcome, BuildError> {
        // Plan again, since whoever had the lease may just have built them.
        let (mut state, plan) = self.plan(renewal).await?;
        if plan.due.is_empty() {
            return Ok(CrlOutcome::CurrentUntil(plan.next_due));
        }
        match state.current.get(&Scope::Full) {
            None => self.require_sources_read().await?,
            Some(full) => self.relist_dropped_entries(full).await?,
        }
        let mut entries = 0;
        for scope in plan.due {
            let Some(head) = self.build_one(&state, scope).await? else {
                return Ok(CrlOutcome::Busy);
            };
            entries += head.entries;
            state.current.insert(scope, head);
        }
        if self.may_reconfigure() {
            self.withdraw_unconfigured(&state).await?;
        }
        self.has_applied_config.store(true, SeqCst);
        Ok(CrlOutcome::Built { entries })
    }

    /// An issuer's first CRL waits for every source that can revoke.
    async fn require_sources_read(&self) -> Result<(), BuildError> {
        for source in self.context.store.sources(self.context.id()).await? {
            if source.revokes && source.read_at.is_none() {
                return Err(BuildError::SourceUnread(source.name));
            }
        }
        Ok(())
    }

    /// Brings back entries that were dropped as expired, if they only seemed so to a clock that was
    /// ahead, or if the retention may have grown.
    async fn relist_dropped_entries(&self, full: &CrlHead) -> Result<(), StoreError> {
        let policy = &self.context.policy;
        let may_keep_longer = full.config != self.fingerprint && policy.ocsp.retention > 0;
        if may_keep_longer || is_from_a_fast_clock(full, now()) {
            let expiring_after = now() - policy.ocsp.retention - policy.crl.schedule.validity;
            let store = &self.context.store;
            store.relist(self.context.id(), expiring_after).await?;
        }
        Ok(())
    }

    /// Withdraws the shards and the delta that the configuration no longer has.
    async fn withdraw_unconfigured(&self, state: &CrlState) -> Result<(), StoreError> {
        let IssuerContext { store, policy, .. } = &*self.context;
        for &scope in state.current.keys() {
            if !policy.crl.scopes().any(|configured| configured == scope) {
                store.withdraw_crl(self.context.id(), scope, now()).await?;
            }
        }
        Ok(())
    }

    /// Signs and stores one CRL. Returns `None` if another refresher has changed the CRLs
    /// meanwhile.
    async fn build_one(
        &self,
        state: &CrlState,
        scope: Scope,
    ) -> Result<Option<CrlHead>, BuildError> {
        let began = Instant::now();
        let context = &*self.context;
        let Some(body) = CrlBody::gather(context, state, scope).await? else {
            return Ok(None);
        };
        let signed_at = now();
        let header = HeaderInput {
            policy: &context.policy,
            state,
            scope,
            last_revocation: body.last_revocation,
            ca_expiry: self.signer.expiry(),
            now: signed_at,
            now_millis: unix_millis(),
        }
        .header()?;

        let entries = body.writer.entries();
        let signer = self.signer.clone();
        let signed_header = header.clone();
        let der =
            blocking(move || signer.sign_crl(body.writer, &signed_header, &body.links)).await?;
        let head = CrlHead {
            scope,
            header,
            refresh_at: signed_at + context.policy.crl.schedule_of(scope).refresh,
            entries,
            size: der.len() as u64,
            as_of: state.log_head,
            config: self.fingerprint.clone(),
        };
        let store = &context.store;
        let is_stored = store
            .store_crl(context.id(), state.last_number(), &head, &der, now())
            .await?;
        drop(der);
        if !is_stored {
            return Ok(None);
        }
        self.announce(&head, began);
        store
            .delist(context.id(), &body.expired, head.header.this_update)
            .await?;
        Ok(Some(head))
    }

    fn announce(&self, head: &CrlHead, began: Instant) {
        self.built.fetch_add(1, SeqCst);
        self.hook.crl_signed(head.scope);
        metrics::count_crl(self.context.name());
        tracing::info!(
            issuer = %self.context.name(),
            scope = %head.scope,
            number = %head.header.number,
            entries = head.entries,
            millis = began.elapsed().as_millis() as u64,
            "signed a CRL"
        );
    }
}

fn unix_millis() -> u64 {
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
    since_epoch.map_or(0, |elapsed| elapsed.as_millis() as u64)
}
