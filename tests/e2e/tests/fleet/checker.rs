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
/// By how many seconds two right clocks may differ, once each is rounded.
const CLOCK_SLACK: i64 = 2;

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

/// One download of a CRL.
#[derive(Clone, Copy, Debug)]
pub struct FetchedCrl {
    pub responder: usize,
    pub path: &'static str,
    pub number: u128,
    /// A hash of its bytes.
    pub digest: u64,
}

/// All that the clients did and saw.
#[derive(Default)]
pub struct History {
    /// The wall clock when the run began.
    pub began_unix: i64,
    /// By serial, when each registration was acknowledged. It is zero for those before the run.
    pub registered: BTreeMap<u64, Duration>,
    /// By serial, when each revocation was acknowledged. Every revocation is permanent.
    pub revoked: BTreeMap<u64, Duration>,
    /// When a responder may have been unable to reach the database.
    pub outages: Vec<Range<Duration>>,
    /// The responder that reads a replica for which no commit waits.
    pub lagging_responder: Option<usize>,
    /// When that replica received nothing.
    pub silent_links: Vec<Range<Duration>>,
    /// When a configuration may have been in force that refuses the clients' hash.
    pub misconfigurations: Vec<Range<Duration>>,
    pub queries: Vec<RecordedQuery>,
    /// Each responder's are in the order they were fetched.
    pub crls: Vec<FetchedCrl>,
}

/// A way to break a promise.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BrokenPromise {
    /// `good` for too long after a revocation was acknowledged.
    LateGood,
    /// `good` from a responder that had already said `revoked`.
    GoodAfterRevoked,
    ExpiredAnswer,
    /// A time in an answer came from a wrong clock.
    Misdated,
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
    /// In the end, an answer is signed by a delegate that has been replaced.
    SignerNotInForce,
    /// In the end, an answer follows a configuration that no refresher has.
    PolicyNotInForce,
    /// In the end, a client can get no usable CRL.
    NoCrl,
    /// In the end, a revocation is missing from this CRL.
    Unlisted(&'static str),
    /// In the end, OCSP and the CRL differ.
    Disagreement,
}

/// A broken rule, with the evidence.
pub type Violation = (BrokenPromise, String);

fn overlaps(periods: &[Range<Duration>], from: Duration, to: Duration) -> bool {
    periods
        .iter()
        .any(|period| period.start <= to && period.end >= from)
}

impl History {
    pub fn violations(&self) -> Vec<Violation> {
        [self.judge_queries(), self.judge_crls()].concat()
    }

    fn may_be_good(&self, revoked: Duration, query: &RecordedQuery) -> bool {
        let allowed_delay = if self.lagging_responder == Some(query.responder) {
            // Its replica may get the last word from the primary a moment late.
            MAX_STALENESS + PROPAGATION
        } else if overlaps(&self.outages, revoked, query.sent) {
            MAX_STALENESS
        } else {
            PROPAGATION
        };
        query.sent <= revoked + allowed_delay
    }

    /// Whether a responder must know by now of a certificate that was registered at this time.
    fn must_be_known(&self, registered: Duration, query: &RecordedQuery) -> bool {
        if overlaps(&self.misconfigurations, query.sent, query.received) {
            return false;
        }
        if registered.is_zero() {
            return true;
        }
        if self.lagging_responder != Some(query.responder) {
            return query.sent > registered + PROPAGATION;
        }
        // P2 counts from when the registration is in the responder's own database.
        let silence = self
            .silent_links
            .iter()
            .find(|silence| silence.start <= registered + PROPAGATION && registered <= silence.end);
        let replicated = silence.map_or(registered, |silence| silence.end) + MAX_STALENESS;
        query.sent > replicated + PROPAGATION
    }

    /// Whether an answer has a time in it that is still to come, or a revocation before the run.
    fn is_misdated(&self, query: &RecordedQuery) -> bool {
        let latest = query.sent_unix + (query.received - query.sent).as_secs() as i64 + CLOCK_SLACK;
        let possible = self.began_unix - CLOCK_SLACK..=latest;
        let revocation = query.answer.revocation;
        query.answer.this_update > latest
            || revocation.is_some_and(|(at, _)| !possible.contains(&at))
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
                if revoked.is_some_and(|at| !self.may_be_good(*at, query)) {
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
            if self.is_misdated(query) {
                report(BrokenPromise::Misdated);
            }
            let must_be_known = registered.is_some_and(|at| self.must_be_known(*at, query));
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
            if *digests.entry((crl.path, crl.number)).or_insert(crl.digest) != crl.digest {
                found.push((BrokenPromise::CrlNumberReused, format!("{crl:?}")));
            }
            if let Some(before) = latest
                .insert((crl.responder, crl.path), crl.number)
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
        let crl = |responder, number| FetchedCrl {
            responder,
            path: "/crl/ca.crl",
            number,
            digest: number as u64,
        };
        History {
            began_unix: 80,
            registered: [(1, Duration::ZERO), (2, 20 * SECOND)].into(),
            revoked: [(1, 10 * SECOND)].into(),
            outages: vec![2 * SECOND..4 * SECOND, 30 * SECOND..31 * SECOND],
            queries: vec![
                query(1, 11_000, OcspOutcome::Good),
                query(1, 15_000, OcspOutcome::Revoked),
                query(2, 21_000, OcspOutcome::Unauthorized),
            ],
            crls: vec![crl(0, 7), crl(0, 8), crl(1, 7)],
            ..History::default()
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
    }

    #[test]
    fn a_time_that_only_a_wrong_clock_could_give_is_found() {
        let revoked_at =
            |at| broken(|history| history.queries[1].answer.revocation = Some((at, 1)));
        assert_eq!(revoked_at(78), []);
        assert_eq!(revoked_at(77), [BrokenPromise::Misdated]);
        assert_eq!(revoked_at(102), []);
        assert_eq!(revoked_at(103), [BrokenPromise::Misdated]);
        assert_eq!(
            broken(|history| history.queries[0].answer.this_update = 103),
            [BrokenPromise::Misdated]
        );
    }

    #[test]
    fn a_silent_link_excuses_not_knowing_a_certificate_but_never_a_stale_good() {
        let on_replica = |serial, millis, outcome| {
            broken(|history| {
                history.lagging_responder = Some(0);
                history.silent_links.push(9 * SECOND..25 * SECOND);
                history.queries.push(query(serial, millis, outcome));
            })
        };
        assert_eq!(on_replica(1, 14_000, OcspOutcome::Good), []);
        assert_eq!(
            on_replica(1, 14_001, OcspOutcome::Good),
            [BrokenPromise::LateGood]
        );
        assert_eq!(on_replica(2, 29_000, OcspOutcome::Unauthorized), []);
        assert_eq!(
            on_replica(2, 29_001, OcspOutcome::Unauthorized),
            [BrokenPromise::WrongErrorStatus]
        );
    }

    #[test]
    fn a_misconfiguration_excuses_refusals_only_while_it_lasts() {
        let refused = |millis| {
            broken(|history| {
                history.misconfigurations.push(5 * SECOND..6 * SECOND);
                history
                    .queries
                    .push(query(1, millis, OcspOutcome::Unauthorized));
            })
        };
        assert_eq!(refused(6000), []);
        assert_eq!(refused(6001), [BrokenPromise::WrongErrorStatus]);
    }
}
