//! Carries out the bulk revocations that are running. Any number of processes may, at once.
//!
//! A part is deleted in the transaction that revokes its certificates, so a crash at any moment
//! leaves each part either done or untouched.

use std::convert::Infallible;
use std::ops::Range;
use std::time::Duration;

use futures_util::future::try_join_all;
use recant_pki::{Certificate, Change, Help, Revocation, Timestamp};

use super::draft::{UnmatchedLine, insert_unmatched};
use super::{BulkRevocation, BulkState};
use crate::blocked_keys::KEYS_LOCK;
use crate::db::{DbRow, Dialect, FromDbRow, Serials, Tx, TxMode, args};
use crate::updates::apply_in_tx;
use crate::{
    Actor, BATCH, IssuerId, RecordFilter, Result, StatusFilter, StatusReport, Store, StoreError,
    UpdateOutcome,
};

/// For how many seconds a draft is kept.
const DRAFT_LIFETIME: i64 = 86_400;

/// The pause between two rounds of looking for work.
const ROUND_PAUSE_MILLIS: Range<u64> = 800..1200;

/// Old drafts are deleted once in this many rounds, which is about five minutes.
const ROUNDS_BETWEEN_PRUNING: u64 = 300;

/// Other processes only poll for SQLite's write lock, and need a gap in which to find it free.
const SQLITE_PAUSE_BETWEEN_PARTS: Duration = Duration::from_millis(10);

/// Certificates that are revoked in one transaction.
struct BulkPart {
    issuer: IssuerId,
    /// One for each certificate. They do not yet have the revocation.
    reports: Vec<StatusReport>,
    /// How much it adds to [`BulkRevocation::processed`].
    size: i64,
}

impl FromDbRow for BulkPart {
    fn from_row(row: &DbRow) -> Result<Self> {
        let Serials(serials) = row.get("serials")?;
        let mut reports: Vec<_> = serials.into_iter().map(StatusReport::registering).collect();
        let pem: &str = row.get("certificates")?;
        if !pem.is_empty() {
            let certificates =
                Certificate::all_in(pem.as_bytes()).map_err(StoreError::corrupt_certificate)?;
            reports.extend(certificates.into_iter().map(StatusReport::of));
        }
        Ok(Self {
            issuer: row.get("issuer_id")?,
            reports,
            size: row.get("size")?,
        })
    }
}

impl Store {
    /// Works on the running bulk revocations until no part is left for this process to take, and
    /// marks those that are complete as done.
    ///
    /// Each part is a transaction of its own. Another process may still be working on the last
    /// ones.
    pub async fn finish_bulks(&self) -> Result<()> {
        if self.running_bulks().await?.is_empty() {
            return Ok(());
        }
        try_join_all((0..self.write_concurrency()).map(|_| self.revoke_parts())).await?;
        for bulk in self.running_bulks().await? {
            self.conclude(&bulk).await?;
        }
        Ok(())
    }

    /// Calls [`Self::finish_bulks`] once a second, and deletes old drafts. It never returns.
    ///
    /// It logs the first failure of each run of them, and keeps trying.
    pub async fn keep_finishing_bulks(&self) -> Infallible {
        let mut was_failing = false;
        let mut round = 0;
        loop {
            let mut outcome = self.finish_bulks().await;
            if outcome.is_ok() && round == 0 {
                outcome = self.prune_bulks().await;
            }
            if !was_failing && let Err(error) = &outcome {
                let error = error.one_line();
                tracing::warn!(%error, "cannot see to bulk revocations; trying again");
            }
            was_failing = outcome.is_err();
            round = (round + 1) % ROUNDS_BETWEEN_PRUNING;
            tokio::time::sleep(Duration::from_millis(fastrand::u64(ROUND_PAUSE_MILLIS))).await;
        }
    }

    async fn running_bulks(&self) -> Result<Vec<BulkRevocation>> {
        self.bulks(Some(BulkState::Running), i64::MAX, BATCH).await
    }

    /// Takes a part of each bulk revocation in turn, so that a small one never waits for a large
    /// one.
    async fn revoke_parts(&self) -> Result<()> {
        loop {
            let mut may_be_more = false;
            for bulk in self.running_bulks().await? {
                may_be_more |= match self.revoke_next_part(&bulk).await {
                    Err(StoreError::Conflict) => true,
                    revoked => revoked?,
                };
                if self.db.dialect() == Dialect::Sqlite {
                    tokio::time::sleep(SQLITE_PAUSE_BETWEEN_PARTS).await;
                }
            }
            if !may_be_more {
                return Ok(());
            }
        }
    }

    /// Returns whether it revoked a part.
    async fn revoke_next_part(&self, bulk: &BulkRevocation) -> Result<bool> {
        let mut tx = self.db.write().await?;
        tx.lock_shared(KEYS_LOCK).await?;
        let skip_locked = tx.dialect().skip_locked();
        let sql = format!(
            "DELETE FROM bulk_parts
             WHERE id = (SELECT id FROM bulk_parts WHERE bulk_id = $1
                         ORDER BY id LIMIT 1 {skip_locked})
             RETURNING issuer_id, size, serials, certificates"
        );
        let Some(row) = tx.fetch_optional(&sql, args![bulk.id]).await? else {
            tx.commit().await?;
            return Ok(false);
        };
        revoke_and_commit(tx, bulk, BulkPart::from_row(&row)?, self.now()).await
    }

