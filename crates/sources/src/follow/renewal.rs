//! Renews the trust in unchanged sources, in two transactions for any number of them.

use std::collections::HashMap;
use std::time::Duration;

use recant_pki::{Help, Timestamp};
use recant_service::Backoff;
use recant_store::{IssuerId, SourceRenewal, Store, StoreError, StoredSource};
use tokio::sync::{mpsc, oneshot};

use super::fingerprint::FileContents;
use super::schedule::RETRY_INTERVAL;
use super::settled::is_settled;
use crate::digest::Digest;
use crate::format::SourceFormat;

/// A source that may count as read without a pass.
pub struct Unchanged {
    pub issuer: IssuerId,
    pub name: String,
    pub format: SourceFormat,
    pub max_age: Option<i64>,
    /// A digest of how it is read.
    pub settings: Digest,
    /// If given, the store must have these settled. Otherwise the follower vouches for its own last
    /// pass.
    pub contents: Option<FileContents>,
}

/// What became of a request for a renewal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Renewed,
    /// The store lacks something, as after a restore, or the source's trust has lapsed.
    NeedsPass,
    StoreFailed,
}

/// Until when `good` may be signed, by a source that is read at `now`.
pub fn trusted_until(
    format: SourceFormat,
    max_age: Option<i64>,
    now: Timestamp,
) -> Option<Timestamp> {
    let until = max_age.map_or(Timestamp::MAX, |max_age| now + max_age);
    format.can_revoke().then_some(until)
}

impl Unchanged {
    fn may_be_renewed(&self, stored: &StoredSource, now: Timestamp) -> bool {
        let state = &stored.state;
        let is_trusted = match state.trust.trusted_until {
            Some(until) => until > now,
            None => !state.revokes,
        };
        let is_in_store = self
            .contents
            .as_ref()
            .is_none_or(|contents| is_settled(stored, self.format, self.settings, contents, now));
        is_trusted && state.revokes == self.format.can_revoke() && is_in_store
    }
}

/// Renews those of `sources` that `stored` allows. There is a verdict for each.
pub async fn renew(
    store: &Store,
    sources: &[Unchanged],
    stored: &[StoredSource],
) -> Result<Vec<Verdict>, StoreError> {
    let stored: HashMap<_, _> = stored
        .iter()
        .map(|stored| ((stored.issuer, &stored.state.name), stored))
        .collect();
    let now = store.now();
    let mut renewals = Vec::new();
    let mut verdicts = Vec::new();
    for source in sources {
        match stored.get(&(source.issuer, &source.name)) {
            Some(stored) if source.may_be_renewed(stored, now) => {
                renewals.push(SourceRenewal {
                    issuer: source.issuer,
                    name: &source.name,
                    trusted_until: trusted_until(source.format, source.max_age, now),
                });
                verdicts.push(Verdict::Renewed);
            }
            _ => verdicts.push(Verdict::NeedsPass),
        }
    }
    store.renew_sources(&renewals, now).await?;
    Ok(verdicts)
}

type Request = (Unchanged, oneshot::Sender<Verdict>);

/// Where followers ask for renewals. Each has one request in it at most.
#[derive(Clone)]
pub struct RenewalQueue(mpsc::UnboundedSender<Request>);

/// A renewal that has been asked for. Its follower goes on watching the source meanwhile.
pub struct PendingRenewal(oneshot::Receiver<Verdict>);

impl PendingRenewal {
    /// `None` while it is still waiting.
    pub fn verdict(&mut self) -> Option<Verdict> {
        match self.0.try_recv() {
            Ok(verdict) => Some(verdict),
            Err(oneshot::error::TryRecvError::Empty) => None,
            Err(oneshot::error::TryRecvError::Closed) => Some(Verdict::StoreFailed),
        }
    }
}

impl RenewalQueue {
    /// A queue, and the work of serving it, which pauses for `pause` after each batch.
    pub fn new(store: Store, pause: Duration) -> (Self, impl Future<Output = ()>) {
        let (sender, requests) = mpsc::unbounded_channel();
        (Self(sender), serve(store, requests, pause))
    }

    pub fn ask(&self, source: Unchanged) -> PendingRenewal {
        let (sender, verdict) = oneshot::channel();
        // A request that cannot be sent is dropped, which reads as a failure.
        let _ = self.0.send((source, sender));
        PendingRenewal(verdict)
    }
}

async fn serve(store: Store, mut requests: mpsc::UnboundedReceiver<Request>, pause: Duration) {
    let mut backoff = Backoff::up_to(RETRY_INTERVAL);
    let mut batch = Vec::new();
    while requests.recv_many(&mut batch, usize::MAX).await > 0 {
        let (sources, senders): (Vec<_>, Vec<_>) = batch.drain(..).unzip();
        match read_and_renew(&store, &sources).await {
            Ok(verdicts) => {
                backoff.reset();
                for (sender, verdict) in senders.into_iter().zip(verdicts) {
                    let _ = sender.send(verdict);
                }
                tokio::time::sleep(pause).await;
            }
            Err(error) => {
                if backoff.should_log() {
                    let error = error.one_line();
                    tracing::warn!(%error, "cannot store what a source says; trying again");
                }
                backoff.wait().await;
            }
        }
    }
}

async fn read_and_renew(store: &Store, sources: &[Unchanged]) -> Result<Vec<Verdict>, StoreError> {
    let issuers: Vec<_> = sources.iter().map(|source| source.issuer).collect();
    renew(store, sources, &store.sources_of(&issuers).await?).await
}
