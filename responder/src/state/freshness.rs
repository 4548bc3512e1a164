//! How sure the responder is that it has seen every change in the database.
//!
//! The follower reports here each time it reaches the end of the change log, or fails to. Requests
//! ask what that allows them to say.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use recant_settings::Limit;
use tokio::sync::Notify;

use super::clock::{Clock, ClockReading};

/// A revocation must show within a second, so once the last read of the log is older than this,
/// requests wait for the next.
const MAX_READ_AGE_MS: i64 = 900;
/// The staleness up to which a certificate that is missing here is taken to be missing everywhere.
const MAX_CURRENT_STALENESS_MS: i64 = 2 * MAX_READ_AGE_MS;
/// How long a request waits for an overdue read before the database counts as down.
const FOLLOWER_TIMEOUT: Duration = Duration::from_millis(750);
/// The same for the first read, and the first after a reset, which also read the issuers.
const FIRST_READ_TIMEOUT: Duration = Duration::from_secs(2);
/// A timer that fires later than this shows that the process was not running.
const MAX_TIMER_DELAY: Duration = Duration::from_millis(100);
/// Long ago, but not so long that an age overflows.
const NEVER: i64 = i64::MIN / 2;

/// A past [`ClockReading`] that threads share.
struct AtomicReading {
    monotonic_ms: AtomicI64,
    wall_ms: AtomicI64,
}

impl AtomicReading {
    const fn never() -> Self {
        Self {
            monotonic_ms: AtomicI64::new(NEVER),
            wall_ms: AtomicI64::new(NEVER),
        }
    }

    fn is_set(&self) -> bool {
        self.monotonic_ms.load(SeqCst) != NEVER
    }

    /// Sets it to `earlier_ms` before `reading`.
    fn set(&self, reading: ClockReading, earlier_ms: i64) {
        self.monotonic_ms
            .store(reading.monotonic_ms - earlier_ms, SeqCst);
        self.wall_ms.store(reading.wall_ms - earlier_ms, SeqCst);
    }

    /// The greater age by either clock: the wall clock can step back, and the monotonic one stands
    /// still while a machine is suspended.
    fn age_ms(&self, now: ClockReading) -> i64 {
        let monotonic = now.monotonic_ms - self.monotonic_ms.load(SeqCst);
        let wall = now.wall_ms - self.wall_ms.load(SeqCst);
        monotonic.max(wall)
    }
}

/// What the responder's knowledge allows it to say at one moment. The two are independent.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Confidence {
    /// The database confirmed it just now, so "not on record" can be believed.
    pub is_current: bool,
    /// The database confirmed it within `max_staleness`, so `good` and CRLs may be served.
    pub is_within_max_staleness: bool,
}

/// When the database last confirmed what the responder has in memory.
pub struct Freshness {
    pub clock: Clock,
    max_staleness_ms: i64,
    /// When the log was last read to its end.
    last_read: AtomicReading,
    /// The same, less a replica's lag: every change made before this has been applied.
    confirmed: AtomicReading,
    database_down: AtomicBool,
    /// From the start, and from a reset, until the next confirmation. The issuers may be missing.
    awaits_first_read: AtomicBool,
    /// On the monotonic clock, since when the database has seemed to have another history.
    diverged_since_ms: AtomicI64,
    /// Wakes the requests that are waiting for the follower.
    follower_reported: Notify,
}

impl Freshness {
    pub fn new(max_staleness: Limit) -> Self {
        let max_staleness_ms = match max_staleness.0 {
            Some(seconds) => i64::from(seconds.0) * 1000,
            None => i64::MAX,
        };
        Self {
            clock: Clock::default(),
            max_staleness_ms,
            last_read: AtomicReading::never(),
            confirmed: AtomicReading::never(),
            database_down: AtomicBool::new(false),
            awaits_first_read: AtomicBool::new(true),
            diverged_since_ms: AtomicI64::new(NEVER),
            follower_reported: Notify::new(),
        }
    }

    /// Reads the clocks.
    pub fn now(&self) -> ClockReading {
        self.clock.now()
    }

