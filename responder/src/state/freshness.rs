//! How sure the responder is that it has heard of every change.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use recant_pki::Timestamp;
use recant_settings::Limit;
use tokio::sync::Notify;

/// A revocation must show within a second, so word older than this is not taken as current.
const RECENT_MS: i64 = 900;
/// How long a request waits for overdue word before the database counts as away.
const PATIENCE: Duration = Duration::from_millis(750);
const NEVER: i64 = i64::MIN / 2;

/// One reading of both clocks, in milliseconds.
#[derive(Clone, Copy)]
pub struct ClockReading {
    pub instant: Instant,
    steady: i64,
    wall: i64,
}

impl ClockReading {
    pub fn time(&self) -> Timestamp {
        Timestamp::saturating_from_unix(self.wall / 1000)
    }
}

/// A past moment. Its age is the greater by either clock: the wall clock can step back, and the
/// steady one stands still while a machine is suspended.
struct AtomicReading {
    steady: AtomicI64,
    wall: AtomicI64,
}

impl AtomicReading {
    const fn never() -> Self {
        Self {
            steady: AtomicI64::new(NEVER),
            wall: AtomicI64::new(NEVER),
        }
    }

    fn set(&self, at: ClockReading, less: i64) {
        self.steady.store(at.steady - less, SeqCst);
        self.wall.store(at.wall - less, SeqCst);
    }

    fn age(&self, now: ClockReading) -> i64 {
        (now.steady - self.steady.load(SeqCst)).max(now.wall - self.wall.load(SeqCst))
    }
}

pub struct Freshness {
    origin: Instant,
    max_staleness: i64,
    /// When the log was last read to its end.
    read: AtomicReading,
    /// The same, less a replica's lag: every change made before this has been heard of.
    confirmed: AtomicReading,
    away: AtomicBool,
    /// On the steady clock, since when the database has seemed to be another one.
    doubted: AtomicI64,
    news: Notify,
}

impl Freshness {
    pub fn new(max_staleness: Limit) -> Self {
        Self {
            origin: Instant::now(),
            max_staleness: max_staleness
                .0
                .map_or(i64::MAX, |seconds| i64::from(seconds.0) * 1000),
            read: AtomicReading::never(),
            confirmed: AtomicReading::never(),
            away: AtomicBool::new(false),
            doubted: AtomicI64::new(NEVER),
            news: Notify::new(),
        }
    }

    pub fn now(&self) -> ClockReading {
        let instant = Instant::now();
        let wall = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .map_or(0, |since| since.as_millis() as i64);
        ClockReading {
            instant,
            steady: (instant - self.origin).as_millis() as i64,
            wall,
        }
    }

    /// The log was read to its end, in a read that began at `began`.
    pub fn confirm(&self, began: ClockReading, replica_lag: Duration) {
        self.read.set(began, 0);
        let lag = replica_lag.as_millis() as i64;
        if lag <= self.confirmed.age(began).max(0) {
            self.confirmed.set(began, lag);
        }
        self.doubted.store(NEVER, SeqCst);
        self.away.store(false, SeqCst);
        self.news.notify_waiters();
    }

    pub fn lose_contact(&self) {
        self.away.store(true, SeqCst);
        self.news.notify_waiters();
    }

    /// Withholds `good` until the next [`Self::confirm`]. Returns how long that has gone on.
    pub fn doubt(&self) -> Duration {
        let now = self.now().steady;
        let since = self
            .doubted
            .compare_exchange(NEVER, now, SeqCst, SeqCst)
            .err()
            .unwrap_or(now);
        Duration::from_millis((now - since).unsigned_abs())
    }

    pub fn is_away(&self) -> bool {
        self.away.load(SeqCst)
    }

    pub fn ever_confirmed(&self) -> bool {
        self.read.steady.load(SeqCst) != NEVER
    }

    /// The present, once the follower has had its say. A process that was stopped, or starved of
    /// CPU, must not answer from its cache before it has looked at a database that is there.
    pub async fn settled(&self, now: ClockReading) -> ClockReading {
        let settled = |now| self.is_away() || self.read.age(now) <= RECENT_MS;
        if settled(now) {
            return now;
        }
        let waiting = async {
            loop {
                let news = self.news.notified();
                if settled(self.now()) {
                    break;
                }
                news.await;
            }
        };
        // A timeout far past its time means that this process was stopped again, not the database.
        let mut waiting = Box::pin(waiting);
        loop {
            let began = Instant::now();
            match tokio::time::timeout(PATIENCE, &mut waiting).await {
                Ok(()) => break,
                Err(_) if began.elapsed() > PATIENCE + Duration::from_millis(100) => {}
                Err(_) => self.lose_contact(),
            }
        }
        self.now()
    }

    /// Whether "not on record" can be believed.
    pub fn is_current(&self, now: ClockReading) -> bool {
        !self.is_away() && self.confirmed.age(now) <= 2 * RECENT_MS
    }

    /// Whether `good` may still be said.
    pub fn is_within_max_staleness(&self, now: ClockReading) -> bool {
        self.confirmed.age(now) <= self.max_staleness && self.doubted.load(SeqCst) == NEVER
    }

    /// Since the process started, if nothing was ever confirmed.
    pub fn staleness(&self, now: ClockReading) -> Duration {
        let millis = if self.ever_confirmed() {
            self.confirmed.age(now)
        } else {
            now.steady
        };
        Duration::from_millis(millis.max(0).unsigned_abs())
    }
}
