//! What the passes over many sources share, so that a small source costs one durable write.

use std::sync::Arc;

use recant_store::{IssuerId, SourceNote, Store, StoreError};

use crate::format::SourceFormat;
use crate::known_issuers::{IssuerCache, KnownIssuers};
use crate::source::Source;

/// How many notes may wait.
const MAX_PENDING: usize = 100;
/// Notes do not wait while a file of more bytes than this is read.
const SMALL_FILE: u64 = 64 << 10;

/// Goes with each [`Source::import_with`] of a run, which ends with [`Self::flush`].
///
/// A pass stores its records at once. The notes of what it has read are stored with those of the
/// next passes. To lose them does the same as a crash at the end of the pass.
pub struct Importer {
    pub(crate) store: Store,
    pub(crate) issuer_cache: Arc<IssuerCache>,
    pending: Vec<(IssuerId, SourceNote)>,
}

impl Importer {
    /// Reads nothing until it is used.
    pub fn new(store: &Store) -> Self {
        Self::sharing(store, Arc::new(IssuerCache::new(store)))
    }

    /// For passes that run beside others, and share their reading of the issuers.
    pub fn sharing(store: &Store, issuer_cache: Arc<IssuerCache>) -> Self {
        Self {
            store: store.clone(),
            issuer_cache,
            pending: Vec::new(),
        }
    }

    /// Every issuer, as the store had them a moment ago.
    pub async fn issuers(&self) -> Result<Arc<KnownIssuers>, StoreError> {
        self.issuer_cache.get().await
    }

    /// Stores the notes that are waiting. They are dropped if that fails.
    pub async fn flush(&mut self) -> Result<(), StoreError> {
        let notes = std::mem::take(&mut self.pending);
        self.store.put_source_notes(notes, self.store.now()).await
    }

    pub(crate) fn note(&mut self, issuer: IssuerId, note: SourceNote) {
        self.pending.push((issuer, note));
    }

    /// Call this before reading what the store has noted of this issuer's sources.
    pub(crate) async fn flush_for(&mut self, issuer: IssuerId) -> Result<(), StoreError> {
        if self.pending.iter().any(|(own, _)| *own == issuer) {
            self.flush().await?;
        }
        Ok(())
    }

    /// Stores the notes if there are many, or if a pass over `source` could keep them waiting.
    pub(crate) async fn flush_before(&mut self, source: &Source) -> Result<(), StoreError> {
        let file = source.path.metadata();
        let is_small = file.is_ok_and(|file| file.is_file() && file.len() <= SMALL_FILE);
        let is_quick = is_small && source.format != SourceFormat::Cfssl;
        if !is_quick || self.pending.len() >= MAX_PENDING {
            self.flush().await?;
        }
        Ok(())
    }
}
