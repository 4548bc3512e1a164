//! One reading of a source into the store. A thread reads while the batches before are written.
//!
//! A source that could be the wrong file is tried out first, with nothing written.

mod remarks;

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::sync::Arc;

use futures_util::future::try_join_all;
use recant_pki::{Change, RefusedChange, Serial, Status};
use recant_service::now;
use recant_store::{
    Actor, AppliedReport, BATCH, Issuer, IssuerId, SourceState, StatusReport, Store, StoreError,
    UpdateOutcome,
};
use tokio::sync::mpsc;

use crate::feed::{Feed, FeedChunk, FeedItem, ReadFn};
use crate::{Digest, Source, SourceFormat, SourceProblem, digest};

/// So many records are sorted before they are written. Serials are random, and a batch in serial
/// order touches a few pages of each index where one in file order touches a thousand.
const WINDOW: usize = 128 * BATCH;
/// A certificate weighs as much as so many lines of an index.
const CERTIFICATE: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PassCounts {
    pub records: usize,
    pub registered: usize,
    /// Revoked, held or released.
    pub changed: usize,
    pub problems: usize,
}

impl std::ops::Add for PassCounts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            records: self.records + other.records,
            registered: self.registered + other.registered,
            changed: self.changed + other.changed,
            problems: self.problems + other.problems,
        }
    }
}

/// What an operator has said of a pass.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PassMode {
    DryRun,
    /// Go ahead, unless it looks like the wrong file.
    Usual,
    Confirmed,
}

