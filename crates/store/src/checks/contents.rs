//! Judges the bytes of a certificate's stored responses, which SQL cannot.

use recant_pki::response::{is_well_framed, stated_status};
use recant_pki::{CertStatus, Revocation, Serial};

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
    pub fn are_damaged(&self) -> bool {
        self.parts().any(|part| {
            !is_well_framed(part) || (self.is_revoked && self.revocation_in(part).is_none())
        })
    }

    /// Whether they were signed for a revocation or a hold that the record has since lost.
    pub fn show_lost_revocation(&self) -> bool {
        let is_lost = |stated: Revocation| !self.is_revoked || (self.is_held && !stated.is_hold());
        let mut stated = self.parts().filter_map(|part| self.revocation_in(part));
        self.are_ahead && stated.any(is_lost)
    }
}
