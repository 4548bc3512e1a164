//! Signed responses: what the refresher reads and writes, and what responders look up.

use recant_pki::policy::ValidityWindow;
use recant_pki::{Serial, Status, Timestamp};

use crate::db::{BatchTable, DbRow, TxMode, args};
use crate::records::{start_after, status};
use crate::{
    DelegateId, EventKind, IssuerId, Job, JobKind, Result, Store, StoreError, changes, delegates,
    jobs,
};

/// A certificate's state, read for signing.
#[derive(Clone, Debug)]
pub struct ToSign {
    pub version: i64,
    pub status: Status,
    pub expires_at: Option<Timestamp>,
    pub released_at: Option<Timestamp>,
    /// Of the stored response, if there is one.
    pub this_update: Option<Timestamp>,
    pub refresh_at: Option<Timestamp>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SignedResponses {
    /// The version of the record that was signed.
    pub version: i64,
    pub window: ValidityWindow,
    pub refresh_at: Timestamp,
    pub delegate: Option<DelegateId>,
    /// The signed part for each hash, in the order of [`recant_pki::Hash::ALL`].
    pub parts: [Option<Vec<u8>>; 2],
}

/// What came of a job.
#[derive(Debug, Default)]
pub struct JobOutput {
    pub signed: Vec<(Serial, SignedResponses)>,
    /// Their responses are deleted.
    pub expired: Vec<Serial>,
    /// Could not be signed, with when to try again. Any response they have is kept.
    pub failed: Vec<(Serial, Timestamp)>,
    /// Signed under a configuration that is not in force, and so to be signed again.
    pub provisional: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct StoredResponse {
    pub revoked: bool,
    pub expires_at: Option<Timestamp>,
    /// Only ever one signed from the current version.
    pub signed: Option<SignedResponses>,
}

#[derive(Debug, Default)]
pub struct Lookup {
    /// The last entry of the change log that these results reflect.
    pub as_of: u64,
    /// One for each key asked for; `None` if it is not on record.
    pub found: Vec<Option<StoredResponse>>,
}

const SIGNED: &str =
    "r.version, r.this_update, r.next_update, r.refresh_at, r.delegate_id, r.sha1, r.sha256";

/// Reads `c.revoked_at IS NOT NULL`, `c.expires_at` and the columns of [`SIGNED`].
///
/// A value that cannot be read leaves the certificate known but unsigned, and so `tryLater`.
fn found(row: &DbRow, first: usize) -> Result<StoredResponse> {
    let signed = || -> Result<Option<SignedResponses>> {
        let Some(version) = row.get_optional(first + 2)? else {
            return Ok(None);
        };
        Ok(Some(SignedResponses {
            version,
            window: ValidityWindow {
                this_update: row.get(first + 3)?,
                next_update: row.get(first + 4)?,
            },
            refresh_at: row.get(first + 5)?,
            delegate: row.get_optional(first + 6)?,
            parts: [row.get_optional(first + 7)?, row.get_optional(first + 8)?],
        }))
    };
    let expires_at = row.get_optional(first + 1).unwrap_or(None);
    Ok(StoredResponse {
        revoked: row.get(first)?,
        expires_at,
        signed: signed().unwrap_or(None),
    })
}

const TO_SIGN: &str = "c.version, c.expires_at, c.released_at, r.this_update, r.refresh_at, c.revoked_at, c.reason, c.invalid_since";

/// Reads the columns of [`TO_SIGN`], from the second on.
fn to_sign(row: &DbRow) -> Result<ToSign> {
    Ok(ToSign {
        version: row.get(1)?,
        expires_at: row.get_optional(2)?,
        released_at: row.get_optional(3)?,
        this_update: row.get_optional(4).unwrap_or(None),
        refresh_at: row.get_optional(5).unwrap_or(None),
        status: status(row, 6)?,
    })
}

fn numbered(keys: &[(IssuerId, Serial)]) -> BatchTable<'_> {
    BatchTable::new(
        "n, issuer_id, serial",
        keys.iter()
            .enumerate()
            .map(|(n, (issuer, serial))| [n.into(), (*issuer).into(), serial.into()]),
    )
}

impl Store {
    /// Reads a job's certificates. A row that cannot be read fails alone.
    pub async fn read_job(&self, job: &Job) -> Result<Vec<(Serial, Result<ToSign>)>> {
        let sql = format!(
            "SELECT b.serial, {TO_SIGN}
             FROM b LEFT JOIN certificates c ON c.issuer_id = b.issuer_id AND c.serial = b.serial
                    LEFT JOIN responses r ON r.issuer_id = b.issuer_id AND r.serial = b.serial"
        );
        let mut tx = self.db.read().await?;
        let rows = tx
            .fetch_batch(BatchTable::keys(job.issuer, &job.serials), &sql, &[])
            .await?;
        tx.finish(rows)
            .await?
            .iter()
            .map(|row| Ok((row.get(0)?, to_sign(row))))
            .collect()
    }

