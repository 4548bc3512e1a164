//! Judges the bytes of a certificate's stored responses, which SQL cannot.

use recant_pki::response::{is_well_framed, stated_status};
use recant_pki::{CertStatus, Revocation, Serial};

use super::faults::ResponseFault;
use crate::Result;
use crate::db::DbRow;

/// A certificate's stored responses, and what its record says.
pub(super) struct StoredResponses<'row> {
    serial: Serial,
    /// The signed part for each hash.
    parts: [Option<&'row [u8]>; 2],
    is_revoked: bool,
    is_held: bool,
    /// Whether they are for a later version of the record than the one that is stored.
    are_ahead: bool,
}

impl<'row> StoredResponses<'row> {
    pub fn in_row(row: &'row DbRow, serial: Serial) -> Result<Self> {
        Ok(Self {
            serial,
            parts: [row.get_or_none("sha1"), row.get_or_none("sha256")],
            is_revoked: row.get("is_revoked")?,
            is_held: row.get("is_held")?,
            are_ahead: row.get("is_ahead")?,
        })
    }

    /// The fault that SQL found, or a worse one that the bytes show.
    pub fn fault(&self, found_by_sql: Option<ResponseFault>) -> Option<ResponseFault> {
        match found_by_sql {
            Some(ResponseFault::OtherStatus) if self.show_lost_revocation() => {
                Some(ResponseFault::LostRevocation)
            }
            None | Some(ResponseFault::Superseded) if self.are_damaged() => {
                Some(ResponseFault::Damaged)
            }
            fault => fault,
        }
    }

    fn parts(&self) -> impl Iterator<Item = &'row [u8]> {
        self.parts.into_iter().flatten()
    }

    fn revocation_in(&self, part: &[u8]) -> Option<Revocation> {
        match stated_status(part, &self.serial)? {
            CertStatus::Revoked(revocation) => Some(revocation),
            CertStatus::Good | CertStatus::Unknown => None,
        }
    }

    /// Decoding is slow, so it is kept for revoked certificates, where a wrong answer lets a key in.
    fn are_damaged(&self) -> bool {
        self.parts().any(|part| {
            !is_well_framed(part) || (self.is_revoked && self.revocation_in(part).is_none())
        })
    }

    /// Whether they were signed for a revocation or a hold that the record has since lost.
    fn show_lost_revocation(&self) -> bool {
        let is_lost = |stated: Revocation| !self.is_revoked || (self.is_held && !stated.is_hold());
        let mut stated = self.parts().filter_map(|part| self.revocation_in(part));
        self.are_ahead && stated.any(is_lost)
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use recant_pki::response::{ResponderId, ResponseContent};
    use recant_pki::{
        CertId, Certificate, Hash, IssuerHash, Reason, SignatureAlgorithm, Status, Timestamp,
    };
    use recant_testkit::Ca;

    use super::ResponseFault::{Damaged, Lapsed, LostRevocation, OtherStatus, Superseded};
    use super::*;

    const SERIAL: u64 = 7;

    fn some_time() -> Timestamp {
        Timestamp::saturating_from_unix(1_700_000_000)
    }

    fn revoked(reason: Reason) -> Status {
        Status::Revoked(Revocation::new(some_time(), reason))
    }

    /// The signed part of a response. Its signature is made up, since the check verifies none.
    fn part(serial: u64, status: Status) -> Vec<u8> {
        let ca = Certificate::from_der(&Ca::new("Test CA").der).unwrap();
        let content = ResponseContent {
            responder: ResponderId([1; 20]),
            id: CertId {
                issuer: IssuerHash::of(&ca, Hash::Sha1),
                serial: serial.into(),
            },
            status,
            produced_at: some_time(),
            this_update: some_time(),
            next_update: some_time() + 3600,
            archive_cutoff: None,
        };
        let sign = |_: &[u8]| Ok::<_, Infallible>(vec![0; 64]);
        content.sign(SignatureAlgorithm::Ed25519, sign).unwrap()
    }

    /// `part`, stored as the second hash's response for a record that says `record`.
    fn stored(part: &[u8], record: Status) -> StoredResponses<'_> {
        StoredResponses {
            serial: SERIAL.into(),
            parts: [None, Some(part)],
            is_revoked: record != Status::Good,
            is_held: record == revoked(Reason::CertificateHold),
            are_ahead: false,
        }
    }

    #[test]
    fn a_whole_response_adds_no_fault() {
        for status in [Status::Good, revoked(Reason::KeyCompromise)] {
            let part = part(SERIAL, status);
            for found in [None, Some(Superseded), Some(OtherStatus)] {
                assert_eq!(stored(&part, status).fault(found), found);
            }
        }
    }

    #[test]
    fn a_response_that_is_cut_anywhere_is_damaged() {
        let part = part(SERIAL, Status::Good);
        for length in 0..part.len() {
            let cut = stored(&part[..length], Status::Good);
            assert_eq!(cut.fault(None), Some(Damaged), "{length} bytes");
            assert_eq!(cut.fault(Some(Superseded)), Some(Damaged));
            assert_eq!(cut.fault(Some(Lapsed)), Some(Lapsed));
        }
    }

    #[test]
    fn a_revoked_certificate_s_response_must_say_so_of_its_own_serial() {
        let record = revoked(Reason::KeyCompromise);
        for part in [part(SERIAL, Status::Good), part(SERIAL + 1, record)] {
            assert_eq!(stored(&part, record).fault(None), Some(Damaged));
        }
    }

    #[test]
    fn a_revocation_is_lost_only_if_a_later_response_says_more_than_the_record() {
        let held = revoked(Reason::CertificateHold);
        let compromised = revoked(Reason::KeyCompromise);
        for (signed, record, are_ahead, expected) in [
            (compromised, Status::Good, true, LostRevocation),
            (held, Status::Good, true, LostRevocation),
            (compromised, held, true, LostRevocation),
            (held, held, true, OtherStatus),
            (compromised, revoked(Reason::Superseded), true, OtherStatus),
            (Status::Good, held, true, OtherStatus),
            // A hold that has been released.
            (held, Status::Good, false, OtherStatus),
        ] {
            let part = part(SERIAL, signed);
            let responses = StoredResponses {
                are_ahead,
                ..stored(&part, record)
            };
            let fault = responses.fault(Some(OtherStatus));
            assert_eq!(fault, Some(expected), "{signed:?} for {record:?}");
        }
    }
}