    /// Records that the log was read to its end, in a read that began at `began`.
    pub fn confirm(&self, began: ClockReading, replica_lag: Duration) {
        self.last_read.set(began, 0);
        let lag_ms = replica_lag.as_millis() as i64;
        // A lagging replica takes nothing away from what an earlier read confirmed.
        if lag_ms <= self.confirmed.age_ms(began).max(0) {
            self.confirmed.set(began, lag_ms);
        }
        self.diverged_since_ms.store(NEVER, SeqCst);
        self.awaits_first_read.store(false, SeqCst);
        self.database_down.store(false, SeqCst);
        self.follower_reported.notify_waiters();
    }

    /// Records that what is in memory is about to be forgotten. Until the next [`Self::confirm`],
    /// requests wait.
    pub fn mark_reset(&self) {
        self.awaits_first_read.store(true, SeqCst);
    }

    pub fn awaits_first_read(&self) -> bool {
        self.awaits_first_read.load(SeqCst)
    }

    /// Until the next [`Self::confirm`], requests are answered from memory, with no waiting.
    pub fn mark_database_down(&self) {
        self.database_down.store(true, SeqCst);
        self.follower_reported.notify_waiters();
    }

    /// Records that the database may have another history than the one that was followed, which
    /// withholds `good` until the next [`Self::confirm`]. Returns how long that has gone on.
    pub fn mark_diverged(&self, now: ClockReading) -> Duration {
        let now = now.monotonic_ms;
        let since = &self.diverged_since_ms;
        match since.compare_exchange(NEVER, now, SeqCst, SeqCst) {
            Ok(_) => Duration::ZERO,
            Err(earlier) => Duration::from_millis(now.abs_diff(earlier)),
        }
    }

    pub fn is_database_down(&self) -> bool {
        self.database_down.load(SeqCst)
    }

    pub fn was_ever_confirmed(&self) -> bool {
        self.last_read.is_set()
    }

    pub fn confidence(&self, now: ClockReading) -> Confidence {
        let is_up = !self.is_database_down() && !self.awaits_first_read();
        let staleness_ms = self.confirmed.age_ms(now);
        let has_diverged = self.diverged_since_ms.load(SeqCst) != NEVER;
        Confidence {
            is_current: is_up && staleness_ms <= MAX_CURRENT_STALENESS_MS,
            is_within_max_staleness: staleness_ms <= self.max_staleness_ms && !has_diverged,
        }
    }

    /// The time since the last confirmation, or since the responder started if there was none.
    pub fn staleness(&self, now: ClockReading) -> Duration {
        let millis = if self.was_ever_confirmed() {
            self.confirmed.age_ms(now)
        } else {
            now.monotonic_ms
        };
        Duration::from_millis(millis.max(0).unsigned_abs())
    }

    /// Whether the database may well be up, and yet its log has not been read lately.
    fn is_read_overdue(&self, now: ClockReading) -> bool {
        let is_due = self.awaits_first_read() || self.last_read.age_ms(now) > MAX_READ_AGE_MS;
        is_due && !self.is_database_down()
    }

    /// Waits if a read of the log is overdue, and returns the time afterwards.
    ///
    /// A process that was stopped, or starved of CPU, must not answer from its cache before it has
    /// looked at a database that is up.
    pub async fn wait_for_follower(&self, now: ClockReading) -> ClockReading {
        if !self.is_read_overdue(now) {
            return now;
        }
        // Boxed, so that the future of every request does not carry room for this rare wait.
        Box::pin(self.wait_for_overdue_read()).await;
        self.now()
    }

    async fn wait_for_overdue_read(&self) {
        loop {
            let began = Instant::now();
            let timeout = if self.awaits_first_read() {
                FIRST_READ_TIMEOUT
            } else {
                FOLLOWER_TIMEOUT
            };
            let waited = tokio::time::timeout(timeout, self.follower_has_reported());
            if waited.await.is_ok() {
                return;
            }
            // If this process was stopped again, the database is not to blame, and gets more time.
            let was_stopped = began.elapsed() > timeout + MAX_TIMER_DELAY;
            if !was_stopped {
                self.mark_database_down();
            }
        }
    }

