//! Figures about an issuer, for `recant status`, the console and metrics.

use recant_pki::Timestamp;

use crate::crls::{self, CRL_HEAD_COLUMNS};
use crate::db::{DbRow, FromDbRow, TxMode, args};
use crate::{CrlHead, IssuerId, JobKind, RefreshOutcome, Result, Store};

/// Overdue responses are counted up to this many, which bounds the cost of asking.
const MAX_OVERDUE: usize = 1_000_000;

/// Whether signing is keeping up for an issuer.
#[derive(Clone, Debug)]
pub struct IssuerHealth {
    /// How many certificates wait to be signed. Overdue responses are counted up to a million.
    pub backlog: u64,
    /// How many changes of status wait to be signed.
    pub unsigned_revocations: u64,
    /// When the oldest of those was queued.
    pub oldest_unsigned_revocation: Option<Timestamp>,
    /// The earliest nextUpdate of any stored response.
    pub soonest_next_update: Option<Timestamp>,
    /// When a refresher last reported on the issuer.
    pub refreshed_at: Option<Timestamp>,
    /// What it reported.
    pub refresh: RefreshOutcome,
    /// Whether a sweep, which signs every response again, has certificates left to queue.
    pub sweeping: bool,
    /// The sources that have a trust limit or a problem.
    pub sources: Vec<SourceHealth>,
    /// The full CRL, if one has been published.
    pub crl: Option<CrlHead>,
}

/// Whether a source is being read.
#[derive(Clone, Debug, PartialEq)]
pub struct SourceHealth {
    pub name: String,
    /// Whether its last read met a problem.
    pub has_problem: bool,
}

impl FromDbRow for SourceHealth {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            name: row.get("name")?,
            has_problem: row.get("has_problem")?,
        })
    }
}

/// How many of an issuer's certificates are in each state. `good`, `revoked` and `expired` add up
/// to `total`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct CertificateCounts {
    pub total: u64,
    /// Unexpired and not revoked.
    pub good: u64,
    /// Unexpired, and revoked or on hold.
    pub revoked: u64,
    /// Unexpired and on hold.
    pub held: u64,
    /// Expired, whatever their status.
    pub expired: u64,
    /// Revocations on the CRL that no source reports.
    pub missing_from_source: u64,
}

impl FromDbRow for CertificateCounts {
    fn from_row(row: &DbRow) -> Result<Self> {
        let total = row.get("total")?;
        let expired = row.get("expired")?;
        let revoked = row.get("revoked")?;
        Ok(Self {
            total,
            good: total - expired - revoked,
            revoked,
            held: row.get("held")?,
            expired,
            missing_from_source: row.get("missing_from_source")?,
        })
    }
}

/// A time by which [`Store::histogram`] can count certificates.
#[derive(Clone, Copy)]
pub enum TimeColumn {
    /// When the certificate was revoked.
    Revocation,
    /// When its stored response runs out.
    NextUpdate,
}

impl Store {
    /// Counts the certificates whose `time` falls in each of `buckets` spans of `width` seconds.
    /// The first span begins at `start`.
    pub async fn histogram(
        &self,
        issuer: IssuerId,
        time: TimeColumn,
        start: Timestamp,
        width: i64,
        buckets: usize,
    ) -> Result<Vec<u64>> {
        let (table, column) = match time {
            TimeColumn::Revocation => ("certificates", "revoked_at"),
            TimeColumn::NextUpdate => ("responses", "next_update"),
        };
        let sql = format!(
            "SELECT ({column} - $2) / $3 AS bucket, count(*) AS total FROM {table}
             WHERE issuer_id = $1 AND {column} >= $2 AND {column} < $2 + $3 * $4
             GROUP BY 1"
        );
        let args = args![issuer, start, width, buckets];
        let mut counts = vec![0; buckets];
        for row in self.db.fetch_all(TxMode::Scan, &sql, args).await? {
            let bucket: usize = row.get("bucket")?;
            counts[bucket] = row.get("total")?;
        }
        Ok(counts)
    }

    /// The issuer's health. It reads along indexes only, so every responder can ask often.
    pub async fn health(&self, issuer: IssuerId, now: Timestamp) -> Result<IssuerHealth> {
        let few = JobKind::StatusChanged.code();
        let many = JobKind::ManyStatusChanged.code();
        // Jobs of due responses are left out of the first count, because the second has them.
        let sql = format!(
            "SELECT (SELECT CAST(coalesce(sum(size), 0) AS BIGINT) FROM jobs
                     WHERE issuer_id = $1 AND kind <> $3)
                  + (SELECT count(*) FROM (
                         SELECT 1 FROM responses WHERE issuer_id = $1 AND refresh_at <= $2
                         ORDER BY refresh_at LIMIT {MAX_OVERDUE}) due) AS backlog,
                    (SELECT CAST(coalesce(sum(size), 0) AS BIGINT) FROM jobs
                     WHERE issuer_id = $1 AND kind IN ({few}, {many})) AS unsigned_revocations,
                    (SELECT min(created_at) FROM jobs
                     WHERE issuer_id = $1 AND kind IN ({few}, {many})) AS oldest_unsigned,
                    (SELECT min(next_update) FROM responses
                     WHERE issuer_id = $1) AS soonest_next_update,
                    s.refreshed_at, s.problem, s.signer_expiry, s.no_crl,
                    s.sweep_after IS NOT NULL AS sweeping,
                    {CRL_HEAD_COLUMNS}
             FROM signing s LEFT JOIN crls l ON l.issuer_id = s.issuer_id AND l.scope = 0
             WHERE s.issuer_id = $1"
        );
        let mut tx = self.db.read().await?;
        let row = tx
            .fetch_one(&sql, args![issuer, now, JobKind::Due.code()])
            .await?;
        let sql = "
            SELECT name, problem IS NOT NULL AS has_problem FROM sources
            WHERE issuer_id = $1 AND (problem IS NOT NULL OR trusted_until IS NOT NULL)";
        let sources = tx.fetch_all(sql, args![issuer]).await?;
        tx.commit().await?;
        Ok(IssuerHealth {
            backlog: row.get("backlog")?,
            unsigned_revocations: row.get("unsigned_revocations")?,
            oldest_unsigned_revocation: row.get_optional("oldest_unsigned")?,
            soonest_next_update: row.get_optional("soonest_next_update")?,
            refreshed_at: row.get_optional("refreshed_at")?,
            refresh: RefreshOutcome::from_row(&row)?,
            sweeping: row.get("sweeping")?,
            sources: sources
                .iter()
                .map(SourceHealth::from_row)
                .collect::<Result<_>>()?,
            crl: crls::read_head(&row)?,
        })
    }

    /// Counts the issuer's certificates. It reads every record, so it is slow for a large issuer.
    pub async fn counts(&self, issuer: IssuerId, now: Timestamp) -> Result<CertificateCounts> {
        // Reason 6 is certificateHold. A certificate whose expiry is unknown has not expired.
        let sql = "
            SELECT count(*) AS total,
                   count(*) FILTER (WHERE expires_at < $2) AS expired,
                   count(*) FILTER (
                       WHERE coalesce(expires_at, $2) >= $2 AND reason IS NOT NULL) AS revoked,
                   count(*) FILTER (WHERE coalesce(expires_at, $2) >= $2 AND reason = 6) AS held,
                   count(*) FILTER (WHERE on_crl AND NOT in_source) AS missing_from_source
            FROM certificates
            WHERE issuer_id = $1";
        let row = self
            .db
            .fetch_one(TxMode::Scan, sql, args![issuer, now])
            .await?;
        CertificateCounts::from_row(&row)
    }
}
