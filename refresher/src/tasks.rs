//! Ways to run work: under a lock, under a lease, or off the async threads.

use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use recant_store::{LEASE, StoreError};

/// Locks a mutex even if a thread has panicked while holding it.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Does `work`, and renews its lease for as long as `is_progressing` says yes. Returns `None` if
/// another refresher has taken the lease.
pub(crate) async fn while_leased<T, R: Future<Output = Result<bool, StoreError>>>(
    work: impl Future<Output = T>,
    mut is_progressing: impl FnMut() -> bool,
    renew: impl Fn() -> R,
) -> Option<T> {
    let until_lost = async {
        loop {
            tokio::time::sleep(LEASE / 3).await;
            if is_progressing()
                && let Ok(false) = renew().await
            {
                // The work may have just ended the lease itself, so it gets time to return.
                return tokio::time::sleep(LEASE / 3).await;
            }
        }
    };
    tokio::select! {
        biased;
        result = work => Some(result),
        () = until_lost => None,
    }
}

/// Runs `work` on a thread that may block, and passes its panic on.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and will drop this task.
        Err(_) => std::future::pending().await,
    }
}

/// How many cores this process may use. Finding out reads several files, so it is done once.
pub(crate) fn cores() -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    *CORES
}

/// Threads for signing. They run at a low priority, so that signing does not slow a responder on
/// the same machine. With `threads` 0, there is one for each core.
pub(crate) fn signing_pool(name: &'static str, threads: usize) -> rayon::ThreadPool {
    rayon::ThreadPoolBuilder::new()
        .num_threads(threads)
        .thread_name(move |index| format!("{name}-{index}"))
        .start_handler(|_| {
            let _ = rustix::process::nice(5);
        })
        .build()
        .expect("a process that cannot start threads cannot go on")
}
