//! Judges a recorded history against the promises in the manual's architecture page.
//!
//! Every `Duration` that stands for a moment is the time since the run began.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::time::Duration;

use recant_e2e::{OcspAnswer, OcspOutcome};

/// How long a responder that cannot reach its database may go on saying `good`.
pub const MAX_STALENESS: Duration = Duration::from_secs(3);
/// How long a responder that can reach its database may take to learn of a change.
const PROPAGATION: Duration = Duration::from_secs(1);

/// One OCSP request, and its answer.
#[derive(Clone, Copy, Debug)]
pub struct RecordedQuery {
    pub responder: usize,
    pub serial: u64,
    pub sent: Duration,
    pub received: Duration,
    /// The wall clock when it was sent.
    pub sent_unix: i64,
    pub answer: OcspAnswer,
}

/// One download of the full CRL.
#[derive(Clone, Copy, Debug)]
pub struct FetchedCrl {
    pub responder: usize,
    pub number: u128,
    /// A hash of its bytes.
    pub digest: u64,
}

/// What one responder said once everything had settled.
#[derive(Clone)]
pub struct FinalState {
    pub answers: BTreeMap<u64, OcspAnswer>,
    pub crl: BTreeMap<u64, (i64, u8)>,
}

/// All that the clients did and saw.
#[derive(Clone, Default)]
pub struct History {
    /// By serial, when each registration was acknowledged. It is zero for those before the run.
    pub registered: BTreeMap<u64, Duration>,
    /// By serial, when each revocation was acknowledged. Every revocation is permanent.
    pub revoked: BTreeMap<u64, Duration>,
    /// When a responder may have been unable to reach the database.
    pub outages: Vec<Range<Duration>>,
    pub queries: Vec<RecordedQuery>,
    /// Each responder's are in the order they were fetched.
    pub crls: Vec<FetchedCrl>,
    pub final_states: Vec<FinalState>,
}

/// A way to break a promise.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BrokenPromise {
    /// `good` for too long after a revocation was acknowledged.
    LateGood,
    /// `good` from a responder that had already said `revoked`.
    GoodAfterRevoked,
    ExpiredAnswer,
    /// `unauthorized` or `malformedRequest` for a certificate that is on record.
    WrongErrorStatus,
    /// Two different CRLs with one number.
    CrlNumberReused,
    /// A responder served an older CRL after a newer one.
    CrlNumberFell,
    /// In the end, a revoked certificate is `good`.
    LostRevocation,
    /// In the end, a certificate has no signed answer.
    Unanswered,
    /// In the end, OCSP and the CRL differ.
    Disagreement,
}

/// A broken rule, with the evidence.
pub type Violation = (BrokenPromise, String);

impl History {
    pub fn violations(&self) -> Vec<Violation> {
        let final_states = self
            .final_states
            .iter()
            .flat_map(|state| self.judge_final_state(state));
        self.judge_queries()
            .into_iter()
            .chain(self.judge_crls())
            .chain(final_states)
            .collect()
    }

    fn may_be_good(&self, revoked: Duration, asked: Duration) -> bool {
        let was_cut_off = self
            .outages
            .iter()
            .any(|outage| outage.start <= asked && outage.end >= revoked);
        let allowed_delay = if was_cut_off {
            MAX_STALENESS
        } else {
            PROPAGATION
        };
        asked <= revoked + allowed_delay
    }

    /// By responder and serial, when the first `revoked` was received.
    fn first_revoked_answers(&self) -> HashMap<(usize, u64), Duration> {
        let mut firsts = HashMap::new();
        for query in &self.queries {
            if query.answer.outcome == OcspOutcome::Revoked {
                let first = firsts
                    .entry((query.responder, query.serial))
                    .or_insert(query.received);
                *first = query.received.min(*first);
            }
        }
        firsts
    }

    fn judge_queries(&self) -> Vec<Violation> {
        let first_revoked_answers = self.first_revoked_answers();
        let mut found = Vec::new();
        for query in &self.queries {
            let registered = self.registered.get(&query.serial);
            let revoked = self.revoked.get(&query.serial);
            let mut report = |rule| {
                let evidence = format!("{query:?}; registered {registered:?}, revoked {revoked:?}");
                found.push((rule, evidence));
            };
            if query.answer.outcome == OcspOutcome::Good {
                if revoked.is_some_and(|at| !self.may_be_good(*at, query.sent)) {
                    report(BrokenPromise::LateGood);
                }
                let first_revoked = first_revoked_answers.get(&(query.responder, query.serial));
                if first_revoked.is_some_and(|at| *at < query.sent) {
                    report(BrokenPromise::GoodAfterRevoked);
                }
            }
            if query.answer.next_update <= query.sent_unix {
                report(BrokenPromise::ExpiredAnswer);
            }
            let must_be_known =
                registered.is_some_and(|at| at.is_zero() || query.sent > *at + PROPAGATION);
            if must_be_known
                && matches!(
                    query.answer.outcome,
                    OcspOutcome::Unauthorized | OcspOutcome::Malformed
                )
            {
                report(BrokenPromise::WrongErrorStatus);
            }
        }
        found
    }

    fn judge_crls(&self) -> Vec<Violation> {
        let mut digests = HashMap::new();
        let mut latest = HashMap::new();
        let mut found = Vec::new();
        for crl in &self.crls {
            if *digests.entry(crl.number).or_insert(crl.digest) != crl.digest {
                found.push((BrokenPromise::CrlNumberReused, format!("{crl:?}")));
            }
            if let Some(before) = latest
                .insert(crl.responder, crl.number)
                .filter(|before| *before > crl.number)
            {
                found.push((
                    BrokenPromise::CrlNumberFell,
                    format!("{crl:?} after {before}"),
                ));
            }
        }
        found
    }

