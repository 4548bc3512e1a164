//! Decides which of an issuer's CRLs are due.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;

use recant_pki::Timestamp;
use recant_pki::crl::Scope;
use recant_service::now;
use recant_store::{CrlHead, CrlState, IssuerId, StoreError};

use crate::Refresher;
use crate::duty::Duty;

pub(crate) struct Plan {
    pub state: CrlState,
    /// In the order to build them.
    pub due: Vec<Scope>,
    /// When the next of the others falls due, unless something changes.
    pub next: Timestamp,
}

impl Duty {
    /// Its own issuer first.
    pub fn listed_issuers(&self) -> Vec<IssuerId> {
        [self.assignment.issuer.id]
            .into_iter()
            .chain(self.assignment.also_lists.iter().copied())
            .collect()
    }

    /// Whether this refresher is to bring the CRLs to its own configuration.
    pub fn may_reconfigure(&self) -> bool {
        !self.crl_config_applied.load(SeqCst) && self.state().in_force != Some(false)
    }

    /// When a CRL is to be replaced even if no status has changed.
    fn renewal(&self, head: &CrlHead, state: &CrlState, now: Timestamp) -> Timestamp {
        let outdated = state.seed.as_ref().is_some_and(|seed| *seed > head.heading.number)
            // Signed before the clock stepped back.
            || head.heading.this_update > now + 5
            || (head.config != self.crl_config && self.may_reconfigure());
        if outdated {
            now
        } else {
            head.refresh_at - self.assignment.policy.crl.schedule_of(head.scope).lead()
        }
    }
}

impl Refresher {
    /// The shards that the changes since their last build touch. The others are noted as current.
    async fn stale_shards(
        &self,
        duty: &Duty,
        state: &CrlState,
    ) -> Result<BTreeSet<Scope>, StoreError> {
        let (issuer, count) = (duty.assignment.issuer.id, duty.assignment.policy.crl.shards);
        let mut shards: Vec<_> = state
            .current
            .values()
            .filter(|head| matches!(head.scope, Scope::Shard(_)))
            .collect();
        shards.sort_by_key(|head| head.as_of);
        let (mut stale, mut unchanged) = (BTreeSet::new(), Vec::new());
        for alike in shards.chunk_by(|a, b| a.as_of == b.as_of) {
            let mut touched = Some(BTreeSet::new());
            if state.last_change > alike[0].as_of {
                touched = None;
                if let Some(serials) = self.store.changed_since(&[issuer], alike[0].as_of).await? {
                    let entries = self.store.delta_entries(issuer, &serials).await?;
                    touched = Some(
                        entries
                            .iter()
                            .map(|(_, place)| Scope::Shard(place.shard(count)))
                            .collect(),
                    );
                }
            }
            for head in alike {
                if touched
                    .as_ref()
                    .is_none_or(|touched| touched.contains(&head.scope))
                {
                    stale.insert(head.scope);
                } else if head.as_of < state.head {
                    unchanged.push(*head);
                }
            }
        }
        self.store
            .confirm_crls(issuer, &unchanged, state.head)
            .await?;
        Ok(stale)
    }

    /// While a shard or the delta has its changes, the full CRL is rebuilt once in `full_interval`.
    pub(crate) async fn plan_crls(&self, duty: &Duty, force: bool) -> Result<Plan, StoreError> {
        let (policy, issuers) = (&duty.assignment.policy.crl, duty.listed_issuers());
        let (state, now) = (self.store.crl_state(&issuers).await?, now());
        if policy.scopes().all(|scope| {
            state
                .current
                .get(&scope)
                .is_some_and(|head| head.config == duty.crl_config)
        }) {
            duty.crl_config_applied.store(true, SeqCst);
        }
        let mut stale = self.stale_shards(duty, &state).await?;
        let (full, delta) = (
            state.current.get(&Scope::Full),
            state.current.get(&Scope::Delta),
        );
        let is_behind = |head: &&CrlHead| state.last_change > head.as_of;
        if let Some(full) = full.filter(is_behind) {
            // A shard lists only its own issuer's certificates.
            let covered = match policy.delta {
                Some(_) => self
                    .store
                    .changed_since(&issuers, full.as_of)
                    .await?
                    .is_some(),
                None => policy.shards > 0 && issuers.len() == 1,
            };
            let age = now - (full.refresh_at - policy.schedule.refresh);
            stale.extend((!covered || age >= policy.full_interval).then_some(Scope::Full));
        } else if let Some(full) =
            full.filter(|full| policy.delta.is_some() && full.as_of < state.head)
        {
            self.store
                .confirm_crls(issuers[0], &[full], state.head)
                .await?;
        }
        let is_of_old_base =
            |delta: &&CrlHead| full.is_some_and(|full| full.heading.number > delta.heading.number);
        stale.extend(
            delta
                .filter(|delta| is_behind(delta) || is_of_old_base(delta))
                .map(|delta| delta.scope),
        );

        let (mut due, mut next) = (Vec::new(), Timestamp::MAX);
        for scope in policy.scopes() {
            let renewal = state
                .current
                .get(&scope)
                .map_or(now, |head| duty.renewal(head, &state, now));
            let has_new_base = scope == Scope::Delta && due.contains(&Scope::Full);
            if force || renewal <= now || stale.contains(&scope) || has_new_base {
                due.push(scope);
            } else {
                next = next.min(renewal);
            }
        }
        Ok(Plan { state, due, next })
    }
}
