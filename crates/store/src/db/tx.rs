//! Runs statements in a transaction. Placeholders are `$1`, `$2` and so on for both databases.

use std::time::Duration;

use sqlx::AssertSqlSafe;
use tokio::sync::SemaphorePermit;

use super::arguments::{Arg, BatchTable};
use super::connection::{DbConnection, IdleConnections, QueryOutput, TxMode};
use super::dialect::Dialect;
use super::row::DbRow;
use crate::{Result, StoreError};

// Postgres's SQLSTATE codes for its statement_timeout and its lock_timeout.
const QUERY_CANCELED: &str = "57014";
const LOCK_NOT_AVAILABLE: &str = "55P03";

/// Waits up to `timeout` for a statement. It is the same error whichever end gives up first.
async fn within<T>(
    timeout: Duration,
    statement: impl Future<Output = sqlx::Result<T>>,
) -> Result<T> {
    let has_timed_out = |error: &sqlx::Error| {
        let code = error.as_database_error().and_then(|error| error.code());
        matches!(code.as_deref(), Some(QUERY_CANCELED | LOCK_NOT_AVAILABLE))
    };
    match tokio::time::timeout(timeout, statement).await {
        Ok(Ok(output)) => Ok(output),
        Ok(Err(error)) if !has_timed_out(&error) => Err(error.into()),
        Ok(Err(_)) | Err(_) => Err(StoreError::Timeout(timeout)),
    }
}

/// An open transaction.
///
/// Dropped without [`Tx::commit`], it closes its connection, which rolls it back. So one that only
/// reads is committed too, to keep the connection.
pub(crate) struct Tx<'a> {
    pub connection: DbConnection,
    pub(super) mode: TxMode,
    /// The limit for each statement.
    pub(super) timeout: Duration,
    /// Where the connection goes after the commit.
    pub(super) idle: &'a IdleConnections,
    /// Its share of the pool's connections.
    pub(super) _connection_permit: SemaphorePermit<'a>,
    /// Its turn among the scans, or among SQLite's writers.
    pub(super) _queue_permit: Option<SemaphorePermit<'a>>,
}

impl Tx<'_> {
    pub fn dialect(&self) -> Dialect {
        self.connection.dialect()
    }

    /// A reader takes no locks, and SQLite's writer has the whole database to itself.
    fn needs_locks(&self) -> bool {
        self.mode == TxMode::Write && self.dialect() == Dialect::Postgres
    }

    /// Ends a SELECT whose rows must not change before the transaction ends, if it writes.
    pub fn for_update(&self) -> &'static str {
        if self.needs_locks() {
            "FOR NO KEY UPDATE"
        } else {
            ""
        }
    }

    /// Takes the advisory lock of this name until the transaction ends, if it writes.
    pub async fn lock_exclusive(&mut self, name: &str) -> Result<()> {
        self.lock("SELECT pg_advisory_xact_lock(hashtext($1))", name)
            .await
    }

    /// As [`Self::lock_exclusive`], but others may share the lock.
    pub async fn lock_shared(&mut self, name: &str) -> Result<()> {
        self.lock("SELECT pg_advisory_xact_lock_shared(hashtext($1))", name)
            .await
    }

    async fn lock(&mut self, sql: &str, name: &str) -> Result<()> {
        if self.needs_locks() {
            self.execute(sql, &[name.into()]).await?;
        }
        Ok(())
    }

    async fn query(
        &mut self,
        table: Option<BatchTable<'_>>,
        sql: &str,
        args: &[Arg<'_>],
    ) -> Result<QueryOutput> {
        if table.as_ref().is_some_and(|table| table.len() == 0) {
            return Ok(QueryOutput::default());
        }
        let query = Box::pin(self.connection.query(table, sql, args));
        within(self.timeout, query).await
    }

    pub async fn fetch_all(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<Vec<DbRow>> {
        Ok(self.query(None, sql, args).await?.rows)
    }

    /// For a statement that returns one row or none.
    pub async fn fetch_optional(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<Option<DbRow>> {
        Ok(self.fetch_all(sql, args).await?.pop())
    }

    /// For a statement that always returns one row.
    pub async fn fetch_one(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<DbRow> {
        let row = self.fetch_optional(sql, args).await?;
        row.ok_or(StoreError::Query(sqlx::Error::RowNotFound))
    }

    /// As [`Self::fetch_one`], for a statement that a managed Postgres may refuse. Then it gives
    /// `None`, and the transaction goes on.
    pub async fn fetch_if_allowed(&mut self, sql: &str) -> Result<Option<DbRow>> {
        self.script("SAVEPOINT trial").await?;
        match self.fetch_one(sql, &[]).await {
            Ok(row) => Ok(Some(row)),
            Err(StoreError::Denied(_) | StoreError::Query(sqlx::Error::Database(_))) => {
                self.script("ROLLBACK TO trial").await?;
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// Whether the statement returns a row.
    pub async fn exists(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<bool> {
        Ok(self.fetch_optional(sql, args).await?.is_some())
    }

    /// Returns the number of rows changed.
    pub async fn execute(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<u64> {
        Ok(self.query(None, sql, args).await?.rows_changed)
    }

    /// As [`Self::fetch_all`], for a statement that reads `table` as `b`. It is not run if `table`
    /// is empty.
    pub async fn fetch_batch(
        &mut self,
        table: BatchTable<'_>,
        sql: &str,
        args: &[Arg<'_>],
    ) -> Result<Vec<DbRow>> {
        Ok(self.query(Some(table), sql, args).await?.rows)
    }

    /// As [`Self::execute`], for a statement that reads `table` as `b`. It is not run if `table` is
    /// empty.
    pub async fn execute_batch(
        &mut self,
        table: BatchTable<'_>,
        sql: &str,
        args: &[Arg<'_>],
    ) -> Result<u64> {
        Ok(self.query(Some(table), sql, args).await?.rows_changed)
    }

    /// Runs statements that take no arguments.
    pub async fn script(&mut self, sql: impl sqlx::SqlSafeStr) -> Result<()> {
        let script = Box::pin(self.connection.script(sql));
        within(self.timeout, script).await.map(drop)
    }

    /// Commits, begins another transaction, and runs `first` in it. Returns the rows it changed.
    ///
    /// The three go in one message, so the server does them all even if this process dies.
    pub async fn commit_and_chain(&mut self, first: &str) -> Result<u64> {
        let begin = self.connection.begin_sql(self.mode, self.timeout);
        let sql = AssertSqlSafe(format!("COMMIT; {begin}; {first}"));
        within(self.timeout, Box::pin(self.connection.script(sql))).await
    }

    /// Commits, and gives the connection back to the pool.
    pub async fn commit(mut self) -> Result<()> {
        if self.mode != TxMode::Migrate {
            self.script("COMMIT").await?;
        }
        self.idle.lock().push(self.connection);
        Ok(())
    }
}
