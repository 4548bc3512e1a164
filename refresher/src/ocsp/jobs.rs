//! Claims jobs, most urgent first, and keeps several in flight so that reading, signing and
//! writing overlap.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use recant_pki::Timestamp;
use recant_store::{IssuerId, JobKind, Store, StoreError};
use tokio_util::task::AbortOnDropHandle;

use super::task::OcspTask;
use crate::tasks::cores;

/// How many jobs of any kind a refresher works on at once for one issuer.
pub(crate) fn max_jobs_per_issuer() -> usize {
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
    /// How many of its jobs one issuer may have in flight.
    fn share(self) -> usize {
        match self {
            Self::Urgent => 2,
            Self::Any => max_jobs_per_issuer(),
        }
    }

    pub fn least_urgent_kind(self) -> JobKind {
        match self {
            Self::Urgent => JobKind::Registered,
            Self::Any => JobKind::Sweep,
        }
    }
}

/// One issuer's part in a runner's work.
struct IssuerLoad {
    in_flight: usize,
    is_stalled: bool,
}

/// Whether another job may start. There is one slot more than an issuer's share, so that a slow key
/// never has them all. Jobs that wait for a stalled key use nothing, and so take no slot.
fn has_free_slot(loads: impl Iterator<Item = IssuerLoad>, share: usize) -> bool {
    let working = loads.filter(|load| !load.is_stalled);
    working.map(|load| load.in_flight).sum::<usize>() <= share
}

/// Claims and runs one class of jobs, for all of a refresher's issuers. Dropping it aborts them.
pub(crate) struct JobRunner {
    store: Store,
    tasks: BTreeMap<IssuerId, Arc<OcspTask>>,
    class: JobClass,
    /// The issuers that have routine work which is not yet cut into jobs.
    to_plan: BTreeSet<IssuerId>,
    in_flight: FuturesUnordered<AbortOnDropHandle<(IssuerId, Result<(), StoreError>)>>,
    in_flight_by_issuer: BTreeMap<IssuerId, usize>,
}

impl JobRunner {
    pub fn new(store: Store, tasks: Vec<Arc<OcspTask>>, class: JobClass) -> Self {
        Self {
            store,
            tasks: tasks.into_iter().map(|one| (one.issuer(), one)).collect(),
            class,
            to_plan: BTreeSet::new(),
            in_flight: FuturesUnordered::new(),
            in_flight_by_issuer: BTreeMap::new(),
        }
    }

    pub fn is_idle(&self) -> bool {
        self.in_flight.is_empty()
    }

    /// The issuers for which another job can be started now.
    pub fn claimable(&self) -> Vec<IssuerId> {
        let has_room = |issuer: &IssuerId| {
            self.in_flight_by_issuer.get(issuer).unwrap_or(&0) < &self.class.share()
        };
        let ready = self.tasks.values().filter(|task| task.takes_jobs());
        ready.map(|task| task.issuer()).filter(has_room).collect()
    }

    /// Finds the issuers with responses that are due as of `as_of`, or with a sweep. Returns
    /// whether [`Self::start_jobs`] may find anything to do.
    pub async fn look_for_work(&mut self, as_of: Timestamp) -> Result<bool, StoreError> {
        let horizons: Vec<_> = self
            .tasks
            .values()
            .filter_map(|task| Some((task.issuer(), task.horizon(as_of)?)))
            .collect();
        let work = self.store.waiting_work(&horizons).await?;
        self.to_plan = work.to_plan.into_iter().collect();
        Ok(work.has_jobs || !self.to_plan.is_empty())
    }

    /// Starts jobs until every slot is full or none is left to claim. Responses are judged to be
    /// due as of `as_of`.
    pub async fn start_jobs(&mut self, as_of: Timestamp) -> Result<(), StoreError> {
        while has_free_slot(self.loads(), self.class.share()) {
            let claimable = self.claimable();
            let has_more_to_plan = self.plan_jobs(&claimable, as_of).await?;
            let least_urgent = self.class.least_urgent_kind();
            match self.store.claim_job(&claimable, least_urgent).await? {
                Some(job) => {
                    let issuer = job.issuer;
                    let task = self.tasks[&issuer].clone();
                    let running = tokio::spawn(async move { (issuer, task.run_job(job).await) });
                    self.in_flight.push(AbortOnDropHandle::new(running));
                    *self.in_flight_by_issuer.entry(issuer).or_default() += 1;
                }
                None if has_more_to_plan => {}
                None => break,
            }
        }
        Ok(())
    }

    /// Cuts some of what is due into jobs. Returns whether there may be more.
    async fn plan_jobs(
        &mut self,
        claimable: &[IssuerId],
        as_of: Timestamp,
    ) -> Result<bool, StoreError> {
        let mut has_more = false;
        for &issuer in claimable {
            if self.to_plan.remove(&issuer)
                && let Some(horizon) = self.tasks[&issuer].horizon(as_of)
                && self
                    .store
                    .plan_jobs(issuer, horizon, self.store.now())
                    .await?
            {
                self.to_plan.insert(issuer);
                has_more = true;
            }
        }
        Ok(has_more)
    }

    fn loads(&self) -> impl Iterator<Item = IssuerLoad> {
        let by_issuer = self.in_flight_by_issuer.iter();
        by_issuer.map(|(issuer, &in_flight)| IssuerLoad {
            in_flight,
            is_stalled: self.tasks[issuer].is_stalled(),
        })
    }

    /// Waits for the next job to end. Returns `None` at once if none is in flight.
    pub async fn next_done(&mut self) -> Option<Result<(), StoreError>> {
        let (issuer, result) = match self.in_flight.next().await? {
            Ok(done) => done,
            Err(error) => std::panic::resume_unwind(error.into_panic()),
        };
        *self.in_flight_by_issuer.entry(issuer).or_default() -= 1;
        self.in_flight_by_issuer.retain(|_, count| *count > 0);
        Some(result)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_a_busy_issuer_nor_any_number_of_stalled_ones_takes_every_slot() {
        for (working, stalled, expected) in [
            (&[2][..], &[][..], true),
            (&[2, 1], &[], false),
            (&[1], &[2, 2, 2], true),
        ] {
            let load = |is_stalled| {
                move |&in_flight| IssuerLoad {
                    in_flight,
                    is_stalled,
                }
            };
            let loads = working.iter().map(load(false));
            let loads = loads.chain(stalled.iter().map(load(true)));
            assert_eq!(has_free_slot(loads, 2), expected, "{working:?}");
        }
    }
}
