//! The connections that a listener has open, and how they make room for a client that is waiting.
//!
//! While a client waits, each response tells its peer to close, and connections that have been idle
//! for a second are closed. So keep-alive clients cannot keep a new one out, and a client that is
//! about to send a request is not cut off.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use prometheus::Gauge;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

/// A connection is not shed until it has been idle for this long.
const MIN_IDLE_MS: u64 = 1000;
/// How often idle connections are looked for while a client waits.
const SHED_INTERVAL: Duration = Duration::from_millis(50);
/// Looking goes through every connection, so each look sheds up to one in this many.
const SHED_ONE_IN: usize = 16;
/// Stands in for the time since when a connection is idle, while it is being answered.
const BUSY: u64 = u64::MAX;

/// The open connections of one listener.
pub(super) struct OpenConnections {
    started: Instant,
    permits: Arc<Semaphore>,
    has_waiting_client: AtomicBool,
    next_id: AtomicU64,
    /// Those that have not been told to close.
    sheddable: Mutex<HashMap<u64, Arc<Activity>>>,
    gauge: Option<Gauge>,
}

struct Activity {
    /// Since the listener started, or [`BUSY`].
    idle_since_ms: AtomicU64,
    close: CancellationToken,
}

/// One connection's place among those that its listener allows. Dropping it frees the place.
pub struct ConnectionSlot {
    id: u64,
    activity: Arc<Activity>,
    listener: Arc<OpenConnections>,
    _permit: OwnedSemaphorePermit,
}

impl OpenConnections {
    /// `gauge`, if given, is raised for each open connection.
    pub fn new(limit: usize, gauge: Option<Gauge>) -> Arc<Self> {
        Arc::new(Self {
            started: Instant::now(),
            permits: Arc::new(Semaphore::new(limit)),
            has_waiting_client: AtomicBool::new(false),
            next_id: AtomicU64::new(0),
            sheddable: Mutex::default(),
            gauge,
        })
    }

    fn now_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }

    fn sheddable(&self) -> MutexGuard<'_, HashMap<u64, Arc<Activity>>> {
        let sheddable = self.sheddable.lock();
        sheddable.unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives a place to a client that has been accepted, making room if there is none. The
    /// connection is to close when `close` is cancelled.
    pub async fn admit(self: &Arc<Self>, close: CancellationToken) -> ConnectionSlot {
        let permit = match self.permits.clone().try_acquire_owned() {
            Ok(permit) => permit,
            Err(_) => self.make_room().await,
        };
        let id = self.next_id.fetch_add(1, Relaxed);
        let activity = Arc::new(Activity {
            idle_since_ms: AtomicU64::new(self.now_ms()),
            close,
        });
        self.sheddable().insert(id, activity.clone());
        if let Some(gauge) = &self.gauge {
            gauge.inc();
        }
        ConnectionSlot {
            id,
            activity,
            listener: self.clone(),
            _permit: permit,
        }
    }

    async fn make_room(&self) -> OwnedSemaphorePermit {
        self.has_waiting_client.store(true, Relaxed);
        loop {
            // Waiting first spares the search where connections are brief anyway.
            let freed = self.permits.clone().acquire_owned();
            if let Ok(Ok(permit)) = tokio::time::timeout(SHED_INTERVAL, freed).await {
                self.has_waiting_client.store(false, Relaxed);
                return permit;
            }
            self.shed_idle();
        }
    }

    fn shed_idle(&self) {
        let mut sheddable = self.sheddable();
        let idle_since = sheddable
            .iter()
            .map(|(id, activity)| (activity.idle_since_ms.load(Relaxed), *id));
        for id in to_shed(idle_since.collect(), self.now_ms()) {
            if let Some(activity) = sheddable.remove(&id) {
                activity.close.cancel();
            }
        }
    }
}

/// The ids of those that have been idle longest, given each connection's `(idle_since_ms, id)`.
fn to_shed(mut connections: Vec<(u64, u64)>, now_ms: u64) -> Vec<u64> {
    let most = connections.len().div_ceil(SHED_ONE_IN);
    connections.retain(|(idle_since, _)| now_ms.saturating_sub(*idle_since) >= MIN_IDLE_MS);
    connections.sort_unstable();
    connections.iter().take(most).map(|(_, id)| *id).collect()
}

impl ConnectionSlot {
    /// Finishes when the connection is to close, once any request in flight has been answered.
    pub(super) async fn closing(&self) {
        self.activity.close.cancelled().await;
    }

    pub(super) fn mark_busy(&self) {
        self.activity.idle_since_ms.store(BUSY, Relaxed);
    }

    pub(super) fn mark_idle(&self) {
        let now = self.listener.now_ms();
        self.activity.idle_since_ms.store(now, Relaxed);
    }

    /// Whether another client is waiting for a place.
    pub(super) fn is_wanted(&self) -> bool {
        self.listener.has_waiting_client.load(Relaxed)
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        self.listener.sheddable().remove(&self.id);
        if let Some(gauge) = &self.listener.gauge {
            gauge.dec();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_longest_idle_are_shed() {
        let many = (0..32).map(|id| (3000 - id, id)).collect();
        for (case, connections, expected) in [
            (
                "the longest",
                vec![(2000, 1), (1000, 2), (BUSY, 3)],
                vec![2],
            ),
            ("just long enough", vec![(4000, 1)], vec![1]),
            ("just answered", vec![(4001, 1)], vec![]),
            ("being answered", vec![(BUSY, 1)], vec![]),
            ("one in sixteen", many, vec![31, 30]),
        ] {
            assert_eq!(to_shed(connections, 5000), expected, "{case}");
        }
    }
}
