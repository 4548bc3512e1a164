//! The loops of a refresher that keeps running. They sign each change as it comes, and everything
//! else as it falls due.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use recant_pki::Help;
use recant_service::{Backoff, now};
use recant_store::{Event, EventKind, JobKind, StoreError};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::issuer_task::IssuerTask;
use super::refresher::Refresher;
use crate::crl::{CrlOutcome, Renewal};
use crate::ocsp::JobClass;
use crate::problems::Cause;
use crate::publish::Publisher;

/// How often the configuration is offered again, and the outcome recorded.
const HEARTBEAT: Duration = Duration::from_secs(5);
/// For how many seconds an offer holds. It outlasts a few missed heartbeats.
const OFFER_LIFETIME: i64 = 6 * HEARTBEAT.as_secs() as i64;
/// How often lapsed leases and newly due responses are looked for.
const TICK: Duration = Duration::from_millis(500);
/// The most seconds between two looks at an issuer's CRLs.
const CRL_POLL_SECONDS: i64 = 3;
/// How often the destinations are looked at, in case something else has replaced a file.
const PUBLISH_INTERVAL: Duration = Duration::from_secs(2);
/// How long the jobs in hand and the last publication get, once the refresher is told to stop.
const GRACE_PERIOD: Duration = Duration::from_secs(5);
/// How many entries of the change log are read at a time.
const LOG_PAGE: usize = 64;

/// What wakes the loops that all issuers share.
#[derive(Default)]
struct Wakeups {
    urgent_jobs: Notify,
    any_jobs: Notify,
    heartbeat: Notify,
}

/// Works until `stop`, through any failure of the database, and then finishes the jobs in hand.
pub(super) async fn watch(refresher: Refresher, stop: CancellationToken) {
    let publishers = refresher.publishers();
    stop.run_until_cancelled(Publisher::import_existing_crls(&publishers))
        .await;
    let wakeups = Wakeups::default();
    let stopped_at_once = async {
        tokio::join!(
            keep_reporting(&refresher, &wakeups),
            follow_change_log(&refresher, &wakeups),
            join_all(refresher.tasks().map(keep_building_crls)),
        )
    };
    let publishing = refresher
        .issuers
        .iter()
        .map(|(task, publisher)| keep_publishing(task, publisher, &stop));
    tokio::join!(
        stop.run_until_cancelled(stopped_at_once),
        join_all(publishing),
        keep_signing(&refresher, JobClass::Urgent, &wakeups.urgent_jobs, &stop),
        keep_signing(&refresher, JobClass::Any, &wakeups.any_jobs, &stop),
    );
}

async fn keep_signing(
    refresher: &Refresher,
    class: JobClass,
    wakeup: &Notify,
    stop: &CancellationToken,
) {
    let mut runner = refresher.job_runner(class);
    let signing = async {
        let mut backoff = Backoff::up_to(Duration::from_secs(2));
        let mut planned_at = Instant::now();
        loop {
            if class == JobClass::Any && planned_at.elapsed() >= TICK {
                for task in refresher.ocsp_tasks() {
                    task.request_planning();
                }
                planned_at = Instant::now();
            }
            let mut result = runner.start_jobs(now()).await;
            if result.is_ok() {
                tokio::select! {
                    Some(done) = runner.next_done() => result = done,
                    _ = timeout(TICK, wakeup.notified()) => {}
                }
            }
            if let Err(error) = result {
                back_off(&mut backoff, "signing", &error).await;
            } else {
                backoff.reset();
            }
        }
    };
    stop.run_until_cancelled(signing).await;
    let finishing = async { while runner.next_done().await.is_some() {} };
    let _ = timeout(GRACE_PERIOD, finishing).await;
}

async fn keep_reporting(refresher: &Refresher, wakeups: &Wakeups) {
    let mut backoff = Backoff::up_to(HEARTBEAT);
    loop {
        match heartbeat(refresher, wakeups).await {
            Ok(()) => {
                backoff.reset();
                let _ = timeout(HEARTBEAT, wakeups.heartbeat.notified()).await;
            }
            Err(error) => back_off(&mut backoff, "reporting", &error).await,
        }
    }
}

async fn heartbeat(refresher: &Refresher, wakeups: &Wakeups) -> Result<(), StoreError> {
    for (task, publisher) in &refresher.issuers {
        if let Some(ocsp) = &task.ocsp {
            ocsp.offer_config(now() + OFFER_LIFETIME).await?;
        }
        task.context.problems.forget_old(Instant::now());
        publisher.report_lost_entries().await?;
        task.record_outcome().await?;
    }
    wakeups.any_jobs.notify_one();
    refresher.prune_log().await
}

