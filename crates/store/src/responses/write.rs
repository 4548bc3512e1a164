//! Stores what a refresher has signed.

use recant_pki::{Serial, Timestamp};

use super::SignedResponses;
use crate::db::{BatchTable, Tx, args};
use crate::{
    ConfigVersion, EventKind, IssuerId, Job, JobKind, Result, Store, StoreError, changes, checks,
    configs, delegates, jobs,
};

/// What came of a job's certificates.
#[derive(Debug, Default)]
pub struct JobOutput {
    /// The new responses. They must all have one signer.
    pub signed: Vec<(Serial, SignedResponses)>,
    /// Certificates that are no longer answered for. Their responses are deleted.
    pub expired: Vec<Serial>,
    /// Certificates that could not be signed, and when to try again. Their responses are kept.
    pub failed: Vec<(Serial, Timestamp)>,
}

impl Store {
    /// Stores a job's results and ends it. Returns how many certificates' responses were stored.
    ///
    /// Nothing is written if another refresher has taken the job over, which returns `None`; if the
    /// delegate that signed has been retired, which is [`StoreError::Retired`]; or if `config` is no
    /// longer in force, which is [`StoreError::ConfigChanged`].
    ///
    /// A response is stored for the version that was signed, and never over a later version's.
    /// Without that, a slow refresher could put `good` back over `revoked`.
    pub async fn finish_job(
        &self,
        job: &Job,
        output: &JobOutput,
        config: ConfigVersion,
        now: Timestamp,
    ) -> Result<Option<u64>> {
        let mut tx = self.db.write().await?;
        if !configs::is_current(&mut tx, job.issuer, config).await? {
            tx.commit().await?;
            return Err(StoreError::ConfigChanged);
        }
        checks::lock_unserved_shared(&mut tx, job.issuer).await?;
        if !jobs::delete(&mut tx, job).await? {
            tx.commit().await?;
            return Ok(None);
        }
        if let Some((_, signed)) = output.signed.first()
            && let Some(delegate) = signed.delegate
            && delegates::is_retired(&mut tx, delegate).await?
        {
            return Err(StoreError::Retired);
        }
        let stored = store_signed(&mut tx, job, &output.signed).await?;
        delete_expired(&mut tx, job.issuer, &output.expired, now).await?;
        schedule_retries(&mut tx, job.issuer, &output.failed).await?;
        let signed = output.signed.iter().map(|(serial, _)| serial);
        checks::forget_unserved(&mut tx, job.issuer, signed.chain(&output.expired)).await?;
        // Responders expect a routine re-signing, and come back for it by themselves.
        if stored > 0 && job.kind != JobKind::Due {
            changes::log(&mut tx, EventKind::Signed, job.issuer, &job.serials, now).await?;
        }
        tx.commit().await?;
        Ok(Some(stored))
    }
}

const COLUMNS: &str = "
    issuer_id, serial, version, this_update, next_update, refresh_at, delegate_id, sha1, sha256";

fn response_table(issuer: IssuerId, signed: &[(Serial, SignedResponses)]) -> BatchTable<'_> {
    let rows = signed.iter().map(|(serial, signed)| {
        let [sha1, sha256] = &signed.parts;
        [
            issuer.into(),
            serial.into(),
            signed.version.into(),
            signed.window.this_update.into(),
            signed.window.next_update.into(),
            signed.refresh_at.into(),
            signed.delegate.into(),
            sha1.as_deref().into(),
            sha256.as_deref().into(),
        ]
    });
    BatchTable::new(COLUMNS, rows)
}

/// Returns how many were stored, which leaves out those that a later version has overtaken.
async fn store_signed(
    tx: &mut Tx<'_>,
    job: &Job,
    signed: &[(Serial, SignedResponses)],
) -> Result<u64> {
    // Unless the certificates are new, their rows are nearly always there, and an update is cheaper
    // than an insert that conflicts.
    if !matches!(job.kind, JobKind::Registered | JobKind::ManyRegistered) {
        let sql = "
            UPDATE responses AS r
            SET version = b.version, this_update = b.this_update, next_update = b.next_update,
                refresh_at = b.refresh_at, delegate_id = b.delegate_id,
                sha1 = b.sha1, sha256 = b.sha256
            FROM b
            WHERE r.issuer_id = b.issuer_id AND r.serial = b.serial AND r.version <= b.version";
        let table = response_table(job.issuer, signed);
        let updated = tx.execute_batch(table, sql, &[]).await?;
        if updated >= signed.len() as u64 {
            return Ok(updated);
        }
    }
    let sql = format!(
        "INSERT INTO responses ({COLUMNS}) SELECT * FROM b WHERE TRUE
         ON CONFLICT (issuer_id, serial) DO UPDATE
         SET version = excluded.version,
             this_update = excluded.this_update, next_update = excluded.next_update,
             refresh_at = excluded.refresh_at, delegate_id = excluded.delegate_id,
             sha1 = excluded.sha1, sha256 = excluded.sha256
         WHERE responses.version <= excluded.version"
    );
    let table = response_table(job.issuer, signed);
    tx.execute_batch(table, &sql, &[]).await
}

async fn delete_expired(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    serials: &[Serial],
    now: Timestamp,
) -> Result<()> {
    // The expiry is read again, since it may have been extended and signed for meanwhile.
    let sql = "
        DELETE FROM responses WHERE (issuer_id, serial) IN (
            SELECT b.issuer_id, b.serial FROM b CROSS JOIN certificates c
            WHERE c.issuer_id = b.issuer_id AND c.serial = b.serial AND c.expires_at < $1)";
    let keys = BatchTable::keys(issuer, serials);
    tx.execute_batch(keys, sql, args![now]).await?;
    Ok(())
}

/// Makes each certificate due at its time. One that has no response gets an empty row, of version
/// 0, which no record has.
async fn schedule_retries(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    failed: &[(Serial, Timestamp)],
) -> Result<()> {
    let rows = failed
        .iter()
        .map(|(serial, retry_at)| [issuer.into(), serial.into(), (*retry_at).into()]);
    let table = BatchTable::new("issuer_id, serial, refresh_at", rows);
    let sql = "
        INSERT INTO responses (issuer_id, serial, refresh_at, version)
        SELECT b.*, 0 FROM b WHERE TRUE
        ON CONFLICT (issuer_id, serial) DO UPDATE SET refresh_at = excluded.refresh_at";
    tx.execute_batch(table, sql, &[]).await?;
    Ok(())
}
