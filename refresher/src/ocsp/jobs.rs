//! Claims jobs, most urgent first, and keeps several in flight so that reading, signing and
//! writing overlap.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use recant_pki::{Status, Timestamp};
use recant_service::now;
use recant_store::{IssuerId, Job, JobKind, JobOutput, StoreError};
use tokio_util::task::AbortOnDropHandle;

use crate::duty::{Assignment, Duty};
use crate::ocsp::batch::{Pen, SigningError};
use crate::ocsp::delegate::DelegationError;
use crate::{Refresher, blocking, leased, metrics};

/// Seconds before a certificate that could not be signed is tried again.
const RETRY_AFTER: i64 = 60;

pub fn in_flight() -> usize {
    (std::thread::available_parallelism().map_or(1, usize::from) + 2).min(12)
}

/// Urgent jobs have a lane of their own, so that a revocation never waits for a free slot.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Lane {
    Urgent,
    All,
}

pub(crate) type InFlight = FuturesUnordered<AbortOnDropHandle<Result<(), StoreError>>>;

#[derive(Debug, thiserror::Error)]
enum JobError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Signing(#[from] SigningError),
    #[error(transparent)]
    Delegation(DelegationError),
}

impl From<DelegationError> for JobError {
    fn from(error: DelegationError) -> Self {
        match error {
            DelegationError::Store(error) if !matches!(error, StoreError::Retired) => {
                Self::Store(error)
            }
            other => Self::Delegation(other),
        }
    }
}

/// Waits for the next job to end; `None` if there is none in flight.
pub(crate) async fn next_done(running: &mut InFlight) -> Option<Result<(), StoreError>> {
    Some(
        running
            .next()
            .await?
            .unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic())),
    )
}

impl Refresher {
    /// For each issuer whose jobs can be signed now, the least urgent kind to take.
    pub(crate) fn wanted(&self, lane: Lane) -> Vec<(IssuerId, JobKind)> {
        let want = |duty: &Arc<Duty>| {
            let state = duty.state();
            let kind = match (lane, state.in_force?) {
                _ if state
                    .paused_until
                    .is_some_and(|until| until > Instant::now()) =>
                {
                    return None;
                }
                (Lane::Urgent, _) => JobKind::Registered,
                (Lane::All, true) => JobKind::Sweep,
                (Lane::All, false) => JobKind::ManyRegistered,
            };
            Some((duty.assignment.issuer.id, kind))
        };
        self.duties.iter().filter_map(want).collect()
    }

    /// Starts jobs until the lane is full or there is none to claim. `as_of` is when responses are
    /// judged to be due.
    pub(crate) async fn start_jobs(
        self: &Arc<Self>,
        lane: Lane,
        running: &mut InFlight,
        as_of: Timestamp,
    ) -> Result<(), StoreError> {
        while running.len() < if lane == Lane::Urgent { 2 } else { in_flight() } {
            let wanted = self.wanted(lane);
            let mut more = false;
            for (duty, kind) in wanted
                .iter()
                .filter_map(|(id, kind)| Some((self.duty(*id)?, *kind)))
            {
                if lane == Lane::All && duty.unplanned.swap(false, SeqCst) {
                    let Assignment { issuer, policy, .. } = &duty.assignment;
                    let horizon = as_of + policy.ocsp.schedule.lead();
                    if self
                        .store
                        .plan_jobs(issuer.id, horizon, kind == JobKind::Sweep, now())
                        .await?
                    {
                        duty.unplanned.store(true, SeqCst);
                        more = true;
                    }
                }
            }
            match self.store.claim_job(&wanted).await? {
                Some(job) => running.push(AbortOnDropHandle::new(tokio::spawn(
                    self.clone().run_job(job),
                ))),
                None if more => {}
                None => break,
            }
        }
        Ok(())
    }

    pub(crate) fn duty(&self, issuer: IssuerId) -> Option<&Arc<Duty>> {
        self.duties
            .iter()
            .find(|duty| duty.assignment.issuer.id == issuer)
    }

    /// A job that fails is left to its lease, and is then claimed again.
    async fn run_job(self: Arc<Self>, job: Job) -> Result<(), StoreError> {
        let Some(duty) = self.duty(job.issuer) else {
            return Ok(());
        };
        match leased(self.sign_job(duty, &job), || self.store.renew_job(&job)).await {
            Some(Err(error @ (JobError::Signing(_) | JobError::Delegation(_)))) => {
                duty.complain("signing", error);
                duty.state().paused_until = Some(Instant::now() + Duration::from_secs(10));
                Ok(())
            }
            Some(Err(JobError::Store(StoreError::Conflict | StoreError::Retired)) | Ok(()))
            | None => Ok(()),
            Some(Err(JobError::Store(error))) => Err(error),
        }
    }

    async fn sign_job(&self, duty: &Arc<Duty>, job: &Job) -> Result<(), JobError> {
        let trust = self.store.trust(job.issuer).await?;
        let records = self.store.read_job(job).await?;
        let read_at = now();
        let in_force = duty.state().in_force == Some(true);
        let retention = duty.assignment.policy.ocsp.retention;
        let mut batch = JobOutput {
            provisional: !in_force,
            ..JobOutput::default()
        };
        let mut to_sign = Vec::with_capacity(records.len());
        let retry_at = read_at + RETRY_AFTER + duty.assignment.policy.ocsp.schedule.lead();
        for (serial, record) in records {
            match record {
                Ok(record)
                    if record
                        .expires_at
                        .is_some_and(|expiry| expiry < read_at - retention) =>
                {
                    batch.expired.extend(record.refresh_at.map(|_| serial));
                }
                Ok(record) if record.status == Status::Good && trust.has_lapsed(read_at) => {
                    batch.failed.push((serial, retry_at))
                }
                Ok(record) => to_sign.push((serial, record)),
                Err(error) => {
                    duty.complain(
                        "record",
                        format!("certificate {serial} cannot be signed: {error}"),
                    );
                    batch.failed.push((serial, retry_at));
                }
            }
        }
        if trust.has_lapsed(read_at) {
            duty.complain(
                "withheld",
                "`good` is not being signed: a source is unread, past its max_age, or an out-of-date CRL",
            );
        } else {
            duty.resolve("withheld");
        }
        let (shared, urgent) = (duty.clone(), job.kind <= JobKind::Registered);
        if !to_sign.is_empty()
            && let Some(signer) = self.signer(duty).await?
        {
            batch.signed = blocking(move || {
                let Assignment { issuer, policy, .. } = &shared.assignment;
                Pen::new(
                    &issuer.certificate,
                    &signer,
                    &policy.ocsp,
                    trust.limit(),
                    read_at,
                )
                .sign_all(&to_sign, urgent)
            })
            .await?;
        }
        metrics::count_signed(duty.name(), batch.signed.len());
        if let Some(stored) = self.store.finish_job(job, &batch, now()).await? {
            duty.signed.fetch_add(stored, SeqCst);
            duty.resolve("signing");
            if matches!(job.kind, JobKind::Revoked | JobKind::ManyRevoked) {
                duty.announce_answers(&job.serials);
            }
            duty.purged.fetch_add(batch.expired.len() as u64, SeqCst);
        }
        Ok(())
    }
}
