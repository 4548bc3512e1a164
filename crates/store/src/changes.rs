//! The change log, from which responders and refreshers learn what has changed.
//!
//! An entry is written in the transaction of the change that it reports. The schema gives it its
//! number.

use std::time::Duration;

use recant_pki::{Serial, Timestamp};

use crate::db::{DbRow, Dialect, FromDbRow, Serials, TimelineOrder, Tx, args};
use crate::{IssuerId, Result, Store, replica_lag};

/// The most entries that one call of [`Store::prune_log`] deletes.
const MAX_PRUNED: usize = 5000;

/// Identifies an entry of the change log.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LogPosition {
    /// The entry's number. Numbers have no gaps, and rise in commit order.
    pub seq: u64,
    /// Random, to tell the entry from another that took its number after a restore.
    nonce: i64,
}

impl FromDbRow for LogPosition {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            seq: row.get("seq")?,
            nonce: row.get("nonce")?,
        })
    }
}

/// What an entry of the change log reports.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum EventKind {
    /// Certificates were revoked or released, so their stored responses are wrong. With no serials,
    /// revoked certificates have moved from one CRL shard to another.
    Status,
    /// Certificates were registered, or their expiry was extended.
    Registered,
    /// Certificates have new responses ahead of schedule. Routine re-signing is not logged.
    Signed,
    /// A CRL was published or withdrawn.
    Crl,
    /// An issuer was added or changed.
    Issuers,
    /// Anything cached may be wrong: a delegate was retired, or this binary cannot read the entry.
    Reset,
}

impl EventKind {
    /// What the column `kind` holds.
    fn name(self) -> &'static str {
        match self {
            Self::Status => "status",
            Self::Registered => "registered",
            Self::Signed => "signed",
            Self::Crl => "crl",
            Self::Issuers => "issuers",
            Self::Reset => "reset",
        }
    }

    fn from_name(name: &str) -> Self {
        match name {
            "status" => Self::Status,
            "registered" => Self::Registered,
            "signed" => Self::Signed,
            "crl" => Self::Crl,
            "issuers" => Self::Issuers,
            _ => Self::Reset,
        }
    }
}

/// An entry of the change log.
#[derive(Clone, Debug)]
pub struct Event {
    pub position: LogPosition,
    pub kind: EventKind,
    pub issuer: IssuerId,
    /// The certificates that it is about, if its kind names any.
    pub serials: Vec<Serial>,
}

impl FromDbRow for Event {
    fn from_row(row: &DbRow) -> Result<Self> {
        let mut event = Self {
            position: LogPosition::from_row(row)?,
            kind: EventKind::Reset,
            issuer: row.get("issuer_id")?,
            serials: Vec::new(),
        };
        // An entry that cannot be read must not stop the reader, nor be taken for harmless.
        let kind = EventKind::from_name(row.get("kind")?);
        if kind != EventKind::Reset
            && let Ok(Serials(serials)) = row.get("serials")
        {
            event.kind = kind;
            event.serials = serials;
        }
        Ok(event)
    }
}

/// What [`Store::read_log`] found.
#[derive(Debug)]
pub struct LogRead {
    /// The entries after the position asked for, in order. `None` if that position is not in this
    /// log: it was pruned, or the database was restored, or this replica has not reached it.
    pub events: Option<Vec<Event>>,
    /// The newest entry when the read began.
    pub head: LogPosition,
    /// For a replica, how far it may be behind its primary.
    pub replica_lag: Option<Duration>,
    /// Whether another listed host has been seen on a later timeline. If so, this log may be that
    /// of an old primary.
    pub may_be_superseded: bool,
    /// What the database's clock said, in Unix milliseconds, whether or not [`Store::now`] believes
    /// it yet.
    pub clock_millis: i64,
}

