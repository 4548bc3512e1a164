//! A bounded set of connections.
//!
//! sqlx's pool knows one host, hides why it could not connect, and pings a connection when it is
//! returned, which holds the slot for as long as a hung server stays silent. Here a connection
//! comes back only from a finished transaction; on any other path it is dropped.

use std::sync::atomic::AtomicUsize;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Semaphore;

use super::{DatabaseUrl, DbConnection, Tx};
use crate::{Options, Result, StoreError};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TxMode {
    /// Reads by key or along an index.
    Read,
    /// Reads that may go through a whole table, and take as long as that does.
    Scan,
    /// As `Scan`, for one page of results. A merge join would read every page before it again.
    Search,
    Write,
    Migrate,
}

pub(crate) struct Pool {
    pub url: DatabaseUrl,
    pub options: Options,
    /// Which of the listed Postgres hosts to try first.
    pub(super) host: AtomicUsize,
    idle: Mutex<Vec<DbConnection>>,
    slots: Semaphore,
    /// SQLite's waiting writers poll, and can starve. Those of one process queue here instead.
    writer: Semaphore,
    /// Searches get half of the connections at most, so that they never hold up a revocation.
    scans: Semaphore,
}

impl Pool {
    pub fn new(url: DatabaseUrl, options: Options) -> Self {
        Self {
            url,
            options,
            host: AtomicUsize::new(0),
            idle: Mutex::default(),
            slots: Semaphore::new(options.connections),
            writer: Semaphore::new(1),
            scans: Semaphore::new(options.connections.div_ceil(2)),
        }
    }

    pub async fn read(&self) -> Result<Tx<'_>> {
        self.begin(TxMode::Read).await
    }

    pub async fn write(&self) -> Result<Tx<'_>> {
        self.begin(TxMode::Write).await
    }

    pub async fn begin(&self, mode: TxMode) -> Result<Tx<'_>> {
        let never_closed = "the semaphores are never closed";
        let turn = match mode {
            TxMode::Scan | TxMode::Search => Some(self.scans.acquire().await.expect(never_closed)),
            TxMode::Write | TxMode::Migrate if self.url.is_sqlite() => {
                Some(self.writer.acquire().await.expect(never_closed))
            }
            _ => None,
        };
        let slot = self.slots.acquire().await.expect(never_closed);
        let patience = self.options.timeout;
        let kept = self.idle().pop();
        let resumed = match kept {
            Some(connection) => self.start(connection, mode).await.ok(),
            None => None,
        };
        let connection = match resumed {
            Some(connection) => connection,
            None => self.start(self.connect().await?, mode).await?,
        };
        let timeout = if matches!(mode, TxMode::Read | TxMode::Write) {
            patience
        } else {
            Duration::from_secs(3600)
        };
        Ok(Tx {
            pool: self,
            connection,
            mode,
            timeout,
            _permits: (slot, turn),
        })
    }

    /// A failure here means that the server restarted or went away, and so the other idle
    /// connections are dead too.
    async fn start(&self, mut connection: DbConnection, mode: TxMode) -> Result<DbConnection> {
        // BEGIN waits for no lock on Postgres, so silence is soon a sign of trouble.
        let limit = match connection {
            DbConnection::Postgres(_) => self.options.timeout.min(Duration::from_secs(5)),
            DbConnection::Sqlite(_) => self.options.timeout * 2,
        };
        let begun = tokio::time::timeout(limit, connection.begin(mode)).await;
        match begun.unwrap_or(Err(StoreError::Timeout(limit))) {
            Ok(()) => Ok(connection),
            Err(error) => {
                self.drop_idle();
                Err(error)
            }
        }
    }

    fn idle(&self) -> MutexGuard<'_, Vec<DbConnection>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn keep(&self, connection: DbConnection) {
        self.idle().push(connection);
    }

    pub(super) fn drop_idle(&self) {
        self.idle().clear();
    }

    pub async fn close(&self) {
        let idle = std::mem::take(&mut *self.idle());
        for connection in idle {
            let _ = tokio::time::timeout(Duration::from_secs(5), connection.close()).await;
        }
    }
}
