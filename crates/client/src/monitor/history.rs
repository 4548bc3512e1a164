//! Decides whether a CRL follows properly from the last one at its URL: its number must rise, and
//! its entries must stay until they expire. There is no I/O here.

use std::collections::{BTreeMap, BTreeSet};

use recant_pki::{Serial, Timestamp};
use serde::{Deserialize, Serialize};

use crate::crl::ValidCrl;
use crate::ocsp::{OcspError, ReportedStatus, VerifiedResponse};

/// How many entries that have left a CRL are remembered.
const MAX_DEPARTED: usize = 1000;

/// What is remembered of a CRL. These fields are the format of the state file.
#[derive(Serialize, Deserialize)]
pub struct CrlSnapshot {
    /// In hex of a fixed length, so that it sorts. It is empty if the CRL has no number.
    number: String,
    this_update: Timestamp,
    /// The SHA-256 of the CRL, in hex.
    digest: String,
    /// The permanent revocations. Holds are left out, since they may leave at any time.
    entries: BTreeSet<Serial>,
    /// The serials that have left and are not known to have expired, each with the date of the
    /// first CRL that lacked it.
    pub departed: BTreeMap<Serial, Timestamp>,
}

/// How a CRL breaks the rule that numbers rise (RFC 5280 §5.2.3).
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum NumberBreach {
    #[error("it is older than one that was served before")]
    Older,
    #[error("two CRLs have had one number")]
    Reused,
}

impl CrlSnapshot {
    pub fn of(crl: &ValidCrl) -> Self {
        let number = crl
            .number
            .as_ref()
            .map(|number| hex::encode(number.to_bytes()));
        let permanent = crl.entries.iter().filter(|(_, entry)| !entry.is_hold());
        Self {
            number: number.unwrap_or_default(),
            this_update: crl.this_update,
            digest: hex::encode(recant_pki::sha256(&crl.der)),
            entries: permanent.map(|(serial, _)| *serial).collect(),
            departed: BTreeMap::new(),
        }
    }

    /// A CRL with no number is ordered by its thisUpdate.
    pub fn check_follows(&self, previous: &Self) -> Result<(), NumberBreach> {
        let has_number = !self.number.is_empty();
        if self.number < previous.number || (!has_number && self.this_update < previous.this_update)
        {
            Err(NumberBreach::Older)
        } else if has_number && self.number == previous.number && self.digest != previous.digest {
            Err(NumberBreach::Reused)
        } else {
            Ok(())
        }
    }

    pub fn has_number_of(&self, other: &Self) -> bool {
        self.number == other.number
    }

    /// Takes over the departures of `previous`, adds the entries that have left since, and drops
    /// those that are back. `crl` is the CRL of this snapshot.
    pub fn track_departures(&mut self, previous: &Self, crl: &ValidCrl) {
        self.departed = previous.departed.clone();
        let room = MAX_DEPARTED.saturating_sub(self.departed.len());
        for serial in previous.entries.difference(&self.entries).take(room) {
            self.departed.insert(*serial, self.this_update);
        }
        self.departed
            .retain(|serial, _| !crl.entries.contains_key(serial));
    }
}

/// Whether an entry was entitled to leave its CRL.
#[derive(Debug, PartialEq)]
pub enum Departure {
    /// Its certificate had not expired.
    Early,
    /// Its certificate has expired, or nothing could ever show otherwise.
    Accepted,
    /// It cannot be told in this round.
    Undecided,
}

impl Departure {
    /// For a watched certificate, whose expiry is known.
    pub fn by_expiry(not_after: Timestamp, left_at: Timestamp, now: Timestamp) -> Self {
        if not_after >= left_at.max(now) {
            Self::Early
        } else {
            Self::Accepted
        }
    }

