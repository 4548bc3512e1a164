//! The public server: it answers OCSP from signed responses in the database, and serves CRLs.
//!
//! It holds no key and writes nothing. A [`Responder`] has three parts:
//!
//! - `state` is what it keeps in memory: the issuers, cached responses, CRLs, and how recently
//!   the database confirmed them. Nothing there does I/O.
//! - `tasks` keep that state up to date. One follows the database's change log; the others read
//!   responses, CRLs and the issuers' health.
//! - `requests` answers HTTP from that state. What a request is told is decided in
//!   `requests/decision.rs`, and how long a client may cache it in `headers.rs`.
//!
//! [`respond`] runs a responder as a process of its own. [`live`] passes the requests that no
//! stored response fits to a signer. [`external`] serves responses that are kept outside Recant.

pub mod external;
mod headers;
pub mod live;
mod location;
mod metrics;
mod requests;
mod settings;
mod standalone;
mod start_error;
mod state;
mod tasks;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwap;
use recant_service::{Timeouts, admin, http};
use recant_store::{Access, DatabaseUrl, Store, StoreOptions};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

pub use location::ConfigLocation;
pub use settings::{Overrides, ResponderSettings};
pub use standalone::{respond, runtime};
pub use start_error::StartError;

use headers::CacheControl;
use state::cache::ResponseCache;
use state::catalog::Catalog;
use state::crls::ServedCrls;
use state::delegates::DelegateCache;
use state::downloads::Downloads;
use state::freshness::Freshness;
use state::lookup_queue::LookupQueue;

/// Connections beside those for lookups: the change log, CRLs, and warming or metrics.
const BACKGROUND_CONNECTIONS: usize = 3;
const DATABASE_TIMEOUT: Duration = Duration::from_secs(2);

/// Locks a mutex, even if a thread panicked while holding it.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// An OCSP and CRL server for every issuer in one database.
pub struct Responder {
    settings: ResponderSettings,
    store: Store,
    catalog: ArcSwap<Catalog>,
    crls: ServedCrls,
    downloads: Downloads,
    cache: ResponseCache,
    delegates: DelegateCache,
    lookups: LookupQueue,
    freshness: Freshness,
    cache_control: CacheControl,
    signer: Option<live::SignFn>,
}

impl Responder {
    /// Makes a responder, which does not connect to the database until it serves.
    ///
    /// Without a `signer`, a request with a nonce gets the stored response.
    pub fn new(
        database: DatabaseUrl,
        mut settings: ResponderSettings,
        signer: Option<live::SignFn>,
    ) -> Arc<Self> {
        metrics::register();
        if settings.memory_limit.0 > 0 {
            // The other half is for CRLs and connections.
            settings.cache_size.0 = settings.memory_limit.0 / 2;
        }
        let options = StoreOptions {
            access: Access::Read,
            connections: settings.lookup_connections.get() + BACKGROUND_CONNECTIONS,
            timeout: DATABASE_TIMEOUT,
        };
        Arc::new(Self {
            store: Store::new(database, options),
            catalog: ArcSwap::default(),
            crls: ServedCrls::default(),
            downloads: Downloads::default(),
            cache: ResponseCache::new(settings.cache_size.0),
            delegates: DelegateCache::default(),
            lookups: LookupQueue::default(),
            freshness: Freshness::new(settings.max_staleness),
            cache_control: CacheControl::new(settings.max_age),
            signer,
            settings,
        })
    }

    /// Serves until `stopping` is cancelled, and then for as long as the `drain` setting says.
    ///
    /// # Panics
    ///
    /// If a background task does. Without the task that follows the change log, a responder would
    /// go on saying `good` of revoked certificates.
    pub async fn serve(self: Arc<Self>, listener: TcpListener, stopping: CancellationToken) {
        let threads = tokio::runtime::Handle::current().metrics().num_workers();
        tracing::info!(cache_size = %self.settings.cache_size, threads, "serving");
        let mut background = tasks::spawn(&self);
        let drained = CancellationToken::new();
        let draining = async {
            tokio::select! {
                () = stopping.cancelled() => {
                    tokio::time::sleep(self.settings.drain.duration()).await;
                }
                Some(Err(error)) = background.join_next() => {
                    std::panic::resume_unwind(error.into_panic());
                }
            }
            drained.cancel();
        };
        let limit = self.settings.max_connections.get();
        let serving = http::serve(listener, limit, drained.clone(), |stream, _, slot| {
            let responder = self.clone();
            async move {
                let handle = |request| responder.handle(request);
                http::serve_connection(stream, Timeouts::PUBLIC, handle, slot).await;
            }
        });
        tokio::join!(draining, serving);
    }
}

impl admin::Component for Responder {
    /// Once ready, a responder stays ready. When the database is down every responder is in the
    /// same state, and taking them all out of service would lose the responses that they cache.
    fn unready(&self) -> Option<&'static str> {
        let is_ready = self.freshness.was_ever_confirmed() && self.crls.is_loaded();
        (!is_ready).then_some("the database has not been read yet")
    }

    fn before_scrape(&self) {
        self.export_state();
    }
}