    /// Stores a job's results and ends it. Returns how many responses were stored, or `None`, with
    /// nothing written, if another refresher has taken the job over.
    ///
    /// A response is stored for the version that was signed, and never over a later version's.
    /// Without that, a slow refresher could put `good` back over `revoked`.
    pub async fn finish_job(
        &self,
        job: &Job,
        batch: &JobOutput,
        now: Timestamp,
    ) -> Result<Option<u64>> {
        let mut tx = self.db.write().await?;
        if tx
            .execute(
                "DELETE FROM jobs WHERE id = $1 AND attempt = $2",
                args![job.id, job.attempt],
            )
            .await?
            == 0
        {
            return tx.finish(None).await;
        }
        if let Some(delegate) = batch.signed.first().and_then(|(_, signed)| signed.delegate)
            && delegates::is_retired(&mut tx, delegate).await?
        {
            return Err(StoreError::Retired);
        }
        const COLUMNS: &str = "issuer_id, serial, version, this_update, next_update, refresh_at, delegate_id, sha1, sha256";
        let table = || {
            let rows = batch.signed.iter().map(|(serial, signed)| {
                let SignedResponses {
                    version,
                    window,
                    refresh_at,
                    delegate,
                    parts: [sha1, sha256],
                } = signed;
                [
                    job.issuer.into(),
                    serial.into(),
                    (*version).into(),
                    window.this_update.into(),
                    window.next_update.into(),
                    (*refresh_at).into(),
                    (*delegate).into(),
                    sha1.as_deref().into(),
                    sha256.as_deref().into(),
                ]
            });
            BatchTable::new(COLUMNS, rows)
        };
        let set = |from: &str| {
            COLUMNS
                .split(", ")
                .skip(2)
                .map(|column| format!("{column} = {from}.{column}"))
                .collect::<Vec<_>>()
                .join(", ")
        };
        // Nearly always the rows are there, and an update is cheaper than an insert that conflicts.
        let mut stored = 0;
        if !matches!(job.kind, JobKind::Registered | JobKind::ManyRegistered) {
            let sql = format!(
                "UPDATE responses AS r SET {} FROM b
                 WHERE r.issuer_id = b.issuer_id AND r.serial = b.serial AND r.version <= b.version",
                set("b")
            );
            stored = tx.execute_batch(table(), &sql, &[]).await?;
        }
        if stored < batch.signed.len() as u64 {
            let sql = format!(
                "INSERT INTO responses ({COLUMNS}) SELECT * FROM b WHERE TRUE
                 ON CONFLICT (issuer_id, serial) DO UPDATE SET {} WHERE responses.version <= excluded.version",
                set("excluded")
            );
            stored = tx.execute_batch(table(), &sql, &[]).await?;
        }

        // The expiry is read again, since it may have been extended and signed for meanwhile.
        let sql = "DELETE FROM responses WHERE (issuer_id, serial) IN (
                       SELECT b.issuer_id, b.serial FROM b CROSS JOIN certificates c
                       WHERE c.issuer_id = b.issuer_id AND c.serial = b.serial AND c.expires_at < $1)";
        tx.execute_batch(
            BatchTable::keys(job.issuer, &batch.expired),
            sql,
            args![now],
        )
        .await?;

        let rows = batch
            .failed
            .iter()
            .map(|(serial, retry)| [job.issuer.into(), serial.into(), (*retry).into()]);
        let sql =
            "INSERT INTO responses (issuer_id, serial, refresh_at, version) SELECT b.*, 0 FROM b WHERE TRUE
                   ON CONFLICT (issuer_id, serial) DO UPDATE SET refresh_at = excluded.refresh_at";
        tx.execute_batch(
            BatchTable::new("issuer_id, serial, refresh_at", rows),
            sql,
            &[],
        )
        .await?;

