//! Follows the database's change log, and applies it to the responder's state.

use std::sync::Arc;
use std::time::Duration;

use recant_pki::Help;
use recant_service::Backoff;
use recant_service::metrics::count_error;
use recant_store::{Event, EventKind, LogPosition, LogRead, StoreError};
use tokio::sync::Notify;

use crate::state::cache::Invalidation;
use crate::state::catalog::Catalog;
use crate::{Responder, metrics};

const ENTRIES_PER_READ: usize = 64;
/// Further behind than this, resetting the cache is quicker than catching up, and as correct.
const MAX_ENTRIES_BEHIND: u64 = 2000;
/// However busy the log is, reads that reach its end are at least this far apart.
const MIN_READ_INTERVAL: Duration = Duration::from_millis(5);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(1);
/// When a replica leaves the responder staler than this, the next Postgres host is tried.
const MAX_STALENESS_ON_ONE_HOST: Duration = Duration::from_secs(10);
/// How long a replica may seem to have another history before that is believed.
const DIVERGENCE_GRACE: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
enum FollowError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("this replica has not yet reached changes that were already seen")]
    ReplicaBehind,
}

impl Help for FollowError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Store(error) => error.help(),
            Self::ReplicaBehind => None,
        }
    }
}

/// How the log that was just read relates to what has been applied.
#[derive(Debug, PartialEq)]
enum Continuity {
    /// It goes on from the last entry applied.
    Continuous,
    /// A replica lacks entries that were applied, and is still catching up.
    ReplicaLagging,
    /// A replica lacks entries that were applied, and yet claims no lag. Its primary may have been
    /// restored, and have revocations of its own.
    ReplicaDiverged,
    /// It cannot be applied entry by entry, or that is not worth doing. So it is with the first
    /// read, and after pruning or a restore.
    Broken,
}

impl Continuity {
    /// `applied` and `head` are the last entry applied and the last in the log. `next_entries` is
    /// `None` if the log does not hold `applied`, and `replica_lag` is `None` on a primary.
    fn of(
        applied: u64,
        head: u64,
        next_entries: Option<impl IntoIterator<Item = EventKind>>,
        replica_lag: Option<Duration>,
    ) -> Self {
        let Some(kinds) = next_entries else {
            return match replica_lag {
                Some(Duration::ZERO) if head < applied => Self::ReplicaDiverged,
                Some(_) if head < applied => Self::ReplicaLagging,
                _ => Self::Broken,
            };
        };
        let is_far_behind = head.saturating_sub(applied) > MAX_ENTRIES_BEHIND;
        let may_affect_anything = kinds.into_iter().any(|kind| kind == EventKind::Reset);
        if is_far_behind || may_affect_anything {
            Self::Broken
        } else {
            Self::Continuous
        }
    }
}

impl Responder {
    pub(super) async fn follow_changes(self: Arc<Self>) {
        let log_grew = Notify::new();
        tokio::select! {
            () = self.keep_up(&log_grew) => {}
            _ = self.store.wake_on_changes(|| log_grew.notify_one()) => {}
        }
    }

    async fn keep_up(&self, log_grew: &Notify) {
        let mut position = None;
        let mut backoff = Backoff::up_to(MAX_RETRY_DELAY);
        loop {
            let mut result = self.catch_up(&mut position).await;
            // A first failure may only be a dead connection, or a timeout that ran out while this
            // process was stopped.
            if result.is_err() && !self.freshness.is_database_down() {
                result = self.catch_up(&mut position).await;
            }
            match result {
                Ok(()) => {
                    if backoff.reset() {
                        tracing::info!("the database is there");
                    }
                    tokio::time::sleep(MIN_READ_INTERVAL).await;
                    log_grew.notified().await;
                }
                Err(error) => {
                    self.freshness.mark_database_down();
                    count_error("", "database");
                    if backoff.should_log() {
                        tracing::warn!(
                            error = %error.one_line(),
                            "the database is away; serving what is held, and trying again"
                        );
                    }
                    backoff.wait().await;
                }
            }
        }
    }

    /// Applies the log from `position` to its end, and then confirms the responder's freshness.
    async fn catch_up(&self, position: &mut Option<LogPosition>) -> Result<(), FollowError> {
        if position.is_none() || self.freshness.is_database_down() {
            self.store.check_schema().await?;
        }
        loop {
            let began = self.freshness.now();
            let read = self.store.read_log(*position, ENTRIES_PER_READ).await?;
            self.advance(position, &read).await?;
            if position.is_some_and(|position| position.seq >= read.head.seq) {
                let replica_lag = read.replica_lag.unwrap_or_default();
                self.freshness.confirm(began, replica_lag);
                if self.freshness.staleness(began) > MAX_STALENESS_ON_ONE_HOST {
                    self.store.prefer_next_host();
                }
                return Ok(());
            }
        }
    }

