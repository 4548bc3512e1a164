//! Brings all of one issuer's destinations up to date.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::future::join_all;
use recant_pki::crl::Scope;
use recant_pki::policy::CrlPolicy;
use recant_store::{Issuer, StoreError};
use tokio::sync::Notify;

use super::Delivery;
use super::bucket::Bucket;
use super::file::{CrlFile, FileOwner};
use super::hook::Hook;
use super::takeover::Takeover;
use crate::context::IssuerContext;
use crate::crl::CrlStates;
use crate::problems::Cause;

/// Where an issuer's CRLs are copied to. Responders serve them from the database in any case.
pub(crate) struct CrlDestinations {
    /// Files for the full CRL.
    pub files: Vec<PathBuf>,
    /// A folder for every CRL, under the paths that a responder serves them at.
    pub folder: Option<PathBuf>,
    pub bucket: Option<Bucket>,
}

impl CrlDestinations {
    /// Each file that an issuer's CRLs go to, with the CRL that it is to hold.
    pub fn files_for(&self, issuer: &Issuer, policy: &CrlPolicy) -> Vec<(PathBuf, Scope)> {
        let mut files = Vec::new();
        for path in &self.files {
            files.push((path.clone(), Scope::Full));
        }
        if let Some(folder) = &self.folder {
            for name in issuer.names() {
                for scope in policy.scopes() {
                    let url_path = scope.path(name);
                    files.push((folder.join(url_path.trim_start_matches('/')), scope));
                }
            }
        }
        files
    }
}

/// What a [`Publisher`] is made from.
pub(crate) struct PublisherSetup {
    pub context: Arc<IssuerContext>,
    pub destinations: CrlDestinations,
    pub hook: Arc<Hook>,
    /// Wakes whatever builds the issuer's CRLs. `None` if this refresher cannot sign them.
    pub crl_builder: Option<Arc<Notify>>,
}

/// Publishes one issuer's CRLs, whichever refresher signed them.
pub(crate) struct Publisher {
    context: Arc<IssuerContext>,
    takeover: Arc<Takeover>,
    /// A file that other issuers name too is shared with their publishers.
    files: Vec<Arc<CrlFile>>,
    bucket: Option<Bucket>,
    hook: Arc<Hook>,
}

impl Publisher {
    /// Makes a publisher for each setup, in order. They are made together as they may share files.
    pub fn for_all(setups: Vec<PublisherSetup>) -> Vec<Self> {
        let mut publishers = Vec::new();
        let mut owners = BTreeMap::<_, Vec<_>>::new();
        for setup in setups {
            let takeover = Arc::new(Takeover::new(setup.context.clone(), setup.crl_builder));
            for file in setup
                .destinations
                .files_for(&setup.context.issuer, &setup.context.policy.crl)
            {
                owners.entry(file).or_default().push(FileOwner {
                    context: setup.context.clone(),
                    takeover: takeover.clone(),
                    hook: setup.hook.clone(),
                    folder: setup.destinations.folder.clone(),
                });
            }
            publishers.push(Self {
                context: setup.context,
                takeover,
                files: Vec::new(),
                bucket: setup.destinations.bucket,
                hook: setup.hook,
            });
        }
        for ((path, scope), owners) in owners {
            let file = Arc::new(CrlFile::new(path, scope, owners));
            for publisher in &mut publishers {
                if file.issuers().any(|id| id == publisher.context.id()) {
                    publisher.files.push(file.clone());
                }
            }
        }
        publishers
    }

    /// Records the revocations in the CRLs that are about to be replaced. It comes before anything
    /// is signed, so that no response and no CRL of ours calls good what those have revoked.
    ///
    /// A failure is ignored here: [`Self::publish`] meets it again, and reports it.
    pub async fn import_existing_crls(publishers: &[&Self], states: &CrlStates) {
        let mut files = BTreeMap::new();
        for publisher in publishers {
            if let Some(state) = states.get(&publisher.context.id()) {
                publisher.takeover.note_stored_crls(state);
            }
            files.extend(publisher.files.iter().map(|file| (file.key(), file)));
        }
        for file in files.values() {
            file.import_existing(states).await;
        }
        let buckets = publishers.iter().map(|publisher| async {
            if let Some(bucket) = &publisher.bucket
                && publisher.takeover.signs_crls()
            {
                bucket.import_existing(&publisher.takeover).await;
            }
        });
        join_all(buckets.collect::<Vec<_>>()).await;
    }

    /// Updates every destination and runs the hook. Failures go to the issuer's problem log.
    ///
    /// The CRLs' states are read unless they are `known`, which must be since the last was signed.
    pub async fn publish(&self, known: Option<&CrlStates>) -> Delivery {
        // These are taken before the CRLs are read, so the hook hears of none that is not yet out.
        let signed = self.hook.take_signed_crls();
        let delivery = self
            .update_destinations(known)
            .await
            .unwrap_or_else(|error| {
                self.context.problems.report(Cause::CrlFile, &error);
                Delivery::Pending
            });
        delivery.max(self.hook.run(signed, delivery).await)
    }

    /// Whether a destination lacks one of these CRLs, or the hook has events waiting.
    pub fn has_work(&self, states: &CrlStates) -> bool {
        let bucket_is_behind = |bucket: &Bucket| bucket.is_behind(&self.context.issuer, states);
        self.hook.has_events()
            || self.files.iter().any(|file| file.is_behind(states))
            || self.bucket.as_ref().is_some_and(bucket_is_behind)
    }

    /// Reports the revocations that a replaced CRL listed, and that no issuer has on record.
    pub async fn report_lost_entries(&self) -> Result<(), StoreError> {
        self.takeover.report_lost_entries().await
    }

    async fn update_destinations(&self, known: Option<&CrlStates>) -> Result<Delivery, StoreError> {
        let problems = &self.context.problems;
        let stored = match known {
            Some(states) => Cow::Borrowed(states),
            None => Cow::Owned(self.stored_crls().await?),
        };
        let mut delivery = Delivery::Done;
        for file in &self.files {
            let of_file = file.update(&stored).await.unwrap_or_else(|error| {
                problems.report(Cause::CrlFile, &error);
                Delivery::Pending
            });
            delivery = delivery.max(of_file);
        }
        if delivery == Delivery::Done {
            problems.resolve(Cause::CrlFile);
        }
        if let Some(bucket) = &self.bucket {
            match bucket.update(&self.takeover, &stored).await {
                Ok(of_bucket) => {
                    problems.resolve(Cause::S3);
                    delivery = delivery.max(of_bucket);
                }
                Err(error) => {
                    problems.report(Cause::S3, &error);
                    delivery = Delivery::Pending;
                }
            }
        }
        Ok(delivery)
    }

    /// The CRLs that the destinations are to hold, with those of issuers that share a file.
    async fn stored_crls(&self) -> Result<CrlStates, StoreError> {
        let mut issuers: BTreeSet<_> = self.files.iter().flat_map(|file| file.issuers()).collect();
        if self.bucket.is_some() {
            issuers.insert(self.context.id());
        }
        if issuers.is_empty() {
            return Ok(CrlStates::new());
        }
        let issuers: Vec<_> = issuers.into_iter().collect();
        self.context.store.crl_states(&issuers).await
    }
}
