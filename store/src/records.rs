//! Reading what is on record about certificates.

use recant_pki::{Revocation, Serial, Standing, Status, Timestamp};

use crate::db::{Mode, Row, args};
use crate::{IssuerId, Result, Store, StoreError};

#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub serial: Serial,
    pub standing: Standing,
    /// `None` when only the serial is known.
    pub expires_at: Option<Timestamp>,
    pub subject: Option<String>,
    /// When the stored answer for the current status runs out; `None` until there is one.
    pub signed_until: Option<Timestamp>,
}

#[derive(Clone, Debug, Default)]
pub struct RecordFilter {
    pub revoked: Option<bool>,
    /// Only revocations that no source reports, of certificates still on the CRL.
    pub missing_from_source: bool,
}

/// The columns that [`status`] reads.
pub(crate) const STATUS: &str = "c.revoked_at, c.reason, c.invalid_since";

pub(crate) fn status(row: &Row, first: usize) -> Result<Status> {
    let Some(at) = row.get_optional(first)? else { return Ok(Status::Good) };
    Ok(Status::Revoked(Revocation {
        at,
        reason: row.get(first + 1)?,
        invalid_since: row.get_optional(first + 2)?,
    }))
}

/// Reads the columns of [`STATUS`], and `holders` after them.
pub(crate) fn standing(row: &Row, first: usize) -> Result<Standing> {
    let holders = row.get_optional(first + 3)?.map(serde_json::from_str).transpose();
    let holders = holders.map_err(|error| StoreError::Corrupt(format!("the owners of a hold: {error}")))?;
    Ok(Standing { status: status(row, first)?, holders: holders.unwrap_or_default() })
}

fn select(condition: &str) -> String {
    format!(
        "SELECT c.serial, c.expires_at, d.subject, r.next_update, {STATUS}, c.holders
         FROM certificates c
         LEFT JOIN certificate_details d ON d.issuer_id = c.issuer_id AND d.serial = c.serial
         LEFT JOIN responses r ON r.issuer_id = c.issuer_id AND r.serial = c.serial AND r.version = c.version
         WHERE c.issuer_id = $1 AND {condition}"
    )
}

fn read(row: &Row) -> Result<Record> {
    Ok(Record {
        serial: row.get(0)?,
        expires_at: row.get_optional(1)?,
        subject: row.get_optional(2)?,
        signed_until: row.get_optional(3)?,
        standing: standing(row, 4)?,
    })
}

impl Store {
    pub async fn record(&self, issuer: IssuerId, serial: &Serial) -> Result<Option<Record>> {
        self.db
            .select(Mode::Read, &select("c.serial = $2"), args![issuer, serial])
            .await?
            .first()
            .map(read)
            .transpose()
    }

    /// Up to `limit` records in serial order, starting after `after`.
    pub async fn records(
        &self,
        issuer: IssuerId,
        filter: &RecordFilter,
        after: Option<&Serial>,
        limit: usize,
    ) -> Result<Vec<Record>> {
        let status = match filter.revoked {
            _ if filter.missing_from_source => "c.on_crl AND NOT c.in_source",
            Some(true) => "c.revoked_at IS NOT NULL",
            Some(false) => "c.revoked_at IS NULL",
            None => "TRUE",
        };
        let sql = select(&format!("c.serial > $2 AND {status} ORDER BY c.serial LIMIT $3"));
        self.db
            .select(Mode::Read, &sql, args![issuer, start_after(after), limit])
            .await?
            .iter()
            .map(read)
            .collect()
    }
}

/// A key that every serial after `serial` is greater than.
pub(crate) fn start_after(serial: Option<&Serial>) -> &[u8] {
    serial.map_or(&[], Serial::key)
}