    /// Acts on one read of the log. `position` is right even if this fails halfway.
    async fn advance(
        &self,
        position: &mut Option<LogPosition>,
        read: &LogRead,
    ) -> Result<(), FollowError> {
        let applied = position.map_or(0, |position| position.seq);
        let events = read.events.as_ref();
        let kinds = events.map(|events| events.iter().map(|event| event.kind));
        match Continuity::of(applied, read.head.seq, kinds, read.replica_lag) {
            Continuity::Continuous => {
                for event in events.into_iter().flatten() {
                    self.apply(event).await?;
                    *position = Some(event.position);
                }
                Ok(())
            }
            Continuity::ReplicaLagging => Err(self.leave_replica()),
            Continuity::ReplicaDiverged => {
                let diverged_for = self.freshness.mark_diverged(self.freshness.now());
                if diverged_for < DIVERGENCE_GRACE {
                    return Err(self.leave_replica());
                }
                Ok(self.start_over(position, read.head).await?)
            }
            Continuity::Broken => Ok(self.start_over(position, read.head).await?),
        }
    }

    fn leave_replica(&self) -> FollowError {
        self.store.prefer_next_host();
        FollowError::ReplicaBehind
    }

    async fn apply(&self, event: &Event) -> Result<(), StoreError> {
        if event.kind == EventKind::Issuers {
            self.load_issuers().await?;
        }
        let invalidation = match event.kind {
            EventKind::Signed => Invalidation::Recheck,
            _ => Invalidation::Remove,
        };
        let keys = event.serials.iter().map(|serial| (event.issuer, *serial));
        self.cache
            .apply_change(event.position.seq, keys, invalidation);
        if event.kind == EventKind::Crl {
            self.crls.needs_reload.notify_one();
        }
        Ok(())
    }

    /// Forgets the issuers and the cached responses, and follows the log from `head`.
    async fn start_over(
        &self,
        position: &mut Option<LogPosition>,
        head: LogPosition,
    ) -> Result<(), StoreError> {
        if position.take().is_some() {
            tracing::warn!(
                "the change log has broken off, or a delegate was retired; emptying the cache"
            );
            metrics::count_cache_reset();
        }
        // In another database the same id may be another issuer, so nothing is answered meanwhile.
        self.freshness.mark_database_down();
        self.catalog.store(Arc::default());
        self.cache.reset(head.seq);
        self.load_issuers().await?;
        self.cache.needs_warming.notify_one();
        *position = Some(head);
        Ok(())
    }

    async fn load_issuers(&self) -> Result<(), StoreError> {
        let issuers = self.store.issuers().await?;
        self.catalog.store(Arc::new(Catalog::new(issuers)));
        self.crls.needs_reload.notify_one();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::Continuity::{Broken, Continuous, ReplicaDiverged, ReplicaLagging};
    use super::*;

    #[test]
    fn the_cache_is_kept_only_if_every_change_since_can_be_applied() {
        use EventKind::{Reset, Signed, Status};
        let primary = None;
        let lagging = Some(Duration::from_secs(3));
        let caught_up = Some(Duration::ZERO);
        let applied = 100;
        for (case, head, next_entries, replica_lag, expected) in [
            ("idle", 100, Some(vec![]), primary, Continuous),
            (
                "changes",
                102,
                Some(vec![Status, Signed]),
                lagging,
                Continuous,
            ),
            ("far behind", 2100, Some(vec![Status]), primary, Continuous),
            ("too far behind", 2101, Some(vec![Status]), primary, Broken),
            (
                "unknown kind",
                102,
                Some(vec![Status, Reset]),
                primary,
                Broken,
            ),
            ("pruned", 500, None, primary, Broken),
            ("pruned, on a replica", 500, None, lagging, Broken),
            ("another entry 100", 100, None, caught_up, Broken),
            ("restored", 90, None, primary, Broken),
            ("a slow replica", 90, None, lagging, ReplicaLagging),
            ("a restored replica", 90, None, caught_up, ReplicaDiverged),
        ] {
            let continuity = Continuity::of(applied, head, next_entries, replica_lag);
            assert_eq!(continuity, expected, "{case}");
        }
    }
}
