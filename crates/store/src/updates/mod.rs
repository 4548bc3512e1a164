//! Registering, revoking and releasing: the one path by which a certificate's status changes.
//!
//! A batch of reports (`report`) is applied in three steps. This module reads the certificates'
//! rows (`row`). `plan` works out what the reports do to them, with no I/O. `write` stores that.

mod plan;
mod report;
mod row;
mod write;

use recant_pki::{Help, Owner, Timestamp};

use plan::UpdatePlan;
pub use report::{AppliedReport, CertificateDetails, StatusReport, UpdateOutcome};
use row::CertificateRow;

use crate::blocked_keys::KeyBlocks;
use crate::db::{BatchTable, FromDbRow, Tx};
use crate::records::STATUS_COLUMNS;
use crate::{Actor, IssuerId, Result, Store, StoreError, issuers};

/// How many times a batch is tried again when another writer gets to its rows first.
const CONFLICT_RETRIES: u32 = 10;

impl Store {
    /// Applies up to [`crate::BATCH`] reports in order, and returns what became of each.
    ///
    /// The records, their audit trail, the job to sign them and the entry in the change log commit
    /// together. A report that is refused does not stop the others. But if the batch takes `actor`
    /// over the issuer's limit, none is applied, and it fails with [`StoreError::NeedsApproval`].
    ///
    /// It retries a conflict with another writer several times before it returns one.
    pub async fn apply(
        &self,
        issuer: IssuerId,
        reports: &[StatusReport],
        actor: &Actor,
        now: Timestamp,
    ) -> Result<Vec<AppliedReport>> {
        if actor.owner != Owner::Operators
            && let Some(applied) = self
                .apply_without_locks(issuer, reports, actor, now)
                .await?
        {
            return Ok(applied);
        }
        let mut retries = 0;
        loop {
            let mut tx = self.db.write().await?;
            match apply_in_tx(&mut tx, issuer, reports, actor, now).await {
                Ok(applied) => {
                    tx.commit().await?;
                    return Ok(applied);
                }
                Err(StoreError::Conflict) if retries < CONFLICT_RETRIES => retries += 1,
                Err(error) => return Err(error),
            }
        }
    }

    /// Returns what [`Self::apply`] would, and writes nothing. It does not check the issuer's
    /// limit.
    pub async fn preview(
        &self,
        issuer: IssuerId,
        reports: &[StatusReport],
        owner: &Owner,
        now: Timestamp,
    ) -> Result<Vec<AppliedReport>> {
        if reports.is_empty() {
            return Ok(Vec::new());
        }
        let mut tx = self.db.read().await?;
        let (_, applied) = make_plan(&mut tx, issuer, reports, owner, now).await?;
        tx.commit().await?;
        Ok(applied)
    }

    /// The quick way for a source, which mostly repeats itself or adds new serials. Locking a row
    /// is a write, so this plans from a plain read. Returns `None` if the rows must be locked after
    /// all.
    async fn apply_without_locks(
        &self,
        issuer: IssuerId,
        reports: &[StatusReport],
        actor: &Actor,
        now: Timestamp,
    ) -> Result<Option<Vec<AppliedReport>>> {
        let mut tx = self.db.read().await?;
        let (plan, applied) = make_plan(&mut tx, issuer, reports, &actor.owner, now).await?;
        tx.commit().await?;
        if plan.changed().next().is_none() {
            return Ok(Some(applied));
        }
        // New rows cannot be locked anyway. But a certificate's key must be checked under a lock.
        let only_inserts = plan.changed().all(|(_, record)| record.is_new());
        let has_keys = reports.iter().any(|report| report.certificate().is_some());
        if !only_inserts || has_keys {
            return Ok(None);
        }
        let mut tx = self.db.write().await?;
        match write::write_plan(&mut tx, &plan, actor).await {
            Err(StoreError::Conflict) => return Ok(None),
            written => written?,
        }
        tx.commit().await?;
        Ok(Some(applied))
    }
}

/// [`Store::apply`], within a transaction. After a conflict the caller must roll back and retry.
pub(crate) async fn apply_in_tx(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    reports: &[StatusReport],
    actor: &Actor,
    now: Timestamp,
) -> Result<Vec<AppliedReport>> {
    let (plan, applied) = make_plan(tx, issuer, reports, &actor.owner, now).await?;
    write::write_plan(tx, &plan, actor).await?;
    Ok(applied)
}

/// Reads the reports' rows, which locks them if `tx` writes, and works out what the reports do.
async fn make_plan<'a>(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    reports: &'a [StatusReport],
    owner: &'a Owner,
    now: Timestamp,
) -> Result<(UpdatePlan<'a>, Vec<AppliedReport>)> {
    let certificates: Vec<_> = reports
        .iter()
        .filter_map(StatusReport::certificate)
        .collect();
    let key_blocks = KeyBlocks::read(tx, issuer, &certificates).await?;
    let policy = issuers::read_policy(tx, issuer).await?.policy;
    let mut plan = UpdatePlan::new(issuer, policy, key_blocks, owner, now);

    // All writers lock rows in serial order, so that they do not deadlock.
    let mut serials: Vec<_> = reports.iter().map(|report| report.serial).collect();
    serials.sort_unstable();
    serials.dedup();
    let for_update = tx.for_update();
    let sql = format!(
        "SELECT c.serial, c.version, c.detail, c.expires_at, c.released_at, c.on_crl, c.in_source,
                {STATUS_COLUMNS}, c.holders, c.place, c.is_ca
         FROM b CROSS JOIN certificates c
         WHERE c.issuer_id = b.issuer_id AND c.serial = b.serial
         {for_update}"
    );
    let keys = BatchTable::keys(issuer, &serials);
    for row in tx.fetch_batch(keys, &sql, &[]).await? {
        let serial = row.get("serial")?;
        match CertificateRow::from_row(&row) {
            Ok(stored) => plan.add_stored(serial, stored),
            Err(error) => plan.add_unreadable(serial, error.one_line()),
        }
    }
    let applied = reports.iter().map(|report| plan.apply(report)).collect();
    Ok((plan, applied))
}
