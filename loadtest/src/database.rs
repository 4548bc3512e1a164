//! What this program, which has no async runtime of its own, needs to write to Recant's store.

use anyhow::Result;
use recant_store::Actor;

/// Who the audit trail says made this program's changes.
pub fn actor() -> Actor {
    Actor::operator("recant-loadtest".into(), "localhost".into(), None)
}

/// Runs calls to the store to their end, on this thread.
pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(work)
}
