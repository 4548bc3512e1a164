//! Waiting between attempts, so that a fleet does not return to a recovering database in step.

use std::time::Duration;

pub struct Backoff {
    ceiling: Duration,
    failures: u32,
}

impl Backoff {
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

    /// Whether this failure is worth a log line: the first of a run, and then ever fewer.
    pub fn is_news(&self) -> bool {
        self.failures == 0 || (self.failures >= 16 && self.failures.is_power_of_two())
    }

    pub async fn wait(&mut self) {
        let full = (Duration::from_millis(100) * 2u32.pow(self.failures.min(16))).min(self.ceiling);
        self.failures = self.failures.saturating_add(1);
        tokio::time::sleep(full.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
    }
}
