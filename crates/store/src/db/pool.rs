//! Lends a bounded set of connections to transactions.
//!
//! sqlx's pool knows one host, hides why it could not connect, and pings a connection when it is
//! returned, which holds the slot for as long as a hung server stays silent. Here a connection
//! comes back only from a committed transaction; on any other path it is closed.

use std::time::{Duration, Instant};

use sqlx::postgres::PgConnectOptions;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::arguments::{Arg, BatchTable};
use super::clock::Clock;
use super::connection::{DbConnection, IdleConnections, TxMode};
use super::connector::Connector;
use super::dialect::Dialect;
use super::options::StoreOptions;
use super::row::{DbRow, FromDbRow};
use super::tx::Tx;
use super::url::DatabaseUrl;
use crate::{Result, StoreError};

/// The timeout of a statement that may read a whole table.
const SCAN_TIMEOUT: Duration = Duration::from_secs(3600);
/// BEGIN waits for no lock on Postgres, so a server that takes this long has hung.
const POSTGRES_BEGIN_TIMEOUT: Duration = Duration::from_secs(5);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Pool {
    connector: Connector,
    pub clock: Clock,
    idle: IdleConnections,
    connections: Semaphore,
    /// SQLite's waiting writers poll, and can starve. Those of one process queue here instead.
    sqlite_writer: Semaphore,
    /// Scans get half of the connections at most, so that they never hold up a revocation.
    scans: Semaphore,
}

async fn acquire(semaphore: &Semaphore) -> SemaphorePermit<'_> {
    let permit = semaphore.acquire().await;
    permit.expect("the pool's semaphores are never closed")
}

impl Pool {
    pub fn new(url: DatabaseUrl, options: StoreOptions) -> Self {
        Self {
            connector: Connector::new(url, options),
            clock: Clock::default(),
            idle: IdleConnections::default(),
            connections: Semaphore::new(options.connections),
            sqlite_writer: Semaphore::new(1),
            scans: Semaphore::new(options.connections.div_ceil(2)),
        }
    }

    pub fn url(&self) -> &DatabaseUrl {
        &self.connector.url
    }

    pub fn dialect(&self) -> Dialect {
        if self.url().is_sqlite() {
            Dialect::Sqlite
        } else {
            Dialect::Postgres
        }
    }

    /// Begins a [`TxMode::Read`] transaction.
    pub async fn read(&self) -> Result<Tx<'_>> {
        self.begin(TxMode::Read).await
    }

    /// Begins a [`TxMode::Write`] transaction.
    pub async fn write(&self) -> Result<Tx<'_>> {
        self.begin(TxMode::Write).await
    }

    /// Waits for a connection, and begins a transaction on it.
    pub async fn begin(&self, mode: TxMode) -> Result<Tx<'_>> {
        let queue_permit = match mode {
            TxMode::Scan | TxMode::Search => Some(acquire(&self.scans).await),
            TxMode::Write | TxMode::Migrate if self.dialect() == Dialect::Sqlite => {
                Some(acquire(&self.sqlite_writer).await)
            }
            _ => None,
        };
        let connection_permit = acquire(&self.connections).await;
        let timeout = match mode {
            TxMode::Read | TxMode::Write => self.connector.options.timeout,
            TxMode::Scan | TxMode::Search | TxMode::Migrate => SCAN_TIMEOUT,
        };
        let mut tx = Tx {
            connection: self.begin_on_any_connection(mode).await?,
            mode,
            timeout,
            idle: &self.idle,
            _connection_permit: connection_permit,
            _queue_permit: queue_permit,
        };
        if self.clock.needs_reading(Instant::now()) {
            self.read_clock(&mut tx).await?;
        }
        Ok(tx)
    }

    async fn read_clock(&self, tx: &mut Tx<'_>) -> Result<()> {
        let sql = format!("SELECT {} AS millis", self.dialect().clock_millis());
        let asked = Instant::now();
        let millis = tx.fetch_one(&sql, &[]).await?.get("millis")?;
        self.clock.record(millis, asked, Instant::now());
        Ok(())
    }

    /// Tries an idle connection, and then a new one.
    async fn begin_on_any_connection(&self, mode: TxMode) -> Result<DbConnection> {
        let idle = self.idle.lock().pop();
        if let Some(connection) = idle
            && let Ok(connection) = self.begin_on(connection, mode).await
        {
            return Ok(connection);
        }
        self.begin_on(self.connector.connect().await?, mode).await
    }

    async fn begin_on(&self, mut connection: DbConnection, mode: TxMode) -> Result<DbConnection> {
        let timeout = self.connector.options.timeout;
        let limit = match connection.dialect() {
            Dialect::Postgres => timeout.min(POSTGRES_BEGIN_TIMEOUT),
            // SQLite itself waits `timeout` for the write lock, and then says why it failed.
            Dialect::Sqlite => timeout * 2,
        };
        let error = match tokio::time::timeout(limit, connection.begin(mode)).await {
            Ok(Ok(())) => return Ok(connection),
            Ok(Err(error)) => error,
            Err(_) => StoreError::Timeout(limit),
        };
        // The server has restarted or gone away, so the other idle connections are dead too.
        self.idle.lock().clear();
        Err(error)
    }

    /// The Postgres host in use.
    pub fn current_host(&self) -> Option<&PgConnectOptions> {
        self.connector.current_host()
    }

    /// Moves on to the next listed Postgres host, if there is more than one.
    pub fn prefer_next_host(&self) {
        if self.connector.hosts().len() > 1 {
            self.connector.prefer_next_host();
            self.idle.lock().clear();
        }
    }

    /// Closes the idle connections.
    pub async fn close(&self) {
        let idle = std::mem::take(&mut *self.idle.lock());
        for connection in idle {
            let _ = tokio::time::timeout(CLOSE_TIMEOUT, connection.close()).await;
        }
    }
}

