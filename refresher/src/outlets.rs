//! Takes the stored CRLs to wherever else they are published, and then runs the hook.

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;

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
    /// Returns whether all are up to date.
    async fn write_out(&self, duty: &Duty) -> Result<bool, StoreError> {
        let Assignment { issuer, outlets, .. } = &duty.assignment;
        let files: Vec<_> = self
            .crl_files
            .iter()
            .filter(|file| file.duties.iter().any(|own| own.assignment.issuer.id == issuer.id))
            .collect();
        let bundled = files.iter().flat_map(|file| &file.duties).map(|own| own.assignment.issuer.id);
        let (mut heads, mut is_out) = (Heads::new(), true);
        for id in bundled.chain(outlets.bucket.iter().map(|_| issuer.id)).collect::<BTreeSet<_>>() {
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
            let outcome = bucket.sync(&self.store, issuer, &heads).await;
            outcome.as_ref().map_or_else(|error| duty.complain("s3", error), |()| duty.resolve("s3"));
            is_out &= outcome.is_ok();
        }
        Ok(is_out)
    }

    /// Returns false if anything failed, or is otherwise worth trying again.
    pub(crate) async fn publish(&self, duty: &Duty) -> bool {
        // Taken before the CRLs are read, so that the hook hears of none that is not yet out.
        let mut news = duty.take_crl_news();
        let is_out =
            self.write_out(duty).await.inspect_err(|error| duty.complain("crl_file", error)).unwrap_or(false);
        news.append(&mut lock(&duty.news).written);
        duty.run_hook(news, is_out).await && is_out
    }
}
