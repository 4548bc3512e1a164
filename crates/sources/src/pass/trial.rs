//! Gathers the signs that a source is the wrong file, or is being misread.

use std::collections::HashSet;

use recant_pki::{Serial, Timestamp};

use crate::digest::{Digest, digest, digests_in};
use crate::error::ConfirmationReason;

/// A certificate's expiry, by the store and by the source.
#[derive(Clone, Copy)]
pub struct Expiries {
    pub serial: Serial,
    pub stored: Timestamp,
    pub claimed: Timestamp,
}

/// What a preview has found so far.
#[derive(Default)]
pub struct TrialFindings {
    /// How many statuses would change.
    pub revocations: u64,
    /// The first serial that is new as hex and on record as decimal, read in those two ways.
    pub decimal_serial: Option<(Serial, Serial)>,
    /// The contradictions that an operator confirmed in earlier passes.
    confirmed: HashSet<Digest>,
    contradictions: Vec<Digest>,
    first_contradiction: Option<Expiries>,
}

impl TrialFindings {
    /// `confirmed` is the source's stored `accepted`.
    pub fn new(confirmed: &[u8]) -> Self {
        Self {
            confirmed: digests_in(confirmed).iter().copied().collect(),
            ..Self::default()
        }
    }

    /// Notes a contradiction if the two are more than `tolerance` seconds apart.
    pub fn compare(&mut self, expiries: Expiries, tolerance: i64) {
        if (expiries.claimed - expiries.stored).abs() <= tolerance {
            return;
        }
        let claimed = expiries.claimed.unix().to_le_bytes();
        let contradiction = digest(&[expiries.serial.key(), &claimed].concat());
        if !self.confirmed.contains(&contradiction) {
            self.contradictions.push(contradiction);
            self.first_contradiction.get_or_insert(expiries);
        }
    }

    /// The new contradictions, to store once they are confirmed.
    pub fn contradictions(&self) -> &[u8] {
        self.contradictions.as_flattened()
    }

    /// Why an operator must confirm the pass, if one must.
    pub fn confirmation_reason(&self, max_revocations: Option<u64>) -> Option<ConfirmationReason> {
        if let Some(first) = self.first_contradiction {
            return Some(ConfirmationReason::ContradictedExpiries {
                count: self.contradictions.len(),
                serial: first.serial,
                stored: first.stored,
                claimed: first.claimed,
            });
        }
        let limit = max_revocations?;
        let revocations = self.revocations;
        (revocations > limit)
            .then_some(ConfirmationReason::TooManyRevocations { revocations, limit })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn needs_confirmation(findings: &mut TrialFindings, seconds_apart: i64) -> bool {
        let stored: Timestamp = "2030-01-01".parse().unwrap();
        let expiries = Expiries {
            serial: "0A".parse().unwrap(),
            stored,
            claimed: stored + seconds_apart,
        };
        findings.compare(expiries, 60);
        findings.confirmation_reason(None).is_some()
    }

    #[test]
    fn only_an_expiry_beyond_the_tolerance_is_a_contradiction() {
        for (apart, expected) in [
            (0, false),
            (60, false),
            (-60, false),
            (61, true),
            (-61, true),
        ] {
            let mut findings = TrialFindings::default();
            assert_eq!(
                needs_confirmation(&mut findings, apart),
                expected,
                "{apart}"
            );
        }
    }

    #[test]
    fn a_confirmation_covers_that_contradiction_and_no_other() {
        let mut earlier = TrialFindings::default();
        assert!(needs_confirmation(&mut earlier, 100));
        let mut later = TrialFindings::new(earlier.contradictions());
        assert!(!needs_confirmation(&mut later, 100));
        assert!(needs_confirmation(&mut later, 101));
    }

    #[test]
    fn the_limit_on_revocations_may_be_reached_but_not_passed() {
        let findings = TrialFindings {
            revocations: 3,
            ..TrialFindings::default()
        };
        for (limit, expected) in [(None, false), (Some(3), false), (Some(2), true)] {
            assert_eq!(findings.confirmation_reason(limit).is_some(), expected);
        }
    }
}
