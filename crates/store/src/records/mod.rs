//! Reads what is on record about certificates.
//!
//! A record may have as little as a serial. Its column `detail` says what more
//! `certificate_details` has: 0 nothing, 1 the subject, 2 a precertificate, 3 the certificate. "In
//! full" means 2 or 3.

mod filter;

use std::collections::BTreeMap;

use recant_pki::{Certificate, Reason, Revocation, Serial, Status, StatusWithHolds, Timestamp};

pub use filter::{RecordFilter, StatusFilter};

use crate::db::{BatchTable, DbRow, FromDbRow, TxMode, args, start_after};
use crate::{BATCH, Issuer, IssuerId, Result, Store, StoreError};

// The values of the column `detail`.
pub(crate) const DETAIL_SUBJECT: i64 = 1;
pub(crate) const DETAIL_PRECERTIFICATE: i64 = 2;
pub(crate) const DETAIL_CERTIFICATE: i64 = 3;

/// What a CA has noted about a certificate, as keys and values.
pub type Labels = BTreeMap<String, String>;

/// What is on record about one certificate.
#[derive(Clone, Debug, PartialEq)]
pub struct Record {
    pub labels: Labels,
    pub serial: Serial,
    /// Its status, and who owns its hold if it has one.
    pub status_with_holds: StatusWithHolds,
    /// `None` if no report has given it.
    pub expires_at: Option<Timestamp>,
    /// `None` if no report has given it.
    pub subject: Option<String>,
    /// The nextUpdate of the stored response for the current status. `None` until one is signed.
    pub signed_until: Option<Timestamp>,
}

/// The columns of `certificates c` that a [`Status`] is read from.
pub(crate) const STATUS_COLUMNS: &str = "c.revoked_at, c.reason, c.invalid_since";

impl FromDbRow for Status {
    fn from_row(row: &DbRow) -> Result<Self> {
        let Some(at) = row.get_optional("revoked_at")? else {
            return Ok(Self::Good);
        };
        Ok(Self::Revoked(Revocation {
            at,
            reason: row.get("reason")?,
            invalid_since: row.get_optional("invalid_since")?,
        }))
    }
}

/// Reads [`STATUS_COLUMNS`] and `holders`.
impl FromDbRow for StatusWithHolds {
    fn from_row(row: &DbRow) -> Result<Self> {
        let corrupt = |error| StoreError::Corrupt(format!("the owners of a hold: {error}"));
        let holders = match row.get_optional("holders")? {
            Some(json) => serde_json::from_str(json).map_err(corrupt)?,
            None => Default::default(),
        };
        Ok(Self {
            status: Status::from_row(row)?,
            holders,
        })
    }
}

/// The tables that a [`Record`] is read from.
pub(crate) const RECORD_TABLES: &str = "
    certificates c
    LEFT JOIN certificate_details d ON d.issuer_id = c.issuer_id AND d.serial = c.serial";

/// The columns of [`RECORD_TABLES`] that a [`Record`] is read from.
pub(crate) const RECORD_COLUMNS: &str = "
    c.serial, c.expires_at, d.subject,
    (SELECT r.next_update FROM responses r
     WHERE r.issuer_id = c.issuer_id AND r.serial = c.serial AND r.version = c.version
    ) AS signed_until,
    c.revoked_at, c.reason, c.invalid_since, c.holders, d.labels";

impl FromDbRow for Record {
    fn from_row(row: &DbRow) -> Result<Self> {
        // Labels that cannot be read are not worth losing the record for.
        let labels = row.get_optional("labels")?;
        let labels = labels.and_then(|json| serde_json::from_str(json).ok());
        Ok(Self {
            labels: labels.unwrap_or_default(),
            serial: row.get("serial")?,
            expires_at: row.get_optional("expires_at")?,
            subject: row.get_optional("subject")?,
            signed_until: row.get_optional("signed_until")?,
            status_with_holds: StatusWithHolds::from_row(row)?,
        })
    }
}

impl Store {
    /// A certificate's record, or `None` if it is not on record.
    pub async fn record(&self, issuer: IssuerId, serial: &Serial) -> Result<Option<Record>> {
        let sql = format!(
            "SELECT {RECORD_COLUMNS} FROM {RECORD_TABLES}
             WHERE c.issuer_id = $1 AND c.serial = $2"
        );
        self.db.fetch_optional_as(&sql, args![issuer, serial]).await
    }

