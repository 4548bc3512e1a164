//! The queue of signing work.
//!
//! A job is a batch of serials, so that claiming a thousand certificates writes one row. A change
//! to a certificate queues its own job. `planning` queues the routine work, a few jobs at a time.
//!
//! A sweep signs all of an issuer's responses again, in serial order. One is started when those
//! that are stored may no longer be right, as after a change of configuration.

mod planning;

pub use planning::WaitingWork;

use recant_pki::{Serial, Timestamp};

use crate::db::{DbRow, FromDbRow, Serials, Tx, TxMode, args};
use crate::{IssuerId, Result, Store, leases};

/// Why a job's certificates need signing. The kinds are in order of priority, most urgent first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum JobKind {
    /// The status of a few certificates has changed.
    StatusChanged = 10,
    /// A few certificates are new.
    Registered = 20,
    /// The status of more than [`Self::FEW`] has changed.
    ManyStatusChanged = 30,
    /// The self-check found them without a response fit to serve.
    Repair = 35,
    /// Their responses are due for routine re-signing.
    Due = 40,
    /// More than [`Self::FEW`] are new.
    ManyRegistered = 50,
    /// Part of re-signing everything.
    Sweep = 60,
}

impl JobKind {
    /// A job up to this size is quick with any key, and someone is likely to be waiting for it.
    pub const FEW: usize = 16;

    const ALL: [Self; 7] = [
        Self::StatusChanged,
        Self::Registered,
        Self::ManyStatusChanged,
        Self::Repair,
        Self::Due,
        Self::ManyRegistered,
        Self::Sweep,
    ];

    /// What the column `kind` holds.
    pub(crate) fn code(self) -> i64 {
        self as i64
    }

    /// A kind that a later release adds is taken for the next less urgent one.
    fn from_code(code: i64) -> Self {
        let kind = Self::ALL.into_iter().find(|kind| kind.code() >= code);
        kind.unwrap_or(Self::Sweep)
    }
}

/// A batch of certificates to sign, which this process has claimed.
#[derive(Debug)]
pub struct Job {
    pub issuer: IssuerId,
    pub kind: JobKind,
    pub serials: Vec<Serial>,
    id: i64,
    /// Raised by each claim. Only the latest claim can finish the job.
    attempt: i64,
}

impl FromDbRow for Job {
    fn from_row(row: &DbRow) -> Result<Self> {
        let Serials(serials) = row.get("serials")?;
        Ok(Self {
            issuer: row.get("issuer_id")?,
            kind: JobKind::from_code(row.get("kind")?),
            serials,
            id: row.get("id")?,
            attempt: row.get("attempt")?,
        })
    }
}

impl Store {
    /// Leases the most urgent of the jobs that are wanted and that nobody holds, if there is one.
    ///
    /// A job is wanted if it is for one of `issuers`, down to `least_urgent`. The lease lasts
    /// [`crate::LEASE`], and then another refresher may take the job, unless [`Self::renew_job`]
    /// has extended it or [`Self::finish_job`] has ended it.
    pub async fn claim_job(
        &self,
        issuers: &[IssuerId],
        least_urgent: JobKind,
    ) -> Result<Option<Job>> {
        let dialect = self.db.dialect();
        let is_wanted = is_wanted_sql(issuers, least_urgent);
        let is_free = leases::is_over_sql(dialect, "leased_until");
        let next = format!(
            "SELECT id FROM jobs WHERE {is_wanted} AND {is_free} ORDER BY kind, id LIMIT 1"
        );
        // Look first: an idle refresher should take no write lock.
        if !self.db.exists(&next, &[]).await? {
            return Ok(None);
        }
        let lease_end = leases::end_sql(dialect);
        let skip_locked = dialect.skip_locked();
        let sql = format!(
            "UPDATE jobs SET attempt = attempt + 1, leased_until = {lease_end}
             WHERE id = ({next} {skip_locked})
             RETURNING id, attempt, issuer_id, kind, serials"
        );
        let mut tx = self.db.write().await?;
        let row = tx.fetch_optional(&sql, &[]).await?;
        let job = row.as_ref().map(Job::from_row).transpose();
        // A job that cannot be read would wait for ever. The self-check finds its certificates.
        if let (Some(row), Err(_)) = (&row, &job) {
            let id: i64 = row.get("id")?;
            tx.execute("DELETE FROM jobs WHERE id = $1", args![id])
                .await?;
        }
        tx.commit().await?;
        job
    }

    /// Extends a job's lease. Returns false if another refresher has taken the job over.
    pub async fn renew_job(&self, job: &Job) -> Result<bool> {
        let lease_end = leases::end_sql(self.db.dialect());
        let sql =
            format!("UPDATE jobs SET leased_until = {lease_end} WHERE id = $1 AND attempt = $2");
        Ok(self.db.execute(&sql, args![job.id, job.attempt]).await? > 0)
    }

    /// Ends the lease on a job that is not done, so that another refresher can take it at once.
    pub async fn release_job(&self, job: &Job) -> Result<()> {
        let sql = "UPDATE jobs SET leased_until = 0 WHERE id = $1 AND attempt = $2";
        self.db.execute(sql, args![job.id, job.attempt]).await?;
        Ok(())
    }

