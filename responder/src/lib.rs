//! The public server: it answers OCSP from signed responses in the database, and serves CRLs.
//!
//! It holds no key and writes nothing. `routes` and `ocsp` answer requests from `cache` and
//! `documents`; `fetcher` fills the cache; `follower` keeps it true to the change log.

pub mod foreign;
mod headers;
pub mod live;
mod metrics;
mod requests;
mod settings;
mod standalone;
mod state;
mod tasks;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwap;
use recant_service::{Timeouts, admin, http};
use recant_store::{Access, DatabaseUrl, Options, Store};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

pub use settings::{Overrides, Settings};
pub use standalone::{Failure, Location, respond, runtime};

/// Connections beside those for lookups: the change log, CRLs, and warming or metrics.
const BACKGROUND_CONNECTIONS: usize = 3;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub struct Responder {
    settings: Settings,
    store: Store,
    catalog: ArcSwap<state::catalog::Catalog>,
    crls: requests::downloads::Crls,
    cache: state::cache::Cache,
    fetcher: tasks::lookups::LookupQueue,
    freshness: state::freshness::Freshness,
    max_age: headers::MaxAge,
    signer: Option<live::Signer>,
}

impl Responder {
    pub fn new(
        database: DatabaseUrl,
        mut settings: Settings,
        signer: Option<live::Signer>,
    ) -> Arc<Self> {
        if settings.memory_limit.0 > 0 {
            // The other half is for CRLs and connections.
            settings.cache_size.0 = settings.memory_limit.0 / 2;
        }
        let connections = settings.lookup_connections.get() + BACKGROUND_CONNECTIONS;
        Arc::new(Self {
            store: Store::new(
                database,
                Options {
                    access: Access::Read,
                    connections,
                    timeout: Duration::from_secs(2),
                },
            ),
            catalog: ArcSwap::default(),
            crls: requests::downloads::Crls::default(),
            cache: state::cache::Cache::new(settings.cache_size.0),
            fetcher: tasks::lookups::LookupQueue::default(),
            freshness: state::freshness::Freshness::new(settings.max_staleness),
            max_age: headers::MaxAge::new(settings.max_age),
            signer,
            settings,
        })
    }

    /// Serves until `stopping`, and then for as long as `drain` says.
    pub async fn serve(self: Arc<Self>, listener: TcpListener, stopping: CancellationToken) {
        metrics::start();
        let threads = tokio::runtime::Handle::current().metrics().num_workers();
        tracing::info!(cache_size = %self.settings.cache_size, threads, "serving");
        let mut background = JoinSet::new();
        background.spawn(self.clone().follow_changes());
        background.spawn(self.clone().load_crls());
        background.spawn(self.clone().warm_cache());
        background.spawn(self.clone().export_health());
        for _ in 0..self.settings.lookup_connections.get() {
            background.spawn(self.clone().fetch_misses());
        }
        let closing = CancellationToken::new();
        let draining = async {
            tokio::select! {
                () = stopping.cancelled() => tokio::time::sleep(self.settings.drain.duration()).await,
                // Without its follower, a responder would go on saying `good`.
                Some(Err(error)) = background.join_next() => std::panic::resume_unwind(error.into_panic()),
            }
            closing.cancel();
        };
        let serving = http::serve(
            listener,
            self.settings.max_connections.get(),
            closing.clone(),
            |stream, _, stop| {
                let this = self.clone();
                async move {
                    let handle = |request| this.handle(request);
                    http::converse(stream, Timeouts::PUBLIC, handle, stop).await
                }
            },
        );
        tokio::join!(draining, serving);
    }
}

impl admin::Component for Responder {
    /// Once ready, it stays ready: when the database is away every responder is in the same state,
    /// and taking them all out of service would lose the answers they hold.
    fn unready(&self) -> Option<&'static str> {
        (!self.freshness.ever_confirmed() || !self.crls.loaded())
            .then_some("the database has not been read yet")
    }

    fn before_scrape(&self) {
        self.export_state();
    }
}
