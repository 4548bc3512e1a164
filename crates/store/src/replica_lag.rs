//! Works out how far a Postgres replica is behind its primary.
//!
//! The `heartbeat` says so while it is being written. Otherwise only the replica's WAL receiver
//! does, which cannot see a silent link, nor a fault further up a cascade.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::Result;
use crate::db::{DbConnection, DbRow, Dialect, FromDbRow, Tx};

/// A transaction that ended this long after the last beat shows that nothing is writing any.
const MAX_BEAT_GAP_MILLIS: i64 = 3000;

/// Whether the replica is connected, and has replayed all that it knows of. The columns of
/// pg_stat_wal_receiver are NULL without pg_read_all_stats, but its row is there for everyone.
const IS_CAUGHT_UP: &str = "EXISTS (
    SELECT 1 FROM pg_stat_wal_receiver
    WHERE greatest(latest_end_lsn, pg_last_wal_receive_lsn()) <= pg_last_wal_replay_lsn())";

const REPLAYED_AT: &str = "(extract(epoch FROM pg_last_xact_replay_timestamp()) * 1000)::BIGINT";

/// Whether the transaction of the next beat, which is the row's `xmax`, was aborted. `xmax` has 32
/// bits, so its epoch is taken from the snapshot: the shifts make the difference a signed one.
const WRITER_HAS_GONE: &str = "(
    SELECT txid_status(newest + (((xmax::TEXT::BIGINT - newest) << 32) >> 32)) = 'aborted'
    FROM heartbeat, txid_snapshot_xmax(txid_current_snapshot()) newest
    WHERE xmax::TEXT <> '0')";

/// The expressions above, each replaced by NULL if this server refuses it, as Aurora does some.
#[derive(Clone, Copy)]
pub(crate) struct ReplicaFunctions {
    is_caught_up: &'static str,
    replayed_at: &'static str,
    writer_has_gone: &'static str,
}

impl ReplicaFunctions {
    /// Tries them once for each connection.
    async fn of(tx: &mut Tx<'_>) -> Result<Self> {
        if let DbConnection::Postgres(connection) = &tx.connection
            && let Some(known) = connection.replica_functions
        {
            return Ok(known);
        }
        let functions = Self {
            is_caught_up: or_null(tx, IS_CAUGHT_UP).await?,
            replayed_at: or_null(tx, REPLAYED_AT).await?,
            writer_has_gone: or_null(tx, WRITER_HAS_GONE).await?,
        };
        if let DbConnection::Postgres(connection) = &mut tx.connection {
            connection.replica_functions = Some(functions);
        }
        Ok(functions)
    }
}

async fn or_null(tx: &mut Tx<'_>, expression: &'static str) -> Result<&'static str> {
    let row = tx.fetch_if_allowed(&format!("SELECT {expression}")).await?;
    Ok(row.map_or("NULL", |_| expression))
}

/// What a replica knows of its own progress. Times are in Unix milliseconds.
#[derive(Clone, Copy)]
struct ReplicaState {
    now: i64,
    /// `None` if no heartbeat was ever written.
    beat_at: Option<i64>,
    writer_has_gone: bool,
    is_caught_up: bool,
    /// When the last transaction that it replayed ended on the primary.
    replayed_at: Option<i64>,
}

impl FromDbRow for ReplicaState {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            now: row.get("now")?,
            beat_at: row.get_optional("beat_at")?,
            writer_has_gone: row.get_optional("writer_has_gone")?.unwrap_or(false),
            is_caught_up: row.get_optional("is_caught_up")?.unwrap_or(false),
            replayed_at: row.get_optional("replayed_at")?,
        })
    }
}

impl ReplicaState {
    /// `beat_seen_for` is how long this process has been seeing the same beat. Unlike the beat's
    /// age, it does not shrink if the replica's clock is slow.
    fn lag(self, beat_seen_for: Duration) -> Duration {
        let age = |time: i64| Duration::from_millis((self.now - time).max(0).unsigned_abs());
        let is_long_after = |beat_at| self.replayed_at > Some(beat_at + MAX_BEAT_GAP_MILLIS);
        match self.beat_at {
            Some(beat_at) if !self.writer_has_gone && !is_long_after(beat_at) => {
                age(beat_at).max(beat_seen_for)
            }
            // However long the primary has been idle.
            _ if self.is_caught_up => Duration::ZERO,
            _ => age(self.replayed_at.max(self.beat_at).unwrap_or(0)),
        }
    }
}

/// The last beat that this process read, and when it first did.
#[derive(Default)]
pub(crate) struct LastBeat(Mutex<Option<(Option<i64>, Instant)>>);

impl LastBeat {
    fn seen_for(&self, beat_at: Option<i64>, now: Instant) -> Duration {
        let mut last = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let same = last.filter(|(last_beat, _)| *last_beat == beat_at);
        let (_, since) = *last.insert(same.unwrap_or((beat_at, now)));
        now - since
    }
}

/// How far the replica that `tx` is on may be behind.
pub(crate) async fn read(tx: &mut Tx<'_>, last_beat: &LastBeat) -> Result<Duration> {
    let ReplicaFunctions {
        is_caught_up,
        replayed_at,
        writer_has_gone,
    } = ReplicaFunctions::of(tx).await?;
    let now = Dialect::Postgres.clock_millis();
    let sql = format!(
        "SELECT {now} AS now, (SELECT beat_at FROM heartbeat) AS beat_at,
                {writer_has_gone} AS writer_has_gone, {is_caught_up} AS is_caught_up,
                {replayed_at} AS replayed_at"
    );
    let state = ReplicaState::from_row(&tx.fetch_one(&sql, &[]).await?)?;
    Ok(state.lag(last_beat.seen_for(state.beat_at, Instant::now())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_heartbeat_counts_unless_the_replica_knows_that_nothing_writes_it() {
        // It is second 100.
        for (case, beat, has_gone, is_caught_up, replayed, expected) in [
            ("healthy", Some(100), false, true, Some(100), 0),
            ("a silent link", Some(60), false, true, Some(60), 40),
            ("the writer died", Some(60), true, true, Some(60), 0),
            ("and the link broke", Some(60), true, false, Some(61), 39),
            ("a restored dump", Some(60), false, true, Some(90), 0),
            ("cron", None, false, true, Some(10), 0),
            ("cron, and paused", None, false, false, Some(10), 90),
            ("Aurora", Some(99), false, false, None, 1),
            ("Aurora, stopped", Some(60), true, false, None, 40),
            ("Aurora with cron", None, false, false, None, 100),
        ] {
            let state = ReplicaState {
                now: 100_000,
                beat_at: beat.map(|second| second * 1000),
                writer_has_gone: has_gone,
                is_caught_up,
                replayed_at: replayed.map(|second| second * 1000),
            };
            assert_eq!(state.lag(Duration::ZERO).as_secs(), expected, "{case}");
        }
    }

    #[test]
    fn a_replica_whose_clock_is_slow_hides_no_silence() {
        let last_beat = LastBeat::default();
        let start = Instant::now();
        for (second, beat_at, expected) in [(0, 5000, 0), (1, 6000, 0), (9, 6000, 8)] {
            let state = ReplicaState {
                now: 0,
                beat_at: Some(beat_at),
                writer_has_gone: false,
                is_caught_up: true,
                replayed_at: Some(beat_at),
            };
            let seen_for = last_beat.seen_for(state.beat_at, start + Duration::from_secs(second));
            assert_eq!(state.lag(seen_for).as_secs(), expected);
        }
    }
}
