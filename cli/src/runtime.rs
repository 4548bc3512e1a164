//! Runs a command's async work.

use anyhow::Result;

/// Runs `work` with a thread for each core.
pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    block_on_threads(0, work)
}

/// Runs `work` with so many threads, or with 0, one for each core. It does not wait for blocking
/// work at the end, such as a signature that nobody will store.
pub fn block_on_threads<T>(threads: usize, work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = recant_responder::runtime(threads)?;
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    result
}
