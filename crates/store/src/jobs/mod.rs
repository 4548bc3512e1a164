//! The queue of signing work.
//!
//! A job is a batch of serials, so that claiming a thousand certificates writes one row. Changes
//! queue their own jobs; routine work is cut into jobs a few at a time, from the due index.

use recant_pki::{Serial, Timestamp};

use crate::db::{Serials, Tx, TxMode, args};
use crate::leases::lease_sql;
use crate::{BATCH, IssuerId, Result, Store};

/// In order of priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum JobKind {
    /// A few certificates whose status changed.
    Revoked = 10,
    Registered = 20,
    ManyRevoked = 30,
    Due = 40,
    ManyRegistered = 50,
    /// Part of re-signing everything. Only a refresher with the configuration in force takes it.
    Sweep = 60,
}

impl JobKind {
    /// A job up to this size is quick with any key, and someone is likely to be waiting for it.
    pub const FEW: usize = 16;

    const ALL: [Self; 6] = [
        Self::Revoked,
        Self::Registered,
        Self::ManyRevoked,
        Self::Due,
        Self::ManyRegistered,
        Self::Sweep,
    ];
}

#[derive(Debug)]
pub struct Job {
    pub issuer: IssuerId,
    pub kind: JobKind,
    pub serials: Vec<Serial>,
    pub(crate) id: i64,
    /// Raised by each claim. Only the latest claim can finish the job.
    pub(crate) attempt: i64,
}

/// How many jobs of routine work wait unclaimed for an issuer, at most.
const AHEAD: i64 = 4;

pub(crate) async fn add(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    kind: JobKind,
    serials: &[Serial],
    upto: Option<(i64, &[u8])>,
    now: Timestamp,
) -> Result<()> {
    let sql = "INSERT INTO jobs (issuer_id, kind, size, created_at, upto_at, upto_serial, serials)
               VALUES ($1, $2, $3, $4, $5, $6, $7)";
    let (at, serial) = upto.unzip();
    tx.execute(
        sql,
        args![
            issuer,
            kind as i64,
            serials.len(),
            now,
            at,
            serial,
            Serials::pack(serials)
        ],
    )
    .await
    .map(drop)
}

/// SQL for the jobs that a refresher takes: for each issuer, those up to a kind.
fn wanted(issuers: &[(IssuerId, JobKind)]) -> String {
    let limits: String = issuers
        .iter()
        .map(|(id, kind)| format!(" WHEN {} THEN {}", id.0, *kind as i64))
        .collect();
    let last = issuers
        .iter()
        .map(|(_, kind)| *kind as i64)
        .max()
        .unwrap_or(0);
    format!("kind <= {last} AND kind <= CASE issuer_id WHEN 0 THEN 0{limits} ELSE 0 END")
}

impl Store {
    /// Leases the most urgent free job among those wanted: for each issuer, up to a kind.
    pub async fn claim_job(&self, issuers: &[(IssuerId, JobKind)]) -> Result<Option<Job>> {
        // Look first: an idle refresher should take no write lock.
        let mut tx = self.db.read().await?;
        let (until, over) = lease_sql(&tx, "leased_until");
        let next = format!(
            "SELECT id FROM jobs WHERE {} AND {over} ORDER BY kind, id LIMIT 1",
            wanted(issuers)
        );
        let any = tx.fetch_optional(&next, &[]).await?.is_some();
        if !tx.finish(any).await? {
            return Ok(None);
        }
        let mut tx = self.db.write().await?;
        let sql = format!(
            "UPDATE jobs SET attempt = attempt + 1, leased_until = {until} WHERE id = ({next} {})
             RETURNING id, attempt, issuer_id, kind, serials",
            tx.dialect("FOR UPDATE SKIP LOCKED", "")
        );
        let row = tx.fetch_optional(&sql, &[]).await?;
        // The lease is kept even if the row is unreadable, so that the jobs behind it get a turn.
        let Some(row) = tx.finish(row).await? else {
            return Ok(None);
        };
        let kind: i64 = row.get(3)?;
        let kind = JobKind::ALL
            .into_iter()
            .find(|known| *known as i64 >= kind)
            .unwrap_or(JobKind::Sweep);
        let Serials(serials) = row.get(4)?;
        Ok(Some(Job {
            id: row.get(0)?,
            attempt: row.get(1)?,
            issuer: row.get(2)?,
            kind,
            serials,
        }))
    }

