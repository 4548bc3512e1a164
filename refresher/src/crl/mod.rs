//! Builds and signs CRLs: the full one, its shards and its delta.
//!
//! An issuer's `CrlTask` reads from the database what has changed (`changes`), lets `plan` decide
//! which CRLs are due, and takes a lease. For each one, `entries` gathers the revocations and
//! `header` decides the dates and the number. The signed CRL is stored, and responders serve it
//! from there; the module `publish` copies it to files and buckets.

mod changes;
mod entries;
mod error;
mod header;
mod plan;
mod task;
mod urls;

pub(crate) use task::{CrlOutcome, CrlTask};
pub use urls::{UrlKind, urls_in_certificates};

/// What a pass signs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Renewal {
    /// What has changed, or is near its refresh time.
    Due,
    /// Everything, due or not.
    All,
}
