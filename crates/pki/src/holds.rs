//! Which changes of status are allowed, and to whom.

use std::collections::BTreeSet;
use std::fmt;

use crate::{Reason, Revocation, Status, Timestamp};

/// Who speaks about a certificate, and so who owns a hold.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Owner {
    Operators,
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
/// Two parties can hold one certificate. It is good again only when both have let go; otherwise a
/// source's release would undo what an operator did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StatusWithHolds {
    pub status: Status,
    pub holders: BTreeSet<Owner>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Revoke(Revocation),
    Release,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum RefusedChange {
    #[error("the revocation time {0} is in the future")]
    InTheFuture(Timestamp),
    #[error("it is permanently revoked ({0}), which cannot be undone or turned into a hold")]
    Permanent(Reason),
    #[error("its hold belongs to {0}, and only the owner of a hold can release it")]
    HeldByAnother(Owner),
    #[error("under the webpki profile, {0}")]
    Forbidden(&'static str),
}

impl StatusWithHolds {
    /// The standing after `owner` asks for `change`. A repeat gives the same standing back.
    pub fn after(
        &self,
        change: Change,
        owner: &Owner,
        now: Timestamp,
    ) -> Result<Self, RefusedChange> {
        let mut next = self.clone();
        match (self.status, change) {
            (_, Change::Revoke(new)) if new.at > now => {
                return Err(RefusedChange::InTheFuture(new.at));
            }
            (Status::Good, Change::Release) => {}
            (Status::Good, Change::Revoke(new)) => {
                next.status = Status::Revoked(new);
                next.holders.extend(new.is_hold().then(|| owner.clone()));
            }
            (Status::Revoked(old), Change::Release) if old.is_hold() => {
                let released = next.holders.remove(owner);
                match next.holders.first() {
                    None => next.status = Status::Good,
                    Some(other) if !released => {
                        return Err(RefusedChange::HeldByAnother(other.clone()));
                    }
                    Some(_) => {}
                }
            }
            (Status::Revoked(old), Change::Release) => {
                return Err(RefusedChange::Permanent(old.reason));
            }
            (Status::Revoked(old), Change::Revoke(new)) if new.is_hold() => {
                if !old.is_hold() {
                    return Err(RefusedChange::Permanent(old.reason));
                }
                next.holders.insert(owner.clone());
            }
            // The date never moves later: what was signed after it stays untrusted. Key compromise
            // may replace any reason, and move the date earlier (Baseline Requirements §7.2.2).
            (Status::Revoked(old), Change::Revoke(new))
                if old.is_hold() || new.reason == Reason::KeyCompromise =>
            {
                next.holders.clear();
                next.status = Status::Revoked(Revocation {
                    at: old.at.min(new.at),
                    reason: new.reason,
                    invalid_since: old.invalid_since.into_iter().chain(new.invalid_since).min(),
                });
            }
            (Status::Revoked(_), Change::Revoke(_)) => {}
        }
        Ok(next)
    }
}
