//! What a source says about one certificate's status, and the one rule by which that is taken (P10).
//!
//! A reader only reports what it found, readable or not. [`Claim::settle`] alone decides what follows,
//! so no format can drop a revocation that another would take.

use crate::time::CLOCK_SKEW;
use crate::{Change, Reason, ReasonError, Revocation, Timestamp};

/// Time zones span 26 hours, so a date up to this far ahead may be the present, in local time.
const LOCAL_TIME_LEAD: i64 = 26 * 3600;

/// A source's word on one certificate, as it was found.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Claim {
    pub status: ClaimedStatus,
    /// When it was revoked. With no status, having one is what says that it is revoked.
    pub date: Field<Timestamp>,
    pub reason: Field<ClaimedReason>,
    pub invalid_since: Field<Timestamp>,
    /// What is wrong with the rest of the record, such as its expiry. Only a revocation outweighs that.
    pub flaws: Vec<String>,
    pub convention: Convention,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum ClaimedStatus {
    /// There is none, or it is one such as "expired" that says nothing of revocation.
    #[default]
    Unstated,
    Good,
    Revoked,
    Held,
}

/// One part of a claim.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Field<T> {
    #[default]
    Absent,
    /// It is there, or should be, and this is what is wrong with it.
    Unreadable(String),
    Value(T),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ClaimedReason {
    Reason(Reason),
    /// Code 8, whose meaning depends on the [`Convention`].
    RemoveFromCrl,
}

/// Where kinds of source differ in what the same words mean.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Convention {
    /// removeFromCRL has no meaning here, and the certificate is still listed as revoked.
    #[default]
    Plain,
    /// removeFromCRL ends a hold (RFC 5280 §5.3.1).
    DeltaCrl,
    /// Windows AD CS: removeFromCRL ends a hold, and a revocation can be set for a later date.
    AdCs,
}

/// What follows from a claim.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ClaimOutcome {
    pub change: Option<Change>,
    /// Each says what could not be taken as written, and what was done about it.
    pub warnings: Vec<String>,
}

/// Why a claim changes no status. Whoever reads the source must be told.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum ClaimError {
    #[error("{0}")]
    Flawed(String),
    #[error("it is called good, but there is a revocation time")]
    GoodWithDate,
    #[error("it has a reason, but is not called revoked and has no revocation date")]
    ReasonAlone,
    #[error("its revocation is scheduled for {0}, so it is not revoked yet")]
    Scheduled(Timestamp),
    #[error(
        "its reason is removeFromCRL (8), which could only be taken as a hold, and the webpki profile has no holds; \
         its status is unchanged, so revoke it with `recant revoke` if that is meant"
    )]
    RemovalUnderWebpki,
}

impl<T, E: ToString> From<Result<T, E>> for Field<T> {
    fn from(read: Result<T, E>) -> Self {
        read.map_or_else(|error| Self::Unreadable(error.to_string()), Self::Value)
    }
}

impl<T> From<Option<T>> for Field<T> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Absent, Self::Value)
    }
}

impl Field<ClaimedReason> {
    /// From what [`Reason`]'s own readers make of a name or a code.
    pub fn of_reason(read: Result<Reason, ReasonError>) -> Self {
        match read {
            Ok(reason) => Self::Value(ClaimedReason::Reason(reason)),
            Err(ReasonError::RemoveFromCrl) => Self::Value(ClaimedReason::RemoveFromCrl),
            Err(ReasonError::Unknown(text)) => {
                Self::Unreadable(format!("{text:?} is not a revocation reason"))
            }
        }
    }
}