    /// Returns whether the job is still ours.
    pub async fn renew_job(&self, job: &Job) -> Result<bool> {
        let mut tx = self.db.write().await?;
        let sql = format!(
            "UPDATE jobs SET leased_until = {} WHERE id = $1 AND attempt = $2",
            lease_sql(&tx, "").0
        );
        let ours = tx.execute(&sql, args![job.id, job.attempt]).await? > 0;
        tx.finish(ours).await
    }

    /// The ids of the oldest and newest wanted jobs, leased or not.
    pub async fn job_range(&self, issuers: &[(IssuerId, JobKind)]) -> Result<Option<(i64, i64)>> {
        let sql = format!(
            "SELECT min(id), max(id) FROM jobs WHERE {}",
            wanted(issuers)
        );
        let rows = self.db.fetch_all(TxMode::Read, &sql, &[]).await?;
        rows.first().map_or(Ok(None), |row| {
            Ok(row.get_optional(0)?.zip(row.get_optional(1)?))
        })
    }

    /// Cuts the next jobs from the responses due by `horizon`, and, if `sweeps`, from a sweep in
    /// progress. Returns whether there may be more to cut.
    pub async fn plan_jobs(
        &self,
        issuer: IssuerId,
        horizon: Timestamp,
        sweeps: bool,
        now: Timestamp,
    ) -> Result<bool> {
        let sql =
            "SELECT (SELECT min(refresh_at) FROM responses WHERE issuer_id = $1), sweep_after IS NOT NULL
                   FROM signing WHERE issuer_id = $1";
        let Some(row) = self
            .db
            .fetch_all(TxMode::Read, sql, args![issuer])
            .await?
            .pop()
        else {
            return Ok(false);
        };
        let due = row
            .get_optional::<i64>(0)?
            .is_some_and(|first| first <= horizon.unix());
        if !(due || (sweeps && row.get(1)?)) {
            return Ok(false);
        }
        let mut tx = self.db.write().await?;
        // The lock on this row makes planners take turns, so that no two cut the same range.
        let sql = format!(
            "SELECT sweep_after FROM signing WHERE issuer_id = $1 {}",
            tx.for_update()
        );
        let sweep = tx.fetch_one(&sql, args![issuer]).await?.get_optional(0)?;
        let mut more = due && plan_due(&mut tx, issuer, horizon, now).await?;
        if let Some(after) = sweep.filter(|_| sweeps) {
            let expired = now
                - crate::issuers::policy(&mut tx, issuer)
                    .await?
                    .1
                    .ocsp
                    .retention;
            more |= plan_sweep(&mut tx, issuer, after, expired, now).await?;
        }
        tx.finish(more).await
    }

    pub async fn is_sweeping(&self, issuer: IssuerId) -> Result<bool> {
        let sql = "SELECT 1 FROM signing WHERE issuer_id = $1
                   AND (sweep_after IS NOT NULL OR EXISTS (SELECT 1 FROM jobs WHERE kind = $2 AND issuer_id = $1))";
        Ok(!self
            .db
            .fetch_all(TxMode::Read, sql, args![issuer, JobKind::Sweep as i64])
            .await?
            .is_empty())
    }

    /// Has every unexpired certificate of the issuer signed again.
    pub async fn start_sweep(&self, issuer: IssuerId) -> Result<()> {
        let mut tx = self.db.write().await?;
        start_sweep(&mut tx, issuer).await?;
        tx.finish(()).await
    }
}

