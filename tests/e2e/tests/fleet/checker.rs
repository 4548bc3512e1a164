//! Judges a recorded history against the promises. Times are since the run began.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::time::Duration;

use recant_e2e::{Answer, Said};

pub const MAX_STALENESS: Duration = Duration::from_secs(3);
/// How long a responder that can reach its database may take to learn of a change.
const PROPAGATION: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub struct Query {
    pub responder: usize,
    pub serial: u64,
    pub sent: Duration,
    pub received: Duration,
    /// The wall clock when it was sent.
    pub unix: i64,
    pub answer: Answer,
}

#[derive(Clone, Copy, Debug)]
pub struct CrlSeen {
    pub responder: usize,
    pub number: u128,
    pub digest: u64,
}

/// What one responder said once everything had settled.
#[derive(Clone)]
pub struct Ending {
    pub answers: BTreeMap<u64, Answer>,
    pub crl: BTreeMap<u64, (i64, u8)>,
}

#[derive(Clone, Default)]
pub struct History {
    /// By serial, when each was acknowledged. Every revocation is permanent.
    pub registered: BTreeMap<u64, Duration>,
    pub revoked: BTreeMap<u64, Duration>,
    /// When a responder may have been unable to reach the database.
    pub outages: Vec<Range<Duration>>,
    pub queries: Vec<Query>,
    /// Each responder's are in the order they were fetched.
    pub crls: Vec<CrlSeen>,
    pub endings: Vec<Ending>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rule {
    LateGood,
    GoodAfterRevoked,
    ExpiredAnswer,
    WrongExcuse,
    CrlNumberReused,
    CrlNumberFell,
    LostRevocation,
    Unanswered,
    Disagreement,
}

/// With the evidence.
pub type Violation = (Rule, String);

impl History {
    pub fn violations(&self) -> Vec<Violation> {
        let endings = self
            .endings
            .iter()
            .flat_map(|ending| self.judge_ending(ending));
        self.judge_queries()
            .into_iter()
            .chain(self.judge_crls())
            .chain(endings)
            .collect()
    }

    fn may_be_good(&self, revoked: Duration, asked: Duration) -> bool {
        let cut_off = self
            .outages
            .iter()
            .any(|outage| outage.start <= asked && outage.end >= revoked);
        asked <= revoked + if cut_off { MAX_STALENESS } else { PROPAGATION }
    }

    fn judge_queries(&self) -> Vec<Violation> {
        let mut first_revoked = HashMap::new();
        for query in self
            .queries
            .iter()
            .filter(|query| query.answer.said == Said::Revoked)
        {
            let first = first_revoked
                .entry((query.responder, query.serial))
                .or_insert(query.received);
            *first = query.received.min(*first);
        }
        let mut found = Vec::new();
        for query @ Query {
            responder,
            serial,
            sent,
            unix,
            answer,
            ..
        } in &self.queries
        {
            let (good, revoked) = (answer.said == Said::Good, self.revoked.get(serial));
            let known = self
                .registered
                .get(serial)
                .is_some_and(|at| at.is_zero() || *sent > *at + PROPAGATION);
            let rules = [
                (
                    Rule::LateGood,
                    good && revoked.is_some_and(|at| !self.may_be_good(*at, *sent)),
                ),
                (
                    Rule::GoodAfterRevoked,
                    good && first_revoked
                        .get(&(*responder, *serial))
                        .is_some_and(|at| at < sent),
                ),
                (Rule::ExpiredAnswer, answer.next_update <= *unix),
                (
                    Rule::WrongExcuse,
                    known && matches!(answer.said, Said::Unauthorized | Said::Malformed),
                ),
            ];
            let evidence = || {
                format!(
                    "{query:?}; registered {:?}, revoked {revoked:?}",
                    self.registered.get(serial)
                )
            };
            found.extend(
                rules
                    .into_iter()
                    .filter(|(_, broken)| *broken)
                    .map(|(rule, _)| (rule, evidence())),
            );
        }
        found
    }

    fn judge_crls(&self) -> Vec<Violation> {
        let (mut digests, mut latest, mut found) = (HashMap::new(), HashMap::new(), Vec::new());
        for crl in &self.crls {
            if *digests.entry(crl.number).or_insert(crl.digest) != crl.digest {
                found.push((Rule::CrlNumberReused, format!("{crl:?}")));
            }
            if let Some(before) = latest
                .insert(crl.responder, crl.number)
                .filter(|before| *before > crl.number)
            {
                found.push((Rule::CrlNumberFell, format!("{crl:?} after {before}")));
            }
        }
        found
    }

