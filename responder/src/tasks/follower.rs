//! Follows the change log, and applies it to what the responder holds.

use std::sync::Arc;
use std::time::Duration;

use recant_service::Backoff;
use recant_store::{Event, EventKind, LogPosition, StoreError};
use tokio::sync::Notify;

use crate::state::catalog::Catalog;
use crate::{Responder, metrics};

const ENTRIES_A_READ: usize = 64;
/// Further behind than this, emptying the cache is quicker than catching up, and as right.
const MAX_BEHIND: u64 = 2000;

#[derive(Debug, thiserror::Error)]
enum FollowError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("this replica has not yet reached changes that were already seen")]
    ReplicaBehind,
}

impl Responder {
    pub(crate) async fn follow_changes(self: Arc<Self>) {
        let wake = Notify::new();
        let following = async {
            let (mut position, mut backoff) = (None, Backoff::up_to(Duration::from_secs(1)));
            loop {
                // A first failure may only be a dead connection, or a timeout that ran out while
                // this process was stopped.
                let mut outcome = self.catch_up(&mut position).await;
                if outcome.is_err() && !self.freshness.is_away() {
                    outcome = self.catch_up(&mut position).await;
                }
                match outcome {
                    Ok(()) => {
                        if backoff.reset() {
                            tracing::info!("the database is there");
                        }
                        // However busy the log, it is read at most this often.
                        tokio::time::sleep(Duration::from_millis(5)).await;
                        wake.notified().await;
                    }
                    Err(error) => {
                        self.freshness.lose_contact();
                        recant_service::metrics::count_error("", "database");
                        if backoff.is_news() {
                            tracing::warn!(%error, "the database is away; serving what is held, and trying again");
                        }
                        backoff.wait().await;
                    }
                }
            }
        };
        tokio::select! { () = following => {}, _ = self.store.wake_on_changes(|| wake.notify_one()) => {} }
    }

    async fn catch_up(&self, position: &mut Option<LogPosition>) -> Result<(), FollowError> {
        if position.is_none() || self.freshness.is_away() {
            self.store.check_schema().await?;
        }
        loop {
            let began = self.freshness.now();
            let read = self.store.read_log(*position, ENTRIES_A_READ).await?;
            let seq = position.map_or(0, |position| position.seq);
            match read.events {
                None if read.head.seq < seq && self.may_catch_up(read.replica_lag) => {
                    self.store.prefer_next_host();
                    return Err(FollowError::ReplicaBehind);
                }
                Some(events)
                    if read.head.seq.saturating_sub(seq) <= MAX_BEHIND
                        && events.iter().all(|event| event.kind != EventKind::Unknown) =>
                {
                    for event in events {
                        self.apply(&event).await?;
                        *position = Some(event.position);
                    }
                }
                _ => {
                    if position.take().is_some() {
                        tracing::warn!(
                            "the change log has broken off, or a delegate was retired; emptying the cache"
                        );
                        metrics::count_cache_reset();
                    }
                    self.start_afresh(read.head).await?;
                    *position = Some(read.head);
                }
            }
            if position.is_some_and(|position| position.seq >= read.head.seq) {
                let lag = read.replica_lag.unwrap_or_default();
                self.freshness.confirm(began, lag);
                if self.freshness.staleness(began) > Duration::from_secs(10) {
                    self.store.prefer_next_host();
                }
                return Ok(());
            }
        }
    }

    /// Whether a database that lacks changes we have seen may yet get them. A replica that lacks them
    /// and has no lag may be of a restored primary, with revocations of its own.
    fn may_catch_up(&self, replica_lag: Option<Duration>) -> bool {
        replica_lag
            .is_some_and(|lag| !lag.is_zero() || self.freshness.doubt() < Duration::from_secs(10))
    }

    async fn apply(&self, event: &Event) -> Result<(), StoreError> {
        if event.kind == EventKind::Issuers {
            self.load_issuers().await?;
        }
        let keys = event.serials.iter().map(|serial| (event.issuer, *serial));
        self.cache
            .note_change(event.position.seq, keys, event.kind != EventKind::Signed);
        if event.kind == EventKind::Crl {
            self.crls.reload();
        }
        Ok(())
    }

    async fn start_afresh(&self, head: LogPosition) -> Result<(), StoreError> {
        // In another database the same id may be another issuer, so nothing is answered meanwhile.
        self.freshness.lose_contact();
        self.catalog.store(Arc::default());
        self.cache.restart(head.seq);
        self.load_issuers().await?;
        self.fetcher.cache_emptied.notify_one();
        Ok(())
    }

    async fn load_issuers(&self) -> Result<(), StoreError> {
        self.catalog
            .store(Arc::new(Catalog::new(self.store.issuers().await?)));
        self.crls.reload();
        Ok(())
    }
}
