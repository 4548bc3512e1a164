//! What a reader hands to a pass.

use std::cell::Cell;
use std::collections::HashSet;
use std::io;
use std::path::Path;
use std::sync::Arc;

use recant_pki::{Change, Owner, Serial, Timestamp};
use recant_store::{BATCH, IssuerId, Labels, Report};

use crate::{Digest, Problem};

/// It runs on a thread of its own, and may be run twice.
pub type Reader = Arc<dyn Fn(&Feed) -> io::Result<()> + Send + Sync>;

pub struct Item {
    pub issuer: IssuerId,
    pub path: Arc<Path>,
    pub line: Option<usize>,
    pub report: Report,
    /// Most have none, and there may be a hundred thousand in memory.
    pub extras: Option<Box<Extras>>,
}

#[derive(Default)]
pub struct Extras {
    /// Who says so, if not the source.
    pub owner: Option<Owner>,
    pub labels: Labels,
}

impl Item {
    pub fn new(issuer: IssuerId, path: &Arc<Path>, line: Option<usize>, report: Report) -> Self {
        Self { issuer, path: path.clone(), line, report, extras: None }
    }

    /// What all the items of one batch share, and then the serial.
    pub fn key(&self) -> ((IssuerId, Option<&Owner>), &Serial) {
        ((self.issuer, self.extras.as_ref().and_then(|extras| extras.owner.as_ref())), &self.report.serial)
    }

    /// Every hold must be seen on every pass, so what has one is never passed over as applied.
    pub fn is_hold(&self) -> bool {
        matches!(self.report.change, Some(Change::Revoke(revocation)) if revocation.is_hold())
    }
}

#[derive(Default)]
pub struct Chunk {
    pub items: Vec<Item>,
    pub problems: Vec<Problem>,
    /// Records that were passed over because they were applied before.
    pub unchanged: usize,
    /// What this chunk completes, and later passes need not read.
    pub digests: Vec<Digest>,
    pub progress: u64,
}

pub struct Feed {
    pub now: Timestamp,
    applied: HashSet<Digest>,
    sink: Box<dyn Fn(Chunk) -> io::Result<()> + Send>,
    problems: Cell<usize>,
}

impl Feed {
    pub fn new(
        now: Timestamp,
        applied: &[u8],
        sink: impl Fn(Chunk) -> io::Result<()> + Send + 'static,
    ) -> Self {
        Self {
            now,
            applied: applied.as_chunks().0.iter().copied().collect(),
            sink: Box::new(sink),
            problems: Cell::new(0),
        }
    }

    pub fn applied(&self, digest: &Digest) -> bool {
        self.applied.contains(digest)
    }

    /// How many have been sent.
    pub fn problems(&self) -> usize {
        self.problems.get()
    }

    pub fn send(&self, chunk: Chunk) -> io::Result<()> {
        self.problems.set(self.problems() + chunk.problems.len());
        (self.sink)(chunk)
    }

    pub fn send_if_full(&self, chunk: &mut Chunk) -> io::Result<()> {
        let is_full = chunk.items.len().max(chunk.problems.len()).max(chunk.digests.len()) >= BATCH;
        if is_full { self.send(std::mem::take(chunk)) } else { Ok(()) }
    }
}