    pub fn judge_ending(&self, ending: &Ending) -> Vec<Violation> {
        let judge = |serial: &u64| {
            let (answer, entry) = (ending.answers.get(serial), ending.crl.get(serial).copied());
            let rule = match answer.map(|answer| (answer.said, answer.revocation)) {
                Some((Said::Good, _)) if self.revoked.contains_key(serial) => Rule::LostRevocation,
                Some((Said::Good | Said::Revoked, revocation)) if revocation == entry => {
                    return None;
                }
                Some((Said::Good | Said::Revoked, _)) => Rule::Disagreement,
                _ => Rule::Unanswered,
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

    fn query(serial: u64, millis: u64, said: Said) -> Query {
        let sent = Duration::from_millis(millis);
        Query {
            responder: 0,
            serial,
            sent,
            received: sent,
            unix: 100,
            answer: Answer::saying(said),
        }
    }

    /// Serial 1 is revoked at 10 s, and serial 2 registered at 20 s. Everything is at its very limit.
    fn sound() -> History {
        let revoked = Answer {
            revocation: Some((5, 1)),
            ..Answer::saying(Said::Revoked)
        };
        let crl = |responder, number| CrlSeen {
            responder,
            number,
            digest: number as u64,
        };
        History {
            registered: [(1, Duration::ZERO), (2, 20 * SECOND)].into(),
            revoked: [(1, 10 * SECOND)].into(),
            outages: vec![2 * SECOND..4 * SECOND, 30 * SECOND..31 * SECOND],
            queries: vec![
                query(1, 11_000, Said::Good),
                query(1, 15_000, Said::Revoked),
                query(2, 21_000, Said::Unauthorized),
            ],
            crls: vec![crl(0, 7), crl(0, 8), crl(1, 7)],
            endings: vec![Ending {
                answers: [(1, revoked), (2, Answer::saying(Said::Good))].into(),
                crl: [(1, (5, 1))].into(),
            }],
        }
    }

    fn broken(change: impl FnOnce(&mut History)) -> Vec<Rule> {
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
        let asked = |serial, millis, said| {
            broken(|history| history.queries.push(query(serial, millis, said)))
        };
        let good_in_outage = |millis| {
            broken(|history| {
                history.outages.push(9 * SECOND..20 * SECOND);
                history.queries.push(query(1, millis, Said::Good));
            })
        };
        let at_the_end = |serial, said| {
            broken(|history| {
                _ = history.endings[0]
                    .answers
                    .insert(serial, Answer::saying(said))
            })
        };
        assert_eq!(broken(|_| {}), []);
        assert_eq!(asked(1, 11_001, Said::Good), [Rule::LateGood]);
        assert_eq!(good_in_outage(13_000), []);
        assert_eq!(good_in_outage(13_001), [Rule::LateGood]);
        assert_eq!(asked(1, 10_500, Said::Revoked), [Rule::GoodAfterRevoked]);
        assert_eq!(
            broken(|history| history.queries[0].answer.next_update = 100),
            [Rule::ExpiredAnswer]
        );
        assert_eq!(asked(2, 21_001, Said::Unauthorized), [Rule::WrongExcuse]);
        assert_eq!(asked(1, 1, Said::Unauthorized), [Rule::WrongExcuse]);
        assert_eq!(
            broken(|history| history.crls[2].digest = 0),
            [Rule::CrlNumberReused]
        );
        assert_eq!(
            broken(|history| history.crls[2].responder = 0),
            [Rule::CrlNumberFell]
        );
        assert_eq!(at_the_end(1, Said::Good), [Rule::LostRevocation]);
        assert_eq!(at_the_end(2, Said::TryLater), [Rule::Unanswered]);
        for entry in [(1, (6, 1)), (1, (5, 4)), (2, (5, 1))] {
            assert_eq!(
                broken(|history| history.endings[0].crl.extend([entry])),
                [Rule::Disagreement]
            );
        }
        assert_eq!(
            broken(|history| history.endings[0].crl.clear()),
            [Rule::Disagreement]
        );
    }
}
