//! Figures about an issuer, for `status` and for metrics.

use recant_pki::Timestamp;

use crate::db::{TxMode, args};
use crate::{CrlHead, IssuerId, JobKind, RefreshOutcome, Result, Store, crls};

/// Read along indexes only, so that every responder can ask often.
#[derive(Clone, Debug)]
pub struct Health {
    /// Certificates waiting to be signed. Overdue responses are counted up to a million.
    pub backlog: u64,
    pub unsigned_revocations: u64,
    pub oldest_unsigned_revocation: Option<Timestamp>,
    pub soonest_next_update: Option<Timestamp>,
    pub refreshed_at: Option<Timestamp>,
    pub refresh: RefreshOutcome,
    /// Whether every response is being signed again.
    pub sweeping: bool,
    /// Each followed source, and whether its last read met a problem.
    pub sources: Vec<(String, bool)>,
    pub crl: Option<CrlHead>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    pub total: u64,
    /// Unexpired, as are `revoked` and `held`.
    pub good: u64,
    /// Holds too.
    pub revoked: u64,
    pub held: u64,
    pub expired: u64,
    /// Revocations on the CRL that no source reports.
    pub missing_from_source: u64,
}

/// A time that certificates can be counted by.
#[derive(Clone, Copy)]
pub enum TimeColumn {
    Revocation,
    /// When the stored answer runs out.
    NextUpdate,
}

impl Store {
    /// How many fall in each of `buckets` spans of `width` seconds, the first starting at `start`.
    pub async fn histogram(
        &self,
        issuer: IssuerId,
        of: TimeColumn,
        start: Timestamp,
        width: i64,
        buckets: usize,
    ) -> Result<Vec<u64>> {
        let (table, column) = match of {
            TimeColumn::Revocation => ("certificates", "revoked_at"),
            TimeColumn::NextUpdate => ("responses", "next_update"),
        };
        let sql = format!(
            "SELECT ({column} - $2) / $3, count(*) FROM {table}
             WHERE issuer_id = $1 AND {column} >= $2 AND {column} < $2 + $3 * $4 GROUP BY 1"
        );
        let mut counts = vec![0; buckets];
        for row in self
            .db
            .fetch_all(TxMode::Scan, &sql, args![issuer, start, width, buckets])
            .await?
        {
            counts[row.get::<u64>(0)? as usize] = row.get(1)?;
        }
        Ok(counts)
    }

    pub async fn health(&self, issuer: IssuerId, now: Timestamp) -> Result<Health> {
        let revocations = format!(
            "kind IN ({}, {})",
            JobKind::Revoked as i64,
            JobKind::ManyRevoked as i64
        );
        let sql = format!(
            "SELECT (SELECT CAST(coalesce(sum(size), 0) AS BIGINT) FROM jobs WHERE issuer_id = $1 AND kind <> $3)
                      + (SELECT count(*) FROM (
                             SELECT 1 FROM responses WHERE issuer_id = $1 AND refresh_at <= $2
                             ORDER BY refresh_at LIMIT 1000000) due),
                    (SELECT CAST(coalesce(sum(size), 0) AS BIGINT) FROM jobs WHERE issuer_id = $1 AND {revocations}),
                    (SELECT min(created_at) FROM jobs WHERE issuer_id = $1 AND {revocations}),
                    (SELECT min(next_update) FROM responses WHERE issuer_id = $1),
                    s.refreshed_at, s.problem, s.signer_expiry, s.no_crl, s.sweep_after IS NOT NULL,
                     {}
             FROM signing s LEFT JOIN crls l ON l.issuer_id = s.issuer_id AND l.scope = 0 WHERE s.issuer_id = $1",
            crls::HEAD
        );
        let mut tx = self.db.read().await?;
        let row = tx
            .fetch_one(&sql, args![issuer, now, JobKind::Due as i64])
            .await?;
        let sql = "SELECT name, problem IS NOT NULL FROM sources WHERE issuer_id = $1 AND (problem IS NOT NULL OR trusted_until IS NOT NULL)";
        let sources = tx.fetch_all(sql, args![issuer]).await?;
        tx.finish(()).await?;
        Ok(Health {
            backlog: row.get(0)?,
            unsigned_revocations: row.get(1)?,
            oldest_unsigned_revocation: row.get_optional(2)?,
            soonest_next_update: row.get_optional(3)?,
            refreshed_at: row.get_optional(4)?,
            refresh: RefreshOutcome {
                problem: row.get_optional(5)?,
                signer_expiry: row.get_optional(6)?,
                no_crl: row.get_optional(7)?,
            },
            sweeping: row.get(8)?,
            sources: sources
                .iter()
                .map(|row| Ok((row.get(0)?, row.get(1)?)))
                .collect::<Result<_>>()?,
            crl: crls::head(&row, 9)?,
        })
    }

    /// Reads all of the issuer's records.
    pub async fn counts(&self, issuer: IssuerId, now: Timestamp) -> Result<Counts> {
        let sql = "SELECT count(*), count(*) FILTER (WHERE expires_at < $2),
                          count(*) FILTER (WHERE coalesce(expires_at, $2) >= $2 AND reason IS NOT NULL),
                          count(*) FILTER (WHERE coalesce(expires_at, $2) >= $2 AND reason = 6),
                          count(*) FILTER (WHERE on_crl AND NOT in_source)
                   FROM certificates WHERE issuer_id = $1";
        let mut tx = self.db.begin(TxMode::Scan).await?;
        let row = tx.fetch_one(sql, args![issuer, now]).await?;
        let (total, expired, revoked) = (row.get(0)?, row.get(1)?, row.get(2)?);
        let good = total - expired - revoked;
        tx.finish(Counts {
            total,
            good,
            revoked,
            held: row.get(3)?,
            expired,
            missing_from_source: row.get(4)?,
        })
        .await
    }
}
