//! What a reader hands to a pass.

use std::cell::Cell;
use std::collections::HashSet;
use std::io;
use std::path::Path;
use std::sync::Arc;

use recant_pki::claim::{Claim, ClaimError, ClaimOutcome};
use recant_pki::{CRL_ONLY, Change, Owner, Serial, Timestamp};
use recant_store::{BATCH, Issuer, IssuerId, Labels, StatusReport};

use crate::{Digest, SourceProblem};

/// It runs on a thread of its own, and may be run twice.
pub type ReadFn = Arc<dyn Fn(&Feed) -> io::Result<()> + Send + Sync>;

pub struct FeedItem {
    pub issuer: IssuerId,
    pub path: Arc<Path>,
    pub line: Option<usize>,
    pub report: StatusReport,
    /// Most have none, and there may be a hundred thousand in memory.
    pub extras: Option<Box<ItemExtras>>,
}

#[derive(Default)]
pub struct ItemExtras {
    /// Who says so, if not the source.
    pub owner: Option<Owner>,
    pub labels: Labels,
    /// About how the record was taken.
    pub warnings: Vec<String>,
    /// What the serial would be as a decimal number, if it was written so that it may be one.
    pub as_decimal: Option<recant_pki::Serial>,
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

    /// A message about this record, with its place and its serial.
    pub fn problem(&self, message: impl std::fmt::Display) -> SourceProblem {
        SourceProblem::new(
            &self.path,
            self.line,
            format!("{message} (serial {})", self.report.serial),
        )
    }

    /// What all the items of one batch share, and then the serial.
    pub fn key(&self) -> ((IssuerId, Option<&Owner>), &Serial) {
        (
            (
                self.issuer,
                self.extras
                    .as_ref()
                    .and_then(|extras| extras.owner.as_ref()),
            ),
            &self.report.serial,
        )
    }

    /// Every hold must be seen on every pass, so what has one is never passed over as applied.
    pub fn is_hold(&self) -> bool {
        matches!(self.report.change, Some(Change::Revoke(revocation)) if revocation.is_hold())
    }
}

#[derive(Default)]
pub struct FeedChunk {
    /// Readers add to these with [`Feed::take`] alone.
    pub items: Vec<FeedItem>,
    pub problems: Vec<SourceProblem>,
    /// Records that were passed over because they were applied before.
    pub unchanged: usize,
    /// What this chunk completes, and later passes need not read.
    pub digests: Vec<Digest>,
    pub progress: u64,
}

pub struct Feed {
    pub now: Timestamp,
    pub issuers: Arc<[Issuer]>,
    applied: HashSet<Digest>,
    sink: Box<dyn Fn(FeedChunk) -> io::Result<()> + Send>,
    problems: Cell<usize>,
}

impl FeedChunk {
    /// Whether a later pass may skip what this came from. Bad lines are to be reported again, and holds seen again.
    pub fn is_settled(&self) -> bool {
        self.problems.is_empty() && !self.items.iter().any(FeedItem::is_hold)
    }
}

impl Feed {
    pub fn new(
        now: Timestamp,
        issuers: Arc<[Issuer]>,
        applied: &[u8],
        sink: impl Fn(FeedChunk) -> io::Result<()> + Send + 'static,
    ) -> Self {
        Self {
            now,
            issuers,
            applied: applied.as_chunks().0.iter().copied().collect(),
            sink: Box::new(sink),
            problems: Cell::new(0),
        }
    }

    /// Adds a record to a chunk, with the change that its claim comes to, or else a problem. Every
    /// reader's records pass through here, which is what holds them all to one rule.
    pub fn take(&self, chunk: &mut FeedChunk, item: FeedItem, claim: Claim) {
        self.take_with_advice(chunk, item, claim, |_| "");
    }

    /// The same, for a format that has flags to settle an objection with. `advice` names them.
    pub fn take_with_advice(
        &self,
        chunk: &mut FeedChunk,
        mut item: FeedItem,
        claim: Claim,
        advice: fn(&ClaimError) -> &'static str,
    ) {
        let issuer = self.issuers.iter().find(|issuer| issuer.id == item.issuer);
        let is_webpki = issuer.is_some_and(|issuer| issuer.policy.webpki);
        let ClaimOutcome {
            change,
            mut warnings,
        } = match claim.settle(self.now, is_webpki) {
            Ok(ruling) => ruling,
            Err(objection) => {
                chunk
                    .problems
                    .push(item.problem(format!("{objection}{}", advice(&objection))));
                // Until its date it is good. Any other may be revoked, and registering it would say that it is not.
                match objection {
                    ClaimError::Scheduled(_) => ClaimOutcome::default(),
                    _ => return,
                }
            }
        };
        let whole = item.report.certificate().zip(issuer);
        if whole.is_some_and(|(whole, issuer)| !whole.is_covered_by_ocsp(&issuer.certificate)) {
            warnings.push(CRL_ONLY.into());
        }
        if !warnings.is_empty() {
            item.extras.get_or_insert_default().warnings = warnings;
        }
        item.report.change = change;
        chunk.items.push(item);
    }

    pub fn applied(&self, digest: &Digest) -> bool {
        self.applied.contains(digest)
    }

    /// How many have been sent.
    pub fn problems(&self) -> usize {
        self.problems.get()
    }

    pub fn send(&self, chunk: FeedChunk) -> io::Result<()> {
        self.problems.set(self.problems() + chunk.problems.len());
        (self.sink)(chunk)
    }

    pub fn send_if_full(&self, chunk: &mut FeedChunk) -> io::Result<()> {
        let is_full = chunk
            .items
            .len()
            .max(chunk.problems.len())
            .max(chunk.digests.len())
            >= BATCH;
        if is_full {
            self.send(std::mem::take(chunk))
        } else {
            Ok(())
        }
    }
}