/// The methods of [`Tx`], each in a transaction of its own.
impl Pool {
    pub async fn fetch_all(&self, mode: TxMode, sql: &str, args: &[Arg<'_>]) -> Result<Vec<DbRow>> {
        let mut tx = self.begin(mode).await?;
        let rows = tx.fetch_all(sql, args).await?;
        tx.commit().await?;
        Ok(rows)
    }

    /// Reads each row as a `T`. One row that cannot be read fails them all.
    pub async fn fetch_all_as<T: FromDbRow>(
        &self,
        mode: TxMode,
        sql: &str,
        args: &[Arg<'_>],
    ) -> Result<Vec<T>> {
        let rows = self.fetch_all(mode, sql, args).await?;
        rows.iter().map(T::from_row).collect()
    }

    /// Runs as [`TxMode::Read`].
    pub async fn fetch_optional(&self, sql: &str, args: &[Arg<'_>]) -> Result<Option<DbRow>> {
        Ok(self.fetch_all(TxMode::Read, sql, args).await?.pop())
    }

    /// Runs as [`TxMode::Read`], and reads the row as a `T`.
    pub async fn fetch_optional_as<T: FromDbRow>(
        &self,
        sql: &str,
        args: &[Arg<'_>],
    ) -> Result<Option<T>> {
        Ok(self.fetch_all_as(TxMode::Read, sql, args).await?.pop())
    }

    pub async fn fetch_one(&self, mode: TxMode, sql: &str, args: &[Arg<'_>]) -> Result<DbRow> {
        let row = self.fetch_all(mode, sql, args).await?.pop();
        row.ok_or(StoreError::Query(sqlx::Error::RowNotFound))
    }

    /// Runs as [`TxMode::Read`].
    pub async fn exists(&self, sql: &str, args: &[Arg<'_>]) -> Result<bool> {
        Ok(self.fetch_optional(sql, args).await?.is_some())
    }

    /// Runs as [`TxMode::Read`].
    pub async fn fetch_batch(
        &self,
        table: BatchTable<'_>,
        sql: &str,
        args: &[Arg<'_>],
    ) -> Result<Vec<DbRow>> {
        let mut tx = self.read().await?;
        let rows = tx.fetch_batch(table, sql, args).await?;
        tx.commit().await?;
        Ok(rows)
    }

    pub async fn execute(&self, sql: &str, args: &[Arg<'_>]) -> Result<u64> {
        let mut tx = self.write().await?;
        let changed = tx.execute(sql, args).await?;
        tx.commit().await?;
        Ok(changed)
    }

    pub async fn execute_batch(
        &self,
        table: BatchTable<'_>,
        sql: &str,
        args: &[Arg<'_>],
    ) -> Result<u64> {
        let mut tx = self.write().await?;
        let changed = tx.execute_batch(table, sql, args).await?;
        tx.commit().await?;
        Ok(changed)
    }
}
