//! One pass, for cron: sign what is due, and stop.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::join_all;
use recant_pki::IssuerName;
use recant_service::now;
use recant_store::StoreError;

use crate::crl::Upkeep;
use crate::duty::Duty;
use crate::ocsp::jobs::{InFlight, Lane, next_done};
use crate::{Refresher, Summary};

const POLL: Duration = Duration::from_millis(100);

impl Refresher {
    /// Signs what is due now, or with `all`, everything. Work that another refresher has claimed is
    /// waited for, and taken over if that one has died.
    ///
    /// An issuer's troubles are in its summary; only the database's are an error.
    pub async fn once(
        self: &Arc<Self>,
        all: bool,
    ) -> Result<Vec<(IssuerName, Summary)>, StoreError> {
        self.take_in_existing_crls().await;
        for duty in &self.duties {
            let assignment = &duty.assignment;
            self.take_up(duty, now() + assignment.policy.ocsp.schedule.refresh)
                .await?;
            if all && duty.state().in_force == Some(true) {
                self.store.start_sweep(assignment.issuer.id).await?;
            }
        }
        let (drained, ()) = tokio::join!(self.drain(), self.settle_crls(all));
        drained?;
        // A long pass may have seen revocations come in.
        self.settle_crls(false).await;
        self.prune_log().await?;
        for duty in &self.duties {
            self.report(duty).await?;
        }
        Ok(self
            .duties
            .iter()
            .map(|duty| (duty.assignment.issuer.name.clone(), duty.summary()))
            .collect())
    }

    /// Certificates signed so far.
    pub fn signed(&self) -> u64 {
        self.duties
            .iter()
            .map(|duty| duty.signed.load(SeqCst))
            .sum()
    }

    async fn drain(self: &Arc<Self>) -> Result<(), StoreError> {
        let (began, mut last_job) = (now(), None);
        let (mut running, mut urgent) = (InFlight::new(), InFlight::new());
        loop {
            self.start_jobs(Lane::All, &mut running, began).await?;
            if running.is_empty() && urgent.is_empty() {
                // Jobs queued after this point are the next pass's, or a busy CA would never let go.
                let Some((oldest, newest)) = self.store.job_range(&self.wanted(Lane::All)).await?
                else {
                    return Ok(());
                };
                if oldest > *last_job.get_or_insert(newest) {
                    return Ok(());
                }
            }
            tokio::select! {
                Some(done) = next_done(&mut running) => done?,
                Some(done) = next_done(&mut urgent) => done?,
                () = tokio::time::sleep(POLL) => self.start_jobs(Lane::Urgent, &mut urgent, began).await?,
            }
        }
    }

    async fn settle_crls(&self, mut force: bool) {
        let mut are_out = Vec::new();
        // Further rounds retry what failed, and go past a CRL that a file turns out to hold.
        for _ in 0..3 {
            join_all(self.duties.iter().map(|duty| self.settle_crl(duty, force))).await;
            are_out = join_all(self.duties.iter().map(|duty| self.publish(duty))).await;
            if !are_out.contains(&false) {
                break;
            }
            force = false;
        }
        for (duty, is_out) in self.duties.iter().zip(are_out) {
            if !is_out && duty.summary().problems.is_empty() {
                duty.complain(
                    "crl_file",
                    "a file or a bucket has a newer CRL than this pass could put there",
                );
            }
        }
    }

    async fn settle_crl(&self, duty: &Arc<Duty>, force: bool) {
        loop {
            match self.keep_crl(duty, force).await {
                Ok(Upkeep::Busy) => tokio::time::sleep(POLL).await,
                Ok(_) => return duty.resolve("crl"),
                Err(error) => return duty.complain("crl", error),
            }
        }
    }
}
