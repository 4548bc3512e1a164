//! One pass, for cron: sign what is due, publish it, and stop.

use std::time::Duration;

use futures_util::future::join_all;
use recant_pki::Diagnostic;
use recant_service::now;
use recant_store::StoreError;

use super::issuer_task::{IssuerSummary, IssuerTask};
use super::refresher::Refresher;
use crate::crl::{CrlOutcome, Renewal};
use crate::ocsp::{ConfigState, JobClass};
use crate::problems::Cause;
use crate::publish::{Delivery, Publisher};

/// How often the pass looks for urgent jobs, and at work that another refresher has claimed.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How many times the CRLs are built and published before the pass gives up. A further round
/// retries what failed, and builds past a CRL that a destination turns out to hold.
const CRL_ROUNDS: usize = 3;

/// Work that another refresher has claimed is waited for, and taken over if that one has died.
pub(super) async fn run_once(
    refresher: &Refresher,
    renewal: Renewal,
) -> Result<Vec<IssuerSummary>, StoreError> {
    Publisher::import_existing_crls(&refresher.publishers()).await;
    for task in refresher.tasks() {
        let Some(ocsp) = &task.ocsp else { continue };
        // The next pass is expected within the refresh interval.
        let next_pass = now() + task.context.policy.ocsp.schedule.refresh;
        ocsp.offer_config(next_pass).await?;
        if renewal == Renewal::All && ocsp.config_state() == ConfigState::InForce {
            refresher.store.start_sweep(ocsp.issuer()).await?;
        }
    }
    let (signed, ()) = tokio::join!(
        sign_queued_jobs(refresher),
        build_and_store_crls(refresher, renewal)
    );
    signed?;
    // Revocations may have come in during a long pass.
    build_and_store_crls(refresher, Renewal::Due).await;
    refresher.prune_log().await?;
    for (task, publisher) in &refresher.issuers {
        publisher.report_lost_entries().await?;
        task.record_outcome().await?;
    }
    Ok(refresher.tasks().map(IssuerTask::summary).collect())
}

async fn sign_queued_jobs(refresher: &Refresher) -> Result<(), StoreError> {
    let began = now();
    let mut routine = refresher.job_runner(JobClass::Any);
    let mut urgent = refresher.job_runner(JobClass::Urgent);
    // The newest job when this refresher first ran out of work. Later jobs are left to the next
    // pass, or a busy CA would never let this one end.
    let mut last_job = None;
    loop {
        routine.start_jobs(began).await?;
        if routine.is_idle() && urgent.is_idle() {
            let claimed_by_others = refresher.store.job_id_range(&routine.claimable()).await?;
            let Some((oldest, newest)) = claimed_by_others else {
                return Ok(());
            };
            if oldest > *last_job.get_or_insert(newest) {
                return Ok(());
            }
        }
        tokio::select! {
            Some(result) = routine.next_done() => result?,
            Some(result) = urgent.next_done() => result?,
            () = tokio::time::sleep(POLL_INTERVAL) => urgent.start_jobs(began).await?,
        }
    }
}

async fn build_and_store_crls(refresher: &Refresher, mut renewal: Renewal) {
    let mut deliveries = Vec::new();
    for _ in 0..CRL_ROUNDS {
        join_all(refresher.tasks().map(|task| build_crls(task, renewal))).await;
        deliveries = join_all(refresher.publishers().into_iter().map(Publisher::publish)).await;
        if !deliveries.contains(&Delivery::Pending) {
            break;
        }
        renewal = Renewal::Due;
    }
    for (task, delivery) in refresher.tasks().zip(deliveries) {
        let problems = &task.context.problems;
        if delivery == Delivery::Pending && problems.current().is_empty() {
            let problem = "a file or a bucket has a newer CRL than this pass could put there";
            problems.report(Cause::CrlFile, &Diagnostic::new(problem));
        }
    }
}

/// Builds one issuer's CRLs, waiting while another refresher has their lease.
async fn build_crls(task: &IssuerTask, renewal: Renewal) {
    let Some(crl) = task.crl_task() else { return };
    loop {
        match crl.refresh(renewal).await {
            Ok(CrlOutcome::Busy) => tokio::time::sleep(POLL_INTERVAL).await,
            Ok(_) => return task.context.problems.resolve(Cause::Crl),
            Err(error) => return task.context.problems.report(Cause::Crl, &error),
        }
    }
}
