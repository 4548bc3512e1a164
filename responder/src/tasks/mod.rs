//! The background tasks, which do all of the responder's reading of the database.

mod crl_loader;
mod follower;
mod gauge_metrics;
mod lookups;
mod warmer;

use std::sync::Arc;

use tokio::task::JoinSet;

use crate::Responder;

/// Starts every task. They run until the set is dropped.
pub fn spawn(responder: &Arc<Responder>) -> JoinSet<()> {
    let mut tasks = JoinSet::new();
    tasks.spawn(responder.clone().follow_changes());
    tasks.spawn(responder.clone().load_crls());
    tasks.spawn(responder.clone().warm_after_resets());
    tasks.spawn(responder.clone().export_health());
    for _ in 0..responder.settings.lookup_connections.get() {
        tasks.spawn(responder.clone().look_up_misses());
    }
    tasks
}
