//! An open connection to either database.

use std::sync::{Mutex, MutexGuard, PoisonError};

use futures_util::TryStreamExt;
use sqlx::{AssertSqlSafe, Either, Executor, PgConnection, SqliteConnection};

use super::arguments::{self, Arg, BatchTable};
use super::dialect::Dialect;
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
    /// Only lends the connection. The caller begins and commits for itself.
    Migrate,
}

/// Begins a Postgres transaction whose statements all go by an index.
///
/// Every Postgres statement runs in a transaction and every setting is local to it, which is what
/// PgBouncer's transaction mode needs.
///
/// The timeouts free the row locks of a process that froze in mid-transaction. The planner
/// settings keep batches on their indexes when the statistics lag behind a large import.
macro_rules! by_index {
    ($begin:literal) => {
        concat!(
            $begin,
            "; SET LOCAL idle_in_transaction_session_timeout = '5s'",
            "; SET LOCAL statement_timeout = '25s'",
            "; SET LOCAL jit = off",
            "; SET LOCAL enable_seqscan = off",
            "; SET LOCAL enable_bitmapscan = off",
            "; SET LOCAL enable_sort = off",
            "; SET LOCAL enable_hashjoin = off",
            "; SET LOCAL enable_mergejoin = off",
        )
    };
}

pub(crate) enum DbConnection {
    Postgres(PgConnection),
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

    pub(super) async fn begin(&mut self, mode: TxMode) -> Result<()> {
        let sql = match (self.dialect(), mode) {
            (Dialect::Postgres, TxMode::Read) => by_index!("BEGIN READ ONLY"),
            (Dialect::Postgres, TxMode::Write) => by_index!("BEGIN ISOLATION LEVEL READ COMMITTED"),
            (Dialect::Postgres, TxMode::Scan) => "BEGIN READ ONLY; SET LOCAL jit = off",
            (Dialect::Postgres, TxMode::Search) => {
                "BEGIN READ ONLY; SET LOCAL jit = off; SET LOCAL enable_mergejoin = off"
            }
            (Dialect::Sqlite, TxMode::Read | TxMode::Scan | TxMode::Search) => "BEGIN",
            (Dialect::Sqlite, TxMode::Write) => "BEGIN IMMEDIATE",
            (_, TxMode::Migrate) => return Ok(()),
        };
        self.script(sql).await
    }

    /// Runs statements that take no arguments.
    pub(super) async fn script(&mut self, sql: impl sqlx::SqlSafeStr) -> Result<()> {
        match self {
            Self::Postgres(connection) => connection.execute(sql.into_sql_str()).await.map(drop)?,
            Self::Sqlite(connection) => connection.execute(sql.into_sql_str()).await.map(drop)?,
        }
        Ok(())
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
                let mut results = connection.fetch_many(query);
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
            Self::Postgres(connection) => sqlx::Connection::close(connection).await,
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
