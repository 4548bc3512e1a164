//! Writes a window of records to the store, in sorted batches, and takes note of the results.

use futures_util::future::try_join_all;
use recant_pki::{Change, Owner, RefusedChange, Serial, Status};
use recant_store::{
    Actor, AppliedReport, BATCH, IssuerId, StatusReport, Store, StoreError, UpdateOutcome,
};

use super::Pass;
use super::phase::Phase;
use super::trial::Expiries;
use crate::digest::Digest;
use crate::feed::{FeedChunk, FeedItem};
use crate::problem::SourceProblem;

/// So many records are sorted before they are written. Serials are random, and a batch in serial
/// order touches a few pages of each index, where one in file order touches a thousand.
const MAX_WEIGHT: usize = 128 * BATCH;
/// A record with its certificate takes as much memory as so many without.
const CERTIFICATE_WEIGHT: usize = 32;

/// The records that are sorted and written together.
#[derive(Default)]
pub struct Window {
    /// Whether it begins at the start of the source.
    pub is_first: bool,
    items: Vec<FeedItem>,
    digests: Vec<Digest>,
    bytes_read: u64,
    weight: usize,
}

impl Window {
    pub fn first() -> Self {
        Self {
            is_first: true,
            ..Self::default()
        }
    }

    pub fn add(&mut self, chunk: FeedChunk) {
        for item in &chunk.items {
            self.weight += match item.report.certificate() {
                Some(_) => CERTIFICATE_WEIGHT,
                None => 1,
            };
        }
        self.items.extend(chunk.items);
        self.digests.extend(chunk.digests);
        self.bytes_read = chunk.bytes_read;
    }

    pub fn is_full(&self) -> bool {
        self.weight >= MAX_WEIGHT
    }
}

/// What all the records of one batch must share.
fn batch_key(item: &FeedItem) -> (IssuerId, Option<&Owner>) {
    (item.issuer, item.owner())
}

/// The reports of one transaction.
pub struct Batch {
    pub issuer: IssuerId,
    pub reports: Vec<StatusReport>,
    pub actor: Actor,
}

impl Batch {
    /// Applies the reports, or in a preview, asks what that would do. There is one result for each.
    pub async fn write(
        self,
        store: &Store,
        phase: Phase,
    ) -> Result<Vec<AppliedReport>, StoreError> {
        if phase.is_preview() {
            store
                .preview(self.issuer, &self.reports, &self.actor.owner, store.now())
                .await
        } else {
            store
                .apply(self.issuer, &self.reports, &self.actor, store.now())
                .await
        }
    }
}

