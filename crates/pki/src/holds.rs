//! Which changes of status are allowed, and to whom.

use std::collections::BTreeSet;
use std::fmt;

use crate::webpki::Violation;
use crate::{Change, Reason, Revocation, Status, Timestamp};

/// Who asks for a change of status, and so who owns a hold.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Owner {
    /// All operators count as one owner, through the CLI, the API or the console.
    Operators,
    /// The source with this name.
    Source(String),
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Operators => f.write_str("the operators"),
            Self::Source(name) => write!(f, "the source {name:?}"),
        }
    }
}

/// A certificate's status, with the owners of its hold if it is on hold.
///
/// Two owners can each put one certificate on hold. It is good again only when both have released
/// it; otherwise a source's release would undo what an operator did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StatusWithHolds {
    pub status: Status,
    /// Empty unless the certificate is on hold.
    pub holders: BTreeSet<Owner>,
}

/// Why a change of status is not allowed.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum RefusedChange {
    #[error("the revocation time {0} is in the future")]
    InTheFuture(Timestamp),
    #[error("it is permanently revoked ({0}), which cannot be undone or turned into a hold")]
    Permanent(Reason),
    #[error("its hold belongs to {0}, and only the owner of a hold can release it")]
    HeldByAnother(Owner),
    #[error("under the webpki profile, {0}")]
    Forbidden(Violation),
}

impl StatusWithHolds {
    /// The state after `owner` asks for `change`. Asking again changes nothing more.
    pub fn after(
        &self,
        change: Change,
        owner: &Owner,
        now: Timestamp,
    ) -> Result<Self, RefusedChange> {
        match change {
            Change::Release => self.after_release(owner),
            Change::Revoke(new) if new.at > now => Err(RefusedChange::InTheFuture(new.at)),
            Change::Revoke(new) if new.is_hold() => self.after_hold(new, owner),
            Change::Revoke(new) => Ok(self.after_permanent_revocation(new)),
        }
    }

    fn after_release(&self, owner: &Owner) -> Result<Self, RefusedChange> {
        let mut next = self.clone();
        let Status::Revoked(old) = self.status else {
            return Ok(next);
        };
        if !old.is_hold() {
            return Err(RefusedChange::Permanent(old.reason));
        }
        let was_holder = next.holders.remove(owner);
        match next.holders.first() {
            None => next.status = Status::Good,
            Some(other) if !was_holder => return Err(RefusedChange::HeldByAnother(other.clone())),
            Some(_) => {}
        }
        Ok(next)
    }

    fn after_hold(&self, hold: Revocation, owner: &Owner) -> Result<Self, RefusedChange> {
        let mut next = self.clone();
        match self.status {
            Status::Good => next.status = Status::Revoked(hold),
            // A second hold keeps the date of the first.
            Status::Revoked(old) if old.is_hold() => {}
            Status::Revoked(old) => return Err(RefusedChange::Permanent(old.reason)),
        }
        next.holders.insert(owner.clone());
        Ok(next)
    }

