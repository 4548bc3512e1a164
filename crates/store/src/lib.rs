//! Recant's schema, and every statement on it, for Postgres and SQLite.
//!
//! Each method of [`Store`] is atomic unless it says otherwise, and what it wrote is durable when
//! it returns. After an error a write may or may not have happened; every write is safe to repeat.

mod approval_limit;
mod audit;
mod bulks;
mod changes;
mod crl_entries;
mod crls;
mod db;
mod delegates;
mod error;
mod export;
mod health;
mod issuers;
mod jobs;
mod keys;
mod leases;
mod records;
mod responses;
mod roles;
mod schema;
mod signing;
mod sources;
mod tokens;
mod updates;

use std::sync::Arc;
use std::time::Duration;

pub use audit::{Actor, AuditFilter, AuditRecord};
pub use bulks::{Bulk, BulkMatches, BulkRequest, BulkState, UnmatchedLine};
pub use changes::{Event, EventKind, LogPosition, LogRead};
pub use crl_entries::StoredCrlEntry;
pub use crls::{CrlHead, CrlState};
pub use db::{DatabaseUrl, PostgresUrlError, UrlError};
pub use delegates::DelegateId;
pub use error::{ConnectFailure, StoreError};
pub use export::ExportedRecord;
pub use health::{Counts, Health, TimeColumn};
pub use issuers::{Issuer, IssuerId};
pub use jobs::{Job, JobKind};
pub use leases::{LEASE, Lease};
pub use records::{Labels, Record, RecordFilter, StatusFilter};
pub use responses::{JobOutput, Lookup, SignedResponses, StoredResponse, ToSign};
pub use roles::{DatabaseRole, InvalidRolePrefix, RolePrefix};
pub use signing::{Adoption, RefreshOutcome};
pub use sources::{SourceCrl, SourceState, TrustLimit};
pub use tokens::{Role, Token, UnknownRole};
pub use updates::{AppliedReport, CertificateDetails, StatusReport, UpdateOutcome};

/// The most certificates that one call takes, and that one job or log entry names.
pub const BATCH: usize = 1000;

pub type Result<T, E = StoreError> = std::result::Result<T, E>;

/// What a process will do with the database.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    /// Any listed Postgres host will do, a replica too.
    Read,
    /// Only the primary will do.
    Write,
    /// As `Write`, and a missing SQLite file is made.
    Create,
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub access: Access,
    pub connections: usize,
    /// How long a statement may go unanswered before its connection is given up.
    pub timeout: Duration,
}

impl From<Access> for Options {
    fn from(access: Access) -> Self {
        Self {
            access,
            connections: 8,
            timeout: Duration::from_secs(30),
        }
    }
}

/// A handle on the database. Clones share its connections.
#[derive(Clone)]
pub struct Store {
    db: Arc<db::Pool>,
}

impl Store {
    /// Connects to nothing yet, so a process can start before its database does.
    pub fn new(url: DatabaseUrl, options: impl Into<Options>) -> Self {
        Self {
            db: Arc::new(db::Pool::new(url, options.into())),
        }
    }

    pub fn url(&self) -> &DatabaseUrl {
        &self.db.url
    }

    /// How many large writes are worth making at once.
    pub fn writers(&self) -> usize {
        if self.url().is_sqlite() { 1 } else { 3 }
    }

    /// Closes the idle connections in good order, which lets SQLite fold its WAL into the file.
    pub async fn close(&self) {
        self.db.close().await;
    }
}
