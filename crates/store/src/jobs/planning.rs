//! Queues routine signing: the responses that are due, and the next part of a sweep.

use recant_pki::{Serial, Timestamp};

use super::{DuePosition, JobKind};
use crate::db::{BatchTable, Tx, args};
use crate::{BATCH, IssuerId, Result, Store, issuers};

/// The most jobs of one routine kind that wait unclaimed for an issuer.
const MAX_UNCLAIMED: i64 = 4;

/// What [`Store::waiting_work`] found.
#[derive(Debug, Default, PartialEq)]
pub struct WaitingWork {
    /// The issuers for which [`Store::plan_jobs`] has something to queue.
    pub to_plan: Vec<IssuerId>,
    /// Whether there is any job, for any issuer, claimed or not.
    pub has_jobs: bool,
}

impl Store {
    /// Looks for work with no write lock, in one transaction however many issuers there are. Each
    /// issuer comes with the time by which a response must be due.
    pub async fn waiting_work(&self, horizons: &[(IssuerId, Timestamp)]) -> Result<WaitingWork> {
        let sql = "
            SELECT b.issuer_id FROM b CROSS JOIN signing s
            WHERE s.issuer_id = b.issuer_id
              AND (s.sweep_after IS NOT NULL
                   OR (SELECT min(refresh_at) FROM responses r
                       WHERE r.issuer_id = b.issuer_id) <= b.horizon)";
        let mut tx = self.db.read().await?;
        let mut to_plan = Vec::new();
        for horizons in horizons.chunks(BATCH) {
            let rows = horizons
                .iter()
                .map(|&(issuer, horizon)| [issuer.into(), horizon.into()]);
            let table = BatchTable::new("issuer_id, horizon", rows);
            for row in tx.fetch_batch(table, sql, &[]).await? {
                to_plan.push(row.get("issuer_id")?);
            }
        }
        let sql = "SELECT 1 FROM jobs ORDER BY kind, id LIMIT 1";
        let has_jobs = tx.exists(sql, &[]).await?;
        tx.commit().await?;
        Ok(WaitingWork { to_plan, has_jobs })
    }

    /// Queues the next few jobs of routine work, and returns whether there may be more to queue.
    ///
    /// They are for the responses that are due by `horizon`, and the next part of any sweep.
    /// Refreshers that call it at once never queue the same work twice.
    pub async fn plan_jobs(
        &self,
        issuer: IssuerId,
        horizon: Timestamp,
        now: Timestamp,
    ) -> Result<bool> {
        let mut tx = self.db.write().await?;
        // The lock on this row makes planners take turns, so that no two queue the same range.
        let sql = format!(
            "SELECT sweep_after FROM signing WHERE issuer_id = $1 {}",
            tx.for_update()
        );
        let row = tx.fetch_one(&sql, args![issuer]).await?;
        let sweep_position = row.get_optional("sweep_after")?;
        let mut more = plan_due(&mut tx, issuer, horizon, now).await?;
        if let Some(after) = sweep_position {
            more |= plan_sweep(&mut tx, issuer, after, now).await?;
        }
        tx.commit().await?;
        Ok(more)
    }
}

/// How many more jobs of this kind may be queued now.
async fn free_slots(tx: &mut Tx<'_>, issuer: IssuerId, kind: JobKind) -> Result<i64> {
    let sql = "
        SELECT count(*) AS unclaimed FROM jobs
        WHERE kind = $2 AND issuer_id = $1 AND attempt = 0";
    let row = tx.fetch_one(sql, args![issuer, kind.code()]).await?;
    let unclaimed: i64 = row.get("unclaimed")?;
    Ok(MAX_UNCLAIMED - unclaimed)
}

/// Where the newest job of due responses ends. With none queued, it is the start of the index.
async fn last_queued(tx: &mut Tx<'_>, issuer: IssuerId) -> Result<DuePosition> {
    let sql = "
        SELECT upto_at, upto_serial FROM jobs
        WHERE kind = $2 AND issuer_id = $1
        ORDER BY id DESC LIMIT 1";
    let row = tx
        .fetch_optional(sql, args![issuer, JobKind::Due.code()])
        .await?;
    Ok(match row {
        Some(row) => DuePosition {
            refresh_at: row.get("upto_at")?,
            serial: row.get("upto_serial")?,
        },
        None => DuePosition {
            refresh_at: i64::MIN,
            serial: Vec::new(),
        },
    })
}

/// Queues responses that are due by `horizon`. Returns whether there may be more.
async fn plan_due(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    horizon: Timestamp,
    now: Timestamp,
) -> Result<bool> {
    let sql = "
        SELECT refresh_at, serial FROM responses
        WHERE issuer_id = $1 AND (refresh_at, serial) > ($2, $3) AND refresh_at <= $4
        ORDER BY refresh_at, serial LIMIT $5";
    let mut position = last_queued(tx, issuer).await?;
    for _ in 0..free_slots(tx, issuer, JobKind::Due).await? {
        let args = args![issuer, position.refresh_at, position.serial, horizon, BATCH];
        let rows = tx.fetch_all(sql, args).await?;
        let Some(last) = rows.last() else {
            return Ok(false);
        };
        position = DuePosition {
            refresh_at: last.get("refresh_at")?,
            serial: last.get("serial")?,
        };
        let mut serials: Vec<Serial> = rows
            .iter()
            .filter_map(|row| row.get_or_none("serial"))
            .collect();
        serials.sort_unstable();
        super::insert(tx, issuer, JobKind::Due, &serials, Some(&position), now).await?;
        if rows.len() < BATCH {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Queues the certificates that follow the key `after`. Returns whether there may be more.
async fn plan_sweep(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    mut after: Vec<u8>,
    now: Timestamp,
) -> Result<bool> {
    let policy = issuers::read_policy(tx, issuer).await?.policy;
    let answered_from = now - policy.ocsp.retention;
    // A certificate that expired before then is queued only to have its response deleted.
    let sql = "
        SELECT serial,
               (expires_at IS NULL
                OR expires_at >= $3
                OR (SELECT TRUE FROM responses r
                    WHERE r.issuer_id = c.issuer_id AND r.serial = c.serial) IS NOT NULL) AS wanted
        FROM certificates c
        WHERE issuer_id = $1 AND serial > $2
        ORDER BY serial LIMIT $4";
    for _ in 0..free_slots(tx, issuer, JobKind::Sweep).await? {
        let rows = tx
            .fetch_all(sql, args![issuer, after, answered_from, BATCH])
            .await?;
        let serials: Vec<Serial> = rows
            .iter()
            .filter(|row| row.get_or_none("wanted").unwrap_or(true))
            .filter_map(|row| row.get_or_none("serial"))
            .collect();
        if !serials.is_empty() {
            super::add(tx, issuer, JobKind::Sweep, &serials, now).await?;
        }
        let Some(last_of_full_page) = rows.get(BATCH - 1) else {
            super::set_sweep_position(tx, issuer, None).await?;
            return Ok(false);
        };
        after = last_of_full_page.get("serial")?;
    }
    super::set_sweep_position(tx, issuer, Some(&after)).await?;
    Ok(true)
}
