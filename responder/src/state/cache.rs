//! The cache of answers, and the rule that a fill which races a change loses.

use std::hash::BuildHasher;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use arc_swap::ArcSwap;
use foldhash::quality::RandomState;
use moka::policy::EvictionPolicy;
use recant_pki::Serial;
use recant_store::IssuerId;

use crate::lock;
use crate::state::entry::Entry;

pub type CacheKey = (IssuerId, Serial);

/// `None` is a serial that is not on record.
pub type Cached = Option<Arc<Entry>>;

const STRIPES: usize = 1 << 16;
const UNKNOWN_FOR: Duration = Duration::from_secs(5);
const UNKNOWN_WEIGHT: u64 = 400;

pub struct Cache {
    size: u64,
    tables: ArcSwap<Tables>,
    /// Held for every write to the tables, and for no read.
    gate: Mutex<FillGuard>,
    hasher: RandomState,
}

/// Unknown serials have a table of their own, so that a flood of them evicts no answer.
struct Tables {
    known: moka::sync::Cache<CacheKey, Arc<Entry>, RandomState>,
    unknown: moka::sync::Cache<CacheKey, (), RandomState>,
}

struct FillGuard {
    cursor: LogCursor,
    /// For the keys that hash to each stripe, the latest log entry known to have changed one.
    changed: Vec<u64>,
}

/// Where the follower stood when a lookup began.
#[derive(Clone, Copy, PartialEq)]
pub struct LogCursor {
    /// Raised when the cache is emptied. Log positions from before mean nothing after.
    pub generation: u64,
    pub seq: u64,
}

impl Tables {
    fn new(size: u64) -> Self {
        let for_unknown = (size / 32).min(8 << 20);
        let known = moka::sync::Cache::builder()
            .max_capacity(size - for_unknown)
            .weigher(|_, entry: &Arc<Entry>| entry.weight());
        let unknown = moka::sync::Cache::builder()
            .max_capacity(for_unknown / UNKNOWN_WEIGHT)
            .eviction_policy(EvictionPolicy::lru())
            .time_to_live(UNKNOWN_FOR);
        Self {
            known: known.build_with_hasher(RandomState::default()),
            unknown: unknown.build_with_hasher(RandomState::default()),
        }
    }
}

impl Cache {
    pub fn new(size: u64) -> Self {
        let gate = FillGuard {
            cursor: LogCursor {
                generation: 0,
                seq: 0,
            },
            changed: vec![0; STRIPES],
        };
        Self {
            size,
            tables: ArcSwap::from_pointee(Tables::new(size)),
            gate: gate.into(),
            hasher: RandomState::default(),
        }
    }

    pub fn get(&self, key: &CacheKey) -> Option<Cached> {
        let tables = self.tables.load();
        tables
            .known
            .get(key)
            .map(Some)
            .or_else(|| tables.unknown.contains_key(key).then_some(None))
    }

    fn gate(&self) -> MutexGuard<'_, FillGuard> {
        lock(&self.gate)
    }

    fn stripe(&self, key: &CacheKey) -> usize {
        self.hasher.hash_one(key) as usize % STRIPES
    }

    pub fn cursor(&self) -> LogCursor {
        self.gate().cursor
    }

    /// Keeps what a lookup found as of log entry `as_of`, unless something newer is known.
    /// Returns whether it may be served.
    pub fn fill(&self, cursor: LogCursor, as_of: u64, key: CacheKey, held: &Cached) -> bool {
        let mut gate = self.gate();
        let stripe = self.stripe(&key);
        if cursor.generation != gate.cursor.generation
            || as_of < cursor.seq.max(gate.changed[stripe])
        {
            return false;
        }
        let tables = self.tables.load();
        match held {
            Some(entry) => {
                // A lookup can see a revocation before the follower does. No older one may follow it.
                if entry.revoked {
                    gate.changed[stripe] = as_of;
                }
                tables.known.insert(key, entry.clone());
            }
            None => tables.unknown.insert(key, ()),
        }
        true
    }

    /// Applies log entry `seq`. Answers that are merely superseded are kept until their
    /// replacements have been read; wrong ones go at once.
    pub fn note_change(&self, seq: u64, keys: impl Iterator<Item = CacheKey>, wrong: bool) {
        let mut gate = self.gate();
        let tables = self.tables.load();
        for key in keys {
            let changed = &mut gate.changed[self.stripe(&key)];
            *changed = seq.max(*changed);
            if wrong {
                tables.known.invalidate(&key);
                tables.unknown.invalidate(&key);
            } else if let Some(entry) = tables
                .known
                .contains_key(&key)
                .then(|| tables.known.get(&key))
                .flatten()
            {
                entry.recheck_soon();
            }
        }
        gate.cursor.seq = seq;
    }

    /// Forgets everything, and starts again from log entry `seq`.
    pub fn restart(&self, seq: u64) {
        let mut gate = self.gate();
        gate.cursor = LogCursor {
            generation: gate.cursor.generation + 1,
            seq,
        };
        gate.changed.fill(0);
        self.tables.store(Arc::new(Tables::new(self.size)));
    }

    /// The number of answers held, and their weight in bytes.
    pub fn usage(&self) -> (u64, u64) {
        let known = &self.tables.load().known;
        known.run_pending_tasks();
        (known.entry_count(), known.weighted_size())
    }
}

#[cfg(test)]
mod tests {
    use recant_store::StoredResponse;

    use super::*;

    fn entry(revoked: bool) -> Cached {
        let found = StoredResponse {
            revoked,
            expires_at: None,
            signed: None,
        };
        Some(Arc::new(Entry::new(
            found,
            None,
            0,
            recant_pki::Timestamp::MIN,
        )))
    }

    #[test]
    fn a_fill_that_races_a_change_loses() {
        let (cache, key) = (Cache::new(1 << 24), (IssuerId::default(), 1.into()));
        let cursor = cache.cursor();
        cache.note_change(5, [key].into_iter(), true);
        assert!(!cache.fill(cursor, 4, key, &entry(false)) && cache.get(&key).is_none());
        assert!(cache.fill(cursor, 5, key, &entry(true)));
    }
}
