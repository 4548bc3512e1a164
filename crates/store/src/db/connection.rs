//! An open connection to either database.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::TryStreamExt;
use sqlx::{AssertSqlSafe, Either, Executor, SqliteConnection};

use super::arguments::{self, Arg, BatchTable};
use super::dialect::Dialect;
use super::postgres::PostgresConnection;
use super::row::DbRow;
use crate::{BATCH, Result};

/// What a transaction is for, which decides its timeout and how Postgres plans it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TxMode {
    /// Reads by key or along an index.
    Read,
    /// Reads that may go through a whole table, and take as long as that does.
    Scan,
    /// As `Scan`, for one page of results. A merge join would read every page before it again.
    Search,
    /// Reads and writes by key or along an index.
    Write,
    /// Writes the heartbeat, on a connection beyond the pool's share.
    Heartbeat,
    /// Only lends the connection. The caller begins and commits for itself.
    Migrate,
}

pub(crate) enum DbConnection {
    Postgres(PostgresConnection),
    Sqlite(SqliteConnection),
}

/// What a statement gave back.
#[derive(Default)]
pub(super) struct QueryOutput {
    pub rows: Vec<DbRow>,
    pub rows_changed: u64,
}

impl DbConnection {
    pub(super) fn dialect(&self) -> Dialect {
        match self {
            Self::Postgres(_) => Dialect::Postgres,
            Self::Sqlite(_) => Dialect::Sqlite,
        }
    }

    /// The SQL that begins a transaction in which the client waits `timeout` for each statement.
    pub(super) fn begin_sql(&self, mode: TxMode, timeout: Duration) -> String {
        match (self, mode) {
            (Self::Postgres(connection), _) => connection.begin_sql(mode, timeout),
            (Self::Sqlite(_), TxMode::Read | TxMode::Scan | TxMode::Search) => "BEGIN".into(),
            (Self::Sqlite(_), _) => "BEGIN IMMEDIATE".into(),
        }
    }

    pub(super) async fn begin(&mut self, mode: TxMode, timeout: Duration) -> Result<()> {
        if mode != TxMode::Migrate {
            let sql = self.begin_sql(mode, timeout);
            self.script(AssertSqlSafe(sql)).await?;
        }
        Ok(())
    }

    /// Runs statements that take no arguments, and returns the number of rows changed.
    pub(super) async fn script(&mut self, sql: impl sqlx::SqlSafeStr) -> sqlx::Result<u64> {
        let sql = sql.into_sql_str();
        Ok(match self {
            Self::Postgres(connection) => connection.inner.execute(sql).await?.rows_affected(),
            Self::Sqlite(connection) => connection.execute(sql).await?.rows_affected(),
        })
    }

    /// Runs one statement.
    pub(super) async fn query(
        &mut self,
        table: Option<BatchTable<'_>>,
        sql: &str,
        args: &[Arg<'_>],
    ) -> sqlx::Result<QueryOutput> {
        let mut output = QueryOutput::default();
        match self {
            Self::Postgres(connection) => {
                let (sql, args) =
                    arguments::for_postgres(table, sql, args).map_err(sqlx::Error::Encode)?;
                let query = sqlx::query_with(AssertSqlSafe(sql), args).persistent(false);
                let mut results = connection.inner.fetch_many(query);
                while let Some(result) = results.try_next().await? {
                    match result {
                        Either::Left(done) => output.rows_changed += done.rows_affected(),
                        Either::Right(row) => output.rows.push(DbRow::Postgres(row)),
                    }
                }
            }
            Self::Sqlite(connection) => {
                // A statement with a table is large, and has a different text for each number of
                // rows. Only the two common sizes are worth keeping prepared.
                let keep_prepared = table
                    .as_ref()
                    .is_none_or(|table| matches!(table.len(), 1 | BATCH));
                let (sql, args) =
                    arguments::for_sqlite(table, sql, args).map_err(sqlx::Error::Encode)?;
                let query = sqlx::query_with(AssertSqlSafe(sql), args).persistent(keep_prepared);
                let mut results = connection.fetch_many(query);
                while let Some(result) = results.try_next().await? {
                    match result {
                        Either::Left(done) => output.rows_changed += done.rows_affected(),
                        Either::Right(row) => output.rows.push(DbRow::Sqlite(row)),
                    }
                }
            }
        }
        debug_assert_eq!(output.rows.first().and_then(DbRow::repeated_name), None);
        Ok(output)
    }

    pub(super) async fn close(self) -> sqlx::Result<()> {
        match self {
            Self::Postgres(connection) => sqlx::Connection::close(connection.inner).await,
            Self::Sqlite(connection) => sqlx::Connection::close(connection).await,
        }
    }
}

/// The connections that no transaction is using. The pool takes one, and a commit puts it back.
#[derive(Default)]
pub(super) struct IdleConnections(Mutex<Vec<DbConnection>>);

impl IdleConnections {
    pub fn lock(&self) -> MutexGuard<'_, Vec<DbConnection>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