impl PassMode {
    pub fn of(dry_run: bool, confirmed: bool) -> Self {
        match (dry_run, confirmed) {
            (true, _) => Self::DryRun,
            (false, true) => Self::Confirmed,
            (false, false) => Self::Usual,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum PassError {
    #[error("cannot read {0}: {1}")]
    Unreadable(String, io::Error),
    #[error("{0} waits for confirmation: {1}")]
    Doubtful(String, String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl recant_pki::Help for PassError {}

pub trait PassObserver: Send {
    fn problem(&mut self, problem: &SourceProblem);

    /// Something to know, though the source was taken.
    fn warning(&mut self, warning: &SourceProblem);

    /// Something to know about one record, which was taken. `is_news` is false if that changed nothing.
    fn record_warning(&mut self, warning: &SourceProblem, _is_news: bool) {
        self.warning(warning);
    }

    /// In a dry run, the status that a certificate would change to.
    fn change(&mut self, _serial: Serial, _status: Status) {}

    /// `bytes` is how far into an index the pass has come.
    fn progress(&mut self, _tally: &PassCounts, _bytes: u64) {}
}

pub(crate) struct Pass<'a> {
    source: &'a Source,
    store: &'a Store,
    issuers: Arc<[Issuer]>,
    actor: Actor,
    consent: PassMode,
    observer: &'a mut dyn PassObserver,
    is_trial: bool,
    /// Whether the reader's problems have been told already.
    is_reread: bool,
    pub tally: PassCounts,
    /// Whether the store has refused any record.
    pub has_refusals: bool,
    /// Of what has been applied.
    pub digests: Vec<Digest>,
    /// The source calls these valid, and the store has them revoked.
    disputed: BTreeMap<IssuerId, Vec<Serial>>,
    held: HashSet<(IssuerId, Serial)>,
    revocations: u64,
    /// The expiries that it contradicts, and the first of them in words.
    contradictions: Vec<Digest>,
    example: Option<String>,
    accepted: HashSet<Digest>,
    /// Why its serials may be decimal, and not hex.
    misread: Option<String>,
}

impl<'a> Pass<'a> {
    pub fn new(
        source: &'a Source,
        store: &'a Store,
        issuers: Arc<[Issuer]>,
        actor: Actor,
        consent: PassMode,
        observer: &'a mut dyn PassObserver,
    ) -> Self {
        Self {
            source,
            store,
            issuers,
            actor,
            consent,
            observer,
            is_trial: false,
            is_reread: false,
            tally: PassCounts::default(),
            has_refusals: false,
            digests: Vec::new(),
            disputed: BTreeMap::new(),
            held: HashSet::new(),
            revocations: 0,
            contradictions: Vec::new(),
            example: None,
            accepted: HashSet::new(),
            misread: None,
        }
    }

    /// Applies all but the releases. With `tries_first`, nothing is written unless the whole is sound.
    pub async fn run(
        &mut self,
        reader: &ReadFn,
        state: &mut SourceState,
        tries_first: bool,
    ) -> Result<(), PassError> {
        let mut whole = None;
        if tries_first || self.consent == PassMode::DryRun {
            (self.is_trial, self.accepted) =
                (true, state.accepted.as_chunks().0.iter().copied().collect());
            let (mut last, is_all) = self.read(reader, &state.digests).await?;
            let unapplied = self.tally;
            self.apply(&mut last).await?;
            if let Some(why) = self.misread.take() {
                return Err(self.source.unreadable(why));
            }
            match (self.doubt(), self.consent) {
                (Some(doubt), PassMode::Usual) => {
                    return Err(PassError::Doubtful(self.source.place(), doubt));
                }
                (doubt, PassMode::DryRun) => {
                    let warning = |doubt| {
                        self.source
                            .problem(format!("it would wait for confirmation: {doubt}"))
                    };
                    doubt
                        .map(warning)
                        .inspect(|warning| self.observer.warning(warning));
                    return Ok(());
                }
                _ => state.accepted.extend(self.contradictions.as_flattened()),
            }
            (self.is_trial, self.is_reread, self.tally) = (
                false,
                true,
                if is_all {
                    unapplied
                } else {
                    PassCounts::default()
                },
            );
            whole = is_all.then_some(last);
        }
        let mut last = match whole {
            Some(whole) => whole,
            None => self.read(reader, &state.digests).await?.0,
        };
        Ok(self.apply(&mut last).await?)
    }

    fn doubt(&self) -> Option<String> {
        let (count, revocations) = (self.contradictions.len(), self.revocations);
        let contradiction = |example| {
            format!(
                "it contradicts the expiry on record for {count} of its serials, as another CA's would ({example})"
            )
        };
        let limit = self
            .source
            .options
            .max_revocations
            .filter(|limit| revocations > *limit);
        self.example
            .as_ref()
            .map(contradiction)
            .or(limit
                .map(|limit| format!("it would revoke {revocations}, and the limit is {limit}")))
    }

    /// Applies each window as it fills. Returns the last, and whether that is the only one.
    async fn read(
        &mut self,
        reader: &ReadFn,
        applied: &[u8],
    ) -> Result<(FeedChunk, bool), PassError> {
        let (chunks, mut received) = mpsc::channel(2);
        let feed = Feed::new(now(), self.issuers.clone(), applied, move |chunk| {
            chunks
                .blocking_send(chunk)
                .map_err(|_| io::ErrorKind::BrokenPipe.into())
        });
        let reader = reader.clone();
        let reading = tokio::task::spawn_blocking(move || reader(&feed));
        let (mut window, mut weight, mut is_all) = (FeedChunk::default(), 0, true);
        while let Some(chunk) = received.recv().await {
            self.tally = self.tally
                + PassCounts {
                    records: chunk.unchanged,
                    problems: chunk.problems.len(),
                    ..PassCounts::default()
                };
            chunk
                .problems
                .iter()
                .filter(|_| !self.is_reread)
                .for_each(|problem| self.observer.problem(problem));
            self.held.extend(
                chunk
                    .items
                    .iter()
                    .filter(|item| item.is_hold())
                    .map(|item| (item.issuer, item.report.serial)),
            );
            weight += chunk
                .items
                .iter()
                .map(|item| item.report.certificate().map_or(1, |_| CERTIFICATE))
                .sum::<usize>();
            window.items.extend(chunk.items);
            window.digests.extend(chunk.digests);
            window.progress = chunk.progress;
            if weight >= WINDOW {
                self.apply(&mut std::mem::take(&mut window)).await?;
                (weight, is_all) = (0, false);
            }
        }
        let read = reading
            .await
            .unwrap_or_else(|error| Err(io::Error::other(error)));
        read.map(|()| (window, is_all))
            .map_err(|error| PassError::Unreadable(self.source.place(), error))
    }

    /// Without any release, which waits for the end of the pass.
    fn report(&self, item: &mut FeedItem) -> StatusReport {
        let StatusReport {
            serial,
            expires_at,
            change,
            register,
            ..
        } = item.report;
        let details = if self.is_trial {
            None
        } else {
            item.report.details.take()
        };
        StatusReport {
            serial,
            expires_at,
            details,
            change: change.filter(|change| *change != Change::Release),
            register,
        }
    }

    async fn apply(
        &mut self,
        FeedChunk {
            items,
            digests,
            progress,
            ..
        }: &mut FeedChunk,
    ) -> Result<(), StoreError> {
        let problems = self.tally.problems;
        let mut has_unlisted = false;
        let mut order: Vec<_> = (0..items.len()).collect();
        order.sort_by(|a, b| items[*a].key().cmp(&items[*b].key()));
        let batches: Vec<_> = order
            .chunk_by(|a, b| items[*a].key().0 == items[*b].key().0)
            .flat_map(|alike| alike.chunks(BATCH))
            .collect();
        for batches in batches.chunks(self.store.writers()) {
            let mut writes = Vec::new();
            for batch in batches {
                let ((issuer, owner), _) = items[batch[0]].key();
                let actor = Actor {
                    owner: owner.unwrap_or(&self.actor.owner).clone(),
                    ..self.actor.clone()
                };
                let reports = batch
                    .iter()
                    .map(|index| self.report(&mut items[*index]))
                    .collect();
                writes.push((issuer, reports, actor));
            }
            let this = Writer {
                store: self.store,
                is_trial: self.is_trial,
            };
            let results = try_join_all(
                writes
                    .into_iter()
                    .map(|(issuer, reports, actor)| this.write(issuer, reports, actor)),
            )
            .await?;
            for (batch, results) in batches.iter().zip(results) {
                let mut labels = Vec::new();
                let written: Vec<&FeedItem> = batch.iter().map(|index| &items[*index]).collect();
                self.warn_of_batch(&written, &results).await?;
                for (item, applied) in written.into_iter().zip(results) {
                    if self.source.options.details_only
                        && applied.outcome == UpdateOutcome::NotOnRecord
                    {
                        has_unlisted = true;
                        self.warn_of_unlisted(item);
                        continue;
                    }
                    self.check_not_decimal(item, &applied).await?;
                    self.note(item, applied);
                    labels.extend(
                        item.extras
                            .iter()
                            .filter(|extras| !extras.labels.is_empty())
                            .map(|extras| (item.report.serial, &extras.labels)),
                    );
                }
                if !labels.is_empty() && !self.is_trial {
                    self.store.label(items[batch[0]].issuer, &labels).await?;
                }
            }
            self.observer.progress(&self.tally, *progress);
        }
        // What the store refused is to be offered again.
        if !self.is_trial && self.tally.problems == problems && !has_unlisted {
            self.digests.append(digests);
        }
        Ok(())
    }

    /// Whether this is the one round, of trial and application, whose findings are told.
    fn is_telling(&self) -> bool {
        !self.is_trial || self.consent == PassMode::DryRun
    }

    fn note(
        &mut self,
        FeedItem {
            issuer,
            path,
            line,
            report,
            ..
        }: &FeedItem,
        applied: AppliedReport,
    ) {
        let refusal = match &applied.outcome {
            UpdateOutcome::Refused(
                refusal @ (RefusedChange::InTheFuture(_) | RefusedChange::Forbidden(_)),
            ) => Some(refusal.to_string()),
            UpdateOutcome::Unreadable(error) => Some(error.clone()),
            _ => None,
        };
        if let Some(refusal) = refusal {
            self.tally.problems += 1;
            self.has_refusals = true;
            if self.is_telling() {
                self.observer.problem(&SourceProblem::new(
                    path,
                    *line,
                    format!("{}: {refusal}", report.serial),
                ));
            }
            return;
        }
        self.tally.records += 1;
        self.tally.registered += usize::from(applied.registered);
        self.revocations += u64::from(applied.outcome == UpdateOutcome::Changed);
        self.count_change(report.serial, &applied);
        if report.change == Some(Change::Release)
            && applied.standing.status != Status::Good
            && self.is_trial == (self.consent == PassMode::DryRun)
        {
            self.disputed
                .entry(*issuer)
                .or_default()
                .push(report.serial);
        }
        // An export may give only the day, or a local time. A certificate's signature vouches for it.
        let leeway = match self.source.format {
            SourceFormat::Csv | SourceFormat::JsonLines => 2 * 86_400,
            SourceFormat::Certificates => i64::MAX,
            _ => 0,
        };
        if let Some((said, stored)) = report
            .expires_at
            .zip(applied.expires_at)
            .filter(|(said, stored)| (*said - *stored).abs() > leeway)
        {
            let mark = digest(&[report.serial.key(), &said.unix().to_le_bytes()].concat());
            if self.is_trial && !self.accepted.contains(&mark) {
                self.contradictions.push(mark);
                self.example.get_or_insert_with(|| {
                    format!("{} expires at {stored}, and it says {said}", report.serial)
                });
            }
        }
    }

    fn count_change(&mut self, serial: Serial, applied: &AppliedReport) {
        if applied.outcome == UpdateOutcome::Changed {
            self.tally.changed += 1;
            if self.consent == PassMode::DryRun {
                self.observer.change(serial, applied.standing.status);
            }
        }
    }

    /// Has these released too, unless the source holds them.
    pub fn dispute(&mut self, issuer: IssuerId, serials: impl Iterator<Item = Serial>) {
        self.disputed.entry(issuer).or_default().extend(serials);
    }

    /// Releasing is the one change that makes a certificate good, so it waits for the whole source,
    /// which must not also hold the certificate. The store refuses all but this source's own holds,
    /// and notes that the source lacks the rest.
    pub async fn release(&mut self) -> Result<(), StoreError> {
        let writer = Writer {
            store: self.store,
            is_trial: self.is_trial,
        };
        for (issuer, mut serials) in std::mem::take(&mut self.disputed) {
            serials.retain(|serial| !self.held.contains(&(issuer, *serial)));
            for serials in serials.chunks(BATCH) {
                let reports = serials
                    .iter()
                    .map(|serial| StatusReport::change(*serial, Change::Release))
                    .collect();
                for (serial, applied) in serials
                    .iter()
                    .zip(writer.write(issuer, reports, self.actor.clone()).await?)
                {
                    self.count_change(*serial, &applied);
                }
            }
        }
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Writer<'a> {
    store: &'a Store,
    is_trial: bool,
}

impl Writer<'_> {
    async fn write(
        self,
        issuer: IssuerId,
        reports: Vec<StatusReport>,
        actor: Actor,
    ) -> Result<Vec<AppliedReport>, StoreError> {
        match self.is_trial {
            true => {
                self.store
                    .preview(issuer, &reports, &actor.owner, now())
                    .await
            }
            false => self.store.apply(issuer, &reports, &actor, now()).await,
        }
    }
}
