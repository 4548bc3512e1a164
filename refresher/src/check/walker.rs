//! Gives each issuer its turn of the self-check, and has what is found mended.

use std::sync::Arc;
use std::time::{Duration, Instant};

use recant_pki::Help;
use recant_pki::crl::Scope;
use recant_store::{
    CheckProgress, ExpectedSigner, IssuerId, ResponseCheck, ResponseFault, Store, StoreError,
};
use tokio::sync::Semaphore;

use super::crls::{CrlCheck, CrlFaultKind, PATIENCE};
use super::pace::{Pace, Step};
use crate::context::IssuerContext;
use crate::crl::{CrlSetup, CrlStates};
use crate::ocsp::OcspTask;
use crate::problems::Cause;

/// The most pages of certificates, and the most CRLs, in one issuer's turn.
const PAGES_PER_TURN: usize = 250;
const CRLS_PER_TURN: usize = 50;
/// After a turn, an issuer's CRLs rest a second for each so many entries that were read.
const ENTRIES_PER_SECOND_OF_REST: u64 = 1000;
/// A rest that ends more than so many seconds ahead was set by a wrong clock.
const MAX_REST: i64 = 6 * 3600;
/// How often progress is stored during a round.
const SAVE_INTERVAL: Duration = Duration::from_secs(10);

/// An issuer that this refresher checks. What it is given no key for is not its to check; what it
/// has a failing key for is.
pub(crate) struct CheckedIssuer {
    pub context: Arc<IssuerContext>,
    pub ocsp: Option<Arc<OcspTask>>,
    pub checks_responses: bool,
    pub checks_crls: bool,
}

/// Runs the self-check for all of a refresher's issuers.
pub(crate) struct Walker {
    pub store: Store,
    pub issuers: Vec<CheckedIssuer>,
    /// A CRL that is checked is in memory, as one that is built is.
    pub crl_slots: Arc<Semaphore>,
}

impl Walker {
    /// Gives each issuer a turn, starting with the one that has waited longest, until `pace` is
    /// spent. `crl_states` gives recent states. Returns whether any repair was queued.
    pub async fn round(
        &self,
        pace: &mut Pace,
        crl_states: impl Fn() -> Arc<CrlStates>,
    ) -> Result<bool, StoreError> {
        let mut stored = self.store.check_progress().await?;
        let mut turns = Vec::new();
        for issuer in &self.issuers {
            if issuer.checks_responses || issuer.checks_crls {
                let progress = stored.remove(&issuer.context.id());
                turns.push((issuer, progress.unwrap_or_default()));
            }
        }
        let now_millis = self.store.now_millis();
        // A time in the future is from a wrong clock, and must not put its issuer last for good.
        turns.sort_by_key(|(_, progress)| Some(progress.stepped_at).filter(|at| *at <= now_millis));

        let mut has_repaired = false;
        let mut unsaved: Vec<(IssuerId, CheckProgress)> = Vec::new();
        let mut saved_at = Instant::now();
        for (issuer, progress) in turns {
            if pace.is_spent() {
                break;
            }
            let Some(setup) = issuer.context.crl_setup() else {
                continue;
            };
            let mut turn = Turn {
                issuer,
                setup,
                progress,
                pace,
                has_repaired: false,
            };
            let taken = turn.take(&crl_states(), &self.crl_slots).await;
            has_repaired |= turn.has_repaired;
            turn.progress.stepped_at = self.store.now_millis();
            unsaved.push((issuer.context.id(), turn.progress));
            match taken {
                Ok(()) => issuer.context.problems.resolve(Cause::Check),
                Err(error) => {
                    // If this fails too, the database is at fault, and not the issuer.
                    self.store.save_check_progress(&unsaved).await?;
                    let problem = error.diagnostic().about("the self-check");
                    issuer.context.problems.report(Cause::Check, &problem);
                }
            }
            if saved_at.elapsed() >= SAVE_INTERVAL {
                self.store.save_check_progress(&unsaved).await?;
                unsaved.clear();
                saved_at = Instant::now();
            }
            pause(pace.after_turn()).await;
        }
        self.store.save_check_progress(&unsaved).await?;
        Ok(has_repaired)
    }
}

/// A timer takes a millisecond even if it is for no time, which a pass would pay at every step.
async fn pause(length: Duration) {
    if !length.is_zero() {
        tokio::time::sleep(length).await;
    }
}

/// One issuer's turn.
struct Turn<'a> {
    issuer: &'a CheckedIssuer,
    setup: CrlSetup,
    progress: CheckProgress,
    pace: &'a mut Pace,
    has_repaired: bool,
}

