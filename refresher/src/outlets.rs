//! Takes the stored CRLs to wherever else they are published, and then runs the hook.

use std::collections::HashMap;
use std::path::PathBuf;

use recant_pki::crl::Scope;
use recant_store::{CrlHead, IssuerId};

use crate::{Bucket, Refresher};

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
    /// Returns false if anything failed, or is otherwise worth trying again.
    pub(crate) async fn publish(&self) -> bool {
        let (mut heads, mut announcements, mut settled) = (Heads::new(), Vec::new(), true);
        for duty in &self.duties {
            // Taken before the CRLs are read, so that the hook hears of none that is not yet out.
            announcements.push(duty.take_crl_news());
            let (id, outlets) = (duty.assignment.issuer.id, &duty.assignment.outlets);
            if !outlets.files.is_empty() || outlets.folder.is_some() || outlets.bucket.is_some() {
                match self.store.crl_state(&[id]).await {
                    Ok(state) => {
                        heads.extend(state.current.into_iter().map(|(scope, head)| ((id, scope), head)))
                    }
                    Err(error) => {
                        duty.complain("crl_file", error);
                        settled = false;
                    }
                }
            }
        }
        let mut held_back = Vec::new();
        for file in &self.crl_files {
            let outcome = file.sync(&self.store, &heads).await;
            if !matches!(outcome, Ok(true)) {
                held_back.extend(file.duties.iter().map(|duty| duty.assignment.issuer.id));
            }
            outcome
                .err()
                .iter()
                .for_each(|error| file.duties.iter().for_each(|duty| duty.complain("crl_file", error)));
        }
        for (duty, news) in self.duties.iter().zip(announcements) {
            let mut is_out = settled && !held_back.contains(&duty.assignment.issuer.id);
            if is_out {
                duty.resolve("crl_file");
            }
            if let Some(bucket) = &duty.assignment.outlets.bucket {
                match bucket.sync(&self.store, &duty.assignment.issuer, &heads).await {
                    Ok(()) => duty.resolve("s3"),
                    Err(error) => {
                        duty.complain("s3", error);
                        is_out = false;
                    }
                }
            }
            if !duty.run_hook(news, is_out).await || !is_out {
                held_back.push(duty.assignment.issuer.id);
            }
        }
        held_back.is_empty()
    }
}