    /// Up to `limit` of the records that match the filter, in serial order, starting after `after`.
    pub async fn records(
        &self,
        issuer: IssuerId,
        filter: &RecordFilter,
        after: Option<&Serial>,
        limit: usize,
    ) -> Result<Vec<Record>> {
        let mut conditions = filter.conditions(issuer, self.db.dialect());
        conditions.add_if_given("c.serial > ?", after);
        let sql = format!(
            "SELECT {RECORD_COLUMNS} FROM {RECORD_TABLES}
             WHERE {}
             ORDER BY c.serial LIMIT {limit}",
            conditions.sql()
        );
        self.db
            .fetch_all_as(TxMode::Search, &sql, &conditions.args)
            .await
    }

    /// Counts the certificates that the filter does not match, but might if they were on record in
    /// full. Only those that are unexpired, and good or on hold, are counted.
    pub async fn count_unjudged(
        &self,
        issuer: IssuerId,
        filter: &RecordFilter,
        now: Timestamp,
    ) -> Result<u64> {
        let mut conditions = filter.conditions(issuer, self.db.dialect());
        let now = conditions.bind(now);
        let matches = conditions.sql();
        let hold = Reason::CertificateHold.code();
        let sql = format!(
            "SELECT count(*) AS total FROM {RECORD_TABLES}
             WHERE c.issuer_id = $1
               AND c.detail < {DETAIL_PRECERTIFICATE}
               AND coalesce(c.reason, {hold}) = {hold}
               AND coalesce(c.expires_at, {now}) >= {now}
               AND NOT coalesce({matches}, FALSE)"
        );
        let row = self
            .db
            .fetch_one(TxMode::Scan, &sql, &conditions.args)
            .await?;
        row.get("total")
    }

    /// Of up to [`BATCH`] serials, those whose certificates are on record in full and fail
    /// [`Certificate::is_covered_by_ocsp`].
    pub async fn not_covered_by_ocsp(
        &self,
        issuer: &Issuer,
        serials: &[Serial],
    ) -> Result<Vec<Serial>> {
        /// The most bytes that come before the issuer's name in a certificate.
        const MAX_ISSUER_OFFSET: usize = 160;
        if serials.is_empty() {
            return Ok(Vec::new());
        }
        // The database looks for the name's bytes, so that no certificate is fetched and parsed.
        let name = issuer.certificate.subject_der();
        let start_of_der = format!("substr(d.der, 1, {})", MAX_ISSUER_OFFSET + name.len());
        let position = self.db.dialect().position("$1", &start_of_der);
        let sql = format!(
            "SELECT d.serial FROM b CROSS JOIN certificate_details d
             WHERE d.issuer_id = b.issuer_id AND d.serial = b.serial AND {position} = 0"
        );
        let keys = BatchTable::keys(issuer.id, serials);
        let rows = self.db.fetch_batch(keys, &sql, args![name]).await?;
        rows.iter().map(|row| row.get("serial")).collect()
    }

    /// Replaces the labels of up to [`BATCH`] certificates. One whose subject is not on record is
    /// passed over.
    pub async fn set_labels(&self, issuer: IssuerId, labels: &[(Serial, &Labels)]) -> Result<()> {
        let rows = labels.iter().map(|(serial, labels)| {
            let json = serde_json::to_string(labels).expect("labels are plain data");
            [issuer.into(), serial.into(), json.into()]
        });
        let table = BatchTable::new("issuer_id, serial, labels", rows);
        let sql = "
            UPDATE certificate_details AS d SET labels = b.labels FROM b
            WHERE d.issuer_id = b.issuer_id AND d.serial = b.serial
              AND d.labels IS DISTINCT FROM b.labels";
        self.db.execute_batch(table, sql, &[]).await?;
        Ok(())
    }

    /// The certificate itself, if it is on record in full and can be read.
    pub async fn certificate(
        &self,
        issuer: IssuerId,
        serial: &Serial,
    ) -> Result<Option<Certificate>> {
        let sql = "
            SELECT der FROM certificate_details
            WHERE issuer_id = $1 AND serial = $2 AND der IS NOT NULL";
        let row = self.db.fetch_optional(sql, args![issuer, serial]).await?;
        Ok(row.and_then(|row| row.get_certificate("der").ok()))
    }

    /// The next [`BATCH`] of the certificates that are on record in full, in serial order.
    pub async fn certificates(
        &self,
        issuer: IssuerId,
        after: Option<&Serial>,
    ) -> Result<Vec<Certificate>> {
        let sql = "
            SELECT der FROM certificate_details
            WHERE issuer_id = $1 AND serial > $2 AND der IS NOT NULL
            ORDER BY serial LIMIT $3";
        let args = args![issuer, start_after(after), BATCH];
        let rows = self.db.fetch_all(TxMode::Search, sql, args).await?;
        rows.iter().map(|row| row.get_certificate("der")).collect()
    }
}
