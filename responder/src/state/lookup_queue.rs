//! The cache misses that are waiting for the database.
//!
//! Requests for one certificate share a lookup, and many lookups share a query.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::{Notify, oneshot};

use super::cache::{CacheKey, Cached};
use crate::lock;

/// With this many certificates waiting, a miss for another is refused at once.
const MAX_PENDING: usize = 4096;
pub const KEYS_PER_QUERY: usize = 256;
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);

/// Why a cache miss was not looked up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LookupError {
    /// Too many others are waiting.
    Overloaded,
    /// The database failed, or was too slow.
    Database,
}

/// Passes misses from requests to the lookup tasks, and results back.
#[derive(Default)]
pub struct LookupQueue {
    pending: Mutex<PendingLookups>,
    key_queued: Notify,
}

#[derive(Default)]
struct PendingLookups {
    /// The keys that no task has taken yet.
    queue: VecDeque<CacheKey>,
    /// The requests that wait for each key, whether it is queued or being read.
    waiters: HashMap<CacheKey, Vec<oneshot::Sender<Cached>>>,
}

impl LookupQueue {
    /// Has a lookup task read one certificate, and waits for the result.
    pub async fn look_up(&self, key: CacheKey) -> Result<Cached, LookupError> {
        let result = self.enqueue(key)?;
        match tokio::time::timeout(LOOKUP_TIMEOUT, result).await {
            Ok(Ok(cached)) => Ok(cached),
            Ok(Err(_)) | Err(_) => Err(LookupError::Database),
        }
    }

    fn enqueue(&self, key: CacheKey) -> Result<oneshot::Receiver<Cached>, LookupError> {
        let (sender, receiver) = oneshot::channel();
        let mut pending = lock(&self.pending);
        if let Some(waiters) = pending.waiters.get_mut(&key) {
            waiters.push(sender);
        } else if pending.waiters.len() >= MAX_PENDING {
            return Err(LookupError::Overloaded);
        } else {
            pending.waiters.insert(key, vec![sender]);
            pending.queue.push_back(key);
            self.key_queued.notify_one();
        }
        Ok(receiver)
    }

    /// Waits for keys, and takes enough for one query. The caller must [`Self::complete`] or
    /// [`Self::fail`] each.
    pub async fn next_batch(&self) -> Vec<CacheKey> {
        loop {
            let keys = self.take_batch();
            if !keys.is_empty() {
                return keys;
            }
            self.key_queued.notified().await;
            // Let the other requests that have arrived join this query.
            tokio::task::yield_now().await;
        }
    }

    fn take_batch(&self) -> Vec<CacheKey> {
        let queue = &mut lock(&self.pending).queue;
        let count = queue.len().min(KEYS_PER_QUERY);
        queue.drain(..count).collect()
    }

    /// Gives each result to the requests that wait for it.
    pub fn complete(&self, results: Vec<(CacheKey, Cached)>) {
        let mut pending = lock(&self.pending);
        for (key, cached) in results {
            for waiter in pending.waiters.remove(&key).unwrap_or_default() {
                // The request may have timed out.
                let _ = waiter.send(cached.clone());
            }
        }
    }

    /// Gives [`LookupError::Database`] to the requests that wait for these keys.
    pub fn fail(&self, keys: &[CacheKey]) {
        let mut pending = lock(&self.pending);
        for key in keys {
            pending.waiters.remove(key);
        }
    }
}

#[cfg(test)]
mod tests {
    use recant_store::IssuerId;
    use tokio::sync::oneshot::error::TryRecvError;

    use super::*;

    fn key(serial: usize) -> CacheKey {
        (IssuerId::default(), (serial as u64).into())
    }

    #[test]
    fn misses_for_one_certificate_share_a_lookup_even_once_it_has_begun() {
        let queue = LookupQueue::default();
        let mut first = queue.enqueue(key(1)).unwrap();
        let mut failing = queue.enqueue(key(2)).unwrap();
        assert_eq!(queue.take_batch(), [key(1), key(2)]);
        let mut second = queue.enqueue(key(1)).unwrap();
        assert!(queue.take_batch().is_empty());

        queue.complete(vec![(key(1), Cached::UnknownSerial)]);
        queue.fail(&[key(2)]);
        assert!(first.try_recv().is_ok());
        assert!(second.try_recv().is_ok());
        assert!(matches!(failing.try_recv(), Err(TryRecvError::Closed)));
    }

    #[test]
    fn a_full_queue_refuses_only_new_certificates() {
        let queue = LookupQueue::default();
        for serial in 0..MAX_PENDING {
            queue.enqueue(key(serial)).unwrap();
        }
        let one_more = key(MAX_PENDING);
        assert_eq!(queue.enqueue(one_more).err(), Some(LookupError::Overloaded));
        assert!(queue.enqueue(key(0)).is_ok());

        let batch = queue.take_batch();
        assert_eq!(batch.len(), KEYS_PER_QUERY);
        queue.fail(&batch);
        assert!(queue.enqueue(one_more).is_ok());
    }
}
