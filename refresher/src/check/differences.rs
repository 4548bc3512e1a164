//! Finds where a CRL differs from the revocations on record. Both come in serial order.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::Peekable;

use recant_pki::Serial;
use recant_pki::crl::Entry;

/// The most differences that are kept. It is more than the change log can ever excuse, and the rest
/// are only counted.
const MAX_KEPT: usize = 60_000;

/// The certificates that a CRL gets wrong.
#[derive(Clone, Debug, Default)]
pub(super) struct Differences {
    /// What the entry should be. For a hold that has been released, that is a removal.
    wanted: BTreeMap<Serial, Entry>,
    not_kept: u64,
}

impl Differences {
    pub fn add(&mut self, wanted: Entry) {
        if self.wanted.len() < MAX_KEPT {
            self.wanted.insert(wanted.serial, wanted);
        } else {
            self.not_kept += 1;
        }
    }

    pub fn count(&self) -> u64 {
        self.wanted.len() as u64 + self.not_kept
    }

    pub fn first(&self) -> Option<Serial> {
        self.wanted.keys().next().copied()
    }

    /// Drops the differences that a delta's entries put right.
    pub fn apply_delta(&mut self, entries: impl Iterator<Item = Entry>) {
        for listed in entries {
            let wanted = self.wanted.get(&listed.serial);
            if wanted.is_some_and(|wanted| says_the_same(wanted, &listed)) {
                self.wanted.remove(&listed.serial);
            }
        }
    }

    /// Drops the differences of certificates that have changed since the CRL was built.
    pub fn excuse(&mut self, changed: &BTreeSet<Serial>) {
        self.wanted.retain(|serial, _| !changed.contains(serial));
    }
}

/// The invalidity date is left out, since the Web PKI's CRLs have none.
fn says_the_same(wanted: &Entry, listed: &Entry) -> bool {
    if wanted.removed || listed.removed {
        return wanted.removed == listed.removed;
    }
    let summary = |entry: &Entry| (entry.revocation.at, entry.revocation.reason);
    summary(wanted) == summary(listed)
}

/// Whose revocations are being compared with a CRL.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum RevocationsOf {
    TheIssuer,
    /// One in `also_lists`. Where serials clash its entry is not the one listed, so any will do.
    AnotherIssuer,
}

/// Goes once through a CRL's entries, beside one issuer's revocations.
pub(super) struct Comparison<I: Iterator<Item = Entry>> {
    listed: Peekable<I>,
    whose: RevocationsOf,
    /// Holds on the CRL that are not among the revocations. They have expired or been released.
    unmatched_holds: BTreeSet<Serial>,
}

impl<I: Iterator<Item = Entry>> Comparison<I> {
    pub fn new(listed: I, whose: RevocationsOf) -> Self {
        Self {
            listed: listed.peekable(),
            whose,
            unmatched_holds: BTreeSet::new(),
        }
    }

    /// Takes the next revocation, and returns whether the CRL has it.
    pub fn lists(&mut self, wanted: &Entry) -> bool {
        while let Some(passed) = self.listed.next_if(|next| next.serial < wanted.serial) {
            self.note_unmatched(passed);
        }
        let listed = self.listed.next_if(|next| next.serial == wanted.serial);
        listed.is_some_and(|listed| {
            self.whose == RevocationsOf::AnotherIssuer || says_the_same(wanted, &listed)
        })
    }

    /// Returns the holds that the CRL has, and that were not among the revocations.
    pub fn finish(mut self) -> BTreeSet<Serial> {
        while let Some(rest) = self.listed.next() {
            self.note_unmatched(rest);
        }
        self.unmatched_holds
    }

    fn note_unmatched(&mut self, entry: Entry) {
        if entry.revocation.is_hold() && self.unmatched_holds.len() < MAX_KEPT {
            self.unmatched_holds.insert(entry.serial);
        }
    }
}

#[cfg(test)]
mod tests {
    use recant_pki::Reason::{self, CertificateHold, KeyCompromise, Superseded};
    use recant_pki::Revocation;

    use super::*;
    use crate::fixtures::at;

    fn entry(serial: u64, reason: Reason) -> Entry {
        Entry::new(serial.into(), Revocation::new(at(0), reason))
    }

    #[test]
    fn a_missing_entry_and_another_reason_differ_and_a_leftover_hold_is_set_aside() {
        let crl = [
            entry(1, Superseded),
            entry(2, CertificateHold),
            entry(3, Superseded),
            entry(5, Superseded),
            entry(9, CertificateHold),
        ];
        let wanted = [
            entry(3, Superseded),
            entry(4, Superseded),
            entry(5, KeyCompromise),
        ];
        for (whose, expected) in [
            (RevocationsOf::TheIssuer, [true, false, false]),
            (RevocationsOf::AnotherIssuer, [true, false, true]),
        ] {
            let mut comparison = Comparison::new(crl.into_iter(), whose);
            assert_eq!(wanted.map(|one| comparison.lists(&one)), expected);
            assert_eq!(comparison.finish(), [2.into(), 9.into()].into());
        }
    }

    #[test]
    fn a_delta_puts_right_only_what_it_says_rightly() {
        let released = Entry::removal(3.into(), at(0));
        let mut differences = Differences::default();
        for wanted in [entry(1, KeyCompromise), entry(2, Superseded), released] {
            differences.add(wanted);
        }
        let delta = [entry(1, Superseded), entry(2, Superseded), released];
        differences.apply_delta(delta.into_iter());
        assert_eq!(
            (differences.count(), differences.first()),
            (1, Some(1.into()))
        );
        differences.excuse(&[1.into()].into());
        assert_eq!(differences.count(), 0);
    }
}