impl Pass<'_> {
    /// Writes or previews a window. After a preview the window is intact, and can be written.
    pub(super) async fn apply_window(&mut self, window: &mut Window) -> Result<(), StoreError> {
        let items = &mut window.items;
        let problems_before = self.counts.problems;
        let mut has_unlisted = false;
        // Indexes are sorted, since the items are large.
        let mut order: Vec<_> = (0..items.len()).collect();
        let sort_key = |index: &usize| (batch_key(&items[*index]), &items[*index].report.serial);
        order.sort_by_key(sort_key);
        let batches: Vec<_> = order
            .chunk_by(|one, next| batch_key(&items[*one]) == batch_key(&items[*next]))
            .flat_map(|same_key| same_key.chunks(BATCH))
            .collect();
        for concurrent in batches.chunks(self.store.write_concurrency()) {
            let mut writes = Vec::new();
            for indexes in concurrent {
                writes.push(self.batch_of(items, indexes).write(self.store, self.phase));
            }
            let results = try_join_all(writes).await?;
            for (indexes, results) in concurrent.iter().zip(results) {
                let written: Vec<_> = indexes.iter().map(|index| &items[*index]).collect();
                has_unlisted |= results.iter().any(|applied| self.is_unlisted(applied));
                self.note_batch(&written, &results).await?;
            }
            self.observer.progress(&self.counts, window.bytes_read);
        }
        self.has_unlisted |= has_unlisted;
        // What the store did not take must be offered again, so the next pass may not skip it.
        let is_all_taken = self.counts.problems == problems_before && !has_unlisted;
        if is_all_taken && !self.phase.is_preview() {
            self.digests.append(&mut window.digests);
        }
        Ok(())
    }

    /// The batch for the items at `indexes`, without their releases, which wait for the end of the
    /// pass.
    fn batch_of(&self, items: &mut [FeedItem], indexes: &[usize]) -> Batch {
        let (issuer, owner) = batch_key(&items[indexes[0]]);
        let actor = Actor {
            owner: owner.unwrap_or(&self.actor.owner).clone(),
            ..self.actor.clone()
        };
        let mut reports = Vec::with_capacity(indexes.len());
        for index in indexes {
            let report = &mut items[*index].report;
            // A certificate is moved, not copied. A preview needs none, and leaves it for the
            // write.
            let details = report.details.take_if(|_| !self.phase.is_preview());
            reports.push(StatusReport {
                details,
                change: report.change.filter(|change| *change != Change::Release),
                ..*report
            });
        }
        Batch {
            issuer,
            reports,
            actor,
        }
    }

    /// Whether this is a `details_only` source's certificate that no other source has registered.
    fn is_unlisted(&self, applied: &AppliedReport) -> bool {
        self.source.options.details_only && applied.outcome == UpdateOutcome::NotOnRecord
    }

    /// Takes note of a batch's results, and stores its labels.
    async fn note_batch(
        &mut self,
        items: &[&FeedItem],
        results: &[AppliedReport],
    ) -> Result<(), StoreError> {
        if self.phase.is_last() {
            self.warn_of_records(items, results).await?;
        }
        let mut labels = Vec::new();
        for (item, applied) in items.iter().zip(results) {
            if self.is_unlisted(applied) {
                self.warn_of_unlisted(item);
                continue;
            }
            self.check_for_decimal(item, applied).await?;
            self.note_result(item, applied);
            if let Some(extras) = &item.extras
                && !extras.labels.is_empty()
            {
                labels.push((item.report.serial, &extras.labels));
            }
        }
        if !labels.is_empty() && !self.phase.is_preview() {
            self.store.set_labels(items[0].issuer, &labels).await?;
        }
        Ok(())
    }

    /// In a preview, notes a serial that is new, but would be on record if it were read as decimal.
    async fn check_for_decimal(
        &mut self,
        item: &FeedItem,
        applied: &AppliedReport,
    ) -> Result<(), StoreError> {
        if let Some(as_decimal) = item.extras.as_ref().and_then(|extras| extras.as_decimal)
            && self.phase.is_preview()
            && applied.registered
            && self.findings.decimal_serial.is_none()
            && self.store.record(item.issuer, &as_decimal).await?.is_some()
        {
            self.findings.decimal_serial = Some((item.report.serial, as_decimal));
        }
        Ok(())
    }

    fn note_result(&mut self, item: &FeedItem, applied: &AppliedReport) {
        match &applied.outcome {
            UpdateOutcome::Refused(
                refusal @ (RefusedChange::InTheFuture(_) | RefusedChange::Forbidden(_)),
            ) => return self.note_refusal(item, refusal),
            UpdateOutcome::Unreadable(error) => return self.note_refusal(item, error),
            // Only a reader that forgot to register its records gets here.
            UpdateOutcome::NotOnRecord if matches!(item.report.change, Some(Change::Revoke(_))) => {
                return self.note_refusal(item, "it is revoked, but was not put on record");
            }
            _ => {}
        }
        let serial = item.report.serial;
        self.counts.records += 1;
        self.counts.registered += usize::from(applied.registered);
        self.count_change(serial, applied);
        if self.phase.is_last()
            && item.report.change == Some(Change::Release)
            && applied.status_with_holds.status != Status::Good
        {
            self.release_later(item.issuer, [serial]);
        }
        if self.phase.is_preview() {
            self.findings.revocations += u64::from(applied.outcome == UpdateOutcome::Changed);
            if let Some(claimed) = item.report.expires_at
                && let Some(stored) = applied.expires_at
            {
                let expiries = Expiries {
                    serial,
                    stored,
                    claimed,
                };
                self.findings
                    .compare(expiries, self.source.format.expiry_tolerance());
            }
        }
    }

    fn note_refusal(&mut self, item: &FeedItem, refusal: impl std::fmt::Display) {
        self.counts.problems += 1;
        self.has_refusals = true;
        if self.phase.is_last() {
            let message = format!("{}: {refusal}", item.report.serial);
            self.observer
                .problem(&SourceProblem::new(&item.path, item.line, message));
        }
    }

    pub(super) fn count_change(&mut self, serial: Serial, applied: &AppliedReport) {
        if applied.outcome == UpdateOutcome::Changed {
            self.counts.changed += 1;
            if self.phase == Phase::DryRun {
                self.observer
                    .change(serial, applied.status_with_holds.status);
            }
        }
    }
}
