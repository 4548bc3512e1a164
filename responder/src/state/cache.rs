//! The cache of responses, and the rule that a lookup which races a change may not fill it.
//!
//! The race: a lookup reads `good`; the certificate is revoked; the follower applies that log
//! entry and finds nothing to invalidate; then the lookup stores its `good`, for hours. So
//! every lookup says which log entry its result reflects, and [`FillGuard`] refuses a result that
//! is older than a change which it has seen.

use std::hash::BuildHasher;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwap;
use foldhash::quality::RandomState;
use moka::policy::EvictionPolicy;
use recant_pki::Serial;
use recant_store::IssuerId;
use tokio::sync::Notify;

use super::clock::ClockReading;
use super::entry::CacheEntry;
use crate::lock;

/// Changes are remembered for this many groups of keys, which bounds the memory for them.
const STRIPES: usize = 1 << 16;
const UNKNOWN_SERIAL_TTL: Duration = Duration::from_secs(5);
/// What moka spends on an unknown serial, in bytes.
const UNKNOWN_SERIAL_WEIGHT: u64 = 400;
/// Unknown serials get a 32nd of the cache, up to this many bytes.
const MAX_UNKNOWN_SERIALS_SIZE: u64 = 8 << 20;

/// Names one certificate.
pub type CacheKey = (IssuerId, Serial);

/// What the database said of a certificate.
#[derive(Clone)]
pub enum Cached {
    Known(Arc<CacheEntry>),
    /// The issuer has no certificate with this serial on record.
    UnknownSerial,
}

impl Cached {
    /// Whether the database should be asked again. An unknown serial expires instead.
    pub fn is_due_for_recheck(&self, now: ClockReading) -> bool {
        match self {
            Self::Known(entry) => entry.is_due_for_recheck(now),
            Self::UnknownSerial => false,
        }
    }
}

/// What a log entry does to the cached responses of its certificates.
#[derive(Clone, Copy)]
pub enum Invalidation {
    /// They may be wrong, and are removed at once.
    Remove,
    /// They are right but superseded, and are served until their replacements have been read.
    Recheck,
}

/// How far the change log has been applied to the cache.
#[derive(Clone, Copy, Default)]
pub struct LogCursor {
    /// Raised each time the cache is reset. The log may be another database's after a reset, so
    /// `seq` can be compared only within one generation.
    pub generation: u64,
    /// The last entry applied.
    pub seq: u64,
}

/// A lookup's result was older than a change that is already known, and must not be served.
#[derive(Debug, PartialEq)]
pub struct StaleFill;

/// How full the cache is, leaving out unknown serials.
pub struct CacheUsage {
    pub entries: u64,
    pub bytes: u64,
}

/// Signed responses, and serials known to have none, within a budget of memory.
pub struct ResponseCache {
    max_bytes: u64,
    tables: ArcSwap<Tables>,
    /// Locked for every write to the tables, so that no change falls between a fill's check and
    /// its insertion. Reads do not lock it.
    guard: Mutex<FillGuard>,
    stripe_hasher: RandomState,
    /// Notified when the cache has been reset and the issuers are known again.
    pub needs_warming: Notify,
}

/// Unknown serials have a table of their own, so that a flood of them evicts no response.
struct Tables {
    known: moka::sync::Cache<CacheKey, Arc<CacheEntry>, RandomState>,
    unknown: moka::sync::Cache<CacheKey, (), RandomState>,
}

/// The changes that a lookup's result must reflect if it is to be cached.
struct FillGuard {
    cursor: LogCursor,
    /// For the keys that hash to each stripe, the latest log entry known to have changed one.
    last_change: Vec<u64>,
}

impl Tables {
    fn new(max_bytes: u64) -> Self {
        let unknown_bytes = (max_bytes / 32).min(MAX_UNKNOWN_SERIALS_SIZE);
        let known = moka::sync::Cache::builder()
            .max_capacity(max_bytes - unknown_bytes)
            .weigher(|_, entry: &Arc<CacheEntry>| entry.weight())
            .build_with_hasher(RandomState::default());
        let unknown = moka::sync::Cache::builder()
            .max_capacity(unknown_bytes / UNKNOWN_SERIAL_WEIGHT)
            .eviction_policy(EvictionPolicy::lru())
            .time_to_live(UNKNOWN_SERIAL_TTL)
            .build_with_hasher(RandomState::default());
        Self { known, unknown }
    }
}

