//! Transactions and statements. Placeholders are `$1`, `$2`, ... on both engines.

use std::time::Duration;

use futures_util::TryStreamExt;
use sqlx::{AssertSqlSafe, Either, Executor, PgConnection, SqliteConnection};
use tokio::sync::SemaphorePermit;

use super::{Arg, BatchTable, DbRow, Pool, TxMode, arguments};
use crate::{Result, StoreError};

pub(crate) enum DbConnection {
    Postgres(PgConnection),
    Sqlite(SqliteConnection),
}

/// Every Postgres statement runs in a transaction and every setting is local to it, which is what
/// PgBouncer's transaction mode needs.
///
/// The timeouts free the row locks of a process that froze in mid-transaction. The planner
/// settings keep batches on their indexes when the statistics lag behind a large import.
macro_rules! by_index {
    ($begin:literal) => {
        concat!(
            $begin,
            "; SET LOCAL idle_in_transaction_session_timeout = '5s'; SET LOCAL statement_timeout = '25s'; ",
            "SET LOCAL jit = off; ",
            "SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL enable_sort = off; ",
            "SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off"
        )
    };
}

impl DbConnection {
    pub(super) async fn begin(&mut self, mode: TxMode) -> Result<()> {
        let sql = match (&self, mode) {
            (Self::Postgres(_), TxMode::Read) => by_index!("BEGIN READ ONLY"),
            (Self::Postgres(_), TxMode::Write) => by_index!("BEGIN ISOLATION LEVEL READ COMMITTED"),
            (Self::Postgres(_), TxMode::Scan) => "BEGIN READ ONLY; SET LOCAL jit = off",
            (Self::Postgres(_), TxMode::Search) => {
                "BEGIN READ ONLY; SET LOCAL jit = off; SET LOCAL enable_mergejoin = off"
            }
            (Self::Sqlite(_), TxMode::Read | TxMode::Scan | TxMode::Search) => "BEGIN",
            (Self::Sqlite(_), TxMode::Write) => "BEGIN IMMEDIATE",
            // sqlx's migrator opens its own.
            (_, TxMode::Migrate) => return Ok(()),
        };
        self.script(sql).await
    }

    async fn script(&mut self, sql: impl sqlx::SqlSafeStr) -> Result<()> {
        match self {
            Self::Postgres(connection) => connection.execute(sql.into_sql_str()).await.map(drop)?,
            Self::Sqlite(connection) => connection.execute(sql.into_sql_str()).await.map(drop)?,
        }
        Ok(())
    }

    pub(super) async fn close(self) -> sqlx::Result<()> {
        match self {
            Self::Postgres(connection) => sqlx::Connection::close(connection).await,
            Self::Sqlite(connection) => sqlx::Connection::close(connection).await,
        }
    }

    /// The rows returned, and the number changed.
    async fn query(
        &mut self,
        table: Option<BatchTable<'_>>,
        sql: &str,
        args: &[Arg<'_>],
    ) -> sqlx::Result<(Vec<DbRow>, u64)> {
        let (mut rows, mut changed) = (Vec::new(), 0);
        match self {
            Self::Postgres(connection) => {
                let (sql, args) =
                    arguments::for_postgres(table, sql, args).map_err(sqlx::Error::Encode)?;
                let mut results = connection
                    .fetch_many(sqlx::query_with(AssertSqlSafe(sql), args).persistent(false));
                while let Some(result) = results.try_next().await? {
                    match result {
                        Either::Left(done) => changed += done.rows_affected(),
                        Either::Right(row) => rows.push(DbRow::Postgres(row)),
                    }
                }
            }
            Self::Sqlite(connection) => {
                // A statement with a table has a text of its own for each size, and is large.
                let keep = table
                    .as_ref()
                    .is_none_or(|table| [1, crate::BATCH].contains(&table.len()));
                let (sql, args) =
                    arguments::for_sqlite(table, sql, args).map_err(sqlx::Error::Encode)?;
                let mut results = connection
                    .fetch_many(sqlx::query_with(AssertSqlSafe(sql), args).persistent(keep));
                while let Some(result) = results.try_next().await? {
                    match result {
                        Either::Left(done) => changed += done.rows_affected(),
                        Either::Right(row) => rows.push(DbRow::Sqlite(row)),
                    }
                }
            }
        }
        Ok((rows, changed))
    }
}

/// Dropped without [`Tx::finish`], it closes its connection, which rolls it back.
pub(crate) struct Tx<'a> {
    pub(super) pool: &'a Pool,
    pub connection: DbConnection,
    pub(super) mode: TxMode,
    pub(super) timeout: Duration,
    pub(super) _permits: (SemaphorePermit<'a>, Option<SemaphorePermit<'a>>),
}

