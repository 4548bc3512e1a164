//! What every Recant server needs: logs, listeners, metrics, health and shutdown.

pub mod admin;
mod backoff;
#[cfg(feature = "fetch")]
pub mod fetch;
pub mod files;
pub mod http;
pub mod logging;
pub mod metrics;
pub mod shell;
pub mod signals;
mod timeouts;
#[cfg(feature = "tls")]
pub mod tls;

pub use backoff::Backoff;
pub use timeouts::Timeouts;

/// The wall clock.
pub fn now() -> recant_pki::Timestamp {
    std::time::SystemTime::now().into()
}
