//! Builds and signs CRLs: the full one, its shards and its delta.
//!
//! Under the `setup` in force, an issuer's `CrlTask` reads from the database what has changed (`changes`), lets `plan` decide
//! which CRLs are due, and takes a lease. For each one, `entries` gathers the revocations and
//! `header` decides the dates and the number. The signed CRL is stored, and responders serve it
//! from there; the module `publish` copies it to files and buckets.

mod changes;
mod entries;
mod error;
mod header;
mod plan;
mod setup;
mod task;
mod urls;

use std::collections::HashMap;

use recant_store::{CrlState, IssuerId};

pub(crate) use setup::CrlSetup;
pub(crate) use task::{CrlOutcome, CrlTask};
pub use urls::{UrlKind, urls_in_certificates};

/// The CRLs of many issuers, as one query read them.
pub(crate) type CrlStates = HashMap<IssuerId, CrlState>;

/// What a pass signs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Renewal {
    /// What has changed, or is near its refresh time.
    Due,
    /// Everything, due or not.
    All,
}
