//! Carries out the bulk revocations that are running. Any number of processes may, at once.
//!
//! A part is deleted in the transaction that revokes its certificates, so a crash at any moment
//! leaves each part either done or whole.

use std::time::Duration;

use futures_util::future::try_join_all;
use recant_pki::{Certificate, Change, Help, Revocation, Timestamp};

use crate::bulks::add_misses;
use crate::db::{Serials, Tx, TxMode, args};
use crate::updates::apply_in_tx;
use crate::{
    Actor, BATCH, Bulk, BulkState, IssuerId, RecordFilter, Result, StatusFilter, StatusReport,
    Store, StoreError, UnmatchedLine, UpdateOutcome,
};

/// Seconds for which a draft can be started.
const DRAFT_LIFE: i64 = 86_400;

fn now() -> Timestamp {
    std::time::SystemTime::now().into()
}

impl Store {
    /// Returns when no part of a running job is left for this process to take.
    pub async fn finish_bulks(&self) -> Result<()> {
        try_join_all((0..self.writers()).map(|_| self.take_turns())).await?;
        for bulk in self
            .bulks(Some(BulkState::Running), i64::MAX, BATCH)
            .await?
        {
            self.conclude(&bulk).await?;
        }
        Ok(())
    }

    /// Does [`Self::finish_bulks`] twice a second for ever, and clears old drafts away.
    pub async fn keep_finishing_bulks(&self) -> std::convert::Infallible {
        let mut failing = false;
        for round in (0..600).cycle() {
            let outcome = async {
                self.finish_bulks().await?;
                if round == 0 {
                    self.prune_bulks().await
                } else {
                    Ok(())
                }
            };
            let error = outcome.await.err();
            if let Some(error) = error.as_ref().filter(|_| !failing) {
                tracing::warn!(error = %error.one_line(), "cannot see to bulk revocations; trying again");
            }
            failing = error.is_some();
            tokio::time::sleep(Duration::from_millis(fastrand::u64(400..600))).await;
        }
        std::future::pending().await
    }