    fn after_permanent_revocation(&self, new: Revocation) -> Self {
        let mut next = self.clone();
        match self.status {
            Status::Good => next.status = Status::Revoked(new),
            // Key compromise may replace any reason (Baseline Requirements §7.2.2).
            Status::Revoked(old) if old.is_hold() || new.reason == Reason::KeyCompromise => {
                next.holders.clear();
                // Dates only move earlier, so that what was signed after them stays untrusted.
                let invalidity_dates = old.invalid_since.into_iter().chain(new.invalid_since);
                next.status = Status::Revoked(Revocation {
                    at: old.at.min(new.at),
                    reason: new.reason,
                    invalid_since: invalidity_dates.min(),
                });
            }
            Status::Revoked(_) => {}
        }
        next
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Reason::{CertificateHold, KeyCompromise, Superseded};

    const NOW: i64 = 100;

    fn at(seconds: i64) -> Timestamp {
        Timestamp::saturating_from_unix(seconds)
    }

    fn source() -> Owner {
        Owner::Source("index".into())
    }

    fn good() -> StatusWithHolds {
        StatusWithHolds::default()
    }

    fn revoked(seconds: i64, reason: Reason) -> StatusWithHolds {
        StatusWithHolds {
            status: Status::Revoked(Revocation::new(at(seconds), reason)),
            holders: BTreeSet::new(),
        }
    }

    fn on_hold(seconds: i64, holders: &[Owner]) -> StatusWithHolds {
        StatusWithHolds {
            holders: holders.iter().cloned().collect(),
            ..revoked(seconds, CertificateHold)
        }
    }

    fn revoke(seconds: i64, reason: Reason) -> Change {
        Change::Revoke(Revocation::new(at(seconds), reason))
    }

    fn by_operators(
        before: &StatusWithHolds,
        change: Change,
    ) -> Result<StatusWithHolds, RefusedChange> {
        before.after(change, &Owner::Operators, at(NOW))
    }

    #[test]
    fn a_release_ends_only_its_owners_hold() {
        let both = [Owner::Operators, source()];
        for (before, expected) in [
            (good(), Ok(good())),
            (on_hold(10, &[Owner::Operators]), Ok(good())),
            (on_hold(10, &both), Ok(on_hold(10, &[source()]))),
            (
                on_hold(10, &[source()]),
                Err(RefusedChange::HeldByAnother(source())),
            ),
            (
                revoked(10, Superseded),
                Err(RefusedChange::Permanent(Superseded)),
            ),
        ] {
            assert_eq!(
                by_operators(&before, Change::Release),
                expected,
                "{before:?}"
            );
        }
    }

    #[test]
    fn a_hold_joins_another_and_never_replaces_a_revocation() {
        let both = [Owner::Operators, source()];
        for (before, expected) in [
            (good(), Ok(on_hold(20, &[Owner::Operators]))),
            (on_hold(10, &[source()]), Ok(on_hold(10, &both))),
            (
                revoked(10, Superseded),
                Err(RefusedChange::Permanent(Superseded)),
            ),
        ] {
            let hold = revoke(20, CertificateHold);
            assert_eq!(by_operators(&before, hold), expected, "{before:?}");
        }
    }

    #[test]
    fn only_a_hold_or_key_compromise_changes_a_revocation_and_never_to_a_later_date() {
        for (before, change, expected) in [
            (good(), revoke(NOW, Superseded), revoked(NOW, Superseded)),
            (
                on_hold(10, &[source()]),
                revoke(20, Superseded),
                revoked(10, Superseded),
            ),
            (
                revoked(10, Superseded),
                revoke(20, KeyCompromise),
                revoked(10, KeyCompromise),
            ),
            (
                revoked(10, KeyCompromise),
                revoke(5, KeyCompromise),
                revoked(5, KeyCompromise),
            ),
            (
                revoked(10, KeyCompromise),
                revoke(5, Superseded),
                revoked(10, KeyCompromise),
            ),
        ] {
            assert_eq!(
                by_operators(&before, change),
                Ok(expected),
                "{before:?}, {change:?}"
            );
        }
    }

    #[test]
    fn the_earliest_invalidity_date_is_kept() {
        let compromise = |since: Option<i64>| {
            Change::Revoke(Revocation {
                invalid_since: since.map(at),
                ..Revocation::new(at(10), KeyCompromise)
            })
        };
        for (old, new, expected) in [
            (None, Some(5), 5),
            (Some(5), None, 5),
            (Some(5), Some(7), 5),
            (Some(5), Some(3), 3),
        ] {
            let before = by_operators(&good(), compromise(old)).unwrap();
            let after = by_operators(&before, compromise(new)).unwrap();
            let invalid_since = after.status.revocation().unwrap().invalid_since;
            assert_eq!(invalid_since, Some(at(expected)), "{old:?}, then {new:?}");
        }
    }
}
