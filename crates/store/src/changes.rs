//! The change log, by which responders learn what to forget.

use std::time::Duration;

use recant_pki::{Serial, Timestamp};
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions};

use crate::db::{Serials, Tx, args};
use crate::{IssuerId, Result, Store};

/// An entry's place in the log.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LogPosition {
    /// Gapless, and rising in commit order.
    pub seq: u64,
    nonce: i64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum EventKind {
    /// Certificates were revoked or released: their stored answers are wrong.
    Status,
    Registered,
    /// Certificates have new answers ahead of schedule. Routine re-signing is not logged.
    Signed,
    Crl,
    Issuers,
    /// Anything held may be wrong: a delegate was retired, or a newer Recant wrote this.
    Unknown,
}

impl EventKind {
    const NAMES: [(Self, &str); 5] = [
        (Self::Status, "status"),
        (Self::Registered, "registered"),
        (Self::Signed, "signed"),
        (Self::Crl, "crl"),
        (Self::Issuers, "issuers"),
    ];
}

#[derive(Clone, Debug)]
pub struct Event {
    pub position: LogPosition,
    pub kind: EventKind,
    pub issuer: IssuerId,
    pub serials: Vec<Serial>,
}

#[derive(Debug)]
pub struct LogRead {
    /// The entries after the position asked for, in order. `None` if that position is not in this
    /// log: it was pruned, or the database was restored, or this replica has not reached it.
    pub events: Option<Vec<Event>>,
    /// The newest entry when the read began.
    pub head: LogPosition,
    /// For a replica, how far it may be behind its primary.
    pub replica_lag: Option<Duration>,
}

pub(crate) async fn log(
    tx: &mut Tx<'_>,
    kind: EventKind,
    issuer: IssuerId,
    serials: &[Serial],
    now: Timestamp,
) -> Result<()> {
    let name = EventKind::NAMES
        .iter()
        .find(|(known, _)| *known == kind)
        .map_or("reset", |(_, name)| *name);
    let sql =
        "INSERT INTO changes (nonce, at, kind, issuer_id, serials) VALUES ($1, $2, $3, $4, $5)";
    tx.execute(
        sql,
        args![fastrand::i64(..), now, name, issuer, Serials::pack(serials)],
    )
    .await
    .map(drop)
}

/// In milliseconds; NULL on a primary.
///
/// A replica that is connected and has replayed all it knows of is current, however long the
/// primary has been idle. Any other is as old as the last transaction it replayed. The columns of
/// pg_stat_wal_receiver are NULL without pg_read_all_stats, but its row is there for everyone.
const REPLICA_LAG: &str = "CASE
    WHEN NOT pg_is_in_recovery() THEN NULL
    WHEN EXISTS (SELECT 1 FROM pg_stat_wal_receiver
                 WHERE greatest(latest_end_lsn, pg_last_wal_receive_lsn()) <= pg_last_wal_replay_lsn()) THEN 0
    ELSE greatest(0, extract(epoch FROM now() - coalesce(pg_last_xact_replay_timestamp(), 'epoch')) * 1000)::BIGINT
    END";

impl Store {
    /// Reads up to `limit` entries after `after`.
    pub async fn read_log(&self, after: Option<LogPosition>, limit: usize) -> Result<LogRead> {
        let mut tx = self.db.read().await?;
        let lag = tx.dialect(REPLICA_LAG, "NULL");
        let sql = format!(
            "SELECT seq, nonce, {lag} FROM changes WHERE seq = (SELECT seq FROM change_head)"
        );
        let row = tx.fetch_one(&sql, &[]).await?;
        let head = LogPosition {
            seq: row.get(0)?,
            nonce: row.get(1)?,
        };
        let replica_lag = row.get_optional(2)?.map(Duration::from_millis);
        let events = match after {
            None => None,
            Some(after) if after == head => Some(Vec::new()),
            Some(after) => {
                let sql = "SELECT seq, nonce, kind, issuer_id, serials FROM changes WHERE seq >= $1 ORDER BY seq LIMIT $2";
                let rows = tx
                    .fetch_all(sql, args![after.seq as i64, limit + 1])
                    .await?;
                let mut events = rows
                    .iter()
                    .map(read_event)
                    .collect::<Result<Vec<_>>>()?
                    .into_iter();
                events
                    .next()
                    .is_some_and(|first| first.position == after)
                    .then(|| events.collect())
            }
        };
        tx.finish(LogRead {
            events,
            head,
            replica_lag,
        })
        .await
    }

    /// Deletes the entries written before `cutoff`, but for the last of them: a reader that is up
    /// to date stands on that one.
    pub async fn prune_log(&self, cutoff: Timestamp) -> Result<u64> {
        let sql = "DELETE FROM changes WHERE seq < (
                       SELECT min(seq) FROM (
                           SELECT min(seq) - 1 AS seq FROM changes WHERE at >= $1
                           UNION ALL SELECT seq FROM change_head
                           UNION ALL SELECT min(seq) + 5000 FROM changes) bounds)";
        self.db.execute(sql, args![cutoff]).await
    }

    /// Calls `wake` whenever the log may have grown. It never returns.
    ///
    /// Postgres's notifications only make that sooner: they are lost on reconnection, absent on
    /// replicas, and do not pass a pooler.
    pub async fn wake_on_changes(&self, wake: impl Fn()) -> std::convert::Infallible {
        let interval = Duration::from_millis(if self.url().is_sqlite() { 100 } else { 200 });
        let poll = async {
            loop {
                tokio::time::sleep(interval).await;
                wake();
            }
        };
        let listen = async {
            while let Some(host) = self.db.current_host() {
                let Err(error) = listen(host.clone(), &wake).await;
                tracing::debug!(%error, "no notifications from the database; polling it");
                tokio::time::sleep(Duration::from_millis(fastrand::u64(2000..4000))).await;
            }
            std::future::pending().await
        };
        tokio::select! { never = poll => never, never = listen => never }
    }

    /// Leaves the Postgres host in use for the next one listed, if there is one.
    pub fn prefer_next_host(&self) {
        self.db.prefer_next_host();
    }
}

async fn listen(
    host: PgConnectOptions,
    wake: &impl Fn(),
) -> sqlx::Result<std::convert::Infallible> {
    let pool = PgPoolOptions::new()
        .max_connections(1)
        .acquire_timeout(Duration::from_secs(3));
    let mut listener =
        PgListener::connect_with(&pool.connect_lazy_with(host.disable_statement_logging())).await?;
    listener.eager_reconnect(false);
    listener.listen("recant").await?;
    while listener.try_recv().await?.is_some() {
        wake();
    }
    Err(sqlx::Error::PoolClosed)
}

fn read_event(row: &crate::db::DbRow) -> Result<Event> {
    let name: &str = row.get(2)?;
    let kind = EventKind::NAMES
        .iter()
        .find(|(_, known)| *known == name)
        .map(|(kind, _)| *kind);
    // An entry that cannot be read must not stop the reader, nor be taken for harmless.
    let (kind, serials) = match (kind, row.get(4)) {
        (Some(kind), Ok(Serials(serials))) => (kind, serials),
        _ => (EventKind::Unknown, Vec::new()),
    };
    Ok(Event {
        position: LogPosition {
            seq: row.get(0)?,
            nonce: row.get(1)?,
        },
        kind,
        issuer: row.get(3)?,
        serials,
    })
}