    /// The ids of the oldest and the newest wanted job, leased or not, or `None` if there is none.
    ///
    /// Jobs are wanted as by [`Self::claim_job`].
    pub async fn job_id_range(
        &self,
        issuers: &[IssuerId],
        least_urgent: JobKind,
    ) -> Result<Option<(i64, i64)>> {
        let is_wanted = is_wanted_sql(issuers, least_urgent);
        let sql =
            format!("SELECT min(id) AS oldest, max(id) AS newest FROM jobs WHERE {is_wanted}");
        let row = self.db.fetch_one(TxMode::Read, &sql, &[]).await?;
        let oldest = row.get_optional("oldest")?;
        let newest = row.get_optional("newest")?;
        Ok(oldest.zip(newest))
    }

    /// Whether a sweep of the issuer has anything left to queue or to sign.
    pub async fn is_sweeping(&self, issuer: IssuerId) -> Result<bool> {
        let mut tx = self.db.read().await?;
        let is_sweeping = is_sweeping(&mut tx, issuer).await?;
        tx.commit().await?;
        Ok(is_sweeping)
    }

    /// Starts a sweep, in which refreshers sign every unexpired certificate of the issuer again.
    ///
    /// A sweep that is under way goes back to the first serial.
    pub async fn start_sweep(&self, issuer: IssuerId) -> Result<()> {
        let mut tx = self.db.write().await?;
        start_sweep(&mut tx, issuer).await?;
        tx.commit().await
    }
}

/// [`Store::is_sweeping`], within a transaction.
pub(crate) async fn is_sweeping(tx: &mut Tx<'_>, issuer: IssuerId) -> Result<bool> {
    let sql = "
        SELECT 1 FROM signing
        WHERE issuer_id = $1
          AND (sweep_after IS NOT NULL
               OR EXISTS (SELECT 1 FROM jobs WHERE kind = $2 AND issuer_id = $1))";
    tx.exists(sql, args![issuer, JobKind::Sweep.code()]).await
}

/// Starts a sweep, and leaves the jobs of any earlier one to be done as well.
pub(crate) async fn rewind_sweep(tx: &mut Tx<'_>, issuer: IssuerId) -> Result<()> {
    // Every serial comes after the empty key.
    set_sweep_position(tx, issuer, Some(&[])).await
}

/// [`Store::start_sweep`], within a transaction.
pub(crate) async fn start_sweep(tx: &mut Tx<'_>, issuer: IssuerId) -> Result<()> {
    rewind_sweep(tx, issuer).await?;
    let sql = "DELETE FROM jobs WHERE kind = $2 AND issuer_id = $1 AND attempt = 0";
    tx.execute(sql, args![issuer, JobKind::Sweep.code()])
        .await?;
    Ok(())
}

/// Stores the key of the last serial that the sweep has queued. `None` ends the sweep.
async fn set_sweep_position(tx: &mut Tx<'_>, issuer: IssuerId, after: Option<&[u8]>) -> Result<()> {
    let sql = "UPDATE signing SET sweep_after = $2 WHERE issuer_id = $1";
    tx.execute(sql, args![issuer, after]).await?;
    Ok(())
}

/// A position in the index `responses_due`. Its values are raw, so that a bad one can be passed.
struct DuePosition {
    refresh_at: i64,
    serial: Vec<u8>,
}

/// Queues a job that is not routine re-signing.
pub(crate) async fn add(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    kind: JobKind,
    serials: &[Serial],
    now: Timestamp,
) -> Result<()> {
    insert(tx, issuer, kind, serials, None, now).await
}

/// Queues a repair of these serials, which are in order. The job notes the last of them.
pub(crate) async fn add_repair(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    serials: &[Serial],
    now: Timestamp,
) -> Result<()> {
    let last = serials.last().map(|last| DuePosition {
        refresh_at: 0,
        serial: last.key().to_vec(),
    });
    insert(tx, issuer, JobKind::Repair, serials, last.as_ref(), now).await
}

/// `last_due` is where a job of due responses ends, and so where the next one starts.
async fn insert(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    kind: JobKind,
    serials: &[Serial],
    last_due: Option<&DuePosition>,
    now: Timestamp,
) -> Result<()> {
    let sql = "
        INSERT INTO jobs (issuer_id, kind, size, created_at, upto_at, upto_serial, serials)
        VALUES ($1, $2, $3, $4, $5, $6, $7)";
    let args = args![
        issuer,
        kind.code(),
        serials.len(),
        now,
        last_due.map(|last| last.refresh_at),
        last_due.map(|last| &last.serial[..]),
        Serials::pack(serials),
    ];
    tx.execute(sql, args).await?;
    Ok(())
}

/// Deletes a job that is done. Returns false if another refresher has taken it over.
pub(crate) async fn delete(tx: &mut Tx<'_>, job: &Job) -> Result<bool> {
    let sql = "DELETE FROM jobs WHERE id = $1 AND attempt = $2";
    Ok(tx.execute(sql, args![job.id, job.attempt]).await? > 0)
}

/// SQL for whether a job is for one of `issuers`, and no less urgent than `least_urgent`.
fn is_wanted_sql(issuers: &[IssuerId], least_urgent: JobKind) -> String {
    let issuers = IssuerId::sql_list(issuers);
    format!("kind <= {} AND issuer_id IN {issuers}", least_urgent.code())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kind_from_a_newer_release_is_still_signed() {
        let cases = [
            (10, JobKind::StatusChanged),
            (15, JobKind::Registered),
            (40, JobKind::Due),
            (99, JobKind::Sweep),
        ];
        for (code, kind) in cases {
            assert_eq!(JobKind::from_code(code), kind);
        }
    }
}
