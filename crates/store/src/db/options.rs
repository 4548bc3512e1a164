//! How a process uses the database.

use std::time::Duration;

/// What a process will do with the database.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    /// It only reads, so any listed Postgres host will do, even a replica.
    Read,
    /// It writes, so it needs the Postgres primary.
    Write,
    /// As `Write`, and it creates the SQLite file if there is none.
    Create,
}

/// The settings of a [`crate::Store`]. An [`Access`] converts into the defaults.
#[derive(Clone, Copy, Debug)]
pub struct StoreOptions {
    pub access: Access,
    /// The most connections that are open at once.
    pub connections: usize,
    /// How long a statement may go unanswered before its connection is closed. Postgres is told to
    /// give up a little sooner. Searches and counts, which may read a whole table, get an hour.
    pub timeout: Duration,
}

impl From<Access> for StoreOptions {
    fn from(access: Access) -> Self {
        Self {
            access,
            connections: 8,
            timeout: Duration::from_secs(30),
        }
    }
}
