//! Opens a connection: to the SQLite file, or to the first suitable Postgres host.

use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::Duration;

use sqlx::postgres::PgConnectOptions;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{ConnectOptions, PgConnection, Row};

use super::url::{DatabaseLocation, PostgresHosts, TargetSessionAttrs, host_name};
use super::{DbConnection, Pool};
use crate::{Access, ConnectFailure, Result, StoreError};

impl Pool {
    pub(super) async fn connect(&self) -> Result<DbConnection> {
        match &self.url.0 {
            DatabaseLocation::Sqlite(path) => self.open_file(path).await,
            DatabaseLocation::Postgres(hosts) => self.find_host(hosts).await,
        }
    }

    fn unreachable(&self, cause: ConnectFailure) -> StoreError {
        StoreError::Unreachable {
            target: self.url.to_string(),
            cause,
        }
    }

    async fn open_file(&self, path: &Path) -> Result<DbConnection> {
        let create = self.options.access == Access::Create;
        if !create && path.try_exists().is_ok_and(|exists| !exists) {
            return Err(self.unreachable(ConnectFailure::NoSuchFile));
        }
        let options = SqliteConnectOptions::new()
            .filename(path)
            .create_if_missing(create)
            .synchronous(SqliteSynchronous::Full)
            .busy_timeout(self.options.timeout)
            .row_buffer_size(2 * crate::BATCH)
            .statement_cache_capacity(32)
            .pragma("cache_size", "-8192")
            .pragma("temp_store", "memory")
            .pragma("wal_autocheckpoint", "8192")
            .pragma("journal_size_limit", "67108864")
            .disable_statement_logging();
        let options = match self.options.access {
            Access::Read => options.pragma("query_only", "on"),
            Access::Write | Access::Create => options.journal_mode(SqliteJournalMode::Wal),
        };
        // Switching a new file to WAL does not wait for another process that is doing the same.
        let mut tries = 0;
        loop {
            match options.connect().await {
                Ok(connection) => return Ok(DbConnection::Sqlite(connection)),
                Err(sqlx::Error::Database(error))
                    if error.code().as_deref() == Some("5") && tries < 50 =>
                {
                    tries += 1;
                    tokio::time::sleep(Duration::from_millis(fastrand::u64(5..50))).await;
                }
                Err(error) => {
                    return Err(self.unreachable(ConnectFailure::Sqlite(cause(&error))));
                }
            }
        }
    }

    /// Starts from the host that last worked, so a dead one is waited for once and not every time.
    async fn find_host(&self, hosts: &PostgresHosts) -> Result<DbConnection> {
        let wanted = if self.options.access == Access::Read {
            hosts.session_attrs
        } else {
            TargetSessionAttrs::Primary
        };
        let first = self.host.load(Ordering::Relaxed);
        let (mut causes, mut second_best) = (Vec::new(), None);
        for index in (0..hosts.list.len()).map(|step| (first + step) % hosts.list.len()) {
            let host = &hosts.list[index];
            let cause = match (
                tokio::time::timeout(hosts.connect_timeout, probe(host)).await,
                wanted,
            ) {
                (Err(_), _) => format!("no answer in {:?}", hosts.connect_timeout),
                (Ok(Err(error)), _) => cause(&error),
                (Ok(Ok((_, true))), TargetSessionAttrs::Primary) => {
                    "it is a read-only replica, and this needs the primary".into()
                }
                (Ok(Ok((_, false))), TargetSessionAttrs::Standby) => "it is not a replica".into(),
                (Ok(Ok((connection, false))), TargetSessionAttrs::PreferStandby) => {
                    second_best.get_or_insert(connection);
                    continue;
                }
                (Ok(Ok((connection, _))), _) => {
                    self.host.store(index, Ordering::Relaxed);
                    return Ok(DbConnection::Postgres(connection));
                }
            };
            causes.push(if hosts.list.len() > 1 {
                format!("{}: {cause}", host_name(host))
            } else {
                cause
            });
        }
        second_best
            .map(DbConnection::Postgres)
            .ok_or_else(|| self.unreachable(ConnectFailure::Postgres(causes)))
    }

    /// The Postgres host in use.
    pub fn current_host(&self) -> Option<&PgConnectOptions> {
        match &self.url.0 {
            DatabaseLocation::Sqlite(_) => None,
            DatabaseLocation::Postgres(hosts) => hosts
                .list
                .get(self.host.load(Ordering::Relaxed) % hosts.list.len()),
        }
    }

    /// Has new connections try the next listed host first.
    pub fn prefer_next_host(&self) {
        if matches!(&self.url.0, DatabaseLocation::Postgres(hosts) if hosts.list.len() > 1) {
            self.host.fetch_add(1, Ordering::Relaxed);
            self.drop_idle();
        }
    }
}

/// Connects, and tells whether the server is a replica.
async fn probe(host: &PgConnectOptions) -> sqlx::Result<(PgConnection, bool)> {
    let mut connection = host.clone().disable_statement_logging().connect().await?;
    let row = sqlx::Executor::fetch_one(&mut connection, "SELECT pg_is_in_recovery()").await?;
    Ok((connection, row.try_get(0)?))
}

fn cause(error: &sqlx::Error) -> String {
    match error {
        sqlx::Error::Database(error) => error.message().to_owned(),
        sqlx::Error::Io(error) => error.to_string(),
        other => other.to_string(),
    }
}