impl Claim {
    /// Decides what the claim means. `is_webpki` is whether its issuer is under that profile.
    ///
    /// A claim that a certificate is revoked counts, whatever else in it cannot be read. Nothing else
    /// revokes, and what may be a hold is never made permanent.
    pub fn settle(self, now: Timestamp, is_webpki: bool) -> Result<ClaimOutcome, ClaimError> {
        let is_removal = self.reason == Field::Value(ClaimedReason::RemoveFromCrl);
        let has_date = self.date != Field::Absent;
        let has_reason = !matches!(
            self.reason,
            Field::Absent | Field::Value(ClaimedReason::Reason(Reason::Unspecified))
        );
        let flaw = self.flaws.first().cloned().map(ClaimError::Flawed);
        let plainly = |change| {
            flaw.map_or(
                Ok(ClaimOutcome {
                    change,
                    warnings: Vec::new(),
                }),
                Err,
            )
        };
        match self.status {
            _ if is_removal && self.convention != Convention::Plain => {
                plainly(Some(Change::Release))
            }
            ClaimedStatus::Good if is_removal => plainly(Some(Change::Release)),
            ClaimedStatus::Revoked | ClaimedStatus::Held => self.revoke(now, is_webpki),
            ClaimedStatus::Unstated if has_date => self.revoke(now, is_webpki),
            ClaimedStatus::Good if has_date => Err(ClaimError::GoodWithDate),
            _ if has_reason => Err(ClaimError::ReasonAlone),
            ClaimedStatus::Good => plainly(Some(Change::Release)),
            ClaimedStatus::Unstated => plainly(None),
        }
    }

    fn revoke(self, now: Timestamp, is_webpki: bool) -> Result<ClaimOutcome, ClaimError> {
        let mut warnings: Vec<_> = self
            .flaws
            .iter()
            .map(|flaw| format!("it is revoked all the same, but {flaw}"))
            .collect();
        let at = match self.date {
            Field::Value(at)
                if self.convention == Convention::AdCs && at > now + LOCAL_TIME_LEAD =>
            {
                return Err(ClaimError::Scheduled(at));
            }
            Field::Value(at) if at > now + CLOCK_SKEW => {
                warnings.push(format!(
                    "it is revoked as of now, since its date, {at}, is in the future"
                ));
                now
            }
            Field::Value(at) => at.min(now),
            Field::Unreadable(why) => {
                warnings.push(format!("it is revoked all the same, as of now, but {why}"));
                now
            }
            Field::Absent => now,
        };
        let reason = match self.reason {
            // That profile makes a source's hold permanent, and this may have been meant as a release.
            Field::Value(ClaimedReason::RemoveFromCrl) if is_webpki => {
                return Err(ClaimError::RemovalUnderWebpki);
            }
            Field::Value(ClaimedReason::Reason(reason))
                if self.status == ClaimedStatus::Held
                    && !matches!(reason, Reason::CertificateHold | Reason::Unspecified) =>
            {
                warnings.push(format!(
                    "it is put on hold, as its status says, though its reason is {reason}"
                ));
                Reason::CertificateHold
            }
            _ if self.status == ClaimedStatus::Held => Reason::CertificateHold,
            Field::Value(ClaimedReason::RemoveFromCrl) => {
                warnings.push(
                    "it is put on hold, since removeFromCRL (8) belongs only in a delta CRL".into(),
                );
                Reason::CertificateHold
            }
            Field::Value(ClaimedReason::Reason(reason)) => reason,
            Field::Unreadable(why) => {
                warnings.push(format!(
                    "it is revoked all the same, as unspecified, but {why}"
                ));
                Reason::Unspecified
            }
            Field::Absent => Reason::Unspecified,
        };
        let invalid_since = match self.invalid_since {
            Field::Value(since) => Some(since),
            Field::Unreadable(why) => {
                warnings.push(format!(
                    "it is revoked all the same, with no invalidity date, but {why}"
                ));
                None
            }
            Field::Absent => None,
        };
        Ok(ClaimOutcome {
            change: Some(Change::Revoke(Revocation {
                at,
                reason,
                invalid_since,
            })),
            warnings,
        })
    }

    /// What a relying party makes of it, to whom no profile applies.
    pub fn change(self, now: Timestamp) -> Option<Change> {
        self.settle(now, false).ok()?.change
    }
}

#[cfg(test)]
mod tests {
    use super::ClaimedStatus::{Good, Held, Revoked, Unstated};
    use super::*;

    const HOUR: i64 = 3600;

    fn now() -> Timestamp {
        "2030-01-01".parse().unwrap()
    }

    fn claim(status: ClaimedStatus, date: Field<Timestamp>, code: Option<i64>) -> Claim {
        let reason = code.map_or(Field::Absent, |code| {
            Field::of_reason(Reason::from_code(code))
        });
        Claim {
            status,
            date,
            reason,
            ..Claim::default()
        }
    }

    fn at(offset: i64) -> Field<Timestamp> {
        Field::Value(now() + offset)
    }

