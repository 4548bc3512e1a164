//! Leases: how refreshers share work with no leader.
//!
//! A lease only saves effort. Whatever is done under one is also fenced where it is written, since
//! a frozen process wakes believing that it still holds its lease.

use std::time::Duration;

use crate::db::{Tx, args};
use crate::{Result, Store};

/// How long a lease lasts unless it is renewed, and so how long a dead process's work waits.
pub const LEASE: Duration = Duration::from_secs(4);

/// SQL for the end of a lease taken now, and for whether the lease in `column` is over.
///
/// One that ends too far ahead was taken before the clock stepped back, and counts as over.
pub(crate) fn lease_sql(tx: &Tx, column: &str) -> (String, String) {
    let (clock, length) = (tx.clock(), LEASE.as_millis());
    (
        format!("{clock} + {length}"),
        format!("({column} NOT BETWEEN {clock} AND {clock} + 3 * {length})"),
    )
}

#[derive(Debug)]
pub struct Lease {
    name: String,
    holder: i64,
}

impl Store {
    /// `None` while someone else holds it.
    pub async fn take_lease(&self, name: String) -> Result<Option<Lease>> {
        let lease = Lease {
            name,
            holder: fastrand::i64(..),
        };
        Ok(self.renew_lease(&lease).await?.then_some(lease))
    }

    /// Returns whether the lease is still ours.
    pub async fn renew_lease(&self, lease: &Lease) -> Result<bool> {
        let mut tx = self.db.write().await?;
        let (until, over) = lease_sql(&tx, "leases.leased_until");
        let sql = format!(
            "INSERT INTO leases VALUES ($1, $2, {until}) ON CONFLICT (name) DO UPDATE
             SET holder = excluded.holder, leased_until = excluded.leased_until WHERE leases.holder = $2 OR {over}"
        );
        let taken = tx.execute(&sql, args![&*lease.name, lease.holder]).await? > 0;
        tx.finish(taken).await
    }

    pub async fn end_lease(&self, lease: Lease) -> Result<()> {
        let sql = "DELETE FROM leases WHERE name = $1 AND holder = $2";
        self.db
            .execute(sql, args![&*lease.name, lease.holder])
            .await
            .map(drop)
    }
}
