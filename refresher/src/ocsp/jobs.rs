//! Claims jobs, most urgent first, and keeps several in flight so that reading, signing and
//! writing overlap.

use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use recant_pki::Timestamp;
use recant_store::{IssuerId, JobKind, Store, StoreError};
use tokio_util::task::AbortOnDropHandle;

use super::adoption::ConfigState;
use super::task::OcspTask;
use crate::tasks::cores;

/// How many jobs of any kind a refresher works on at once.
pub(crate) fn max_jobs_in_flight() -> usize {
    (cores() + 2).min(12)
}

/// Which jobs a runner takes. A refresher has one runner of each class, so that a revocation never
/// waits for a free slot behind routine work.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum JobClass {
    /// Only the small jobs that follow a revocation or a registration.
    Urgent,
    Any,
}

impl JobClass {
    fn slots(self) -> usize {
        match self {
            Self::Urgent => 2,
            Self::Any => max_jobs_in_flight(),
        }
    }

    /// The least urgent kind of job to take for an issuer, if any may be taken.
    fn least_urgent_kind(self, state: ConfigState) -> Option<JobKind> {
        match (self, state) {
            (_, ConfigState::NotOffered) => None,
            (Self::Urgent, _) => Some(JobKind::Registered),
            (Self::Any, ConfigState::InForce) => Some(JobKind::Sweep),
            (Self::Any, ConfigState::Outranked) => Some(JobKind::ManyRegistered),
        }
    }
}

/// Claims and runs one class of jobs, for all of a refresher's issuers. Dropping it aborts them.
pub(crate) struct JobRunner {
    store: Store,
    tasks: Vec<Arc<OcspTask>>,
    class: JobClass,
    in_flight: FuturesUnordered<AbortOnDropHandle<Result<(), StoreError>>>,
}

impl JobRunner {
    pub fn new(store: Store, tasks: Vec<Arc<OcspTask>>, class: JobClass) -> Self {
        Self {
            store,
            tasks,
            class,
            in_flight: FuturesUnordered::new(),
        }
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight.is_empty()
    }

    /// For each issuer whose jobs can be signed now, the least urgent kind to take.
    pub fn claimable(&self) -> Vec<(IssuerId, JobKind)> {
        let mut claimable = Vec::new();
        for task in self.tasks.iter().filter(|task| !task.is_paused()) {
            if let Some(kind) = self.class.least_urgent_kind(task.config_state()) {
                claimable.push((task.issuer(), kind));
            }
        }
        claimable
    }

    /// Starts jobs until every slot is full or none is left to claim. Responses are judged to be
    /// due as of `as_of`.
    pub async fn start_jobs(&mut self, as_of: Timestamp) -> Result<(), StoreError> {
        while self.in_flight.len() < self.class.slots() {
            let claimable = self.claimable();
            let mut has_more_to_plan = false;
            if self.class == JobClass::Any {
                for &(issuer, kind) in &claimable {
                    if let Some(task) = self.task_of(issuer) {
                        has_more_to_plan |= task.plan_jobs(kind, as_of).await?;
                    }
                }
            }
            match self.store.claim_job(&claimable).await? {
                Some(job) => {
                    if let Some(task) = self.task_of(job.issuer) {
                        let running = tokio::spawn(task.run_job(job));
                        self.in_flight.push(AbortOnDropHandle::new(running));
                    }
                }
                None if has_more_to_plan => {}
                None => break,
            }
        }
        Ok(())
    }

    /// Waits for the next job to end. Returns `None` at once if none is in flight.
    pub async fn next_done(&mut self) -> Option<Result<(), StoreError>> {
        match self.in_flight.next().await? {
            Ok(result) => Some(result),
            Err(error) => std::panic::resume_unwind(error.into_panic()),
        }
    }

    fn task_of(&self, issuer: IssuerId) -> Option<Arc<OcspTask>> {
        let task = self.tasks.iter().find(|task| task.issuer() == issuer);
        task.cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::ConfigState::*;
    use super::JobClass::*;
    use super::*;

    #[test]
    fn only_the_configuration_in_force_sweeps_and_any_other_still_signs_revocations() {
        for (class, state, job, is_taken) in [
            (Any, InForce, JobKind::Sweep, true),
            (Any, Outranked, JobKind::Sweep, false),
            (Any, Outranked, JobKind::Due, true),
            (Any, NotOffered, JobKind::StatusChanged, false),
            (Urgent, Outranked, JobKind::StatusChanged, true),
            (Urgent, InForce, JobKind::ManyStatusChanged, false),
        ] {
            let least_urgent = class.least_urgent_kind(state);
            assert_eq!(
                least_urgent.is_some_and(|kind| job <= kind),
                is_taken,
                "{class:?}, {state:?}, {job:?}"
            );
        }
    }
}