        if stored > 0 && batch.provisional {
            jobs::add(&mut tx, job.issuer, JobKind::Sweep, &job.serials, None, now).await?;
        }
        // Responders expect a routine re-signing, and come back for it by themselves.
        if stored > 0 && job.kind != JobKind::Due {
            changes::log(&mut tx, EventKind::Signed, job.issuer, &job.serials, now).await?;
        }
        tx.finish(Some(stored)).await
    }

    /// Whether a refresher has worked at a time later than `latest`, for answers of this validity.
    pub async fn signed_after(
        &self,
        issuer: IssuerId,
        latest: Timestamp,
        validity: i64,
    ) -> Result<bool> {
        let sql = "SELECT 1 FROM signing WHERE issuer_id = $1
                   AND (refreshed_at > $2 OR (SELECT max(next_update) FROM responses WHERE issuer_id = $1) > $3)";
        Ok(!self
            .db
            .fetch_all(TxMode::Read, sql, args![issuer, latest, latest + validity])
            .await?
            .is_empty())
    }

    /// Looks up to [`crate::BATCH`] certificates up, in one snapshot.
    pub async fn lookup(&self, keys: &[(IssuerId, Serial)]) -> Result<Lookup> {
        let sql = format!(
            "SELECT (SELECT seq FROM change_head), b.n, c.version, c.revoked_at IS NOT NULL, c.expires_at, {SIGNED}
             FROM b LEFT JOIN certificates c ON c.issuer_id = b.issuer_id AND c.serial = b.serial
                    LEFT JOIN responses r ON r.issuer_id = c.issuer_id AND r.serial = c.serial AND r.version = c.version"
        );
        let mut tx = self.db.read().await?;
        let rows = tx.fetch_batch(numbered(keys), &sql, &[]).await?;
        let mut lookup = Lookup {
            as_of: 0,
            found: vec![None; keys.len()],
        };
        for row in tx.finish(rows).await? {
            lookup.as_of = row.get(0)?;
            if row.get_optional::<i64>(2)?.is_some() {
                lookup.found[row.get::<u64>(1)? as usize] = Some(found(&row, 3)?);
            }
        }
        Ok(lookup)
    }

    /// The next certificates that have a response, in serial order: for warming a cache.
    pub async fn signed_serials(
        &self,
        issuer: IssuerId,
        after: Option<&Serial>,
    ) -> Result<Vec<Serial>> {
        let sql = "SELECT serial FROM responses WHERE issuer_id = $1 AND serial > $2 ORDER BY serial LIMIT $3";
        let rows = self
            .db
            .fetch_all(
                TxMode::Read,
                sql,
                args![issuer, start_after(after), crate::BATCH],
            )
            .await?;
        Ok(rows.iter().filter_map(|row| row.get(0).ok()).collect())
    }

    /// The records of these certificates as they are this instant, for signing live; `None` for one
    /// that is not on record. Fails with [`StoreError::Retired`] if any of `delegates` is.
    pub async fn read_live(
        &self,
        keys: &[(IssuerId, Serial)],
        delegates: &[DelegateId],
    ) -> Result<Vec<Option<Result<ToSign>>>> {
        let ids: String = delegates.iter().map(|id| format!(", {}", id.0)).collect();
        let sql = format!(
            "SELECT b.n, {TO_SIGN}, EXISTS (SELECT 1 FROM delegates WHERE id IN (0{ids}) AND retired_at IS NOT NULL)
             FROM b LEFT JOIN certificates c ON c.issuer_id = b.issuer_id AND c.serial = b.serial
             LEFT JOIN (SELECT CAST(NULL AS BIGINT) AS this_update, CAST(NULL AS BIGINT) AS refresh_at) r ON TRUE"
        );
        let mut tx = self.db.read().await?;
        let rows = tx.fetch_batch(numbered(keys), &sql, &[]).await?;
        let mut found: Vec<_> = keys.iter().map(|_| None).collect();
        for row in tx.finish(rows).await? {
            if row.get(9)? {
                return Err(StoreError::Retired);
            }
            found[row.get::<u64>(0)? as usize] = row.get_optional::<i64>(1)?.map(|_| to_sign(&row));
        }
        Ok(found)
    }
}
