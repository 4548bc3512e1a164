//! What a source says about one certificate's status, and the one rule that decides what follows.
//!
//! A source's reader only reports what it found, readable or not. [`Claim::settle`] alone decides
//! what that means, so no format can drop a revocation that another would take. This keeps the
//! promise "never guess, never drop".

use crate::time::CLOCK_SKEW;
use crate::{Change, Profile, Reason, ReasonError, Revocation, Timestamp};

/// Time zones span 26 hours, so a date up to this far ahead may be the present, in local time.
const MAX_TIME_ZONE_LEAD: i64 = 26 * 3600;

/// What a source's record says about one certificate, as it was found.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Claim {
    pub status: ClaimedStatus,
    /// When it was revoked. If the status is unstated, having a date means that it is revoked.
    pub date: Field<Timestamp>,
    pub reason: Field<ClaimedReason>,
    /// When its key is believed to have been compromised (RFC 5280 §5.3.2).
    pub invalid_since: Field<Timestamp>,
    /// What is wrong with the rest of the record, such as an unreadable expiry. A revocation counts
    /// in spite of these, and any other claim is refused.
    pub flaws: Vec<String>,
    pub convention: Convention,
}

/// The status that a record states.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum ClaimedStatus {
    /// The record has no status, or one such as "expired" that says nothing about revocation.
    #[default]
    Unstated,
    Good,
    Revoked,
    /// On hold, or suspended.
    Held,
}

/// One part of a claim: missing, unreadable or read.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Field<T> {
    #[default]
    Absent,
    /// It is there, or should be. The text says what is wrong with it, for a warning.
    Unreadable(String),
    Value(T),
}

/// The reason that a record gives.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ClaimedReason {
    Reason(Reason),
    /// Code 8, whose meaning depends on the [`Convention`].
    RemoveFromCrl,
}

/// The ways in which kinds of source give different meanings to the same values.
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
    /// `None` if the claim says nothing about the status.
    pub change: Option<Change>,
    /// Each says what could not be taken as written, and what was done about it.
    pub warnings: Vec<String>,
}

