//! Limits how many live responses are signed in a second.

use std::time::Instant;

/// A token bucket that holds one second's allowance.
pub(super) struct RateLimit {
    per_second: f64,
    allowance: f64,
    updated_at: Instant,
}

impl RateLimit {
    pub fn new(per_second: u32, now: Instant) -> Self {
        Self {
            per_second: per_second.into(),
            allowance: per_second.into(),
            updated_at: now,
        }
    }

    /// Whether one more request is within the rate. If so, it is counted.
    pub fn admit(&mut self, now: Instant) -> bool {
        let earned = (now - self.updated_at).as_secs_f64() * self.per_second;
        self.allowance = (self.allowance + earned).min(self.per_second);
        self.updated_at = now;
        if self.allowance < 1.0 {
            return false;
        }
        self.allowance -= 1.0;
        true
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_burst_gets_at_most_one_seconds_allowance_however_long_the_pause() {
        let start = Instant::now();
        let mut limit = RateLimit::new(4, start);
        for (millis, expected) in [(0, 4), (100, 0), (500, 2), (60_000, 4)] {
            let now = start + Duration::from_millis(millis);
            let admitted = (0..10).filter(|_| limit.admit(now)).count();
            assert_eq!(admitted, expected, "at {millis} ms");
        }
    }
}