    /// For a serial alone. A responder that has signed for it since it left shows that it had not
    /// expired, and one that no longer knows it shows that it has.
    pub fn by_response(response: &Result<VerifiedResponse, OcspError>, left_at: Timestamp) -> Self {
        match response {
            Ok(response) => match response.status {
                ReportedStatus::Good => Self::Early,
                ReportedStatus::Revoked(_) if response.this_update >= left_at => Self::Early,
                ReportedStatus::Revoked(_) => Self::Undecided,
                ReportedStatus::Unknown => Self::Accepted,
            },
            Err(error) if error.is_unauthorized() => Self::Accepted,
            Err(_) => Self::Undecided,
        }
    }
}

#[cfg(test)]
mod tests {
    use recant_pki::{Reason, Revocation};

    use super::*;

    fn at(seconds: i64) -> Timestamp {
        Timestamp::saturating_from_unix(seconds)
    }

    #[test]
    fn a_number_never_falls_and_is_never_reused() {
        let snapshot = |(number, this_update): (Option<u8>, i64)| {
            let mut crl = ValidCrl::example(number.unwrap_or(0), at(this_update), &[]);
            crl.number = number.and(crl.number);
            CrlSnapshot::of(&crl)
        };
        let cases = [
            ((Some(15), 100), (Some(16), 50), Ok(())),
            ((Some(15), 100), (Some(15), 100), Ok(())),
            ((Some(15), 100), (Some(15), 101), Err(NumberBreach::Reused)),
            ((Some(16), 100), (Some(15), 200), Err(NumberBreach::Older)),
            ((Some(15), 100), (None, 200), Err(NumberBreach::Older)),
            ((None, 100), (None, 101), Ok(())),
            ((None, 100), (None, 99), Err(NumberBreach::Older)),
        ];
        for (old, new, expected) in cases {
            assert_eq!(
                snapshot(new).check_follows(&snapshot(old)),
                expected,
                "{old:?}, {new:?}"
            );
        }
    }

    #[test]
    fn a_revocation_that_leaves_is_tracked_until_it_returns() {
        let revoked = (1, Revocation::new(at(0), Reason::Superseded));
        let held = (2, Revocation::new(at(0), Reason::CertificateHold));
        let mut previous = CrlSnapshot::of(&ValidCrl::example(1, at(10), &[revoked, held]));
        let steps: [(_, &[_], _); 3] = [
            (20, &[], Some(20)),
            (30, &[], Some(20)),
            (40, &[revoked], None),
        ];
        for (time, entries, left_at) in steps {
            let crl = ValidCrl::example(1, at(time), entries);
            let mut next = CrlSnapshot::of(&crl);
            next.track_departures(&previous, &crl);
            let expected = left_at.map(|time| (Serial::from(1), at(time)));
            assert_eq!(next.departed, BTreeMap::from_iter(expected));
            previous = next;
        }
    }

    #[test]
    fn a_departure_is_early_only_on_proof() {
        let left_at = at(100);
        assert_eq!(
            Departure::by_expiry(at(200), left_at, at(200)),
            Departure::Early
        );
        assert_eq!(
            Departure::by_expiry(at(200), left_at, at(201)),
            Departure::Accepted
        );

        let response = |status, this_update| VerifiedResponse {
            status,
            this_update: at(this_update),
            valid_until: Timestamp::MAX,
            delegate: None,
            der: Vec::new(),
        };
        let revoked = ReportedStatus::Revoked(Revocation::new(at(0), Reason::Superseded));
        let cases = [
            (Ok(response(ReportedStatus::Good, 0)), Departure::Early),
            (Ok(response(revoked, 100)), Departure::Early),
            (Ok(response(revoked, 99)), Departure::Undecided),
            (
                Ok(response(ReportedStatus::Unknown, 100)),
                Departure::Accepted,
            ),
            (Err(OcspError::Refused(6)), Departure::Accepted),
            (Err(OcspError::Refused(3)), Departure::Undecided),
        ];
        for (response, expected) in cases {
            assert_eq!(Departure::by_response(&response, left_at), expected);
        }
    }
}
