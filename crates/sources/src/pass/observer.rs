//! What a pass tells its caller.

use recant_pki::{Serial, Status};

use crate::problem::SourceProblem;

/// What a pass has done, or in a dry run, would do.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PassCounts {
    /// The records that were taken, whether or not they changed anything.
    pub records: usize,
    /// The certificates that were not on record before.
    pub registered: usize,
    /// The certificates that were revoked, held or released.
    pub changed: usize,
    /// The lines or files that were not taken.
    pub problems: usize,
}

impl std::ops::Add for PassCounts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            records: self.records + other.records,
            registered: self.registered + other.registered,
            changed: self.changed + other.changed,
            problems: self.problems + other.problems,
        }
    }
}

/// Is told what a pass finds, as it runs.
pub trait PassObserver: Send {
    /// A line or a file was not taken.
    fn problem(&mut self, problem: &SourceProblem);

    /// The source was taken, but the operator should know this about it.
    fn warning(&mut self, warning: &SourceProblem);

    /// A record was taken, but not as it was written. `changed_store` is false if that changed
    /// nothing.
    fn record_warning(&mut self, warning: &SourceProblem, _changed_store: bool) {
        self.warning(warning);
    }

    /// In a dry run, a certificate would change to this status.
    fn change(&mut self, _serial: Serial, _status: Status) {}

    /// A batch is done. `bytes_read` is 0 for any source but an index.
    fn progress(&mut self, _counts: &PassCounts, _bytes_read: u64) {}
}