    /// Marks a bulk revocation as done, if it has no parts left.
    async fn conclude(&self, bulk: &BulkRevocation) -> Result<()> {
        let sql = "SELECT 1 FROM bulk_parts WHERE bulk_id = $1 LIMIT 1";
        if self.db.exists(sql, args![bulk.id]).await? {
            return Ok(());
        }
        if let Some(key_hash) = &bulk.request.key_hash {
            self.revoke_rest_with_key(bulk, key_hash).await?;
        }
        let sql = "UPDATE bulks SET state = 'done' WHERE id = $1 AND state = 'running'";
        self.db.execute(sql, args![bulk.id]).await?;
        Ok(())
    }

    /// Revokes the certificates with this key that were registered after the draft was made, and
    /// before the key was blocked.
    async fn revoke_rest_with_key(&self, bulk: &BulkRevocation, key_hash: &[u8]) -> Result<()> {
        let issuers = &bulk.request.issuers;
        let Some(key) = self.key_with_hash(issuers, key_hash).await? else {
            return Ok(());
        };
        let key_hashes = self.hashes_of_key(issuers, &key).await?;
        // A filter with no hashes would match every certificate.
        if key_hashes.is_empty() {
            return Ok(());
        }
        let filter = RecordFilter {
            key_hashes,
            status: Some(StatusFilter::Revocable),
            expires_from: Some(self.now()),
            ..RecordFilter::default()
        };
        for &issuer in issuers {
            let mut page = self.records(issuer, &filter, None, BATCH).await?;
            while let Some(last) = page.last() {
                let reports = page
                    .iter()
                    .map(|record| StatusReport::registering(record.serial));
                let part = BulkPart {
                    issuer,
                    reports: reports.collect(),
                    // The draft did not count these.
                    size: 0,
                };
                revoke_and_commit(self.db.write().await?, bulk, part, self.now()).await?;
                page = self
                    .records(issuer, &filter, Some(&last.serial), BATCH)
                    .await?;
            }
        }
        Ok(())
    }

    /// Deletes old drafts, and the rows that deleted or cancelled bulk revocations leave behind.
    async fn prune_bulks(&self) -> Result<()> {
        // The drafts go first, so that none can be started with its parts half gone.
        let sql = "DELETE FROM bulks WHERE state IN ('matching', 'draft') AND created_at < $1";
        self.db
            .execute(sql, args![self.now() - DRAFT_LIFETIME])
            .await?;
        self.delete_orphans("bulk_parts", "state <> 'cancelled'")
            .await?;
        self.delete_orphans("bulk_misses", "TRUE").await
    }

    /// Deletes the rows of `table` whose bulk revocation is gone, or fails the condition `keep_if`.
    async fn delete_orphans(&self, table: &str, keep_if: &str) -> Result<()> {
        let find = format!(
            "SELECT DISTINCT bulk_id FROM {table} t
             WHERE NOT EXISTS (SELECT 1 FROM bulks WHERE id = t.bulk_id AND {keep_if})"
        );
        let delete_some = format!(
            "DELETE FROM {table}
             WHERE id IN (SELECT id FROM {table} WHERE bulk_id = $1 LIMIT {BATCH})"
        );
        for row in self.db.fetch_all(TxMode::Scan, &find, &[]).await? {
            let bulk_id: i64 = row.get("bulk_id")?;
            while self.db.execute(&delete_some, args![bulk_id]).await? > 0 {}
        }
        Ok(())
    }
}

/// Revokes a part and returns true. If the bulk revocation has been cancelled meanwhile, it rolls
/// back and returns false.
async fn revoke_and_commit(
    mut tx: Tx<'_>,
    bulk: &BulkRevocation,
    mut part: BulkPart,
    now: Timestamp,
) -> Result<bool> {
    let at = bulk.request.at.unwrap_or(bulk.created_at);
    for report in &mut part.reports {
        report.change = Some(Change::Revoke(Revocation::new(at, bulk.request.reason)));
    }
    // The release before dated it by its own host's clock, which may be ahead.
    let now = now.max(at);
    let actor = actor_of(bulk);
    let results = apply_in_tx(&mut tx, part.issuer, &part.reports, &actor, now).await?;

    let mut revoked: u64 = 0;
    let mut failures = Vec::new();
    for (report, applied) in part.reports.iter().zip(results) {
        let failure = |why: String| UnmatchedLine {
            line: None,
            problem: format!("{}: {why}", report.serial),
        };
        match applied.outcome {
            UpdateOutcome::Changed => revoked += 1,
            UpdateOutcome::Unreadable(error) => failures.push(failure(error)),
            UpdateOutcome::Refused(refusal) => failures.push(failure(refusal.to_string())),
            UpdateOutcome::Unchanged | UpdateOutcome::NotOnRecord => {}
        }
    }
    insert_unmatched(&mut tx, bulk.id, &failures).await?;

    let sql = "
        UPDATE bulks SET processed = processed + $2, revoked = revoked + $3
        WHERE id = $1 AND state = 'running'";
    let is_running = tx.execute(sql, args![bulk.id, part.size, revoked]).await? > 0;
    if is_running {
        tx.commit().await?;
    }
    Ok(is_running)
}

/// Who the audit trail says revoked each certificate: the author, by this bulk revocation.
fn actor_of(bulk: &BulkRevocation) -> Actor {
    let author = &bulk.request.actor;
    let mut comment = format!("bulk revocation {}", bulk.id);
    if let Some(approver) = &bulk.approved_by {
        comment += &format!(", approved by {approver}");
    }
    if let Some(text) = &author.comment {
        comment += &format!(": {text}");
    }
    Actor {
        comment: Some(comment),
        // It was charged in full when it started, or else approved.
        metered: false,
        ..author.clone()
    }
}
