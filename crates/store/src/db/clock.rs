//! The database's clock, as this process knows it.
//!
//! The pool reads that clock about once a second, and a steady clock carries it on between
//! readings. So a step in this host's wall clock changes nothing. SQLite's clock is this host's,
//! and any clock can be set wrong for a moment, so a jump is believed only once it has lasted.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant, UNIX_EPOCH};

/// The least time between two readings.
const READ_INTERVAL: Duration = Duration::from_secs(1);
/// A reading that took longer says too little about when it was made.
const MAX_ROUND_TRIP: Duration = Duration::from_millis(500);
/// A reading that is further than this from what was expected is a jump, in milliseconds.
const MAX_DRIFT_MILLIS: u64 = 2000;
/// How long a jump must last to be believed.
const JUMP_SETTLES_AFTER: Duration = Duration::from_secs(5);

/// The present, by a steady clock that counts the time for which this machine was suspended.
#[cfg(target_os = "linux")]
pub(crate) fn moment() -> Instant {
    use std::sync::LazyLock;

    use rustix::time::{ClockId, clock_gettime};

    fn since_boot() -> Duration {
        Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default()
    }
    static START: LazyLock<(Instant, Duration)> = LazyLock::new(|| (Instant::now(), since_boot()));
    let (start, start_since_boot) = *START;
    start + since_boot().saturating_sub(start_since_boot)
}

/// The present, by a steady clock. The time for which this machine was suspended looks like a jump.
#[cfg(not(target_os = "linux"))]
pub(crate) fn moment() -> Instant {
    Instant::now()
}

/// What the database's clock said at one moment.
#[derive(Clone, Copy)]
struct Reading {
    at: Instant,
    unix_millis: i64,
}

impl Reading {
    /// What the clock says at a later moment, if it has not jumped.
    fn carried_to(self, moment: Instant) -> i64 {
        self.unix_millis + moment.saturating_duration_since(self.at).as_millis() as i64
    }

    fn agrees_with(self, later: Self) -> bool {
        self.carried_to(later.at).abs_diff(later.unix_millis) <= MAX_DRIFT_MILLIS
    }
}

#[derive(Default)]
struct Readings {
    believed: Option<Reading>,
    /// The first reading after a jump that has not lasted long enough yet.
    doubted: Option<Reading>,
    last_read_at: Option<Instant>,
}

/// The time by which a process dates, purges and prunes.
#[derive(Default)]
pub(crate) struct Clock(Mutex<Readings>);

impl Clock {
    fn lock(&self) -> MutexGuard<'_, Readings> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The time at `moment`, in Unix milliseconds. Before any reading, it is this host's.
    pub fn unix_millis(&self, moment: Instant) -> i64 {
        match self.lock().believed {
            Some(reading) => reading.carried_to(moment),
            None => UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64,
        }
    }

    pub fn needs_reading(&self, moment: Instant) -> bool {
        let last_read_at = self.lock().last_read_at;
        last_read_at.is_none_or(|last| moment.saturating_duration_since(last) >= READ_INTERVAL)
    }

    /// Takes in what the database's clock said, at some moment between `asked` and `answered`.
    pub fn record(&self, unix_millis: i64, asked: Instant, answered: Instant) {
        let round_trip = answered - asked;
        let reading = Reading {
            at: asked + round_trip / 2,
            unix_millis,
        };
        let mut readings = self.lock();
        readings.last_read_at = Some(answered);
        let Some(believed) = readings.believed else {
            readings.believed = Some(reading);
            return;
        };
        if round_trip > MAX_ROUND_TRIP {
            return;
        }
        if !believed.agrees_with(reading) {
            let earlier = readings.doubted.filter(|first| first.agrees_with(reading));
            let first = *readings.doubted.insert(earlier.unwrap_or(reading));
            if reading.at.saturating_duration_since(first.at) < JUMP_SETTLES_AFTER {
                return;
            }
            let seconds = (unix_millis - believed.carried_to(reading.at)) / 1000;
            tracing::warn!(seconds, "the database's clock has jumped; following it");
        }
        readings.believed = Some(reading);
        readings.doubted = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const YEAR: i64 = 365 * 86_400;

    /// Reads a clock once a second that is wrong by each of `errors`, and gives the error that is
    /// believed after each reading.
    fn believed_errors(errors: &[i64]) -> Vec<i64> {
        let clock = Clock::default();
        let start = Instant::now();
        let read = |(second, error): (i64, &i64)| {
            let moment = start + Duration::from_secs(second.unsigned_abs());
            clock.record((second + error) * 1000, moment, moment);
            clock.unix_millis(moment) / 1000 - second
        };
        (0..).zip(errors).map(read).collect()
    }

    #[test]
    fn drift_is_followed_at_once_and_a_jump_only_once_it_has_lasted() {
        assert_eq!(believed_errors(&[0, 1, 2, 0]), [0, 1, 2, 0]);
        assert_eq!(believed_errors(&[0, YEAR, YEAR, YEAR, 0]), [0; 5]);
        assert_eq!(believed_errors(&[0, -YEAR, -YEAR, 0]), [0; 4]);
        assert_eq!(believed_errors(&[0, 9, 9, 9, 0, 9, 9, 9]), [0; 8]);
        assert_eq!(
            believed_errors(&[YEAR, 0, 0, 0, 0, 0, 0]),
            [YEAR, YEAR, YEAR, YEAR, YEAR, YEAR, 0]
        );
    }

    #[test]
    fn a_slow_reading_is_used_only_if_there_is_no_other() {
        let clock = Clock::default();
        let start = Instant::now();
        let at = |second| start + Duration::from_secs(second);
        assert!(clock.needs_reading(start));
        clock.record(1000, at(0), at(2));
        assert_eq!(clock.unix_millis(at(2)), 2000);
        assert!(!clock.needs_reading(at(2)));
        clock.record(3000, at(3), at(5));
        assert_eq!(clock.unix_millis(at(5)), 5000);
        assert!(clock.needs_reading(at(6)));
    }
}
