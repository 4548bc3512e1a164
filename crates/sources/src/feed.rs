//! What a reader hands to a pass.
//!
//! A reader fills a [`FeedChunk`]: each record with [`Feed::add`], and each bad line as a problem.
//! It calls [`Feed::send_if_full`] as it goes, and [`Feed::send`] at the end.

use std::cell::Cell;
use std::collections::HashSet;
use std::fmt::Display;
use std::io;
use std::path::Path;
use std::sync::Arc;

use recant_pki::claim::{Claim, ClaimError, ClaimOutcome};
use recant_pki::{CRL_ONLY, Change, Owner, Serial, Timestamp};
use recant_store::{BATCH, IssuerId, Labels, StatusReport};

use crate::digest::{Digest, digests_in};
use crate::error::SourceError;
use crate::known_issuers::KnownIssuers;
use crate::problem::SourceProblem;

/// A reader, bound to its source. It runs on a thread that may block, and a pass may run it twice.
pub type ReadFn = Arc<dyn Fn(&Feed) -> Result<(), SourceError> + Send + Sync>;

/// What a source says of one certificate, and where it says it.
pub struct FeedItem {
    pub issuer: IssuerId,
    pub path: Arc<Path>,
    pub line: Option<usize>,
    /// A reader leaves its `change` unset. [`Feed::add`] sets that.
    pub report: StatusReport,
    /// Boxed, since most items have none, and a hundred thousand may be in memory.
    pub extras: Option<Box<ItemExtras>>,
}

/// The parts of a [`FeedItem`] that few formats have.
#[derive(Default)]
pub struct ItemExtras {
    /// Who owns the change, if the source does not.
    pub owner: Option<Owner>,
    pub labels: Labels,
    /// Each says what could not be taken as it was written.
    pub warnings: Vec<String>,
    /// The serial read as a decimal number, if it was written so that it may be one.
    pub as_decimal: Option<Serial>,
}

impl FeedItem {
    pub fn new(
        issuer: IssuerId,
        path: &Arc<Path>,
        line: Option<usize>,
        report: StatusReport,
    ) -> Self {
        Self {
            issuer,
            path: path.clone(),
            line,
            report,
            extras: None,
        }
    }

    /// A message about this record, with its line and its serial.
    pub fn problem(&self, message: impl Display) -> SourceProblem {
        let message = format!("{message} (serial {})", self.report.serial);
        SourceProblem::new(&self.path, self.line, message)
    }

    /// Who owns the change, if the source does not.
    pub fn owner(&self) -> Option<&Owner> {
        self.extras.as_ref()?.owner.as_ref()
    }

    pub fn warnings(&self) -> &[String] {
        self.extras.as_ref().map_or(&[], |extras| &extras.warnings)
    }

    /// Whether it puts the certificate on hold.
    pub fn is_hold(&self) -> bool {
        matches!(self.report.change, Some(Change::Revoke(revocation)) if revocation.is_hold())
    }
}

/// A run of a source's records.
#[derive(Default)]
pub struct FeedChunk {
    /// Readers add to these only with [`Feed::add`].
    pub items: Vec<FeedItem>,
    /// The lines that were not taken.
    pub problems: Vec<SourceProblem>,
    /// How many records were skipped because an earlier pass applied them.
    pub unchanged: usize,
    /// For the pieces of the source that this chunk completes, which later passes may skip. A
    /// reader that gives none is read in full every time.
    pub digests: Vec<Digest>,
    /// How many bytes of the source have been read, for a progress bar.
    pub bytes_read: u64,
}

impl FeedChunk {
    /// Whether a later pass may skip what this came from. Every pass must report the bad lines
    /// again, and must see every hold, or it might release one.
    pub fn may_be_skipped(&self) -> bool {
        self.problems.is_empty() && !self.items.iter().any(FeedItem::is_hold)
    }
}

/// A reader's end of a pass.
pub struct Feed {
    /// Every issuer in the store.
    pub issuers: Arc<KnownIssuers>,
    now: Timestamp,
    applied: HashSet<Digest>,
    sink: Box<dyn Fn(FeedChunk) -> io::Result<()> + Send>,
    problems_sent: Cell<usize>,
}

impl Feed {
    /// `applied` is the digests that the last pass stored.
    pub fn new(
        now: Timestamp,
        issuers: Arc<KnownIssuers>,
        applied: &[u8],
        sink: impl Fn(FeedChunk) -> io::Result<()> + Send + 'static,
    ) -> Self {
        Self {
            issuers,
            now,
            applied: digests_in(applied).iter().copied().collect(),
            sink: Box::new(sink),
            problems_sent: Cell::new(0),
        }
    }

    /// Adds a record to a chunk, with the change that its claim comes to, or else adds a problem.
    ///
    /// Every reader's records pass through here, so one rule holds for them all.
    pub fn add(&self, chunk: &mut FeedChunk, item: FeedItem, claim: Claim) {
        self.add_with_help(chunk, item, claim, |_| None);
    }

    /// [`Self::add`], for a format with flags that can mend a refused claim. `help` names them.
    pub fn add_with_help(
        &self,
        chunk: &mut FeedChunk,
        mut item: FeedItem,
        claim: Claim,
        help: fn(&ClaimError) -> Option<&'static str>,
    ) {
        let issuer = self.issuers.by_id(item.issuer);
        let profile = issuer
            .map(|issuer| issuer.policy.profile())
            .unwrap_or_default();
        let mut outcome = match claim.settle(self.now, profile) {
            Ok(outcome) => outcome,
            Err(error) => {
                chunk.problems.push(match help(&error) {
                    Some(help) => item.problem(format!("{error}; {help}")),
                    None => item.problem(&error),
                });
                // A scheduled revocation is good until its date. Any other refused record may be
                // revoked, and to register it would say that it is not.
                if !matches!(error, ClaimError::Scheduled(_)) {
                    return;
                }
                ClaimOutcome::default()
            }
        };
        if let Some(certificate) = item.report.certificate()
            && let Some(issuer) = issuer
            && !certificate.is_covered_by_ocsp(&issuer.certificate)
        {
            outcome.warnings.push(CRL_ONLY.into());
        }
        if !outcome.warnings.is_empty() {
            item.extras.get_or_insert_default().warnings = outcome.warnings;
        }
        item.report.change = outcome.change;
        chunk.items.push(item);
    }

    /// Whether an earlier pass applied the piece of the source that has this digest.
    pub fn was_applied(&self, digest: &Digest) -> bool {
        self.applied.contains(digest)
    }

    /// How many problems there have been, with those in a chunk that is not sent yet.
    pub fn problems_with(&self, unsent: &FeedChunk) -> usize {
        self.problems_sent.get() + unsent.problems.len()
    }

    /// Hands a chunk to the pass, and blocks while the pass is behind. It fails if the pass has
    /// stopped.
    pub fn send(&self, chunk: FeedChunk) -> Result<(), SourceError> {
        self.problems_sent.set(self.problems_with(&chunk));
        Ok((self.sink)(chunk)?)
    }

    /// Sends the chunk and empties it, if it has grown to a batch.
    pub fn send_if_full(&self, chunk: &mut FeedChunk) -> Result<(), SourceError> {
        if chunk.items.len() >= BATCH
            || chunk.problems.len() >= BATCH
            || chunk.digests.len() >= BATCH
        {
            self.send(std::mem::take(chunk))?;
        }
        Ok(())
    }
}