/// One reader of the change log wakes whatever a change concerns, so an idle refresher makes few
/// queries however many issuers it has.
async fn follow_change_log(refresher: &Refresher, wakeups: &Wakeups) {
    let log_grew = Notify::new();
    let reading = async {
        let mut position = None;
        let mut backoff = Backoff::up_to(Duration::from_secs(2));
        loop {
            let read = match refresher.store.read_log(position, LOG_PAGE).await {
                Ok(read) => read,
                Err(error) => {
                    back_off(&mut backoff, "following changes", &error).await;
                    continue;
                }
            };
            backoff.reset();
            let events = read.events.unwrap_or_default();
            for event in &events {
                wake_for(event, refresher.task_of(event.issuer), wakeups);
            }
            let reached = events.last().map_or(read.head, |last| last.position);
            position = Some(reached);
            if reached.seq >= read.head.seq {
                log_grew.notified().await;
            }
        }
    };
    tokio::select! {
        () = reading => {}
        _ = refresher.store.wake_on_changes(|| log_grew.notify_one()) => {}
    }
}

/// `task` is that of the event's issuer, if this refresher works for it.
fn wake_for(event: &Event, task: Option<&IssuerTask>, wakeups: &Wakeups) {
    match event.kind {
        EventKind::Status | EventKind::Registered if event.serials.len() <= JobKind::FEW => {
            wakeups.urgent_jobs.notify_one();
        }
        EventKind::Status | EventKind::Registered => wakeups.any_jobs.notify_one(),
        // A delegate may have been retired, which the heartbeat checks.
        EventKind::Reset => wakeups.heartbeat.notify_one(),
        _ => {}
    }
    let Some(task) = task else { return };
    match event.kind {
        EventKind::Status => task.crl_may_be_due.notify_one(),
        EventKind::Crl => task.crl_was_stored.notify_one(),
        EventKind::Reset => task.hook.everything_changed(),
        _ => {}
    }
}

async fn keep_building_crls(task: &IssuerTask) {
    let Some(crl) = task.crl_task() else { return };
    let mut backoff = Backoff::up_to(Duration::from_secs(3));
    loop {
        let began = Instant::now();
        let outcome = match crl.refresh(Renewal::Due).await {
            Ok(outcome) => outcome,
            Err(error) => {
                task.context.problems.report(Cause::Crl, &error);
                backoff.wait().await;
                continue;
            }
        };
        backoff.reset();
        task.context.problems.resolve(Cause::Crl);
        match outcome {
            CrlOutcome::Built { entries } => {
                task.crl_was_stored.notify_one();
                sleep(pause_after_build(began.elapsed(), entries)).await;
            }
            CrlOutcome::Busy => sleep(TICK).await,
            CrlOutcome::CurrentUntil(due) => {
                let seconds = (due - now()).clamp(0, CRL_POLL_SECONDS).unsigned_abs();
                let wait = Duration::from_secs(seconds).max(TICK);
                let _ = timeout(wait, task.crl_may_be_due.notified()).await;
            }
        }
    }
}

/// The pause after a build, which gathers further revocations into the next one. A large CRL gets
/// twice as long as it took. A build that was slow for another reason than its size does not.
fn pause_after_build(took: Duration, entries: u64) -> Duration {
    let by_size = Duration::from_micros(20 * entries);
    (took * 2).min(by_size).max(TICK)
}

async fn keep_publishing(task: &IssuerTask, publisher: &Publisher, stop: &CancellationToken) {
    let publishing = async {
        while !stop.is_cancelled() {
            publisher.publish().await;
            let next = timeout(PUBLISH_INTERVAL, task.crl_was_stored.notified());
            stop.run_until_cancelled(next).await;
        }
        // Once more, since a reload would lose the hook's pending events.
        publisher.publish().await;
    };
    let out_of_time = async {
        stop.cancelled().await;
        sleep(GRACE_PERIOD).await;
    };
    tokio::select! {
        () = publishing => {}
        () = out_of_time => {}
    }
}

async fn back_off(backoff: &mut Backoff, activity: &str, error: &StoreError) {
    recant_service::metrics::count_error("", "database");
    if backoff.should_log() {
        tracing::warn!(
            error = %error.one_line(),
            "trouble with the database while {activity}; trying again"
        );
    }
    backoff.wait().await;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_large_crl_earns_a_long_pause() {
        let seconds = Duration::from_secs;
        for (took, entries, expected) in [
            (Duration::from_millis(5), 10, TICK),
            (seconds(3), 1_000_000, seconds(6)),
            (seconds(30), 10, TICK),
            (seconds(30), 1_000_000, seconds(20)),
        ] {
            assert_eq!(pause_after_build(took, entries), expected);
        }
    }
}
