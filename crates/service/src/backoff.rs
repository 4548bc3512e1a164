//! Waiting between attempts, so that a fleet does not return to a recovering database in step.

use std::time::Duration;

const FIRST_DELAY: Duration = Duration::from_millis(100);
/// More would overflow, long after any ceiling has been reached.
const MAX_DOUBLINGS: u32 = 16;
/// After the first failure of a run, the next that is logged.
const FIRST_REMINDER: u32 = 16;

/// Exponential backoff with jitter, for one run of failures at a time.
pub struct Backoff {
    ceiling: Duration,
    failures: u32,
}

impl Backoff {
    /// Delays start at 100 ms, and double until they reach `ceiling`.
    pub fn up_to(ceiling: Duration) -> Self {
        Self {
            ceiling,
            failures: 0,
        }
    }

    /// Ends a run of failures, and returns whether there was one.
    pub fn reset(&mut self) -> bool {
        std::mem::take(&mut self.failures) > 0
    }

    /// Whether this failure is worth a log line: the first of a run is, and then ever fewer. Ask
    /// before [`Self::wait`].
    pub fn should_log(&self) -> bool {
        self.failures == 0 || (self.failures >= FIRST_REMINDER && self.failures.is_power_of_two())
    }

    /// Counts a failure, and sleeps for between half and all of its delay.
    pub async fn wait(&mut self) {
        let jitter = 0.5 + fastrand::f64() / 2.0;
        tokio::time::sleep(self.next_delay().mul_f64(jitter)).await;
    }

    fn next_delay(&mut self) -> Duration {
        let doublings = self.failures.min(MAX_DOUBLINGS);
        self.failures = self.failures.saturating_add(1);
        (FIRST_DELAY * 2u32.pow(doublings)).min(self.ceiling)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_double_to_the_ceiling_and_start_again_after_a_success() {
        let mut backoff = Backoff::up_to(Duration::from_millis(500));
        assert!(!backoff.reset());
        for expected in [100, 200, 400, 500, 500] {
            assert_eq!(backoff.next_delay().as_millis(), expected);
        }
        assert!(backoff.reset());
        assert_eq!(backoff.next_delay(), FIRST_DELAY);
    }

    #[test]
    fn a_long_outage_is_logged_ever_less_often() {
        let mut backoff = Backoff::up_to(Duration::from_secs(1));
        let mut logged = Vec::new();
        for failure in 0..100 {
            if backoff.should_log() {
                logged.push(failure);
            }
            backoff.next_delay();
        }
        assert_eq!(logged, [0, 16, 32, 64]);
    }
}
