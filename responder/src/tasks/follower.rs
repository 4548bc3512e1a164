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
use crate::state::clock;
use crate::state::crls::Reload;
use crate::{Responder, metrics};

const ENTRIES_PER_READ: usize = 64;
/// Further behind than this, resetting the cache is quicker than catching up, and as correct.
const MAX_ENTRIES_BEHIND: u64 = 2000;
/// However busy the log is, reads that reach its end are at least this far apart.
const MIN_READ_INTERVAL: Duration = Duration::from_millis(5);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(1);
/// When a replica leaves the responder staler than this, the next Postgres host is tried.
const MAX_STALENESS_ON_ONE_HOST: Duration = Duration::from_secs(10);
/// A replica that lags by no more than this has caught up. A heartbeat always has some age.
const MAX_CAUGHT_UP_LAG: Duration = Duration::from_millis(1500);
/// How long a replica may seem to have another history before that is believed.
const DIVERGENCE_GRACE: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
enum FollowError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("this replica has not yet reached changes that were already seen")]
    ReplicaBehind,
    #[error("this host's log is another than the one that was followed, and its timeline is older")]
    OlderTimeline,
}

impl Help for FollowError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Store(error) => error.help(),
            Self::ReplicaBehind => None,
            Self::OlderTimeline => Some("have the replica follow the new primary".into()),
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
    /// It lacks the last entry applied, and may be that of a primary from before a failover.
    OlderTimeline,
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
        may_be_superseded: bool,
    ) -> Self {
        let Some(kinds) = next_entries else {
            return match replica_lag {
                _ if may_be_superseded => Self::OlderTimeline,
                Some(lag) if head < applied && lag <= MAX_CAUGHT_UP_LAG => Self::ReplicaDiverged,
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
            self.set_clock(&read);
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

    fn set_clock(&self, read: &LogRead) {
        let now = self.freshness.now();
        let mut time = self.store.now_millis();
        // SQLite's clock is this host's, and so is no second witness.
        if !self.store.url().is_sqlite() {
            time = clock::corroborated(time, read.clock_millis, now.wall_ms);
        }
        self.freshness.clock.set(time, now);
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
        // With nothing applied, there is no later history to protect.
        let may_be_superseded = read.may_be_superseded && position.is_some();
        match Continuity::of(
            applied,
            read.head.seq,
            kinds,
            read.replica_lag,
            may_be_superseded,
        ) {
            Continuity::Continuous => {
                let mut has_read_issuers = false;
                for event in events.into_iter().flatten() {
                    // One read of the issuers covers every entry that was read before it.
                    if event.kind == EventKind::Issuers && !has_read_issuers {
                        self.load_issuers().await?;
                        has_read_issuers = true;
                    }
                    self.apply(event);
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
            Continuity::OlderTimeline => {
                self.store.prefer_next_host();
                Err(FollowError::OlderTimeline)
            }
            Continuity::Broken => Ok(self.start_over(position, read.head).await?),
        }
    }

    fn leave_replica(&self) -> FollowError {
        self.store.prefer_next_host();
        FollowError::ReplicaBehind
    }

    fn apply(&self, event: &Event) {
        let invalidation = match event.kind {
            EventKind::Signed => Invalidation::Recheck,
            _ => Invalidation::Remove,
        };
        let keys = event.serials.iter().map(|serial| (event.issuer, *serial));
        self.cache
            .apply_change(event.position.seq, keys, invalidation);
        if event.kind == EventKind::Crl {
            let reload = Reload::UpTo(event.position.seq);
            self.crls.reload([event.issuer], reload);
        }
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
        // In another database the same id may be another issuer, so requests wait meanwhile.
        self.freshness.mark_reset();
        self.catalog.store(Arc::default());
        self.cache.reset(head.seq);
        self.load_issuers().await?;
        self.cache.needs_warming.notify_one();
        *position = Some(head);
        Ok(())
    }

    async fn load_issuers(&self) -> Result<(), StoreError> {
        let issuers = self.store.issuers().await?;
        let catalog = Arc::new(Catalog::new(issuers));
        self.catalog.store(catalog.clone());
        let ids = catalog.issuers.iter().map(|issuer| issuer.id);
        self.crls.reload(ids, Reload::All);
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
        let caught_up = Some(Duration::from_millis(500));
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
            let continuity = Continuity::of(applied, head, next_entries, replica_lag, false);
            assert_eq!(continuity, expected, "{case}");
        }
    }

    #[test]
    fn a_host_on_an_older_timeline_is_followed_only_if_it_has_what_was_applied() {
        let lag = Some(Duration::ZERO);
        for (head, next_entries, expected) in [
            (100, Some([]), Continuous),
            (90, None, Continuity::OlderTimeline),
            (110, None, Continuity::OlderTimeline),
        ] {
            assert_eq!(Continuity::of(100, head, next_entries, lag, true), expected);
        }
    }
}