    async fn follower_has_reported(&self) {
        loop {
            // Made before the check, so that a report between the two is not missed.
            let reported = self.follower_reported.notified();
            if !self.is_read_overdue(self.now()) {
                return;
            }
            reported.await;
        }
    }
}

#[cfg(test)]
mod tests {
    use recant_settings::Seconds;

    use super::*;
    use crate::state::clock::samples::clocks;

    const A_MINUTE: Limit = Limit(Some(Seconds(60)));

    fn at(millis: i64) -> ClockReading {
        clocks(millis, millis)
    }

    fn confirmed_at_zero(max_staleness: Limit) -> Freshness {
        let freshness = Freshness::new(max_staleness);
        freshness.confirm(at(0), Duration::ZERO);
        freshness
    }

    #[test]
    fn confidence_fades_by_whichever_clock_has_run_further() {
        let freshness = confirmed_at_zero(A_MINUTE);
        for (case, now, is_overdue, is_current, is_within_max_staleness) in [
            ("just read", at(900), false, true, true),
            ("a read is overdue", at(901), true, true, true),
            ("last current moment", at(1800), true, true, true),
            ("no longer current", at(1801), true, false, true),
            ("at max_staleness", at(60_000), true, false, true),
            ("past max_staleness", at(60_001), true, false, false),
            ("suspended", clocks(10, 60_001), true, false, false),
            ("stepped back", clocks(60_001, -5000), true, false, false),
        ] {
            let expected = Confidence {
                is_current,
                is_within_max_staleness,
            };
            assert_eq!(freshness.confidence(now), expected, "{case}");
            assert_eq!(freshness.is_read_overdue(now), is_overdue, "{case}");
        }
    }

    #[test]
    fn nothing_is_believed_before_the_first_read() {
        let freshness = Freshness::new(A_MINUTE);
        assert!(!freshness.was_ever_confirmed());
        assert!(!freshness.confidence(at(5)).is_current);
        assert!(!freshness.confidence(at(5)).is_within_max_staleness);
        assert_eq!(freshness.staleness(at(5)), Duration::from_millis(5));
    }

    #[test]
    fn after_a_reset_requests_wait_and_nothing_is_denied() {
        let freshness = confirmed_at_zero(A_MINUTE);
        freshness.mark_reset();
        assert!(freshness.is_read_overdue(at(1)));
        assert!(!freshness.confidence(at(1)).is_current);
        freshness.confirm(at(2), Duration::ZERO);
        assert!(!freshness.is_read_overdue(at(3)));
        assert!(freshness.confidence(at(3)).is_current);
    }

    #[test]
    fn an_outage_ends_the_waiting_but_not_good() {
        let freshness = confirmed_at_zero(Limit(None));
        freshness.mark_database_down();
        assert!(!freshness.confidence(at(1)).is_current);
        let years_later = at(1 << 40);
        assert!(!freshness.is_read_overdue(years_later));
        assert!(freshness.confidence(years_later).is_within_max_staleness);
    }

    #[test]
    fn a_replica_s_lag_counts_as_staleness_but_undoes_no_confirmation() {
        for (lag, expected) in [(0, 0), (4, 4), (10, 10), (50, 10)] {
            let freshness = confirmed_at_zero(A_MINUTE);
            freshness.confirm(at(10_000), Duration::from_secs(lag));
            assert_eq!(freshness.staleness(at(10_000)).as_secs(), expected);
            assert!(!freshness.is_read_overdue(at(10_000)));
        }
    }

    #[test]
    fn divergence_withholds_good_until_the_next_confirmation() {
        let freshness = confirmed_at_zero(A_MINUTE);
        assert_eq!(freshness.mark_diverged(at(1000)), Duration::ZERO);
        assert_eq!(freshness.mark_diverged(at(4000)), Duration::from_secs(3));
        assert!(!freshness.confidence(at(4000)).is_within_max_staleness);
        freshness.confirm(at(5000), Duration::ZERO);
        assert!(freshness.confidence(at(5000)).is_within_max_staleness);
    }
}