/// Why a claim changes no status. The caller must report it to the operator.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum ClaimError {
    /// The first of [`Claim::flaws`].
    #[error("{0}")]
    Flawed(String),
    #[error("it is called good, but there is a revocation time")]
    GoodWithDate,
    #[error("it has a reason, but is not called revoked and has no revocation date")]
    ReasonAlone,
    #[error("its revocation is scheduled for {0}, so it is not revoked yet")]
    Scheduled(Timestamp),
    #[error(
        "its reason is removeFromCRL (8), which could only be taken as a hold, and the webpki \
         profile has no holds; its status is unchanged, so revoke it with `recant revoke` if that \
         is meant"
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
    /// The field for the result of parsing a reason's name or code.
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
    /// Decides what the claim means for an issuer under `profile`.
    ///
    /// A claim that a certificate is revoked counts, whatever else in it cannot be read. Nothing
    /// else revokes, and what may be a hold is never made permanent.
    pub fn settle(self, now: Timestamp, profile: Profile) -> Result<ClaimOutcome, ClaimError> {
        let is_removal = self.reason == Field::Value(ClaimedReason::RemoveFromCrl);
        let has_date = self.date != Field::Absent;
        let has_reason = !matches!(
            self.reason,
            Field::Absent | Field::Value(ClaimedReason::Reason(Reason::Unspecified))
        );
        let change = match self.status {
            _ if is_removal && self.convention != Convention::Plain => Some(Change::Release),
            ClaimedStatus::Good if is_removal => Some(Change::Release),
            ClaimedStatus::Revoked | ClaimedStatus::Held => return self.revoke(now, profile),
            ClaimedStatus::Unstated if has_date => return self.revoke(now, profile),
            ClaimedStatus::Good if has_date => return Err(ClaimError::GoodWithDate),
            _ if has_reason => return Err(ClaimError::ReasonAlone),
            ClaimedStatus::Good => Some(Change::Release),
            ClaimedStatus::Unstated => None,
        };
        // Only a revocation is taken from a record that has a flaw.
        if let Some(flaw) = self.flaws.into_iter().next() {
            return Err(ClaimError::Flawed(flaw));
        }
        Ok(ClaimOutcome {
            change,
            warnings: Vec::new(),
        })
    }

    fn revoke(&self, now: Timestamp, profile: Profile) -> Result<ClaimOutcome, ClaimError> {
        let mut warnings: Vec<_> = self
            .flaws
            .iter()
            .map(|flaw| format!("it is revoked all the same, but {flaw}"))
            .collect();
        let revocation = Revocation {
            at: self.revocation_time(now, &mut warnings)?,
            reason: self.revocation_reason(profile, &mut warnings)?,
            invalid_since: self.invalidity_date(&mut warnings),
        };
        Ok(ClaimOutcome {
            change: Some(Change::Revoke(revocation)),
            warnings,
        })
    }

    /// The claim's date, or `now` if that is missing, unreadable or in the future.
    fn revocation_time(
        &self,
        now: Timestamp,
        warnings: &mut Vec<String>,
    ) -> Result<Timestamp, ClaimError> {
        let at = match &self.date {
            Field::Value(at) => *at,
            Field::Absent => now,
            Field::Unreadable(why) => {
                warnings.push(format!("it is revoked all the same, as of now, but {why}"));
                now
            }
        };
        if self.convention == Convention::AdCs && at > now + MAX_TIME_ZONE_LEAD {
            return Err(ClaimError::Scheduled(at));
        }
        if at > now + CLOCK_SKEW {
            warnings.push(format!(
                "it is revoked as of now, since its date, {at}, is in the future"
            ));
        }
        Ok(at.min(now))
    }

    fn revocation_reason(
        &self,
        profile: Profile,
        warnings: &mut Vec<String>,
    ) -> Result<Reason, ClaimError> {
        // Elsewhere removeFromCRL becomes a hold. The webpki profile makes a source's hold
        // permanent, and the source may have meant a release.
        if profile == Profile::Webpki && self.reason == Field::Value(ClaimedReason::RemoveFromCrl) {
            return Err(ClaimError::RemovalUnderWebpki);
        }
        if self.status == ClaimedStatus::Held {
            if let Field::Value(ClaimedReason::Reason(reason)) = self.reason
                && !matches!(reason, Reason::CertificateHold | Reason::Unspecified)
            {
                warnings.push(format!(
                    "it is put on hold, as its status says, though its reason is {reason}"
                ));
            }
            return Ok(Reason::CertificateHold);
        }
        Ok(match &self.reason {
            Field::Value(ClaimedReason::Reason(reason)) => *reason,
            Field::Value(ClaimedReason::RemoveFromCrl) => {
                warnings.push(
                    "it is put on hold, since removeFromCRL (8) belongs only in a delta CRL".into(),
                );
                Reason::CertificateHold
            }
            Field::Unreadable(why) => {
                warnings.push(format!(
                    "it is revoked all the same, as unspecified, but {why}"
                ));
                Reason::Unspecified
            }
            Field::Absent => Reason::Unspecified,
        })
    }

    fn invalidity_date(&self, warnings: &mut Vec<String>) -> Option<Timestamp> {
        match &self.invalid_since {
            Field::Value(since) => Some(*since),
            Field::Unreadable(why) => {
                warnings.push(format!(
                    "it is revoked all the same, with no invalidity date, but {why}"
                ));
                None
            }
            Field::Absent => None,
        }
    }

    /// The change as a relying party takes it: with no rules of public trust, and without warnings.
    pub fn change(self, now: Timestamp) -> Option<Change> {
        self.settle(now, Profile::Private).ok()?.change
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
            let settled = claim.clone().settle(now(), Profile::Private).unwrap();
            assert_eq!(
                (settled.change, settled.warnings.len()),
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
                claim
                    .settle(now(), Profile::Private)
                    .map(|settled| settled.change),
                outcome
            );
        }
    }

    #[test]
    fn remove_from_crl_is_a_release_or_a_hold_and_never_permanent() {
        for (convention, profile, outcome) in [
            (
                Convention::Plain,
                Profile::Private,
                Ok(revoked(-HOUR, Reason::CertificateHold)),
            ),
            (
                Convention::Plain,
                Profile::Webpki,
                Err(ClaimError::RemovalUnderWebpki),
            ),
            (
                Convention::DeltaCrl,
                Profile::Private,
                Ok(Some(Change::Release)),
            ),
            (Convention::AdCs, Profile::Webpki, Ok(Some(Change::Release))),
        ] {
            let claim = Claim {
                convention,
                ..claim(Revoked, at(-HOUR), Some(8))
            };
            assert_eq!(
                claim.settle(now(), profile).map(|settled| settled.change),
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
            settle(later).settle(now(), Profile::Private),
            Err(ClaimError::Scheduled(now() + later))
        );
    }
}
