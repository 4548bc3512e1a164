//! Figures about an issuer, for `recant status`, the console and metrics.

use std::collections::BTreeMap;
use std::time::Duration;

use recant_pki::Timestamp;

use crate::crls::{self, CRL_HEAD_COLUMNS};
use crate::db::{DbRow, FromDbRow, TxMode, args};
use crate::{CrlHead, IssuerId, JobKind, RefreshOutcome, Result, Store, StoreError};

/// Overdue responses and unserved certificates are counted up to this many, which bounds the cost
/// of asking.
const MAX_COUNTED: usize = 1_000_000;
/// Several issuers may each have that many, and their figures matter most just then.
const HEALTH_TIMEOUT: Duration = Duration::from_secs(15);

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
    /// How many unexpired certificates the self-check found with no response, up to a million.
    pub unserved: u64,
    /// How many revocations it found missing from the CRLs that are current.
    pub unlisted: u64,
    /// When it last finished a walk of the issuer's certificates.
    pub checked_at: Option<Timestamp>,
}

impl IssuerHealth {
    /// Reads one issuer's rows of [`issuers_sql`], [`jobs_sql`] and `sources`.
    fn from_rows(issuer: &DbRow, jobs: Option<&DbRow>, sources: &[DbRow]) -> Result<Self> {
        let jobs = jobs.map(QueuedJobs::from_row).transpose()?;
        let jobs = jobs.unwrap_or_default();
        let overdue: u64 = issuer.get("overdue")?;
        // A revocation that is missing from the full CRL is most likely missing from its shard too.
        let unlisted_on_full: u64 = issuer.get("unlisted_on_full")?;
        let unlisted = unlisted_on_full.max(issuer.get("unlisted_on_shards")?);
        Ok(Self {
            backlog: jobs.certificates + overdue,
            unsigned_revocations: jobs.revocations,
            oldest_unsigned_revocation: jobs.oldest_revocation,
            soonest_next_update: issuer.get_optional("soonest_next_update")?,
            refreshed_at: issuer.get_optional("refreshed_at")?,
            refresh: RefreshOutcome::from_row(issuer)?,
            sweeping: issuer.get("sweeping")?,
            sources: sources
                .iter()
                .map(SourceHealth::from_row)
                .collect::<Result<_>>()?,
            crl: crls::read_head(issuer)?,
            unserved: issuer.get("unserved")?,
            unlisted,
            checked_at: issuer.get_optional("checked_at")?,
        })
    }
}

/// What an issuer's jobs hold.
#[derive(Default)]
struct QueuedJobs {
    /// It leaves out due responses, which are counted whether or not they are in a job.
    certificates: u64,
    revocations: u64,
    oldest_revocation: Option<Timestamp>,
}

impl FromDbRow for QueuedJobs {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            certificates: row.get_optional("certificates")?.unwrap_or(0),
            revocations: row.get_optional("revocations")?.unwrap_or(0),
            oldest_revocation: row.get_optional("oldest_revocation")?,
        })
    }
}

/// A row for each of the issuers `ids`. `$1` is the time.
fn issuers_sql(ids: &str) -> String {
    let unlisted = "
        SELECT CAST(coalesce(sum(f.unlisted), 0) AS BIGINT) FROM crl_faults f
        WHERE f.issuer_id = s.issuer_id AND f.number IS NOT DISTINCT FROM (
            SELECT c.number FROM crls c WHERE c.issuer_id = f.issuer_id AND c.scope = f.scope)";
    format!(
        "SELECT s.issuer_id,
                (SELECT count(*) FROM (
                     SELECT 1 FROM responses r
                     WHERE r.issuer_id = s.issuer_id AND r.refresh_at <= $1
                     ORDER BY r.refresh_at LIMIT {MAX_COUNTED}) due) AS overdue,
                (SELECT min(r.next_update) FROM responses r
                 WHERE r.issuer_id = s.issuer_id) AS soonest_next_update,
                (SELECT count(*) FROM (
                     SELECT 1 FROM unserved u
                     WHERE u.issuer_id = s.issuer_id LIMIT {MAX_COUNTED}) found) AS unserved,
                ({unlisted} AND f.scope = 0) AS unlisted_on_full,
                ({unlisted} AND f.scope > 0) AS unlisted_on_shards,
                (SELECT k.walked_at FROM checks k WHERE k.issuer_id = s.issuer_id) AS checked_at,
                s.refreshed_at, s.problem, s.signer_expiry, s.no_crl,
                s.sweep_after IS NOT NULL AS sweeping,
                {CRL_HEAD_COLUMNS}
         FROM signing s LEFT JOIN crls l ON l.issuer_id = s.issuer_id AND l.scope = 0
         WHERE s.issuer_id IN {ids}"
    )
}

/// A row for each of the issuers `ids` that has jobs. `jobs` has no index by issuer, so it is read
/// once for them all.
fn jobs_sql(ids: &str) -> String {
    let few = JobKind::StatusChanged.code();
    let many = JobKind::ManyStatusChanged.code();
    let due = JobKind::Due.code();
    format!(
        "SELECT issuer_id,
                CAST(sum(size) FILTER (WHERE kind <> {due}) AS BIGINT) AS certificates,
                CAST(sum(size) FILTER (WHERE kind IN ({few}, {many})) AS BIGINT) AS revocations,
                min(created_at) FILTER (WHERE kind IN ({few}, {many})) AS oldest_revocation
         FROM jobs
         WHERE issuer_id IN {ids}
         GROUP BY issuer_id"
    )
}

fn by_issuer(rows: Vec<DbRow>) -> Result<BTreeMap<IssuerId, Vec<DbRow>>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for row in rows {
        groups.entry(row.get("issuer_id")?).or_default().push(row);
    }
    Ok(groups)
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

    /// One issuer's health.
    pub async fn health(&self, issuer: IssuerId, now: Timestamp) -> Result<IssuerHealth> {
        let health = self.health_of(&[issuer], now).await?.remove(&issuer);
        health.unwrap_or_else(|| Err(StoreError::Corrupt("an issuer has disappeared".into())))
    }

    /// The health of each of `issuers`, in one transaction, so every responder can ask often.
    ///
    /// An issuer with a value that cannot be read gets an error of its own.
    pub async fn health_of(
        &self,
        issuers: &[IssuerId],
        now: Timestamp,
    ) -> Result<BTreeMap<IssuerId, Result<IssuerHealth>>> {
        let ids = IssuerId::sql_list(issuers);
        let mut tx = self.db.read_for(HEALTH_TIMEOUT).await?;
        let rows = tx.fetch_all(&issuers_sql(&ids), args![now]).await?;
        // Jobs are read second, so that a sweep that has just queued its last is not missed.
        let jobs = by_issuer(tx.fetch_all(&jobs_sql(&ids), &[]).await?)?;
        let sql = format!(
            "SELECT issuer_id, name, problem IS NOT NULL AS has_problem FROM sources
             WHERE issuer_id IN {ids} AND (problem IS NOT NULL OR trusted_until IS NOT NULL)"
        );
        let sources = by_issuer(tx.fetch_all(&sql, &[]).await?)?;
        tx.commit().await?;
        let mut health = BTreeMap::new();
        for row in &rows {
            let id = row.get("issuer_id")?;
            let jobs = jobs.get(&id).and_then(|rows| rows.first());
            let sources = sources.get(&id).map_or(&[][..], Vec::as_slice);
            health.insert(id, IssuerHealth::from_rows(row, jobs, sources));
        }
        Ok(health)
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
