//! One reading of a source into the store. A thread reads while the batches before are written.

use std::cell::Cell;
use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::try_join_all;
use recant_pki::{Change, Owner, Refusal, Serial, Status, Timestamp};
use recant_service::now;
use recant_store::{Actor, Applied, BATCH, IssuerId, Outcome, Report, SourceState, Store, StoreError};
use tokio::sync::mpsc;

use crate::{Digest, Format, Problem, Source, certificates, index, stamp};

/// So many records are sorted before they are written. Serials are random, and a batch in serial
/// order touches a few pages of each index where one in file order touches a thousand.
const WINDOW: usize = 128 * BATCH;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub records: usize,
    pub registered: usize,
    /// Revoked, held or released.
    pub changed: usize,
    pub problems: usize,
}

impl std::ops::Add for Tally {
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

#[derive(Debug, thiserror::Error)]
pub enum PassError {
    #[error("cannot read {}: {}", .0.display(), .1)]
    Unreadable(PathBuf, io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub trait Observer: Send {
    fn problem(&mut self, problem: &Problem);

    /// `bytes` is how far into an index the pass has come.
    fn progress(&mut self, _tally: &Tally, _bytes: u64) {}
}

pub(crate) struct Item {
    pub issuer: IssuerId,
    pub path: Arc<Path>,
    pub line: Option<usize>,
    pub report: Report,
}

impl Item {
    fn key(&self) -> (IssuerId, &Serial) {
        (self.issuer, &self.report.serial)
    }

    /// Without any release, which waits for the end of the pass.
    fn take_report(&mut self) -> Report {
        let Report { serial, expires_at, change, register, .. } = self.report;
        Report {
            serial,
            expires_at,
            details: self.report.details.take(),
            change: change.filter(|change| *change != Change::Release),
            register,
        }
    }
}

#[derive(Default)]
pub(crate) struct Chunk {
    pub items: Vec<Item>,
    pub problems: Vec<Problem>,
    /// Records that were passed over because they were applied before.
    pub unchanged: usize,
    /// What this chunk completes.
    pub digests: Vec<Digest>,
    pub progress: u64,
}

/// A reader's end of a pass.
pub(crate) struct Feed {
    pub now: Timestamp,
    applied: HashSet<Digest>,
    chunks: mpsc::Sender<Chunk>,
    problems: Cell<usize>,
}

impl Feed {
    pub fn applied(&self, digest: &Digest) -> bool {
        self.applied.contains(digest)
    }

    /// How many have been sent.
    pub fn problems(&self) -> usize {
        self.problems.get()
    }

    pub fn send(&self, chunk: Chunk) -> io::Result<()> {
        self.problems.set(self.problems() + chunk.problems.len());
        self.chunks.blocking_send(chunk).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

struct Pass<'a> {
    store: &'a Store,
    actor: Actor,
    observer: &'a mut dyn Observer,
    tally: Tally,
    /// The source calls these valid, and the store has them revoked.
    disputed: Vec<Serial>,
    held: HashSet<Serial>,
}

impl Source {
    /// Reads the source to its end. What it no longer lists is left as it is.
    ///
    /// `by` is for the audit trail. `applied` holds the digests of what earlier passes applied,
    /// and is brought up to date.
    pub async fn pass(
        &self,
        store: &Store,
        by: &Actor,
        applied: &mut Vec<u8>,
        observer: &mut dyn Observer,
    ) -> Result<Tally, PassError> {
        let actor = Actor { owner: Owner::Source(self.name.clone()), ..by.clone() };
        let mut pass = Pass {
            store,
            actor,
            observer,
            tally: Tally::default(),
            disputed: Vec::new(),
            held: HashSet::new(),
        };
        let index_of = self.issuer.filter(|_| self.format == Format::OpensslIndex);
        if let Some(issuer) = index_of {
            match index::next_crl_number(&self.path) {
                Ok(Some(next)) => store.raise_crl_seed(issuer, &next).await?,
                Ok(None) => {}
                Err(problem) => pass.problem(&problem),
            }
        }
        let (opened_as, issuers) = (stamp(&self.path), store.issuers().await?);
        let (chunks, mut received) = mpsc::channel(2);
        let feed = Feed {
            now: now(),
            applied: applied.as_chunks().0.iter().copied().collect(),
            chunks,
            problems: Cell::new(0),
        };
        let source = self.clone();
        let reader = tokio::task::spawn_blocking(move || match (source.format, source.issuer) {
            (Format::OpensslIndex, Some(issuer)) => index::read(&source.path, issuer, &feed),
            (Format::OpensslIndex, None) => Err(io::Error::other("an index does not say who its issuer is")),
            (Format::Certificates, only) => certificates::read(&source.path, &issuers, only, &feed),
        });
        let (mut digests, mut window) = (Vec::new(), Chunk::default());
        while let Some(chunk) = received.recv().await {
            pass.gather(&mut window, chunk, index_of.is_some());
            // A certificate weighs far more than a line of an index.
            if window.items.len() >= if index_of.is_some() { WINDOW } else { 4 * BATCH } {
                digests.extend(
                    pass.apply(std::mem::take(&mut window), index_of.is_some()).await?.as_flattened(),
                );
            }
        }
        digests.extend(pass.apply(window, index_of.is_some()).await?.as_flattened());
        let read = reader.await.unwrap_or_else(|error| Err(io::Error::other(error)));
        read.map_err(|error| PassError::Unreadable(self.path.clone(), error))?;
        // Releasing is the one change that makes a certificate good, so it waits for the whole
        // file, which must still be the current one and must not also hold the certificate.
        if stamp(&self.path) == opened_as {
            if let Some(issuer) = index_of {
                pass.release(issuer).await?;
            }
            *applied = digests;
        }
        Ok(pass.tally)
    }

    /// Its row in the store, or a blank one.
    pub(crate) async fn state(&self, store: &Store, issuer: IssuerId) -> Result<SourceState, StoreError> {
        let known = store.sources(issuer).await?.into_iter().find(|state| state.name == self.name);
        let revokes = self.format == Format::OpensslIndex;
        Ok(SourceState { name: self.name.clone(), revokes, ..known.unwrap_or_default() })
    }

    /// One pass that takes nothing as already applied.
    pub async fn import(
        &self,
        store: &Store,
        by: &Actor,
        observer: &mut dyn Observer,
    ) -> Result<Tally, PassError> {
        let (by, mut digests) =
            (Actor { comment: Some(format!("import of {}", self.name)), ..by.clone() }, Vec::new());
        let tally = self.pass(store, &by, &mut digests, observer).await?;
        if let Some(issuer) = self.issuer.filter(|_| self.format == Format::OpensslIndex) {
            store
                .put_source(
                    issuer,
                    &SourceState { read_at: Some(now()), digests, ..self.state(store, issuer).await? },
                )
                .await?;
        }
        Ok(tally)
    }
}

impl Pass<'_> {
    fn problem(&mut self, problem: &Problem) {
        self.tally.problems += 1;
        self.observer.problem(problem);
    }

    fn gather(&mut self, window: &mut Chunk, chunk: Chunk, is_index: bool) {
        chunk.problems.iter().for_each(|problem| self.problem(problem));
        self.tally.records += chunk.unchanged;
        let is_hold = |item: &&Item| matches!(item.report.change, Some(Change::Revoke(revocation)) if revocation.is_hold());
        let held: Vec<_> = chunk.items.iter().filter(is_hold).map(|item| item.report.serial).collect();
        // Bad lines are to be reported again, and every hold must be seen on every pass.
        if !is_index || (held.is_empty() && chunk.problems.is_empty()) {
            window.digests.extend(chunk.digests);
        }
        self.held.extend(held);
        window.items.extend(chunk.items);
        window.progress = chunk.progress;
    }

    /// Returns the digests that may be passed over next time.
    async fn apply(&mut self, mut window: Chunk, is_index: bool) -> Result<Vec<Digest>, StoreError> {
        let problems = self.tally.problems;
        let mut order: Vec<_> = (0..window.items.len()).collect();
        order.sort_by(|a, b| window.items[*a].key().cmp(&window.items[*b].key()));
        let mut batches = Vec::new();
        for of_one in order.chunk_by(|a, b| window.items[*a].issuer == window.items[*b].issuer) {
            batches.extend(of_one.chunks(BATCH));
        }
        let (store, actor) = (self.store, self.actor.clone());
        for batches in batches.chunks(store.writers()) {
            let mut writes = Vec::new();
            for batch in batches {
                let (issuer, actor) = (window.items[batch[0]].issuer, &actor);
                let reports: Vec<_> = batch.iter().map(|index| window.items[*index].take_report()).collect();
                writes.push(async move { store.apply(issuer, &reports, actor, now()).await });
            }
            let results = try_join_all(writes).await?;
            for (index, applied) in batches.concat().into_iter().zip(results.into_iter().flatten()) {
                self.note(&window.items[index], applied);
            }
            self.observer.progress(&self.tally, window.progress);
        }
        Ok(if is_index && self.tally.problems > problems { Vec::new() } else { window.digests })
    }

    fn note(&mut self, Item { path, line, report, .. }: &Item, applied: Applied) {
        match applied.outcome {
            Outcome::Refused(refusal @ (Refusal::InTheFuture(_) | Refusal::Forbidden(_))) => {
                self.problem(&Problem::new(path, *line, refusal))
            }
            Outcome::Unreadable(error) => self.problem(&Problem::new(path, *line, error)),
            outcome => {
                self.tally.records += 1;
                self.tally.registered += usize::from(applied.registered);
                self.tally.changed += usize::from(outcome == Outcome::Changed);
            }
        }
        if report.change == Some(Change::Release) && applied.standing.status != Status::Good {
            self.disputed.push(report.serial);
        }
    }

    /// The store refuses all but this source's own holds, and notes that the source lacks the rest.
    async fn release(&mut self, issuer: IssuerId) -> Result<(), StoreError> {
        self.disputed.retain(|serial| !self.held.contains(serial));
        for serials in self.disputed.chunks(BATCH) {
            let reports: Vec<_> =
                serials.iter().map(|serial| Report::change(*serial, Change::Release)).collect();
            let results = self.store.apply(issuer, &reports, &self.actor, now()).await?;
            self.tally.changed +=
                results.iter().filter(|applied| applied.outcome == Outcome::Changed).count();
        }
        Ok(())
    }
}
