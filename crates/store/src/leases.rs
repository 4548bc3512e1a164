//! Leases: how refreshers share work with no leader.
//!
//! A lease only saves effort. A frozen process wakes believing that it still holds its lease, so
//! every write that is made under one also checks for itself that it is not stale.

use std::time::Duration;

use crate::db::{Dialect, args};
use crate::{Result, Store};

/// How long a lease lasts unless it is renewed, and so how long a dead process's work waits.
pub const LEASE: Duration = Duration::from_secs(4);

/// SQL for the end of a lease that is taken now, by the database's clock.
pub(crate) fn end_sql(dialect: Dialect) -> String {
    format!("{} + {}", dialect.clock_millis(), LEASE.as_millis())
}

/// SQL for whether the lease that ends at `column` is over.
///
/// One that ends too far ahead was taken before the clock stepped back, and counts as over.
pub(crate) fn is_over_sql(dialect: Dialect, column: &str) -> String {
    let clock = dialect.clock_millis();
    let length = LEASE.as_millis();
    format!("({column} NOT BETWEEN {clock} AND {clock} + 3 * {length})")
}

/// The right to do a named piece of work, for [`LEASE`] at a time. Dropping it does not end it.
#[derive(Debug)]
pub struct Lease {
    name: String,
    /// Random, to tell this holder from any other.
    holder: i64,
}

impl Store {
    /// Takes the lease of this name. Returns `None`, without waiting, while another holds it.
    pub async fn take_lease(&self, name: String) -> Result<Option<Lease>> {
        let lease = Lease {
            name,
            holder: fastrand::i64(..),
        };
        Ok(self.renew_lease(&lease).await?.then_some(lease))
    }

    /// Extends a lease, even one that has run out. Returns false if another holds it now.
    pub async fn renew_lease(&self, lease: &Lease) -> Result<bool> {
        let end = end_sql(self.db.dialect());
        let is_over = is_over_sql(self.db.dialect(), "leases.leased_until");
        let sql = format!(
            "INSERT INTO leases VALUES ($1, $2, {end})
             ON CONFLICT (name) DO UPDATE
             SET holder = excluded.holder, leased_until = excluded.leased_until
             WHERE leases.holder = $2 OR {is_over}"
        );
        let taken = self
            .db
            .execute(&sql, args![&lease.name, lease.holder])
            .await?;
        Ok(taken > 0)
    }

    /// Gives a lease up, so that another need not wait for it to run out.
    pub async fn end_lease(&self, lease: Lease) -> Result<()> {
        let sql = "DELETE FROM leases WHERE name = $1 AND holder = $2";
        self.db
            .execute(sql, args![&lease.name, lease.holder])
            .await?;
        Ok(())
    }
}
