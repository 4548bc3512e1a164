//! Decides which of an issuer's CRLs are due.

use recant_pki::Timestamp;
use recant_pki::crl::Scope;
use recant_pki::policy::CrlPolicy;
use recant_store::{CrlHead, CrlState};

use super::Renewal;
use super::changes::{Changes, FullCrlChanges};

/// A CRL that is dated more than so many seconds ahead was signed before the clock stepped back.
const FUTURE_TOLERANCE: i64 = 5;

/// The CRLs to build now, and when to look again.
#[derive(Debug, PartialEq)]
pub(super) struct Plan {
    /// Those that lack a change or are at fault, in the order to build them.
    pub urgent: Vec<Scope>,
    /// Those that are due for any other reason. They come after, and can be interrupted.
    pub routine: Vec<Scope>,
    /// When the first of the others falls due, unless something changes.
    pub next_due: Timestamp,
}

impl Plan {
    pub fn is_empty(&self) -> bool {
        self.urgent.is_empty() && self.routine.is_empty()
    }
}

/// Everything that a plan is made from.
pub(super) struct Planner<'a> {
    pub policy: &'a CrlPolicy,
    pub state: &'a CrlState,
    pub changes: &'a Changes,
    /// The fingerprint to bring the CRLs to, if this refresher is to impose its configuration.
    pub reconfigure_to: Option<&'a str>,
    pub now: Timestamp,
}

