//! Keeps on: signs each change as it comes, and everything else as it falls due.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use recant_service::{Backoff, now};
use recant_store::{EventKind, LogPosition, StoreError};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::Refresher;
use crate::crl::Upkeep;
use crate::duty::Duty;
use crate::ocsp::jobs::{InFlight, Lane, next_done};

/// How often the configuration is offered again, and the outcome recorded.
const HEARTBEAT: Duration = Duration::from_secs(5);
/// How often lapsed leases and newly due responses are looked for.
const TICK: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Wakes {
    urgent: Notify,
    all: Notify,
    heartbeat: Notify,
}

impl Refresher {
    /// Works until `stop`, through any trouble with the database, then finishes the jobs in hand.
    pub async fn watch(self: Arc<Self>, stop: CancellationToken) {
        stop.run_until_cancelled(self.take_in_existing_crls()).await;
        let wakes = Wakes::default();
        let background = async {
            let crls = join_all(self.duties.iter().map(|duty| self.watch_crl(duty)));
            tokio::join!(self.heartbeat(&wakes), self.follow_log(&wakes), crls)
        };
        tokio::join!(
            stop.run_until_cancelled(background),
            join_all(
                self.duties
                    .iter()
                    .map(|duty| self.watch_outlets(duty, &stop))
            ),
            self.work(Lane::Urgent, &wakes.urgent, &stop),
            self.work(Lane::All, &wakes.all, &stop),
        );
    }

    async fn work(self: &Arc<Self>, lane: Lane, wake: &Notify, stop: &CancellationToken) {
        let mut running = InFlight::new();
        let working = async {
            let (mut backoff, mut planned) =
                (Backoff::up_to(Duration::from_secs(2)), Instant::now());
            loop {
                if lane == Lane::All && planned.elapsed() >= TICK {
                    self.duties
                        .iter()
                        .for_each(|duty| duty.unplanned.store(true, SeqCst));
                    planned = Instant::now();
                }
                let mut outcome = self.start_jobs(lane, &mut running, now()).await;
                if outcome.is_ok() {
                    tokio::select! {
                        Some(done) = next_done(&mut running) => outcome = done,
                        _ = timeout(TICK, wake.notified()) => {}
                    }
                }
                match outcome {
                    Ok(()) => drop(backoff.reset()),
                    Err(error) => back_off(&mut backoff, "signing", &error).await,
                }
            }
        };
        stop.run_until_cancelled(working).await;
        let _ = timeout(Duration::from_secs(5), async {
            while next_done(&mut running).await.is_some() {}
        })
        .await;
    }

    async fn heartbeat(&self, wakes: &Wakes) {
        let mut backoff = Backoff::up_to(HEARTBEAT);
        loop {
            let beat = async {
                for duty in &self.duties {
                    self.take_up(duty, now() + 6 * HEARTBEAT.as_secs() as i64)
                        .await?;
                    duty.forget_old_problems();
                    self.report(duty).await?;
                }
                wakes.all.notify_one();
                self.prune_log().await
            };
            match beat.await {
                Ok(()) => {
                    backoff.reset();
                    let _ = timeout(HEARTBEAT, wakes.heartbeat.notified()).await;
                }
                Err(error) => back_off(&mut backoff, "reporting", &error).await,
            }
        }
    }

    /// One reader of the change log wakes whatever a change concerns, so an idle refresher makes
    /// few queries however many issuers it has.
    async fn follow_log(&self, wakes: &Wakes) {
        let grown = Notify::new();
        let following = async {
            let (mut position, mut backoff) =
                (None::<LogPosition>, Backoff::up_to(Duration::from_secs(2)));
            loop {
                let read = match self.store.read_log(position, 64).await {
                    Ok(read) => read,
                    Err(error) => {
                        back_off(&mut backoff, "following changes", &error).await;
                        continue;
                    }
                };
                backoff.reset();
                let events = read.events.unwrap_or_default();
                position = Some(events.last().map_or(read.head, |last| last.position));
                for event in events {
                    if let (EventKind::Status, Some(duty)) = (event.kind, self.duty(event.issuer)) {
                        duty.crl_stale.notify_one();
                    }
                    match event.kind {
                        EventKind::Status | EventKind::Registered
                            if event.serials.len() <= recant_store::JobKind::FEW =>
                        {
                            wakes.urgent.notify_one();
                        }
                        EventKind::Status | EventKind::Registered => wakes.all.notify_one(),
                        EventKind::Crl => self
                            .duty(event.issuer)
                            .iter()
                            .for_each(|duty| duty.crl_built.notify_one()),
                        EventKind::Unknown => {
                            self.duty(event.issuer)
                                .iter()
                                .for_each(|duty| crate::lock(&duty.news).everything = true);
                            wakes.heartbeat.notify_one();
                        }
                        _ => {}
                    }
                }
                if position.is_some_and(|position| position.seq >= read.head.seq) {
                    grown.notified().await;
                }
            }
        };
        tokio::select! { () = following => {}, _ = self.store.wake_on_changes(|| grown.notify_one()) => {} }
    }

    async fn watch_crl(&self, duty: &Arc<Duty>) {
        let mut backoff = Backoff::up_to(Duration::from_secs(3));
        loop {
            let began = Instant::now();
            let upkeep = match self.keep_crl(duty, false).await {
                Ok(upkeep) => upkeep,
                Err(error) => {
                    duty.complain("crl", error);
                    backoff.wait().await;
                    continue;
                }
            };
            backoff.reset();
            duty.resolve("crl");
            match upkeep {
                // The pause gathers further revocations into one build, and a slow build gets a long one.
                Upkeep::Built(entries) => {
                    duty.crl_built.notify_one();
                    // One that was slow for another reason than its size does not.
                    sleep(
                        (began.elapsed() * 2)
                            .min(Duration::from_micros(20 * entries))
                            .max(TICK),
                    )
                    .await;
                }
                Upkeep::Busy => sleep(TICK).await,
                Upkeep::CurrentUntil(due) => {
                    let wait = Duration::from_secs((due - now()).clamp(0, 3).unsigned_abs());
                    let _ = timeout(wait.max(TICK), duty.crl_stale.notified()).await;
                }
            }
        }
    }

    /// It also looks now and then, in case something else has replaced a file.
    async fn watch_outlets(&self, duty: &Duty, stop: &CancellationToken) {
        let publishing = async {
            while !stop.is_cancelled() {
                self.publish(duty).await;
                stop.run_until_cancelled(timeout(
                    Duration::from_secs(2),
                    duty.crl_built.notified(),
                ))
                .await;
            }
            // What the hook has not heard would be lost in a reload.
            self.publish(duty).await
        };
        let giving_up = async {
            stop.cancelled().await;
            sleep(Duration::from_secs(5)).await;
        };
        tokio::select! { _ = publishing => {}, () = giving_up => {} }
    }
}

async fn back_off(backoff: &mut Backoff, doing: &str, error: &StoreError) {
    recant_service::metrics::count_error("", "database");
    if backoff.is_news() {
        tracing::warn!(%error, "trouble with the database while {doing}; trying again");
    }
    backoff.wait().await;
}
