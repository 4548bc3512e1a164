//! Logs what a followed source's pass finds, without repeating it at every pass.

use crate::pass::{PassCounts, PassObserver};
use crate::problem::SourceProblem;

/// The observer of a follower's pass.
pub struct PassLog<'a> {
    /// The issuer's name.
    pub issuer: &'a str,
    /// The problem on record from the last pass, if the source has not changed since.
    pub already_logged: Option<String>,
    /// The first problem or warning of this pass.
    pub first_problem: Option<String>,
    pub progress: &'a mut (dyn FnMut(&PassCounts) + Send),
}

impl PassObserver for PassLog<'_> {
    fn problem(&mut self, problem: &SourceProblem) {
        let first = self
            .first_problem
            .get_or_insert_with(|| problem.to_string());
        // A URL never seems to change, so only a different first problem shows that it has.
        let logged = self.already_logged.as_ref();
        if !logged.is_some_and(|logged| logged.starts_with(&*first)) {
            recant_service::metrics::count_error(self.issuer, "source_record");
            tracing::warn!(issuer = %self.issuer, "{problem}");
        }
    }

    fn warning(&mut self, warning: &SourceProblem) {
        self.problem(warning);
    }

    /// The record was taken, so this is not kept as the source's problem.
    fn record_warning(&mut self, warning: &SourceProblem, changed_store: bool) {
        if changed_store {
            tracing::warn!(issuer = %self.issuer, "{warning}");
        }
    }

    fn progress(&mut self, counts: &PassCounts, _bytes_read: u64) {
        (self.progress)(counts);
    }
}