impl Planner<'_> {
    pub fn plan(&self, renewal: Renewal) -> Plan {
        let mut plan = Plan {
            urgent: Vec::new(),
            routine: Vec::new(),
            next_due: Timestamp::MAX,
        };
        for scope in self.policy.scopes() {
            let head = self.state.current.get(&scope);
            let due_at = match head {
                Some(head) if !self.is_outdated(head) => {
                    head.refresh_at - self.policy.schedule_of(scope).lead()
                }
                _ => self.now,
            };
            let is_urgent = renewal == Renewal::All
                || self.state.faulty.contains(&scope)
                || head.is_some_and(|head| self.lacks_changes(head));
            let follows = |built: &[Scope]| scope == Scope::Delta && built.contains(&Scope::Full);
            let lacks_base =
                scope == Scope::Delta && !self.state.current.contains_key(&Scope::Full);
            if (is_urgent && !lacks_base) || follows(&plan.urgent) {
                plan.urgent.push(scope);
            }
            // A delta that is urgent is built again after a base that is not.
            let is_planned = plan.urgent.last() == Some(&scope);
            if follows(&plan.routine) || (due_at <= self.now && !is_planned) {
                plan.routine.push(scope);
            } else if !is_planned {
                plan.next_due = plan.next_due.min(due_at);
            }
        }
        plan
    }

    /// Whether changes of status call for a new CRL now.
    fn lacks_changes(&self, head: &CrlHead) -> bool {
        match head.scope {
            Scope::Shard(_) => self.changes.stale_shards.contains(&head.scope),
            Scope::Full => match self.changes.full {
                FullCrlChanges::None => false,
                FullCrlChanges::Unlisted => true,
                // The full CRL may be large, so it follows only once in `full_interval`.
                FullCrlChanges::CarriedElsewhere => {
                    let signed_at = head.refresh_at - self.policy.schedule.refresh;
                    self.now - signed_at >= self.policy.full_interval
                }
            },
            Scope::Delta => {
                let full = self.state.current.get(&Scope::Full);
                let has_old_base = full.is_some_and(|full| full.header.number > head.header.number);
                has_old_base || self.state.last_change > head.as_of
            }
        }
    }

    /// Whether a CRL must be replaced although no status has changed.
    fn is_outdated(&self, head: &CrlHead) -> bool {
        let seed = self.state.seed.as_ref();
        let is_numbered_too_low = seed.is_some_and(|seed| *seed > head.header.number);
        let is_dated_ahead = head.header.this_update > self.now + FUTURE_TOLERANCE;
        let schedule = self.policy.schedule_of(head.scope);
        let latest_refresh = self.now + schedule.refresh + schedule.backdate + FUTURE_TOLERANCE;
        let is_dated_ahead = is_dated_ahead || head.refresh_at > latest_refresh;
        let has_other_config = self.reconfigure_to.is_some_and(|ours| head.config != ours);
        is_numbered_too_low || is_dated_ahead || has_other_config
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{FINGERPRINT, at, crl, crl_number, crl_state};
    use Scope::{Delta, Full, Shard};

    const DAY: i64 = 86_400;

    fn planner<'a>(
        policy: &'a CrlPolicy,
        state: &'a CrlState,
        changes: &'a Changes,
    ) -> Planner<'a> {
        Planner {
            policy,
            state,
            changes,
            reconfigure_to: Some(FINGERPRINT),
            now: at(0),
        }
    }

    fn due(policy: &CrlPolicy, state: &CrlState, changes: &Changes) -> Vec<Scope> {
        let plan = planner(policy, state, changes).plan(Renewal::Due);
        [plan.urgent, plan.routine].concat()
    }

    fn with(shards: u16, delta: Option<i64>) -> CrlPolicy {
        CrlPolicy {
            shards,
            delta,
            ..CrlPolicy::default()
        }
    }

    #[test]
    fn missing_crls_are_built_with_the_base_before_its_delta() {
        let found = due(&with(2, Some(600)), &crl_state([]), &Changes::default());
        assert_eq!(found, [Shard(1), Shard(2), Full, Delta]);
    }

    #[test]
    fn an_unchanged_crl_is_due_shortly_before_its_refresh_time_or_if_it_is_dated_ahead() {
        for (signed_at, expected_due, expected_next) in [
            (-100, vec![], at(DAY - 400)),
            (301 - DAY, vec![], at(1)),
            (300 - DAY, vec![Full], Timestamp::MAX),
            (65, vec![], at(DAY - 235)),
            (66, vec![Full], Timestamp::MAX),
        ] {
            let state = crl_state([crl(Full, 1, signed_at)]);
            let plan = planner(&with(0, None), &state, &Changes::default()).plan(Renewal::Due);
            assert_eq!(plan.routine, expected_due, "signed at {signed_at}");
            assert_eq!(plan.next_due, expected_next, "signed at {signed_at}");
        }
    }

    #[test]
    fn a_revocation_reaches_its_shard_at_once_and_the_full_crl_within_the_interval() {
        for (full, signed_at, expected) in [
            (FullCrlChanges::CarriedElsewhere, -3599, vec![Shard(2)]),
            (
                FullCrlChanges::CarriedElsewhere,
                -3600,
                vec![Shard(2), Full],
            ),
            (FullCrlChanges::Unlisted, -1, vec![Shard(2), Full]),
        ] {
            let state = crl_state([Shard(1), Shard(2), Full].map(|scope| crl(scope, 1, signed_at)));
            let changes = Changes {
                stale_shards: [Shard(2)].into(),
                full,
            };
            assert_eq!(due(&with(2, None), &state, &changes), expected);
        }
    }

    #[test]
    fn a_revocation_and_a_fault_go_before_routine_renewal() {
        let scopes = [Shard(1), Shard(2), Shard(3), Full, Delta];
        let mut state = crl_state(scopes.map(|scope| crl(scope, 1, -DAY)));
        state.faulty.insert(Shard(2));
        state.last_change = 11;
        let changes = Changes {
            stale_shards: [Shard(3)].into(),
            ..Changes::default()
        };
        let plan = planner(&with(3, Some(600)), &state, &changes).plan(Renewal::Due);
        assert_eq!(plan.urgent, [Shard(2), Shard(3), Delta]);
        assert_eq!(plan.routine, [Shard(1), Full, Delta]);
    }

    #[test]
    fn a_delta_follows_each_change_and_each_new_base() {
        for (base_number, last_change, full, expected) in [
            (1, 10, FullCrlChanges::None, vec![]),
            (1, 11, FullCrlChanges::CarriedElsewhere, vec![Delta]),
            (3, 10, FullCrlChanges::None, vec![Delta]),
            (1, 10, FullCrlChanges::Unlisted, vec![Full, Delta]),
        ] {
            let delta = CrlHead {
                refresh_at: at(590),
                ..crl(Delta, 2, -10)
            };
            let mut state = crl_state([crl(Full, base_number, -10), delta]);
            state.last_change = last_change;
            let changes = Changes {
                full,
                ..Changes::default()
            };
            assert_eq!(due(&with(0, Some(600)), &state, &changes), expected);
        }
    }

    #[test]
    fn a_higher_seed_a_new_configuration_or_a_request_for_all_replaces_a_current_crl() {
        for (seed, reconfigure_to, renewal, is_due) in [
            (5, Some(FINGERPRINT), Renewal::Due, false),
            (6, Some(FINGERPRINT), Renewal::Due, true),
            (5, Some("new"), Renewal::Due, true),
            (5, None, Renewal::Due, false),
            (5, None, Renewal::All, true),
        ] {
            let mut state = crl_state([crl(Full, 5, -10)]);
            state.seed = Some(crl_number(seed));
            let policy = with(0, None);
            let changes = Changes::default();
            let planner = Planner {
                reconfigure_to,
                ..planner(&policy, &state, &changes)
            };
            assert_eq!(!planner.plan(renewal).is_empty(), is_due);
        }
    }
}
