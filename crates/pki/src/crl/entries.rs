//! One entry of a CRL (RFC 5280 §5.3), read as a claim so that an odd one costs none of the others.

use der::Decode;
use der::oid::db::rfc5280 as oid;

use super::reader::EMPTY_LIST;
use super::{Entry, ReadError};
use crate::claim::{Claim, ClaimedReason, ClaimedStatus, Convention, Field};
use crate::tlv::{self, Extension};
use crate::{Change, Reason, Serial, SerialError, Timestamp};

/// An entry as it was written.
pub struct RawEntry {
    /// An error if it is longer than any certificate's that Recant reads.
    pub serial: Result<Serial, SerialError>,
    pub claim: Claim,
}

fn time(what: &str, encoded: &[u8]) -> Field<Timestamp> {
    let as_text = || {
        crate::text::excerpt(&String::from_utf8_lossy(
            encoded.get(2..).unwrap_or_default(),
        ))
    };
    Timestamp::from_der(encoded)
        .map_err(|_| format!("its {what}, {:?}, cannot be read", as_text()))
        .into()
}

fn reason(encoded: &[u8]) -> Field<ClaimedReason> {
    match encoded {
        [tlv::ENUMERATED, 1, code] => Field::of_reason(Reason::from_code((*code).into())),
        _ => Field::Unreadable("its reason code cannot be read".into()),
    }
}

impl RawEntry {
    pub(super) fn read(encoded: &[u8], convention: Convention) -> Result<Self, ReadError> {
        let [
            serial,
            date @ [tlv::UTC_TIME | tlv::GENERALIZED_TIME, ..],
            extensions,
            [],
        ] = tlv::first(encoded)?
        else {
            return Err(tlv::misshapen().into());
        };
        let date = time("revocation date", date);
        let mut claim = Claim {
            status: ClaimedStatus::Revoked,
            date,
            convention,
            ..Claim::default()
        };
        for extension in tlv::elements(if extensions.is_empty() {
            EMPTY_LIST
        } else {
            extensions
        })? {
            let Extension {
                id,
                critical,
                value,
            } = Extension::from_der(extension?)?;
            match id {
                oid::ID_CE_CRL_REASONS => claim.reason = reason(value.as_bytes()),
                oid::ID_CE_INVALIDITY_DATE => {
                    claim.invalid_since = time("invalidity date", value.as_bytes())
                }
                _ if critical => return Err(ReadError::Critical(id)),
                _ => {}
            }
        }
        Ok(Self {
            serial: Serial::from_signed_bytes(tlv::contents(tlv::INTEGER, serial)?),
            claim,
        })
    }

    /// The entry with its date as written, for one who only reads the CRL. `undated` stands in for a
    /// date that cannot be read. `None` if no certificate can have its serial.
    pub fn entry(mut self, undated: Timestamp) -> Option<Entry> {
        let serial = self.serial.ok()?;
        let at = match std::mem::take(&mut self.claim.date) {
            Field::Value(at) => at,
            _ => undated,
        };
        Some(match self.claim.change(at)? {
            Change::Revoke(revocation) => Entry::new(serial, revocation),
            Change::Release => Entry::removal(serial, at),
        })
    }
}