    pub fn judge_final_state(&self, state: &FinalState) -> Vec<Violation> {
        let judge = |serial: &u64| {
            let answer = state.answers.get(serial);
            let entry = state.crl.get(serial).copied();
            let rule = match answer.map(|answer| (answer.outcome, answer.revocation)) {
                Some((OcspOutcome::Good, _)) if self.revoked.contains_key(serial) => {
                    BrokenPromise::LostRevocation
                }
                Some((OcspOutcome::Good | OcspOutcome::Revoked, revocation))
                    if revocation == entry =>
                {
                    return None;
                }
                Some((OcspOutcome::Good | OcspOutcome::Revoked, _)) => BrokenPromise::Disagreement,
                _ => BrokenPromise::Unanswered,
            };
            Some((
                rule,
                format!("serial {serial}: {answer:?}; on the CRL {entry:?}"),
            ))
        };
        self.registered.keys().filter_map(judge).collect()
    }
}

mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn query(serial: u64, millis: u64, outcome: OcspOutcome) -> RecordedQuery {
        let sent = Duration::from_millis(millis);
        RecordedQuery {
            responder: 0,
            serial,
            sent,
            received: sent,
            sent_unix: 100,
            answer: OcspAnswer::with_outcome(outcome),
        }
    }

    /// Serial 1 is revoked at 10 s, and serial 2 registered at 20 s. Everything is at its very
    /// limit.
    fn sound() -> History {
        let revoked = OcspAnswer {
            revocation: Some((5, 1)),
            ..OcspAnswer::with_outcome(OcspOutcome::Revoked)
        };
        let crl = |responder, number| FetchedCrl {
            responder,
            number,
            digest: number as u64,
        };
        History {
            registered: [(1, Duration::ZERO), (2, 20 * SECOND)].into(),
            revoked: [(1, 10 * SECOND)].into(),
            outages: vec![2 * SECOND..4 * SECOND, 30 * SECOND..31 * SECOND],
            queries: vec![
                query(1, 11_000, OcspOutcome::Good),
                query(1, 15_000, OcspOutcome::Revoked),
                query(2, 21_000, OcspOutcome::Unauthorized),
            ],
            crls: vec![crl(0, 7), crl(0, 8), crl(1, 7)],
            final_states: vec![FinalState {
                answers: [
                    (1, revoked),
                    (2, OcspAnswer::with_outcome(OcspOutcome::Good)),
                ]
                .into(),
                crl: [(1, (5, 1))].into(),
            }],
        }
    }

    fn broken(change: impl FnOnce(&mut History)) -> Vec<BrokenPromise> {
        let mut history = sound();
        change(&mut history);
        history
            .violations()
            .into_iter()
            .map(|(rule, _)| rule)
            .collect()
    }

    #[test]
    fn the_checker_passes_a_sound_history_and_finds_each_rule_broken() {
        let asked = |serial, millis, outcome| {
            broken(|history| history.queries.push(query(serial, millis, outcome)))
        };
        let good_in_outage = |millis| {
            broken(|history| {
                history.outages.push(9 * SECOND..20 * SECOND);
                history.queries.push(query(1, millis, OcspOutcome::Good));
            })
        };
        let at_the_end = |serial, outcome| {
            broken(|history| {
                _ = history.final_states[0]
                    .answers
                    .insert(serial, OcspAnswer::with_outcome(outcome))
            })
        };
        assert_eq!(broken(|_| {}), []);
        assert_eq!(
            asked(1, 11_001, OcspOutcome::Good),
            [BrokenPromise::LateGood]
        );
        assert_eq!(good_in_outage(13_000), []);
        assert_eq!(good_in_outage(13_001), [BrokenPromise::LateGood]);
        assert_eq!(
            asked(1, 10_500, OcspOutcome::Revoked),
            [BrokenPromise::GoodAfterRevoked]
        );
        assert_eq!(
            broken(|history| history.queries[0].answer.next_update = 100),
            [BrokenPromise::ExpiredAnswer]
        );
        assert_eq!(
            asked(2, 21_001, OcspOutcome::Unauthorized),
            [BrokenPromise::WrongErrorStatus]
        );
        assert_eq!(
            asked(1, 1, OcspOutcome::Unauthorized),
            [BrokenPromise::WrongErrorStatus]
        );
        assert_eq!(
            broken(|history| history.crls[2].digest = 0),
            [BrokenPromise::CrlNumberReused]
        );
        assert_eq!(
            broken(|history| history.crls[2].responder = 0),
            [BrokenPromise::CrlNumberFell]
        );
        assert_eq!(
            at_the_end(1, OcspOutcome::Good),
            [BrokenPromise::LostRevocation]
        );
        assert_eq!(
            at_the_end(2, OcspOutcome::TryLater),
            [BrokenPromise::Unanswered]
        );
        for entry in [(1, (6, 1)), (1, (5, 4)), (2, (5, 1))] {
            assert_eq!(
                broken(|history| history.final_states[0].crl.extend([entry])),
                [BrokenPromise::Disagreement]
            );
        }
        assert_eq!(
            broken(|history| history.final_states[0].crl.clear()),
            [BrokenPromise::Disagreement]
        );
    }
}
