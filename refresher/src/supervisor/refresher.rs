//! All of a refresher's issuers, and the steps that one pass and a watching refresher share.

use std::sync::Arc;

use recant_service::now;
use recant_store::{IssuerId, Store, StoreError};
use tokio::sync::Semaphore;

use super::issuer_task::{IssuerSetup, IssuerTask};
use crate::live::LiveIssuer;
use crate::ocsp::{JobClass, JobRunner, OcspTask, max_jobs_in_flight};
use crate::publish::Publisher;

/// How many seconds the change log is kept for. A responder that is further behind empties its
/// cache.
const LOG_RETENTION: i64 = 3600;
/// How many issuers' CRLs are built at once.
const CRL_BUILD_SLOTS: usize = 2;

/// How many database connections a refresher can keep busy: one for each job, and a few for its
/// CRLs, its sources and the change log.
pub fn connections_needed() -> usize {
    max_jobs_in_flight() + 6
}

/// The parts that sign and publish, for one configuration.
pub(super) struct Refresher {
    pub store: Store,
    pub issuers: Vec<(IssuerTask, Publisher)>,
}

impl Refresher {
    /// `identity` names this refresher to others whose configuration differs.
    pub fn new(store: Store, setups: Vec<IssuerSetup>, identity: &str) -> Self {
        let crl_build_slots = Arc::new(Semaphore::new(CRL_BUILD_SLOTS));
        let (tasks, publisher_setups): (Vec<_>, Vec<_>) = setups
            .into_iter()
            .map(|setup| IssuerTask::new(setup, &store, identity, &crl_build_slots))
            .unzip();
        let publishers = Publisher::for_all(publisher_setups);
        Self {
            store,
            issuers: tasks.into_iter().zip(publishers).collect(),
        }
    }

    pub fn tasks(&self) -> impl Iterator<Item = &IssuerTask> {
        self.issuers.iter().map(|(task, _)| task)
    }

    pub fn task_of(&self, issuer: IssuerId) -> Option<&IssuerTask> {
        self.tasks().find(|task| task.context.id() == issuer)
    }

    pub fn publishers(&self) -> Vec<&Publisher> {
        self.issuers
            .iter()
            .map(|(_, publisher)| publisher)
            .collect()
    }

    pub fn ocsp_tasks(&self) -> Vec<Arc<OcspTask>> {
        self.tasks().filter_map(|task| task.ocsp.clone()).collect()
    }

    pub fn live_issuers(&self) -> Vec<Arc<LiveIssuer>> {
        self.tasks().filter_map(|task| task.live.clone()).collect()
    }

    pub fn job_runner(&self, class: JobClass) -> JobRunner {
        JobRunner::new(self.store.clone(), self.ocsp_tasks(), class)
    }

    /// Deletes the old entries of the change log.
    pub async fn prune_log(&self) -> Result<(), StoreError> {
        // A delta is made from the changes since its base, so those are kept as well.
        let oldest_base = self
            .tasks()
            .map(|task| &task.context.policy.crl)
            .filter(|crl| crl.delta.is_some())
            .map(|crl| crl.full_interval)
            .max();
        let kept_for = LOG_RETENTION + oldest_base.unwrap_or(0);
        while self.store.prune_log(now() - kept_for).await? > 0 {}
        Ok(())
    }
}
