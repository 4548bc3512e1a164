//! Opens a connection: to the SQLite file, or to the first suitable Postgres host.

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use sqlx::postgres::PgConnectOptions;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{ConnectOptions, Executor, PgConnection, Row, SqliteConnection};

use super::connection::DbConnection;
use super::options::{Access, StoreOptions};
use super::url::{DatabaseLocation, DatabaseUrl, PostgresHosts, TargetSessionAttrs, host_name};
use crate::{BATCH, ConnectFailure, Result, StoreError};

const SQLITE_BUSY: &str = "5";
const BUSY_RETRIES: u32 = 50;
const BUSY_PAUSE_MILLIS: Range<u64> = 5..50;

/// Opens connections, and remembers which Postgres host last worked.
pub(super) struct Connector {
    pub url: DatabaseUrl,
    pub options: StoreOptions,
    /// The index of the host to try first, modulo the number of hosts.
    preferred_host: AtomicUsize,
}

impl Connector {
    pub fn new(url: DatabaseUrl, options: StoreOptions) -> Self {
        Self {
            url,
            options,
            preferred_host: AtomicUsize::new(0),
        }
    }

    pub async fn connect(&self) -> Result<DbConnection> {
        let connection = match &self.url.0 {
            DatabaseLocation::Sqlite(path) => self.open_file(path).await.map(DbConnection::Sqlite),
            DatabaseLocation::Postgres(hosts) => {
                self.find_host(hosts).await.map(DbConnection::Postgres)
            }
        };
        connection.map_err(|cause| StoreError::Unreachable {
            target: self.url.to_string(),
            cause,
        })
    }

    async fn open_file(&self, path: &Path) -> Result<SqliteConnection, ConnectFailure> {
        let is_missing = || path.try_exists().is_ok_and(|exists| !exists);
        if self.options.access != Access::Create && is_missing() {
            return Err(ConnectFailure::NoSuchFile);
        }
        let options = self.sqlite_options(path);
        // Switching a new file to WAL does not wait for another process that is doing the same.
        let mut retries = 0;
        loop {
            match options.connect().await {
                Ok(connection) => return Ok(connection),
                Err(error) if is_busy(&error) && retries < BUSY_RETRIES => retries += 1,
                Err(error) => return Err(ConnectFailure::Sqlite(bare_message(&error))),
            }
            tokio::time::sleep(Duration::from_millis(fastrand::u64(BUSY_PAUSE_MILLIS))).await;
        }
    }

    fn sqlite_options(&self, path: &Path) -> SqliteConnectOptions {
        let options = SqliteConnectOptions::new()
            .filename(path)
            .create_if_missing(self.options.access == Access::Create)
            .synchronous(SqliteSynchronous::Full)
            .busy_timeout(self.options.timeout)
            .row_buffer_size(2 * BATCH)
            .statement_cache_capacity(32)
            .pragma("cache_size", "-8192") // 8 MiB
            .pragma("temp_store", "memory")
            .pragma("wal_autocheckpoint", "8192") // pages
            .pragma("journal_size_limit", "67108864") // 64 MiB
            .disable_statement_logging();
        match self.options.access {
            Access::Read => options.pragma("query_only", "on"),
            Access::Write | Access::Create => options.journal_mode(SqliteJournalMode::Wal),
        }
    }

    /// Starts from the host that last worked, so a dead one is waited for once and not every time.
    async fn find_host(&self, hosts: &PostgresHosts) -> Result<PgConnection, ConnectFailure> {
        let wanted = match self.options.access {
            Access::Read => hosts.session_attrs,
            Access::Write | Access::Create => TargetSessionAttrs::Primary,
        };
        let first = self.preferred_host.load(Ordering::Relaxed);
        let mut failures = Vec::new();
        let mut fallback = None;
        for step in 0..hosts.list.len() {
            let index = (first + step) % hosts.list.len();
            let host = &hosts.list[index];
            let failure = match tokio::time::timeout(hosts.connect_timeout, probe(host)).await {
                Err(_) => format!("no answer in {:?}", hosts.connect_timeout),
                Ok(Err(error)) => bare_message(&error),
                Ok(Ok((connection, role))) => match suitability(role, wanted) {
                    HostSuitability::Suitable => {
                        self.preferred_host.store(index, Ordering::Relaxed);
                        return Ok(connection);
                    }
                    HostSuitability::Fallback => {
                        fallback.get_or_insert(connection);
                        continue;
                    }
                    HostSuitability::Unsuitable(why) => why.into(),
                },
            };
            if hosts.list.len() > 1 {
                failures.push(format!("{}: {failure}", host_name(host)));
            } else {
                failures.push(failure);
            }
        }
        fallback.ok_or(ConnectFailure::Postgres(failures))
    }