/// Adds an entry, which readers see when `tx` commits.
pub(crate) async fn log(
    tx: &mut Tx<'_>,
    kind: EventKind,
    issuer: IssuerId,
    serials: &[Serial],
    now: Timestamp,
) -> Result<()> {
    let nonce = fastrand::i64(..);
    let sql = "
        INSERT INTO changes (nonce, at, kind, issuer_id, serials)
        VALUES ($1, $2, $3, $4, $5)";
    let args = args![nonce, now, kind.name(), issuer, Serials::pack(serials)];
    tx.execute(sql, args).await?;
    Ok(())
}

impl Store {
    /// Reads up to `limit` entries that follow `after`.
    ///
    /// With no `after` it reads none, and gives only the head, from which a new reader starts.
    pub async fn read_log(&self, after: Option<LogPosition>, limit: usize) -> Result<LogRead> {
        let mut tx = self.db.read().await?;
        let is_replica = match tx.dialect() {
            Dialect::Postgres => "pg_is_in_recovery()",
            Dialect::Sqlite => "FALSE",
        };
        let clock = tx.dialect().clock_millis();
        let sql = format!(
            "SELECT seq, nonce, {is_replica} AS is_replica, {clock} AS clock_millis FROM changes
             WHERE seq = (SELECT seq FROM change_head)"
        );
        let mut row = tx.fetch_one(&sql, &[]).await?;
        let mut replica_lag = None;
        if row.get("is_replica")? {
            replica_lag = Some(replica_lag::read(&mut tx, &self.db.last_beat).await?);
            // The lag vouches only for a head that was read after it.
            row = tx.fetch_one(&sql, &[]).await?;
        } else {
            self.db.note_primary(&mut tx.connection).await;
        }
        let head = LogPosition::from_row(&row)?;
        let may_be_superseded = self.db.timeline_order(&tx.connection) != TimelineOrder::Latest;
        let events = match after {
            None => None,
            Some(after) if after == head => Some(Vec::new()),
            Some(after) => events_after(&mut tx, after, limit).await?,
        };
        tx.commit().await?;
        Ok(LogRead {
            events,
            head,
            replica_lag,
            may_be_superseded,
            clock_millis: row.get("clock_millis")?,
        })
    }

    /// Deletes some of the entries written before `cutoff`, oldest first, and returns how many.
    ///
    /// The last of them is kept, because it is the position of a reader that is up to date.
    pub async fn prune_log(&self, cutoff: Timestamp) -> Result<u64> {
        let sql = format!(
            "DELETE FROM changes WHERE seq < (
                 SELECT min(seq) FROM (
                     SELECT min(seq) - 1 AS seq FROM changes WHERE at >= $1
                     UNION ALL SELECT seq FROM change_head
                     UNION ALL SELECT min(seq) + {MAX_PRUNED} FROM changes
                 ) bounds)"
        );
        self.db.execute(&sql, args![cutoff]).await
    }
}

/// Reads the entry at `after` too, and returns `None` if that is not the one that the reader saw.
async fn events_after(
    tx: &mut Tx<'_>,
    after: LogPosition,
    limit: usize,
) -> Result<Option<Vec<Event>>> {
    let sql = "
        SELECT seq, nonce, kind, issuer_id, serials FROM changes
        WHERE seq >= $1
        ORDER BY seq LIMIT $2";
    let rows = tx.fetch_all(sql, args![after.seq, limit + 1]).await?;
    let mut events: Vec<_> = rows.iter().map(Event::from_row).collect::<Result<_>>()?;
    if events.first().is_none_or(|first| first.position != after) {
        return Ok(None);
    }
    events.remove(0);
    Ok(Some(events))
}

#[cfg(test)]
mod tests {
    use super::EventKind::{self, Crl, Issuers, Registered, Reset, Signed, Status};

    #[test]
    fn a_kind_from_a_newer_release_is_not_taken_for_harmless() {
        for kind in [Status, Registered, Signed, Crl, Issuers, Reset] {
            assert_eq!(EventKind::from_name(kind.name()), kind);
        }
        assert_eq!(EventKind::from_name("something new"), Reset);
    }
}
