//! One entry of a CRL (RFC 5280 §5.3): what it says, and how it is written and read.

use der::asn1::AnyRef;
use der::oid::db::rfc5280 as oid;
use der::{Decode, Tag, Tagged};

use super::ReadError;
use super::structure::{RawExtension, RevokedCertificate, elements_of};
use crate::claim::{Claim, ClaimedReason, ClaimedStatus, Convention, Field};
use crate::status::REMOVE_FROM_CRL;
use crate::{Change, Reason, Revocation, Serial, SerialError, Timestamp, asn1, text, tlv};

/// A revoked certificate on a CRL, or a released one on a delta CRL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    pub serial: Serial,
    pub revocation: Revocation,
    /// Whether its reason is removeFromCRL: its hold has been released. Then only the date of
    /// `revocation` has a meaning.
    pub removed: bool,
}

impl Entry {
    /// The entry for a revoked certificate.
    pub fn new(serial: Serial, revocation: Revocation) -> Self {
        Self {
            serial,
            revocation,
            removed: false,
        }
    }

    /// The entry that tells a delta CRL's readers that a hold was released.
    pub fn removal(serial: Serial, at: Timestamp) -> Self {
        Self {
            serial,
            revocation: Revocation::new(at, Reason::Unspecified),
            removed: true,
        }
    }

    /// Appends the entry's DER.
    pub(super) fn put(&self, out: &mut Vec<u8>) {
        let reason_code = match self.revocation.reason {
            _ if self.removed => Some(REMOVE_FROM_CRL),
            // §5.3.1: "unspecified" is said by leaving the reason out.
            Reason::Unspecified => None,
            reason => Some(reason.code()),
        };
        let invalid_since = self.revocation.invalid_since;
        tlv::nest(out, tlv::SEQUENCE, |out| {
            tlv::put(out, tlv::INTEGER, self.serial.signed_bytes());
            self.revocation.at.put_x509(out);
            if reason_code.is_some() || invalid_since.is_some() {
                put_extensions(out, reason_code, invalid_since);
            }
        });
    }
}

fn put_extensions(out: &mut Vec<u8>, reason_code: Option<u8>, invalid_since: Option<Timestamp>) {
    tlv::nest(out, tlv::SEQUENCE, |out| {
        if let Some(code) = reason_code {
            tlv::extension(out, oid::ID_CE_CRL_REASONS, |out| {
                tlv::put(out, tlv::ENUMERATED, &[code])
            });
        }
        if let Some(since) = invalid_since {
            tlv::extension(out, oid::ID_CE_INVALIDITY_DATE, |out| {
                since.put_generalized(out)
            });
        }
    });
}

/// An entry as its CA wrote it.
///
/// It is read as a [`Claim`], so that an unreadable date or reason loses neither this revocation
/// nor the rest of the CRL.
pub struct RawEntry {
    /// An error if the serial is empty, or too long for any certificate that Recant reads.
    pub serial: Result<Serial, SerialError>,
    pub claim: Claim,
}

impl RawEntry {
    pub(super) fn decode(encoded: AnyRef, convention: Convention) -> Result<Self, ReadError> {
        let entry: RevokedCertificate = asn1::decode_fields(encoded)?;
        if entry.serial.tag() != Tag::Integer {
            return Err(asn1::wrong_fields().into());
        }
        let mut claim = Claim {
            status: ClaimedStatus::Revoked,
            date: revocation_date(entry.revocation_date.0),
            convention,
            ..Claim::default()
        };
        for extension in elements_of::<RawExtension>(entry.extensions) {
            let extension = extension?;
            let value = extension.value.as_bytes();
            match extension.id {
                oid::ID_CE_CRL_REASONS => claim.reason = reason(value),
                oid::ID_CE_INVALIDITY_DATE => claim.invalid_since = invalidity_date(value),
                id if extension.critical => return Err(ReadError::Critical(id)),
                _ => {}
            }
        }
        Ok(Self {
            serial: Serial::from_signed_bytes(entry.serial.value()),
            claim,
        })
    }

    /// The entry as a relying party takes it, with its date as written even if that is in the
    /// future. `fallback_date` replaces a date that cannot be read.
    ///
    /// `None` if no certificate can have its serial.
    pub fn entry(mut self, fallback_date: Timestamp) -> Option<Entry> {
        let serial = self.serial.ok()?;
        let at = match std::mem::take(&mut self.claim.date) {
            Field::Value(at) => at,
            Field::Absent | Field::Unreadable(_) => fallback_date,
        };
        // A claim with no date is revoked as of the time that it is given.
        Some(match self.claim.change(at)? {
            Change::Revoke(revocation) => Entry::new(serial, revocation),
            Change::Release => Entry::removal(serial, at),
        })
    }
}

fn revocation_date(time: AnyRef) -> Field<Timestamp> {
    match Timestamp::from_asn1(time) {
        Ok(date) => Field::Value(date),
        Err(_) => unreadable_date("revocation date", time.value()),
    }
}

fn invalidity_date(der: &[u8]) -> Field<Timestamp> {
    match AnyRef::from_der(der).and_then(Timestamp::from_asn1) {
        Ok(date) => Field::Value(date),
        Err(_) => {
            let after_tag_and_length = der.get(2..).unwrap_or_default();
            unreadable_date("invalidity date", after_tag_and_length)
        }
    }
}

fn unreadable_date(field: &str, contents: &[u8]) -> Field<Timestamp> {
    let quoted = text::excerpt(&String::from_utf8_lossy(contents));
    Field::Unreadable(format!("its {field}, {quoted:?}, cannot be read"))
}

fn reason(der: &[u8]) -> Field<ClaimedReason> {
    if let Ok(value) = AnyRef::from_der(der)
        && value.tag() == Tag::Enumerated
        && let [code] = value.value()
    {
        return Field::of_reason(Reason::from_code(i64::from(*code)));
    }
    Field::Unreadable("its reason code cannot be read".into())
}