impl Turn<'_> {
    async fn take(&mut self, states: &CrlStates, slots: &Semaphore) -> Result<(), StoreError> {
        // The CRLs go first, since the certificates of a large issuer use up a pass.
        let of_crls = self.check_crls(states, slots).await;
        self.check_certificates().await.and(of_crls)
    }

    /// The configuration may change during a turn, which then ends.
    fn is_over(&self) -> bool {
        let in_force = self.issuer.context.in_force();
        in_force.is_none_or(|config| config.version != self.setup.config.version)
    }

    async fn check_certificates(&mut self) -> Result<(), StoreError> {
        for _ in 0..PAGES_PER_TURN {
            if self.is_over() {
                break;
            }
            let began = Instant::now();
            let step = self.check_page().await?;
            pause(self.pace.after_step(step, began.elapsed())).await;
            if self.progress.after.is_empty() || self.pace.is_spent() {
                break;
            }
        }
        Ok(())
    }

    async fn check_page(&mut self) -> Result<Step, StoreError> {
        let CrlSetup { store, issuer, .. } = &self.setup;
        let name = self.issuer.context.name();
        let ocsp = self.issuer.ocsp.as_ref();
        let check = ResponseCheck {
            issuer: *issuer,
            policy: &self.setup.policy().ocsp,
            signer: ocsp.map_or(ExpectedSigner::Unknown, |ocsp| ocsp.expected_signer()),
            now: store.now(),
        };
        let page = store.check_responses(check, &self.progress.after).await?;
        let mut step = match page.next {
            Some(_) => Step::FullPage,
            None => Step::Small,
        };
        if self.issuer.checks_responses && page.needs_mending() {
            let queued = store.mend_responses(check, &self.progress.after).await?;
            self.has_repaired |= queued > 0;
            if queued > 0
                && page.has_new_faults()
                && let Some((example, fault)) = page.faults().next()
            {
                step = Step::Repair;
                tracing::warn!(
                    issuer = %name,
                    certificates = queued,
                    %example,
                    ?fault,
                    "the self-check found answers that are not fit to serve; signing them again"
                );
            }
        }
        let is_lost = |(_, fault): &(_, _)| *fault == ResponseFault::LostRevocation;
        if let Some((example, _)) = page.faults().find(is_lost)
            && page.has_new_faults()
        {
            tracing::error!(
                issuer = %name,
                %example,
                "the self-check found a record that has lost its revocation; revoke it again"
            );
        }
        if self.issuer.checks_crls && !page.delisted.is_empty() {
            store
                .relist_serials(*issuer, &page.delisted, store.now())
                .await?;
            self.has_repaired = true;
            step = Step::Repair;
            tracing::warn!(
                issuer = %name,
                certificates = page.delisted.len(),
                "the self-check found revocations that left the CRL too soon; listing them again"
            );
        }
        if page.next.is_none() {
            self.progress.walked_at = Some(store.now());
        }
        self.progress.after = page.next.unwrap_or_default();
        Ok(step)
    }

    async fn check_crls(
        &mut self,
        states: &CrlStates,
        slots: &Semaphore,
    ) -> Result<(), StoreError> {
        let now = self.setup.store.now();
        let is_resting = (1..=MAX_REST).contains(&(self.progress.crl_due_at - now));
        let state = self.setup.state_among(states);
        let Some(state) = state.filter(|_| self.issuer.checks_crls && !is_resting) else {
            return Ok(());
        };
        let shards = self.setup.policy().crl.shards;
        let check = CrlCheck {
            setup: &self.setup,
            ca: &self.issuer.context.issuer.certificate,
            state: &state,
            patience: PATIENCE,
        };
        let mut entries = 0;
        for _ in 0..CRLS_PER_TURN.min(usize::from(shards) + 1) {
            let scope = self.progress.crl_scope;
            self.progress.crl_scope = scope_after(scope, shards);
            if self.is_over() || !self.setup.policy().crl.has(scope) {
                break;
            }
            let slot = slots.acquire().await;
            let began = Instant::now();
            let fault = check.fault_in(scope).await?;
            drop(slot);
            // A missing CRL is due in any case, so it is of interest only for what it leaves out.
            let is_of_interest = |kind, unlisted| kind != CrlFaultKind::Missing || unlisted > 0;
            if let Some(fault) = fault.filter(|one| is_of_interest(one.kind, one.unlisted)) {
                fault.record(&self.setup).await?;
                self.has_repaired = true;
                if fault.kind != CrlFaultKind::Missing {
                    tracing::warn!(
                        issuer = %self.issuer.context.name(),
                        scope = %fault.scope,
                        fault = ?fault.kind,
                        revocations = fault.unlisted,
                        "the self-check found a CRL at fault; building it again"
                    );
                }
            }
            entries += state.current.get(&scope).map_or(0, |head| head.entries);
            pause(self.pace.after_step(Step::Small, began.elapsed())).await;
        }
        let rest = (entries / ENTRIES_PER_SECOND_OF_REST) as i64;
        self.progress.crl_due_at = now + rest.min(MAX_REST);
        Ok(())
    }
}

/// The full CRL, then each shard, and round again.
fn scope_after(scope: Scope, shards: u16) -> Scope {
    match scope {
        Scope::Full if shards > 0 => Scope::Shard(1),
        Scope::Shard(number) if number < shards => Scope::Shard(number + 1),
        _ => Scope::Full,
    }
}

#[cfg(test)]
mod tests {
    use super::Scope::{Full, Shard};
    use super::*;

    #[test]
    fn every_crl_gets_a_turn_even_after_the_shards_have_become_fewer() {
        for (scope, shards, expected) in [
            (Full, 0, Full),
            (Full, 2, Shard(1)),
            (Shard(1), 2, Shard(2)),
            (Shard(2), 2, Full),
            (Shard(7), 2, Full),
        ] {
            assert_eq!(scope_after(scope, shards), expected);
        }
    }
}
