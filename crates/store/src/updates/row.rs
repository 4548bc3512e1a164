//! A row of the table `certificates`.

use recant_pki::crl::ShardKey;
use recant_pki::{Serial, Status, StatusWithHolds, Timestamp};

use crate::db::{Arg, DbRow, FromDbRow};
use crate::records::DETAIL_PRECERTIFICATE;
use crate::{IssuerId, Result};

/// The version of a new record.
pub(super) const FIRST_VERSION: i64 = 1;

/// The row, less its primary key.
#[derive(Clone, Default, PartialEq)]
pub(super) struct CertificateRow {
    /// Raised by every change of status.
    pub version: i64,
    /// How much `certificate_details` has about it.
    pub detail: i64,
    pub expires_at: Option<Timestamp>,
    pub released_at: Option<Timestamp>,
    pub on_crl: bool,
    /// Whether a source says that it is revoked.
    pub in_source: bool,
    pub shard_key: ShardKey,
    /// It is false until the certificate is on record in full.
    pub is_ca: bool,
    pub status_with_holds: StatusWithHolds,
}

impl FromDbRow for CertificateRow {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            version: row.get("version")?,
            detail: row.get("detail")?,
            expires_at: row.get_optional("expires_at")?,
            released_at: row.get_optional("released_at")?,
            on_crl: row.get("on_crl")?,
            in_source: row.get("in_source")?,
            status_with_holds: StatusWithHolds::from_row(row)?,
            shard_key: row.get("place")?,
            is_ca: row.get("is_ca")?,
        })
    }
}

impl CertificateRow {
    /// The columns that [`Self::values`] gives.
    pub const COLUMNS: &str = "
        issuer_id, serial, version, detail, expires_at, released_at, on_crl, in_source,
        revoked_at, reason, invalid_since, holders, place, is_ca";

    /// The row of a good certificate, of which only the serial is known.
    pub fn new(serial: &Serial) -> Self {
        Self {
            version: FIRST_VERSION,
            shard_key: ShardKey::by_serial(serial),
            ..Self::default()
        }
    }

    /// Whether it is a CA's certificate, if that is known.
    pub fn known_is_ca(&self) -> Option<bool> {
        (self.detail >= DETAIL_PRECERTIFICATE).then_some(self.is_ca)
    }

    /// Sets the status. A change only to who owns a hold leaves the version as it is.
    pub fn set_status(&mut self, next: StatusWithHolds, now: Timestamp) {
        if next.status != self.status_with_holds.status {
            self.version += 1;
            self.on_crl = next.status != Status::Good;
            if next.status == Status::Good {
                self.released_at = Some(now);
            }
        }
        self.status_with_holds = next;
    }

    pub fn values<'a>(&self, issuer: IssuerId, serial: &'a Serial) -> [Arg<'a>; 14] {
        let StatusWithHolds { status, holders } = &self.status_with_holds;
        let revocation = status.revocation();
        let holders = (!holders.is_empty())
            .then(|| serde_json::to_string(holders).expect("owners are plain data"));
        [
            issuer.into(),
            serial.into(),
            self.version.into(),
            self.detail.into(),
            self.expires_at.into(),
            self.released_at.into(),
            self.on_crl.into(),
            self.in_source.into(),
            revocation.map(|revocation| revocation.at).into(),
            revocation.map(|revocation| revocation.reason).into(),
            revocation
                .and_then(|revocation| revocation.invalid_since)
                .into(),
            holders.into(),
            self.shard_key.into(),
            self.is_ca.into(),
        ]
    }
}
