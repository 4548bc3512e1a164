//! Follows the configured sources, at a cost to the database that does not grow with their number
//! while they are unchanged.
//!
//! Each source has a `follower`, which makes a pass when its `schedule` says so. A source that is
//! `settled` needs no pass until its `fingerprint` changes, and only has its trust renewed, with
//! all the others, in `renewal`.

mod fingerprint;
mod follower;
mod log;
mod renewal;
mod schedule;
mod settled;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use recant_store::{Issuer, IssuerId, Store, StoreError, StoredSource, TrustLimit};
use tokio::task::JoinSet;

use crate::error::PassError;
use crate::known_issuers::IssuerCache;
use crate::source::Source;
use fingerprint::{FileContents, fingerprint_of_files};
use follower::Follower;
use renewal::{RenewalQueue, Verdict};

/// Renewals are gathered for this long for each source that is followed, up to a limit.
const RENEWAL_PAUSE_PER_SOURCE: Duration = Duration::from_millis(10);
const MAX_RENEWAL_PAUSE: Duration = Duration::from_secs(1);

/// Shows how the reading of a source is going. It is given the source's path or URL, and returns a
/// function that is given each new count of records, and is dropped at the end.
pub type SourceProgress = fn(&str) -> Box<dyn FnMut(usize) + Send>;

/// Keeps the records of any number of issuers up to date with their sources.
pub struct Followers {
    store: Store,
    issuers: Arc<IssuerCache>,
    origin: String,
    followers: Vec<Follower>,
    /// The names of each issuer's sources.
    configured: BTreeMap<IssuerId, Vec<String>>,
}

impl Followers {
    /// Follows nothing yet. `origin` is this process's host, for the audit trail.
    pub fn new(store: &Store, origin: &str) -> Self {
        Self {
            store: store.clone(),
            issuers: Arc::new(IssuerCache::new(store)),
            origin: origin.to_owned(),
            followers: Vec::new(),
            configured: BTreeMap::new(),
        }
    }

    /// Adds all of an issuer's sources. [`Self::read_all`] has the store forget any others that it
    /// has for the issuer.
    pub fn add(&mut self, issuer: &Issuer, sources: Vec<Source>) {
        let names = sources.iter().map(|source| source.name.clone());
        self.configured.insert(issuer.id, names.collect());
        for source in sources {
            self.followers.push(Follower::new(
                source,
                issuer.clone(),
                self.store.clone(),
                self.issuers.clone(),
                self.origin.clone(),
            ));
        }
    }

    /// Brings the store up to date with every source once, and returns whether all of each was
    /// taken. A source's problems are logged, and recorded for `recant status`.
    pub async fn read_all(&mut self, progress: SourceProgress) -> Result<bool, StoreError> {
        self.followers
            .sort_by_key(|follower| follower.source.format);
        let issuers: Vec<_> = self.configured.keys().copied().collect();
        let stored = self.store.sources_of(&issuers).await?;
        self.forget_unconfigured(&stored).await?;
        let settled = self.renew_settled(&stored).await?;

        let mut is_all_taken = true;
        for (position, follower) in self.followers.iter_mut().enumerate() {
            if settled.contains(&position) {
                continue;
            }
            let mut show = progress(&follower.source.location());
            match follower.read(&mut |counts| show(counts.records)).await {
                Ok(counts) => is_all_taken &= counts.problems == 0,
                Err(PassError::Store(error)) => return Err(error),
                Err(_) => is_all_taken = false,
            }
        }
        Ok(is_all_taken)
    }

    /// Reads each source whenever it changes, and a slow one delays no other. It never returns, and
    /// stops when it is dropped.
    pub async fn follow(self) {
        let pause = self.renewal_pause();
        let (renewals, serving) = RenewalQueue::new(self.store, pause);
        let mut tasks = JoinSet::new();
        tasks.spawn(serving);
        for follower in self.followers {
            tasks.spawn(follower.follow(renewals.clone()));
        }
        // This passes on a follower's panic.
        tasks.join_all().await;
    }

    /// The pause between two batches of renewals, which must be short beside every `max_age`.
    fn renewal_pause(&self) -> Duration {
        let intervals = self
            .followers
            .iter()
            .map(|follower| schedule::renewal_interval(&follower.source) / 2);
        let pause = RENEWAL_PAUSE_PER_SOURCE * self.followers.len() as u32;
        intervals.fold(pause.min(MAX_RENEWAL_PAUSE), Duration::min)
    }

    async fn forget_unconfigured(&self, stored: &[StoredSource]) -> Result<(), StoreError> {
        let mut issuers = BTreeSet::new();
        for StoredSource { issuer, state, .. } in stored {
            // A file that was imported once keeps its state, which limits nothing.
            let has_effect = state.trust != TrustLimit::default()
                || state.problem.is_some()
                || state.read_at.is_none();
            if has_effect && !self.configured[issuer].contains(&state.name) {
                issuers.insert(*issuer);
            }
        }
        for issuer in issuers {
            let names: Vec<_> = self.configured[&issuer]
                .iter()
                .map(String::as_str)
                .collect();
            let now = self.store.now();
            self.store
                .forget_sources_except(issuer, &names, now)
                .await?;
        }
        Ok(())
    }

    /// Counts the settled sources as read, and returns their positions in `followers`.
    async fn renew_settled(
        &mut self,
        stored: &[StoredSource],
    ) -> Result<BTreeSet<usize>, StoreError> {
        let files: Vec<_> = self
            .followers
            .iter()
            .map(|follower| (follower.source.format, follower.source.path.clone()))
            .collect();
        let reading = tokio::task::spawn_blocking(move || {
            // The fingerprint is taken first, so that a change during the read is not missed.
            let read = |(format, path): (_, std::path::PathBuf)| {
                let fingerprint = fingerprint_of_files(format, &path);
                (fingerprint, FileContents::read(format, &path))
            };
            files.into_iter().map(read).collect::<Vec<_>>()
        });
        let (fingerprints, contents): (Vec<_>, Vec<_>) =
            reading.await.unwrap_or_default().into_iter().unzip();

        let mut sources = Vec::new();
        for (follower, contents) in self.followers.iter().zip(contents) {
            let mut unchanged = follower.unchanged();
            unchanged.contents = Some(contents.unwrap_or_default());
            sources.push(unchanged);
        }
        let verdicts = renewal::renew(&self.store, &sources, stored).await?;
        let mut settled = BTreeSet::new();
        for (position, verdict) in verdicts.into_iter().enumerate() {
            if verdict == Verdict::Renewed {
                self.followers[position].skip_pass(fingerprints[position]);
                settled.insert(position);
            }
        }
        Ok(settled)
    }
}