    /// A part of each job in turn, so that a small one does not wait for a large one.
    async fn take_turns(&self) -> Result<()> {
        let mut busy = true;
        while std::mem::take(&mut busy) {
            for bulk in self
                .bulks(Some(BulkState::Running), i64::MAX, BATCH)
                .await?
            {
                busy |= match self.revoke_part(&bulk).await {
                    Err(StoreError::Conflict) => true,
                    other => other?,
                };
                if self.url().is_sqlite() {
                    // Other processes only poll for the write lock, and need a gap in which to find it free.
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
            }
        }
        Ok(())
    }

    /// Returns whether there was one.
    async fn revoke_part(&self, bulk: &Bulk) -> Result<bool> {
        let mut tx = self.db.write().await?;
        tx.lock(crate::bulks::KEYS_LOCK, true).await?;
        let sql = format!(
            "DELETE FROM bulk_parts WHERE id = (SELECT id FROM bulk_parts WHERE bulk_id = $1 ORDER BY id LIMIT 1 {})
             RETURNING issuer_id, size, serials, certificates",
            tx.dialect("FOR UPDATE SKIP LOCKED", "")
        );
        let Some(part) = tx.fetch_optional(&sql, args![bulk.id]).await? else {
            return tx.finish(false).await;
        };
        let (Serials(serials), bundle) = (part.get(2)?, part.get::<&str>(3)?);
        let certificates = match bundle {
            "" => Vec::new(),
            _ => Certificate::all_in(bundle.as_bytes()).map_err(StoreError::corrupt_certificate)?,
        };
        let reports = serials
            .into_iter()
            .map(StatusReport::bare)
            .chain(certificates.into_iter().map(StatusReport::of));
        revoke(tx, bulk, part.get(0)?, reports.collect(), part.get(1)?).await
    }

    /// Ends a job that has no parts left.
    async fn conclude(&self, bulk: &Bulk) -> Result<()> {
        let left = "SELECT 1 FROM bulk_parts WHERE bulk_id = $1 LIMIT 1";
        if !self
            .db
            .fetch_all(TxMode::Read, left, args![bulk.id])
            .await?
            .is_empty()
        {
            return Ok(());
        }
        // Certificates with its key may have been registered between the draft and the start.
        let issuers = &bulk.order.issuers;
        let key_hashes = match &bulk.order.key_hash {
            None => Vec::new(),
            Some(hash) => match self.key_with_hash(issuers, hash).await? {
                Some(key) => self.hashes_of_key(issuers, &key).await?,
                None => Vec::new(),
            },
        };
        let status = Some(StatusFilter::Revocable);
        let late = RecordFilter {
            key_hashes,
            status,
            expires_from: Some(now()),
            ..RecordFilter::default()
        };
        for issuer in if late.key_hashes.is_empty() {
            &[]
        } else {
            &issuers[..]
        } {
            let mut page = self.records(*issuer, &late, None, BATCH).await?;
            while let Some(last) = page.last() {
                let reports = page
                    .iter()
                    .map(|record| StatusReport::bare(record.serial))
                    .collect();
                revoke(self.db.write().await?, bulk, *issuer, reports, 0).await?;
                page = self
                    .records(*issuer, &late, Some(&last.serial), BATCH)
                    .await?;
            }
        }
        self.db
            .execute(
                "UPDATE bulks SET state = 'done' WHERE id = $1 AND state = 'running'",
                args![bulk.id],
            )
            .await
            .map(drop)
    }

    async fn prune_bulks(&self) -> Result<()> {
        // The drafts go first, so that none can be started with its parts half gone.
        let sql = "DELETE FROM bulks WHERE state IN ('matching', 'draft') AND created_at < $1";
        self.db.execute(sql, args![now() - DRAFT_LIFE]).await?;
        for (table, kept) in [
            ("bulk_parts", "state <> 'cancelled'"),
            ("bulk_misses", "TRUE"),
        ] {
            let sql = format!(
                "SELECT DISTINCT bulk_id FROM {table} t WHERE NOT EXISTS (SELECT 1 FROM bulks WHERE id = t.bulk_id AND {kept})"
            );
            for row in self.db.fetch_all(TxMode::Scan, &sql, &[]).await? {
                let sql = format!(
                    "DELETE FROM {table} WHERE id IN (SELECT id FROM {table} WHERE bulk_id = $1 LIMIT 1000)"
                );
                while self.db.execute(&sql, args![row.get::<i64>(0)?]).await? > 0 {}
            }
        }
        Ok(())
    }
}

/// Commits, and returns true, unless the job has been cancelled meanwhile.
async fn revoke(
    mut tx: Tx<'_>,
    bulk: &Bulk,
    issuer: IssuerId,
    mut reports: Vec<StatusReport>,
    size: i64,
) -> Result<bool> {
    let Bulk {
        id,
        order,
        approved_by,
        ..
    } = bulk;
    let at = order.at.unwrap_or(bulk.created_at);
    reports
        .iter_mut()
        .for_each(|report| report.change = Some(Change::Revoke(Revocation::new(at, order.reason))));
    let approval = approved_by
        .as_ref()
        .map(|name| format!(", approved by {name}"))
        .unwrap_or_default();
    let comment = order
        .actor
        .comment
        .as_ref()
        .map(|text| format!(": {text}"))
        .unwrap_or_default();
    let comment = Some(format!("bulk revocation {id}{approval}{comment}"));
    let actor = Actor {
        comment,
        metered: false,
        ..order.actor.clone()
    };
    // The machine that started the job may have a clock ahead of this one's.
    let results = apply_in_tx(&mut tx, issuer, &reports, &actor, now().max(at)).await?;
    let (mut revoked, mut misses) = (0_i64, Vec::new());
    for (report, applied) in reports.iter().zip(results) {
        match applied.outcome {
            UpdateOutcome::Changed => revoked += 1,
            UpdateOutcome::Unreadable(error) => misses.push(UnmatchedLine {
                line: None,
                problem: format!("{}: {error}", report.serial),
            }),
            UpdateOutcome::Refused(refusal) => misses.push(UnmatchedLine {
                line: None,
                problem: format!("{}: {refusal}", report.serial),
            }),
            _ => {}
        }
    }
    add_misses(&mut tx, *id, &misses).await?;
    let sql = "UPDATE bulks SET processed = processed + $2, revoked = revoked + $3 WHERE id = $1 AND state = 'running'";
    if tx.execute(sql, args![*id, size, revoked]).await? == 0 {
        Ok(false)
    } else {
        tx.finish(true).await
    }
}
