//! One pass: a reading of a source into the store.
//!
//! The reader runs on its own thread while the records that it has sent are written. They are
//! gathered into windows, which `window` sorts and writes in batches. A source that could be the
//! wrong file first gets a trial, in which nothing is written: see `phase` and `trial`. Holds are
//! released last, in `release`.

mod observer;
mod phase;
mod release;
mod trial;
mod warnings;
mod window;

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::sync::Arc;

use recant_pki::Serial;
use recant_store::{Actor, IssuerId, SourceState, Store};
use tokio::sync::mpsc;

use crate::digest::Digest;
use crate::error::{PassError, SourceError};
use crate::feed::{Feed, FeedChunk, ReadFn};
use crate::known_issuers::KnownIssuers;
use crate::source::Source;
pub use observer::{PassCounts, PassObserver};
use phase::Phase;
pub use phase::{PassMode, TrialPolicy};
use trial::TrialFindings;
use window::Window;

/// How many chunks the reader may be ahead of the writes.
const CHUNKS_IN_FLIGHT: usize = 2;

/// A pass under way. Call [`Self::run`], and then [`Self::release_holds`].
pub(crate) struct Pass<'a> {
    source: &'a Source,
    store: &'a Store,
    issuers: Arc<KnownIssuers>,
    actor: Actor,
    mode: PassMode,
    observer: &'a mut dyn PassObserver,
    phase: Phase,
    findings: TrialFindings,
    /// The source calls these good, and the store has them revoked or on hold.
    to_release: BTreeMap<IssuerId, Vec<Serial>>,
    /// The source has these on hold.
    on_hold: HashSet<(IssuerId, Serial)>,
    pub counts: PassCounts,
    /// Whether the store has refused any record.
    pub has_refusals: bool,
    /// Whether a certificate of a `details_only` source was not on record yet.
    pub has_unlisted: bool,
    /// For the pieces of the source that have been applied.
    pub digests: Vec<Digest>,
}

impl<'a> Pass<'a> {
    pub fn new(
        source: &'a Source,
        store: &'a Store,
        issuers: Arc<KnownIssuers>,
        actor: Actor,
        mode: PassMode,
        observer: &'a mut dyn PassObserver,
    ) -> Self {
        Self {
            source,
            store,
            issuers,
            actor,
            mode,
            observer,
            phase: Phase::first(mode, TrialPolicy::Skip),
            findings: TrialFindings::default(),
            to_release: BTreeMap::new(),
            on_hold: HashSet::new(),
            counts: PassCounts::default(),
            has_refusals: false,
            has_unlisted: false,
            digests: Vec::new(),
        }
    }

    /// Applies everything that the reader gives, except the releases of holds.
    pub async fn run(
        &mut self,
        reader: &ReadFn,
        state: &mut SourceState,
        trial: TrialPolicy,
    ) -> Result<(), PassError> {
        self.phase = Phase::first(self.mode, trial);
        self.findings = TrialFindings::new(&state.accepted);
        let mut last_window = self.read(reader, &state.digests).await?;
        let counts_before_last_window = self.counts;
        self.apply_window(&mut last_window).await?;
        if self.phase.is_preview() {
            self.check_findings()?;
        }
        if self.phase.is_last() {
            return Ok(());
        }

        state.accepted.extend(self.findings.contradictions());
        self.phase = Phase::ApplyAfterTrial;
        if last_window.is_first {
            // The whole source is still in memory.
            self.counts = counts_before_last_window;
        } else {
            // A large source is read again, so its count restarts.
            drop(last_window);
            self.counts = PassCounts::default();
            last_window = self.read(reader, &state.digests).await?;
        }
        Ok(self.apply_window(&mut last_window).await?)
    }

    /// After a preview: fails if the source must not be applied.
    fn check_findings(&mut self) -> Result<(), PassError> {
        if let Some((as_hex, as_decimal)) = self.findings.decimal_serial {
            return Err(self.source.unreadable(SourceError::MayBeDecimal {
                as_hex: as_hex.into(),
                as_decimal: as_decimal.into(),
            }));
        }
        let limit = self.source.options.max_revocations;
        let Some(reason) = self.findings.confirmation_reason(limit) else {
            return Ok(());
        };
        match self.mode {
            PassMode::Normal => Err(PassError::NeedsConfirmation {
                location: self.source.location(),
                reason,
            }),
            PassMode::Confirmed => Ok(()),
            PassMode::DryRun => {
                let warning = format!("it would wait for confirmation: {reason}");
                self.observer.warning(&self.source.problem(warning));
                Ok(())
            }
        }
    }

    /// Runs the reader, and applies each window as it fills. Returns the last window, unapplied.
    async fn read(&mut self, reader: &ReadFn, applied: &[u8]) -> Result<Window, PassError> {
        let (sender, mut chunks) = mpsc::channel(CHUNKS_IN_FLIGHT);
        let feed = Feed::new(
            self.store.now(),
            self.issuers.clone(),
            applied,
            move |chunk| {
                let sent = sender.blocking_send(chunk);
                sent.map_err(|_| io::ErrorKind::BrokenPipe.into())
            },
        );
        let reader = reader.clone();
        let reading = tokio::task::spawn_blocking(move || reader(&feed));
        let mut window = Window::first();
        while let Some(chunk) = chunks.recv().await {
            self.note_chunk(&chunk);
            window.add(chunk);
            if window.is_full() {
                self.apply_window(&mut std::mem::take(&mut window)).await?;
            }
        }
        match reading.await {
            Ok(Ok(())) => Ok(window),
            Ok(Err(error)) => Err(self.source.unreadable(error)),
            Err(panic) => Err(self.source.unreadable(io::Error::other(panic))),
        }
    }

    /// Takes note of all in a chunk that needs no answer from the store.
    fn note_chunk(&mut self, chunk: &FeedChunk) {
        self.counts.records += chunk.unchanged;
        self.counts.problems += chunk.problems.len();
        if self.phase.is_first() {
            for problem in &chunk.problems {
                self.observer.problem(problem);
            }
        }
        for item in chunk.items.iter().filter(|item| item.is_hold()) {
            self.on_hold.insert((item.issuer, item.report.serial));
        }
    }
}
