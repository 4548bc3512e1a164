//! Takes the stored CRLs to wherever else they are published, and then runs the hook.

pub mod bucket;
pub mod file;
pub mod hook;
pub mod takeover;

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;

use futures_util::future::join_all;
use recant_pki::crl::Scope;
use recant_store::{CrlHead, IssuerId, StoreError};

use crate::duty::{Assignment, Duty};
use crate::{Bucket, Refresher, lock};

#[derive(Default)]
pub struct Outlets {
    /// For the full CRL.
    pub files: Vec<PathBuf>,
    /// For every CRL, under the responder's own paths.
    pub folder: Option<PathBuf>,
    pub bucket: Option<Bucket>,
    /// A shell command, and the folder to run it in.
    pub hook: Option<(String, PathBuf)>,
}

pub(crate) type Heads = HashMap<(IssuerId, Scope), CrlHead>;

impl Refresher {
    /// Takes in the CRLs that are to be replaced. It comes before anything is signed, so that no answer
    /// and no CRL of ours calls good what those have revoked.
    pub(crate) async fn take_in_existing_crls(&self) {
        for duty in &self.duties {
            // Without these, each CRL that is found is taken in, which is only slower.
            if let Ok(ours) = self.store.crl_state(&[duty.assignment.issuer.id]).await {
                duty.note_first_crls(&ours);
            }
        }
        for file in &self.crl_files {
            file.take_in_existing(&self.store).await;
        }
        let buckets = self
            .duties
            .iter()
            .filter(|duty| duty.assignment.crl.is_ok())
            .filter_map(|duty| {
                Some(
                    duty.assignment
                        .outlets
                        .bucket
                        .as_ref()?
                        .take_in_existing(&self.store, duty),
                )
            });
        join_all(buckets.collect::<Vec<_>>()).await;
    }

    /// Returns whether all are up to date.
    async fn write_out(&self, duty: &Duty) -> Result<bool, StoreError> {
        let Assignment {
            issuer, outlets, ..
        } = &duty.assignment;
        let files: Vec<_> = self
            .crl_files
            .iter()
            .filter(|file| {
                file.duties
                    .iter()
                    .any(|own| own.assignment.issuer.id == issuer.id)
            })
            .collect();
        let bundled = files
            .iter()
            .flat_map(|file| &file.duties)
            .map(|own| own.assignment.issuer.id);
        let (mut heads, mut is_out) = (Heads::new(), true);
        for id in bundled
            .chain(outlets.bucket.iter().map(|_| issuer.id))
            .collect::<BTreeSet<_>>()
        {
            heads.extend(
                self.store
                    .crl_state(&[id])
                    .await?
                    .current
                    .into_iter()
                    .map(|(scope, head)| ((id, scope), head)),
            );
        }
        for file in files {
            is_out &= file
                .sync(&self.store, &heads)
                .await
                .inspect_err(|error| duty.complain("crl_file", error))
                .unwrap_or(false);
        }
        if is_out {
            duty.resolve("crl_file");
        }
        if let Some(bucket) = &outlets.bucket {
            let outcome = bucket.sync(&self.store, duty, &heads).await;
            outcome
                .as_ref()
                .map_or_else(|error| duty.complain("s3", error), |_| duty.resolve("s3"));
            is_out &= outcome == Ok(true);
        }
        Ok(is_out)
    }

    /// Returns false if anything failed, or is otherwise worth trying again.
    pub(crate) async fn publish(&self, duty: &Duty) -> bool {
        // Taken before the CRLs are read, so that the hook hears of none that is not yet out.
        let mut news = duty.take_crl_news();
        let is_out = self
            .write_out(duty)
            .await
            .inspect_err(|error| duty.complain("crl_file", error))
            .unwrap_or(false);
        news.append(&mut lock(&duty.news).written);
        duty.run_hook(news, is_out).await && is_out
    }
}