impl Tx<'_> {
    /// Picks between two spellings of a piece of SQL.
    pub fn dialect(&self, postgres: &'static str, sqlite: &'static str) -> &'static str {
        if self.pool.url.is_sqlite() {
            sqlite
        } else {
            postgres
        }
    }

    /// SQLite's writer has the whole database to itself.
    pub fn for_update(&self) -> &'static str {
        if self.mode == TxMode::Write {
            self.dialect("FOR NO KEY UPDATE", "")
        } else {
            ""
        }
    }

    /// Holds the lock of this name until the transaction ends. SQLite's one writer needs none.
    pub async fn lock(&mut self, name: &str, shared: bool) -> Result<()> {
        if self.mode == TxMode::Write && !self.pool.url.is_sqlite() {
            let kind = if shared { "_shared" } else { "" };
            self.execute(
                &format!("SELECT pg_advisory_xact_lock{kind}(hashtext($1))"),
                &[name.into()],
            )
            .await?;
        }
        Ok(())
    }

    /// SQL for the database's clock, in milliseconds.
    pub fn clock(&self) -> &'static str {
        self.dialect(
            "(extract(epoch FROM statement_timestamp()) * 1000)::BIGINT",
            "CAST(unixepoch('subsec') * 1000 AS INTEGER)",
        )
    }

    async fn query(
        &mut self,
        table: Option<BatchTable<'_>>,
        sql: &str,
        args: &[Arg<'_>],
    ) -> Result<(Vec<DbRow>, u64)> {
        if table.as_ref().is_some_and(|table| table.len() == 0) {
            return Ok((Vec::new(), 0));
        }
        let query = Box::pin(self.connection.query(table, sql, args));
        Ok(tokio::time::timeout(self.timeout, query)
            .await
            .map_err(|_| StoreError::Timeout(self.timeout))??)
    }

    pub async fn fetch_all(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<Vec<DbRow>> {
        Ok(self.query(None, sql, args).await?.0)
    }

    pub async fn fetch_optional(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<Option<DbRow>> {
        Ok(self.fetch_all(sql, args).await?.pop())
    }

    pub async fn fetch_one(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<DbRow> {
        self.fetch_optional(sql, args)
            .await?
            .ok_or(StoreError::Query(sqlx::Error::RowNotFound))
    }

    /// Returns the number of rows changed.
    pub async fn execute(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<u64> {
        Ok(self.query(None, sql, args).await?.1)
    }

    /// As [`Self::fetch_all`], for a statement that reads `table` as `b`. With no rows it is not run.
    pub async fn fetch_batch(
        &mut self,
        table: BatchTable<'_>,
        sql: &str,
        args: &[Arg<'_>],
    ) -> Result<Vec<DbRow>> {
        Ok(self.query(Some(table), sql, args).await?.0)
    }

    /// As [`Self::execute`], for a statement that reads `table` as `b`. With no rows it is not run.
    pub async fn execute_batch(
        &mut self,
        table: BatchTable<'_>,
        sql: &str,
        args: &[Arg<'_>],
    ) -> Result<u64> {
        Ok(self.query(Some(table), sql, args).await?.1)
    }

    /// Runs statements that take no arguments.
    pub async fn script(&mut self, sql: impl sqlx::SqlSafeStr) -> Result<()> {
        let script = Box::pin(self.connection.script(sql));
        tokio::time::timeout(self.timeout, script)
            .await
            .map_err(|_| StoreError::Timeout(self.timeout))?
    }

    /// Commits, and passes `value` on.
    pub async fn finish<T>(mut self, value: T) -> Result<T> {
        if self.mode != TxMode::Migrate {
            self.script("COMMIT").await?;
        }
        self.pool.keep(self.connection);
        Ok(value)
    }
}

/// Transactions of one statement.
impl Pool {
    pub async fn fetch_all(&self, mode: TxMode, sql: &str, args: &[Arg<'_>]) -> Result<Vec<DbRow>> {
        let mut tx = self.begin(mode).await?;
        let rows = tx.fetch_all(sql, args).await?;
        tx.finish(rows).await
    }

    pub async fn execute(&self, sql: &str, args: &[Arg<'_>]) -> Result<u64> {
        let mut tx = self.write().await?;
        let changed = tx.execute(sql, args).await?;
        tx.finish(changed).await
    }
}
