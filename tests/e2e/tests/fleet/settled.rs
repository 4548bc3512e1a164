//! Judges what a responder serves for one issuer once the fleet has settled: P4, P6 and P11.
//!
//! Every time is a Unix time.

use std::collections::BTreeMap;

use recant_e2e::{CrlContents, OcspAnswer, OcspOutcome};

use crate::checker::{BrokenPromise, Violation};

/// What the operator has done, and has configured.
pub struct Expected {
    pub registered: Vec<u64>,
    /// By serial, when each revocation was acknowledged, rounded up.
    pub revoked: BTreeMap<u64, i64>,
    /// The serial of the delegate that is in force.
    pub signer: u64,
    /// From thisUpdate to nextUpdate, in an OCSP response.
    pub validity: i64,
    pub shards: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct ServedAnswer {
    pub answer: OcspAnswer,
    /// The serial of the delegate that signed it.
    pub signer: Option<u64>,
}

#[derive(Clone)]
pub struct ServedCrl {
    pub contents: CrlContents,
    pub this_update: i64,
    /// For a delta, the number of the CRL that it adds to.
    pub base: Option<u128>,
}

/// What one responder served. A CRL that it did not serve is `None`.
pub struct Served {
    /// When the first request was sent.
    pub at: i64,
    pub answers: BTreeMap<u64, ServedAnswer>,
    pub full: Option<ServedCrl>,
    pub delta: Option<ServedCrl>,
    pub shards: Vec<Option<ServedCrl>>,
    /// Whether `recant_unserved_certificates` is above 0.
    pub alerts_of_unserved: bool,
    /// Whether `recant_unlisted_revocations` is above 0.
    pub alerts_of_unlisted: bool,
}

impl ServedCrl {
    fn entry(&self, serial: u64) -> Option<(i64, u8)> {
        self.contents.entries.get(&serial).copied()
    }
}

impl Served {
    pub fn violations(&self, expected: &Expected) -> Vec<Violation> {
        let mut found = Vec::new();
        let crls = [&self.full, &self.delta].into_iter().chain(&self.shards);
        let is_current = |crl: &ServedCrl| crl.contents.next_update > self.at;
        if !crls
            .into_iter()
            .all(|crl| crl.as_ref().is_some_and(is_current))
        {
            found.push((
                BrokenPromise::NoCrl,
                "a CRL is missing or has expired".into(),
            ));
        }
        if let (Some(full), Some(delta)) = (&self.full, &self.delta)
            && delta.base.is_none_or(|base| base > full.contents.number)
        {
            found.push((
                BrokenPromise::NoCrl,
                "the delta's base is not served".into(),
            ));
        }
        for serial in &expected.registered {
            let answer = self.answers.get(serial);
            let broken = self.judge_certificate(*serial, expected);
            found.extend(broken.map(|rule| (rule, format!("serial {serial}: {answer:?}"))));
        }
        found
    }

    /// The answers in which there is no fault.
    pub fn sound_answers(&self, expected: &Expected) -> BTreeMap<u64, ServedAnswer> {
        let mut answers = self.answers.clone();
        answers.retain(|serial, _| self.judge_certificate(*serial, expected).is_none());
        answers
    }

    /// Whether P11 allows this, because an alert would tell the operator of it.
    pub fn alerts_of(&self, rule: BrokenPromise) -> bool {
        match rule {
            BrokenPromise::Unanswered | BrokenPromise::SignerNotInForce => self.alerts_of_unserved,
            BrokenPromise::Unlisted(_) | BrokenPromise::NoCrl => self.alerts_of_unlisted,
            _ => false,
        }
    }

    fn judge_certificate(&self, serial: u64, expected: &Expected) -> Option<BrokenPromise> {
        let is_signed = |served: &&ServedAnswer| {
            matches!(
                served.answer.outcome,
                OcspOutcome::Good | OcspOutcome::Revoked
            )
        };
        let Some(ServedAnswer { answer, signer }) = self.answers.get(&serial).filter(is_signed)
        else {
            return Some(BrokenPromise::Unanswered);
        };
        let revoked_at = expected.revoked.get(&serial).copied();
        if revoked_at.is_some() && answer.outcome == OcspOutcome::Good {
            Some(BrokenPromise::LostRevocation)
        } else if *signer != Some(expected.signer) {
            Some(BrokenPromise::SignerNotInForce)
        } else if answer.next_update - answer.this_update != expected.validity {
            Some(BrokenPromise::PolicyNotInForce)
        } else {
            self.judge_entries(serial, answer.revocation, revoked_at)
        }
    }