pub(crate) async fn start_sweep(tx: &mut Tx<'_>, issuer: IssuerId) -> Result<()> {
    tx.execute(
        "UPDATE signing SET sweep_after = $2 WHERE issuer_id = $1",
        args![issuer, Vec::new()],
    )
    .await?;
    let sql = "DELETE FROM jobs WHERE kind = $2 AND issuer_id = $1 AND attempt = 0";
    tx.execute(sql, args![issuer, JobKind::Sweep as i64])
        .await
        .map(drop)
}

async fn room(tx: &mut Tx<'_>, issuer: IssuerId, kind: JobKind) -> Result<i64> {
    let sql = "SELECT count(*) FROM jobs WHERE kind = $2 AND issuer_id = $1 AND attempt = 0";
    Ok(AHEAD
        - tx.fetch_one(sql, args![issuer, kind as i64])
            .await?
            .get::<i64>(0)?)
}

async fn plan_due(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    horizon: Timestamp,
    now: Timestamp,
) -> Result<bool> {
    let sql = "SELECT upto_at, upto_serial FROM jobs WHERE kind = $2 AND issuer_id = $1 ORDER BY id DESC LIMIT 1";
    let mut after: (i64, Vec<u8>) = match tx
        .fetch_optional(sql, args![issuer, JobKind::Due as i64])
        .await?
    {
        Some(row) => (row.get(0)?, row.get(1)?),
        None => (i64::MIN, Vec::new()),
    };
    for _ in 0..room(tx, issuer, JobKind::Due).await? {
        let sql = "SELECT refresh_at, serial FROM responses
                   WHERE issuer_id = $1 AND (refresh_at, serial) > ($2, $3) AND refresh_at <= $4
                   ORDER BY refresh_at, serial LIMIT $5";
        let rows = tx
            .fetch_all(sql, args![issuer, after.0, &after.1[..], horizon, BATCH])
            .await?;
        let Some(last) = rows.last() else {
            return Ok(false);
        };
        after = (last.get(0)?, last.get(1)?);
        let mut serials: Vec<Serial> = rows.iter().filter_map(|row| row.get(1).ok()).collect();
        serials.sort_unstable();
        add(
            tx,
            issuer,
            JobKind::Due,
            &serials,
            Some((after.0, &after.1)),
            now,
        )
        .await?;
        if rows.len() < BATCH {
            return Ok(false);
        }
    }
    Ok(true)
}

async fn plan_sweep(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    after: Vec<u8>,
    expired: Timestamp,
    now: Timestamp,
) -> Result<bool> {
    let mut after = Some(after);
    for _ in 0..room(tx, issuer, JobKind::Sweep).await? {
        let Some(start) = after else { break };
        let sql = "SELECT serial, expires_at IS NULL OR expires_at >= $3
                       OR (SELECT TRUE FROM responses r WHERE r.issuer_id = c.issuer_id AND r.serial = c.serial) IS NOT NULL
                   FROM certificates c
                   WHERE issuer_id = $1 AND serial > $2 ORDER BY serial LIMIT $4";
        let rows = tx
            .fetch_all(sql, args![issuer, start, expired, BATCH])
            .await?;
        after = rows.get(BATCH - 1).map(|last| last.get(0)).transpose()?;
        let wanted = rows.iter().filter(|row| row.get(1).unwrap_or(true));
        let serials: Vec<Serial> = wanted.filter_map(|row| row.get(0).ok()).collect();
        if !serials.is_empty() {
            add(tx, issuer, JobKind::Sweep, &serials, None, now).await?;
        }
    }
    tx.execute(
        "UPDATE signing SET sweep_after = $2 WHERE issuer_id = $1",
        args![issuer, after.as_deref()],
    )
    .await?;
    Ok(after.is_some())
}