impl ResponseCache {
    pub fn new(max_bytes: u64) -> Self {
        let guard = FillGuard {
            cursor: LogCursor::default(),
            last_change: vec![0; STRIPES],
        };
        Self {
            max_bytes,
            tables: ArcSwap::from_pointee(Tables::new(max_bytes)),
            guard: Mutex::new(guard),
            stripe_hasher: RandomState::default(),
            needs_warming: Notify::new(),
        }
    }

    /// What is cached for a certificate, or `None` on a miss.
    pub fn get(&self, key: &CacheKey) -> Option<Cached> {
        let tables = self.tables.load();
        if let Some(entry) = tables.known.get(key) {
            return Some(Cached::Known(entry));
        }
        let is_unknown = tables.unknown.contains_key(key);
        is_unknown.then_some(Cached::UnknownSerial)
    }

    /// How far the log has been applied. A lookup takes this before it queries the database.
    pub fn cursor(&self) -> LogCursor {
        lock(&self.guard).cursor
    }

    /// Caches the result of a lookup that began at `began`, and that reflects the log up to entry
    /// `as_of`, unless something newer is known.
    pub fn fill(
        &self,
        began: LogCursor,
        as_of: u64,
        key: CacheKey,
        result: &Cached,
    ) -> Result<(), StaleFill> {
        let stripe = self.stripe(&key);
        let mut guard = lock(&self.guard);
        let was_reset = began.generation != guard.cursor.generation;
        let is_from_lagging_replica = as_of < began.seq;
        let has_changed_since = as_of < guard.last_change[stripe];
        if was_reset || is_from_lagging_replica || has_changed_since {
            return Err(StaleFill);
        }
        let tables = self.tables.load();
        match result {
            Cached::Known(entry) => {
                // A lookup can see a revocation before the follower does. A slower lookup must not
                // then put `good` back.
                if entry.revoked {
                    guard.last_change[stripe] = as_of;
                }
                tables.known.insert(key, entry.clone());
            }
            Cached::UnknownSerial => tables.unknown.insert(key, ()),
        }
        Ok(())
    }

    /// Applies log entry `seq`, which changed the certificates in `keys`.
    pub fn apply_change(
        &self,
        seq: u64,
        keys: impl IntoIterator<Item = CacheKey>,
        invalidation: Invalidation,
    ) {
        let mut guard = lock(&self.guard);
        let tables = self.tables.load();
        for key in keys {
            let last_change = &mut guard.last_change[self.stripe(&key)];
            *last_change = seq.max(*last_change);
            match invalidation {
                Invalidation::Remove => {
                    tables.known.invalidate(&key);
                    tables.unknown.invalidate(&key);
                }
                Invalidation::Recheck => {
                    // moka counts a `get` towards a key's popularity, even if it misses.
                    if tables.known.contains_key(&key)
                        && let Some(entry) = tables.known.get(&key)
                    {
                        entry.recheck_on_next_request();
                    }
                }
            }
        }
        guard.cursor.seq = seq;
    }

    /// Forgets everything, and starts again from log entry `seq`.
    pub fn reset(&self, seq: u64) {
        let mut guard = lock(&self.guard);
        guard.cursor = LogCursor {
            generation: guard.cursor.generation + 1,
            seq,
        };
        guard.last_change.fill(0);
        self.tables.store(Arc::new(Tables::new(self.max_bytes)));
    }

    /// How full the cache is, once moka has caught up with its queued writes.
    pub fn usage(&self) -> CacheUsage {
        let known = &self.tables.load().known;
        known.run_pending_tasks();
        CacheUsage {
            entries: known.entry_count(),
            bytes: known.weighted_size(),
        }
    }

    fn stripe(&self, key: &CacheKey) -> usize {
        self.stripe_hasher.hash_one(key) as usize % STRIPES
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::entry::samples::{entry, good, reading, revoked};

    fn key(serial: u64) -> CacheKey {
        (IssuerId::default(), serial.into())
    }

    fn cached_good() -> Cached {
        Cached::Known(entry(good()))
    }

    fn cached_revoked() -> Cached {
        Cached::Known(entry(revoked()))
    }

    fn describe(cached: Option<Cached>) -> &'static str {
        match cached {
            None => "miss",
            Some(Cached::UnknownSerial) => "unknown",
            Some(Cached::Known(entry)) if entry.revoked => "revoked",
            Some(Cached::Known(_)) => "good",
        }
    }