    /// The listed Postgres hosts. SQLite has none.
    pub fn hosts(&self) -> &[PgConnectOptions] {
        match &self.url.0 {
            DatabaseLocation::Sqlite(_) => &[],
            DatabaseLocation::Postgres(hosts) => &hosts.list,
        }
    }

    /// The Postgres host in use.
    pub fn current_host(&self) -> Option<&PgConnectOptions> {
        let hosts = self.hosts();
        let index = self.preferred_host.load(Ordering::Relaxed);
        hosts.get(index.checked_rem(hosts.len())?)
    }

    /// Has new connections try the next listed host first.
    pub fn prefer_next_host(&self) {
        self.preferred_host.fetch_add(1, Ordering::Relaxed);
    }
}

#[derive(Clone, Copy)]
enum ReplicationRole {
    Primary,
    Replica,
}

#[derive(Debug, PartialEq)]
enum HostSuitability {
    Suitable,
    /// It will do if no other host is suitable.
    Fallback,
    Unsuitable(&'static str),
}

fn suitability(role: ReplicationRole, wanted: TargetSessionAttrs) -> HostSuitability {
    match (role, wanted) {
        (ReplicationRole::Replica, TargetSessionAttrs::Primary) => {
            HostSuitability::Unsuitable("it is a read-only replica, and this needs the primary")
        }
        (ReplicationRole::Primary, TargetSessionAttrs::Standby) => {
            HostSuitability::Unsuitable("it is not a replica")
        }
        (ReplicationRole::Primary, TargetSessionAttrs::PreferStandby) => HostSuitability::Fallback,
        _ => HostSuitability::Suitable,
    }
}

/// Connects, and asks the server whether it is a replica.
async fn probe(host: &PgConnectOptions) -> sqlx::Result<(PgConnection, ReplicationRole)> {
    let mut connection = host.clone().disable_statement_logging().connect().await?;
    let row = connection
        .fetch_one("SELECT pg_is_in_recovery() AS is_replica")
        .await?;
    let role = if row.try_get("is_replica")? {
        ReplicationRole::Replica
    } else {
        ReplicationRole::Primary
    };
    Ok((connection, role))
}

fn is_busy(error: &sqlx::Error) -> bool {
    let code = error.as_database_error().and_then(|error| error.code());
    code.as_deref() == Some(SQLITE_BUSY)
}

/// The error's message, without the words that sqlx puts before it.
fn bare_message(error: &sqlx::Error) -> String {
    match error {
        sqlx::Error::Database(error) => error.message().to_owned(),
        sqlx::Error::Io(error) => error.to_string(),
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::HostSuitability::{Fallback, Suitable, Unsuitable};
    use super::*;

    #[test]
    fn hosts_are_chosen_as_libpq_chooses_them() {
        let of_primary = |wanted| suitability(ReplicationRole::Primary, wanted);
        assert_eq!(of_primary(TargetSessionAttrs::Any), Suitable);
        assert_eq!(of_primary(TargetSessionAttrs::Primary), Suitable);
        assert_eq!(of_primary(TargetSessionAttrs::PreferStandby), Fallback);
        assert!(matches!(
            of_primary(TargetSessionAttrs::Standby),
            Unsuitable(_)
        ));

        let of_replica = |wanted| suitability(ReplicationRole::Replica, wanted);
        assert_eq!(of_replica(TargetSessionAttrs::Any), Suitable);
        assert_eq!(of_replica(TargetSessionAttrs::Standby), Suitable);
        assert_eq!(of_replica(TargetSessionAttrs::PreferStandby), Suitable);
        assert!(matches!(
            of_replica(TargetSessionAttrs::Primary),
            Unsuitable(_)
        ));
    }
}
