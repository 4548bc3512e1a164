//! The responder's clocks: a steady one for waiting, and the database's for the time of day.
//!
//! This host's wall clock may be wrong by any amount. Only its forward movement since the database
//! was last read counts, because the monotonic clock stands still while a machine is suspended.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::{Instant, UNIX_EPOCH};

use recant_pki::Timestamp;

/// Two clocks that are no further apart than this agree.
const MAX_SKEW_MS: u64 = 2000;

/// One reading of every clock.
#[derive(Clone, Copy)]
pub struct ClockReading {
    pub instant: Instant,
    /// Since the responder started.
    pub monotonic_ms: i64,
    /// Since the Unix epoch, by this host.
    pub wall_ms: i64,
    /// Since the Unix epoch, by the database.
    pub database_ms: i64,
}

impl ClockReading {
    /// The time by the database's clock.
    pub fn timestamp(&self) -> Timestamp {
        Timestamp::saturating_from_unix(self.database_ms / 1000)
    }
}

/// The database's clock, in a form that a request reads without a lock.
pub struct Clock {
    started: Instant,
    /// What to add to the monotonic clock to get the database's.
    monotonic_offset_ms: AtomicI64,
    /// What to add to the wall clock to get the database's.
    wall_offset_ms: AtomicI64,
    wall_was_wrong: AtomicBool,
}

impl Default for Clock {
    /// Until it is set, it gives this host's time.
    fn default() -> Self {
        Self {
            started: Instant::now(),
            monotonic_offset_ms: AtomicI64::new(0),
            wall_offset_ms: AtomicI64::new(0),
            wall_was_wrong: AtomicBool::new(false),
        }
    }
}

impl Clock {
    pub fn now(&self) -> ClockReading {
        let instant = Instant::now();
        let monotonic_ms = (instant - self.started).as_millis() as i64;
        let wall_ms = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64;
        ClockReading {
            instant,
            monotonic_ms,
            wall_ms,
            database_ms: self.database_ms(monotonic_ms, wall_ms),
        }
    }

    /// The later time by either clock, so that a response is never served after its nextUpdate.
    fn database_ms(&self, monotonic_ms: i64, wall_ms: i64) -> i64 {
        let by_monotonic = monotonic_ms + self.monotonic_offset_ms.load(Relaxed);
        let by_wall = wall_ms + self.wall_offset_ms.load(Relaxed);
        by_monotonic.max(by_wall)
    }

    /// Records that the database's clock said `database_ms` at `now`.
    pub fn set(&self, database_ms: i64, now: ClockReading) {
        let wall_offset = database_ms - now.wall_ms;
        self.monotonic_offset_ms
            .store(database_ms - now.monotonic_ms, Relaxed);
        self.wall_offset_ms.store(wall_offset, Relaxed);
        if wall_offset.unsigned_abs() > MAX_SKEW_MS && !self.wall_was_wrong.swap(true, Relaxed) {
            tracing::warn!(
                seconds_ahead = -wall_offset / 1000,
                "this host's clock differs from the database's; going by the database's"
            );
        }
    }

    /// Whether the wall clock has ever differed from the database's.
    pub fn wall_was_wrong(&self) -> bool {
        self.wall_was_wrong.load(Relaxed)
    }
}

/// The time to go by, when the store believes `believed_ms` and Postgres has just said `read_ms`.
///
/// The store doubts a jump for five seconds. But if this host's clock has made the same jump
/// forward, it was the steady clock that stood still, as in a virtual machine that was paused.
pub fn corroborated(believed_ms: i64, read_ms: i64, wall_ms: i64) -> i64 {
    if read_ms.abs_diff(wall_ms) <= MAX_SKEW_MS {
        believed_ms.max(read_ms)
    } else {
        believed_ms
    }
}

#[cfg(test)]
pub mod samples {
    use super::*;

    /// A reading at which the database agrees with the wall clock.
    pub fn clocks(monotonic_ms: i64, wall_ms: i64) -> ClockReading {
        ClockReading {
            instant: Instant::now(),
            monotonic_ms,
            wall_ms,
            database_ms: wall_ms,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::samples::clocks;
    use super::*;

    const MONTH: i64 = 30 * 86_400_000;
    const START: i64 = 100 * MONTH;

    #[test]
    fn the_time_is_the_database_s_unless_this_machine_may_have_been_suspended() {
        // The wall clock's error when the database was read, and ten milliseconds later.
        for (case, error_before, error_after, expected) in [
            ("right", 0, 0, 10),
            ("ahead for good", MONTH, MONTH, 10),
            ("behind for good", -MONTH, -MONTH, 10),
            ("corrected backwards", MONTH, 0, 10),
            ("stepped back", 0, -MONTH, 10),
            ("suspended", 0, MONTH, MONTH + 10),
        ] {
            let clock = Clock::default();
            clock.set(START, clocks(0, START + error_before));
            let time = clock.database_ms(10, START + 10 + error_after);
            assert_eq!(time - START, expected, "{case}");
            assert_eq!(clock.wall_was_wrong(), error_before != 0, "{case}");
        }
    }

    #[test]
    fn a_jump_forward_is_believed_at_once_if_two_clocks_made_it() {
        for (case, read, wall, expected) in [
            ("paused", MONTH, MONTH, MONTH),
            ("the database's alone", MONTH, 0, 0),
            ("this host's alone", 0, MONTH, 0),
            ("both back", -MONTH, -MONTH, 0),
        ] {
            assert_eq!(corroborated(0, read, wall), expected, "{case}");
        }
    }
}