    #[test]
    fn a_fill_that_races_a_change_loses() {
        for invalidation in [Invalidation::Remove, Invalidation::Recheck] {
            for stale in [cached_good(), Cached::UnknownSerial] {
                let cache = ResponseCache::new(1 << 24);
                let began = cache.cursor();
                cache.apply_change(5, [key(1)], invalidation);
                assert_eq!(cache.fill(began, 4, key(1), &stale), Err(StaleFill));
                assert_eq!(describe(cache.get(&key(1))), "miss");
                assert_eq!(cache.fill(began, 5, key(1), &cached_revoked()), Ok(()));
                assert_eq!(describe(cache.get(&key(1))), "revoked");
            }
        }
    }

    #[test]
    fn a_change_to_other_certificates_does_not_refuse_a_fill() {
        let cache = ResponseCache::new(1 << 24);
        let began = cache.cursor();
        let mut others = (2..).map(key);
        let other = others.find(|other| cache.stripe(other) != cache.stripe(&key(1)));
        cache.apply_change(5, other, Invalidation::Remove);
        assert_eq!(cache.fill(began, 4, key(1), &cached_good()), Ok(()));
    }

    #[test]
    fn a_slow_lookup_cannot_undo_a_revocation_that_the_follower_has_not_reached() {
        let cache = ResponseCache::new(1 << 24);
        let began = cache.cursor();
        cache.fill(began, 9, key(1), &cached_revoked()).unwrap();
        assert_eq!(cache.fill(began, 8, key(1), &cached_good()), Err(StaleFill));
        assert_eq!(describe(cache.get(&key(1))), "revoked");
        // Nor can it once the follower has applied an earlier change to the same certificate.
        cache.apply_change(3, [key(1)], Invalidation::Remove);
        assert_eq!(cache.fill(began, 8, key(1), &cached_good()), Err(StaleFill));
    }

    #[test]
    fn a_fill_from_a_replica_behind_the_follower_loses() {
        let cache = ResponseCache::new(1 << 24);
        cache.reset(7);
        let fill = |as_of| cache.fill(cache.cursor(), as_of, key(1), &cached_good());
        assert_eq!(fill(6), Err(StaleFill));
        assert_eq!(fill(7), Ok(()));
    }

    #[test]
    fn a_reset_forgets_responses_changes_and_lookups_in_flight() {
        let cache = ResponseCache::new(1 << 24);
        let before = cache.cursor();
        cache.fill(before, 90, key(1), &cached_revoked()).unwrap();
        cache.reset(2);
        assert_eq!(describe(cache.get(&key(1))), "miss");
        assert_eq!(
            cache.fill(before, 99, key(1), &cached_good()),
            Err(StaleFill)
        );
        assert_eq!(
            cache.fill(cache.cursor(), 2, key(1), &cached_good()),
            Ok(())
        );
    }

    #[test]
    fn a_wrong_response_goes_at_once_and_a_superseded_one_is_kept_for_a_recheck() {
        let cache = ResponseCache::new(1 << 24);
        let began = cache.cursor();
        cache.fill(began, 0, key(1), &cached_good()).unwrap();
        cache
            .fill(began, 0, key(2), &Cached::UnknownSerial)
            .unwrap();
        cache.fill(began, 0, key(3), &cached_good()).unwrap();
        assert_eq!(describe(cache.get(&key(2))), "unknown");
        assert!(!cache.get(&key(3)).unwrap().is_due_for_recheck(reading(0)));

        cache.apply_change(1, [key(1), key(2)], Invalidation::Remove);
        cache.apply_change(2, [key(3)], Invalidation::Recheck);
        assert_eq!(describe(cache.get(&key(1))), "miss");
        assert_eq!(describe(cache.get(&key(2))), "miss");
        assert!(cache.get(&key(3)).unwrap().is_due_for_recheck(reading(0)));
    }

    #[test]
    fn a_flood_of_unknown_serials_evicts_no_response() {
        let cache = ResponseCache::new(1 << 16);
        let began = cache.cursor();
        cache.fill(began, 0, key(0), &cached_good()).unwrap();
        for serial in 1..2000 {
            cache
                .fill(began, 0, key(serial), &Cached::UnknownSerial)
                .unwrap();
        }
        assert_eq!(cache.usage().entries, 1);
        assert_eq!(describe(cache.get(&key(0))), "good");
    }
}