    fn odd() -> Field<Timestamp> {
        Field::Unreadable("it is odd".into())
    }

    fn revoked(offset: i64, reason: Reason) -> Option<Change> {
        Some(Change::Revoke(Revocation::new(now() + offset, reason)))
    }

    #[test]
    fn a_revocation_counts_whatever_its_date_and_reason() {
        for (claim, change, warnings) in [
            (
                claim(Revoked, at(-HOUR), Some(1)),
                revoked(-HOUR, Reason::KeyCompromise),
                0,
            ),
            (
                claim(Revoked, at(30), None),
                revoked(0, Reason::Unspecified),
                0,
            ),
            (
                claim(Revoked, at(9000 * HOUR), Some(4)),
                revoked(0, Reason::Superseded),
                1,
            ),
            (
                claim(Revoked, odd(), Some(7)),
                revoked(0, Reason::Unspecified),
                2,
            ),
            (
                claim(Unstated, at(-HOUR), Some(99)),
                revoked(-HOUR, Reason::Unspecified),
                1,
            ),
            (
                claim(Unstated, odd(), None),
                revoked(0, Reason::Unspecified),
                1,
            ),
            (
                Claim {
                    flaws: vec!["odd".into()],
                    ..claim(Revoked, at(0), None)
                },
                revoked(0, Reason::Unspecified),
                1,
            ),
            (
                claim(Held, Field::Absent, Some(1)),
                revoked(0, Reason::CertificateHold),
                1,
            ),
            (
                claim(Held, Field::Absent, Some(6)),
                revoked(0, Reason::CertificateHold),
                0,
            ),
            (
                Claim {
                    invalid_since: odd(),
                    ..claim(Revoked, at(0), Some(1))
                },
                revoked(0, Reason::KeyCompromise),
                1,
            ),
        ] {
            let ruling = claim.clone().settle(now(), false).unwrap();
            assert_eq!(
                (ruling.change, ruling.warnings.len()),
                (change, warnings),
                "{claim:?}"
            );
        }
    }

    #[test]
    fn nothing_else_revokes() {
        for (claim, outcome) in [
            (
                claim(Unstated, Field::Absent, Some(1)),
                Err(ClaimError::ReasonAlone),
            ),
            (
                claim(Good, Field::Absent, Some(7)),
                Err(ClaimError::ReasonAlone),
            ),
            (claim(Good, at(-HOUR), None), Err(ClaimError::GoodWithDate)),
            (
                Claim {
                    flaws: vec!["odd".into()],
                    ..claim(Good, Field::Absent, None)
                },
                Err(ClaimError::Flawed("odd".into())),
            ),
            (
                claim(Good, Field::Absent, Some(0)),
                Ok(Some(Change::Release)),
            ),
            (claim(Unstated, Field::Absent, Some(0)), Ok(None)),
        ] {
            assert_eq!(
                claim.settle(now(), false).map(|ruling| ruling.change),
                outcome
            );
        }
    }

    #[test]
    fn remove_from_crl_is_a_release_or_a_hold_and_never_permanent() {
        for (convention, is_webpki, outcome) in [
            (
                Convention::Plain,
                false,
                Ok(revoked(-HOUR, Reason::CertificateHold)),
            ),
            (Convention::Plain, true, Err(ClaimError::RemovalUnderWebpki)),
            (Convention::DeltaCrl, false, Ok(Some(Change::Release))),
            (Convention::AdCs, true, Ok(Some(Change::Release))),
        ] {
            let claim = Claim {
                convention,
                ..claim(Revoked, at(-HOUR), Some(8))
            };
            assert_eq!(
                claim.settle(now(), is_webpki).map(|ruling| ruling.change),
                outcome
            );
        }
    }

    #[test]
    fn only_ad_cs_schedules_and_only_beyond_any_time_zone() {
        let settle = |offset| Claim {
            convention: Convention::AdCs,
            ..claim(Revoked, at(offset), None)
        };
        assert_eq!(
            settle(26 * HOUR).change(now()),
            revoked(0, Reason::Unspecified)
        );
        let later = 26 * HOUR + 1;
        assert_eq!(
            settle(later).settle(now(), false),
            Err(ClaimError::Scheduled(now() + later))
        );
    }
}