    /// Compares a certificate's entries on the CRLs with what OCSP says of it.
    fn judge_entries(
        &self,
        serial: u64,
        revocation: Option<(i64, u8)>,
        acknowledged_at: Option<i64>,
    ) -> Option<BrokenPromise> {
        let own_shard = (serial & 0xFFFF).checked_rem(self.shards.len() as u64);
        for (shard, crl) in (0..).zip(&self.shards) {
            let Some(crl) = crl else { continue };
            let wanted = revocation.filter(|_| own_shard == Some(shard));
            match crl.entry(serial) {
                entry if entry == wanted => {}
                None => return Some(BrokenPromise::Unlisted("its shard")),
                Some(_) => return Some(BrokenPromise::Disagreement),
            }
        }
        let (full, delta) = (self.full.as_ref()?, self.delta.as_ref()?);
        let entries = [full.entry(serial), delta.entry(serial)];
        if entries
            .iter()
            .any(|entry| entry.is_some() && *entry != revocation)
        {
            return Some(BrokenPromise::Disagreement);
        }
        // The full CRL may leave a revocation to the delta only if it is older than the revocation.
        let is_full_later = acknowledged_at.is_some_and(|at| at < full.this_update);
        match entries {
            [None, _] if is_full_later => Some(BrokenPromise::Unlisted("the full CRL")),
            [None, None] if revocation.is_some() => Some(BrokenPromise::Unlisted("the delta")),
            _ => None,
        }
    }
}

mod tests {
    use super::BrokenPromise::*;
    use super::*;

    const REVOCATION: (i64, u8) = (5, 1);
    const SIGNER: u64 = 77;

    fn crl(serials: &[u64], base: Option<u128>) -> Option<ServedCrl> {
        Some(ServedCrl {
            contents: CrlContents {
                number: 7,
                next_update: 101,
                entries: serials.iter().map(|serial| (*serial, REVOCATION)).collect(),
            },
            this_update: 50,
            base,
        })
    }

    fn signed(revocation: Option<(i64, u8)>) -> ServedAnswer {
        let answer = OcspAnswer {
            outcome: revocation.map_or(OcspOutcome::Good, |_| OcspOutcome::Revoked),
            revocation,
            this_update: 90,
            next_update: 110,
        };
        ServedAnswer {
            answer,
            signer: Some(SIGNER),
        }
    }

    /// Serial 1 was revoked before the full CRL was signed, and 2 since. Serial 3 is good.
    fn sound() -> Served {
        let revoked = signed(Some(REVOCATION));
        Served {
            at: 100,
            answers: [(1, revoked), (2, revoked), (3, signed(None))].into(),
            full: crl(&[1], None),
            delta: crl(&[2], Some(7)),
            shards: vec![crl(&[2], None), crl(&[1], None)],
            alerts_of_unserved: false,
            alerts_of_unlisted: false,
        }
    }

    fn broken(change: impl FnOnce(&mut Served)) -> Vec<BrokenPromise> {
        let expected = Expected {
            registered: vec![1, 2, 3],
            revoked: [(1, 49), (2, 50)].into(),
            signer: SIGNER,
            validity: 20,
            shards: 2,
        };
        let mut served = sound();
        change(&mut served);
        let violations = served.violations(&expected);
        violations.into_iter().map(|(rule, _)| rule).collect()
    }

    #[test]
    fn every_certificate_needs_a_true_answer_by_the_signer_and_the_policy_in_force() {
        let answer = |serial, change: fn(&mut ServedAnswer)| {
            broken(|served| change(served.answers.get_mut(&serial).unwrap()))
        };
        assert_eq!(broken(|_| {}), []);
        assert_eq!(broken(|served| _ = served.answers.remove(&3)), [Unanswered]);
        assert_eq!(
            answer(3, |one| one.answer.outcome = OcspOutcome::TryLater),
            [Unanswered]
        );
        assert_eq!(answer(1, |one| *one = signed(None)), [LostRevocation]);
        assert_eq!(answer(3, |one| one.signer = Some(76)), [SignerNotInForce]);
        assert_eq!(
            answer(3, |one| one.answer.next_update += 1),
            [PolicyNotInForce]
        );
        for other in [(6, 1), (5, 4)] {
            let change = |served: &mut Served| _ = served.answers.insert(1, signed(Some(other)));
            assert_eq!(broken(change), [Disagreement]);
        }
    }

    #[test]
    fn every_crl_must_be_served_and_list_exactly_its_own_revocations() {
        assert_eq!(
            broken(|served| served.shards[1] = crl(&[], None)),
            [Unlisted("its shard")]
        );
        assert_eq!(
            broken(|served| served.delta = crl(&[], Some(7))),
            [Unlisted("the delta")]
        );
        let left_to_the_delta = |served: &mut Served| {
            served.full = crl(&[], None);
            served.delta = crl(&[1, 2], Some(7));
        };
        assert_eq!(broken(left_to_the_delta), [Unlisted("the full CRL")]);
        assert_eq!(
            broken(|served| served.shards[0] = crl(&[1, 2], None)),
            [Disagreement]
        );
        assert_eq!(
            broken(|served| served.full = crl(&[1, 3], None)),
            [Disagreement]
        );
        assert_eq!(broken(|served| served.shards[0] = None), [NoCrl]);
        assert_eq!(broken(|served| served.delta = crl(&[2], Some(8))), [NoCrl]);
        assert_eq!(broken(|served| served.at = 101), [NoCrl]);
    }

    #[test]
    fn an_alert_excuses_only_the_fault_that_it_is_about() {
        let excused = |alerts_of_unserved, alerts_of_unlisted| {
            let served = Served {
                alerts_of_unserved,
                alerts_of_unlisted,
                ..sound()
            };
            [Unanswered, Unlisted("its shard"), LostRevocation].map(|rule| served.alerts_of(rule))
        };
        assert_eq!(excused(false, false), [false; 3]);
        assert_eq!(excused(true, false), [true, false, false]);
        assert_eq!(excused(false, true), [false, true, false]);
    }
}
