//! Bounds what the self-check costs.

use std::time::Duration;

/// The least pause after a page of certificates or a CRL, and after an issuer's turn. They keep an
/// idle refresher to a few transactions a second.
const MIN_PAUSE: Duration = Duration::from_millis(250);
const PAUSE_AFTER_TURN: Duration = Duration::from_millis(500);
/// A pause is so many times as long as the step before it, if that is longer.
const PAUSE_PER_STEP: u32 = 20;
/// A step may be slow because the database was in trouble, which is when the check is needed.
const MAX_PAUSE: Duration = Duration::from_secs(5);
/// A pass checks so many full pages of certificates, or the like in small issuers and CRLs.
const PAGES_PER_PASS: u32 = 30;
/// A full page costs so many times as much as a step that reads little.
const SMALL_STEPS_PER_PAGE: u32 = 10;

/// What one step of the check came to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Step {
    /// A full page of certificates.
    FullPage,
    /// An issuer's last page, or a CRL. Large CRLs are rationed by when they fall due.
    Small,
    /// It found new faults, and queued their repair. Where there are some there are often more, so
    /// the check hurries on.
    Repair,
}

/// How fast the check goes, and when it stops.
#[derive(Debug)]
pub(crate) enum Pace {
    /// For a refresher that keeps running: it pauses, and never stops.
    Continuous,
    /// For one pass: it never pauses, and stops when it has made so many more small steps.
    Slice { steps_left: u32 },
}

impl Pace {
    pub fn of_one_pass() -> Self {
        Self::Slice {
            steps_left: PAGES_PER_PASS * SMALL_STEPS_PER_PAGE,
        }
    }

    pub(super) fn is_spent(&self) -> bool {
        matches!(self, Self::Slice { steps_left: 0 })
    }

    /// Accounts for a step, and returns how long to pause.
    pub(super) fn after_step(&mut self, step: Step, took: Duration) -> Duration {
        match (self, step) {
            (Self::Continuous, Step::Repair) => took,
            (Self::Continuous, _) => (took * PAUSE_PER_STEP).clamp(MIN_PAUSE, MAX_PAUSE),
            (Self::Slice { steps_left }, _) => {
                let cost = match step {
                    Step::FullPage => SMALL_STEPS_PER_PAGE,
                    Step::Small => 1,
                    Step::Repair => 0,
                };
                *steps_left = steps_left.saturating_sub(cost);
                Duration::ZERO
            }
        }
    }

    pub(super) fn after_turn(&self) -> Duration {
        match self {
            Self::Continuous => PAUSE_AFTER_TURN,
            Self::Slice { .. } => Duration::ZERO,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_running_check_takes_a_twentieth_of_the_time_unless_it_is_repairing() {
        for (step, took, pause) in [
            (Step::Small, 1, 250),
            (Step::FullPage, 100, 2000),
            (Step::FullPage, 30_000, 5000),
            (Step::Repair, 100, 100),
        ] {
            let found = Pace::Continuous.after_step(step, Duration::from_millis(took));
            assert_eq!(found, Duration::from_millis(pause));
        }
    }

    #[test]
    fn a_pass_stops_after_its_slice_but_not_while_it_is_repairing() {
        let mut pace = Pace::of_one_pass();
        let mut spend = |step, count| {
            for _ in 0..count {
                assert!(pace.after_step(step, Duration::from_secs(1)).is_zero());
            }
            pace.is_spent()
        };
        assert!(!spend(Step::Repair, 1000));
        assert!(!spend(Step::FullPage, 29));
        assert!(!spend(Step::Small, 9));
        assert!(spend(Step::Small, 1));
    }
}
