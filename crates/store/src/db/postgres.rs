//! A connection to one Postgres host, and the settings with which its transactions begin.
//!
//! Every statement runs in a transaction and every setting is local to it, which is what
//! PgBouncer's transaction mode needs.

use std::time::Duration;

use sqlx::{Executor, PgConnection};

use super::connection::TxMode;
use super::timelines::ReplicationRole;
use crate::replica_lag::ReplicaFunctions;

/// Has the server end a statement whose client has gone. It needs Postgres 14, and not on Windows.
const CHECK_CLIENT: &str = "SET LOCAL client_connection_check_interval = '500ms'";

/// Raises `off`, with which a crash loses commits that were acknowledged. Any other value is set to
/// itself, so that a reload of the server's configuration cannot lower it before the commit.
const DURABLE_COMMIT: &str = "SELECT set_config('synchronous_commit', \
    coalesce(nullif(current_setting('synchronous_commit'), 'off'), 'on'), TRUE)";

/// Nobody is told that a heartbeat was written, and one replica must not hold it up for the others.
const LOCAL_COMMIT: &str = "SET LOCAL synchronous_commit = local";

/// Keeps batches on their indexes when the statistics lag behind a large import.
const BY_INDEX: &str = "SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; \
    SET LOCAL enable_sort = off; SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off";

pub(crate) struct PostgresConnection {
    pub inner: PgConnection,
    /// Its host's index in the URL's list.
    pub(super) host: usize,
    /// What the host was when this connection was opened. A connection outlives a promotion.
    pub(super) role: ReplicationRole,
    /// Whether the server takes [`CHECK_CLIENT`].
    checks_client: bool,
    /// `None` until they have been tried.
    pub replica_functions: Option<ReplicaFunctions>,
}

impl PostgresConnection {
    pub(super) async fn new(mut inner: PgConnection, host: usize, role: ReplicationRole) -> Self {
        // Two statements in one message are a transaction, which `SET LOCAL` needs.
        let trial = sqlx::AssertSqlSafe(format!("{CHECK_CLIENT}; SELECT 1"));
        Self {
            checks_client: inner.execute(trial).await.is_ok(),
            inner,
            host,
            role,
            replica_functions: None,
        }
    }

    /// Begins a transaction, in which the client waits `timeout` for each statement.
    pub(super) fn begin_sql(&self, mode: TxMode, timeout: Duration) -> String {
        let begin = match mode {
            TxMode::Read | TxMode::Scan | TxMode::Search => "BEGIN READ ONLY",
            TxMode::Write | TxMode::Heartbeat | TxMode::Migrate => {
                "BEGIN ISOLATION LEVEL READ COMMITTED"
            }
        };
        format!("{begin}; {}", self.settings_sql(mode, timeout))
    }

    /// The settings of a migration, which begins its own transaction and may take any time.
    pub fn migration_settings_sql(&self) -> String {
        self.settings_sql(TxMode::Migrate, Duration::ZERO)
    }

    fn settings_sql(&self, mode: TxMode, timeout: Duration) -> String {
        let timeouts = timeouts_sql(mode, timeout);
        let mut statements = vec![timeouts.as_str(), "SET LOCAL jit = off"];
        statements.extend(self.checks_client.then_some(CHECK_CLIENT));
        statements.extend_from_slice(match mode {
            TxMode::Read => &[BY_INDEX],
            TxMode::Write => &[BY_INDEX, DURABLE_COMMIT],
            TxMode::Scan => &[],
            TxMode::Search => &["SET LOCAL enable_mergejoin = off"],
            TxMode::Heartbeat => &[LOCAL_COMMIT],
            TxMode::Migrate => &[DURABLE_COMMIT],
        });
        statements.join("; ")
    }
}

/// Has the server give a statement up before a client that waits `timeout` does. Otherwise each
/// retry would take another of the server's connections, until none was left.
fn timeouts_sql(mode: TxMode, timeout: Duration) -> String {
    let statement = (timeout * 5 / 6).as_millis();
    // This frees the locks of a process that froze in mid-transaction.
    let idle = match mode {
        TxMode::Heartbeat => "2s",
        TxMode::Read | TxMode::Write => "5s",
        TxMode::Scan | TxMode::Search | TxMode::Migrate => "60s",
    };
    // statement_timeout does not cover COMMIT, which waits for the lock on `change_head`.
    format!(
        "SET LOCAL statement_timeout = {statement}; SET LOCAL lock_timeout = {statement}; \
         SET LOCAL idle_in_transaction_session_timeout = '{idle}'"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_server_gives_up_before_the_client() {
        for (mode, seconds, millis) in [
            (TxMode::Read, 2, 1666),
            (TxMode::Write, 30, 25_000),
            (TxMode::Scan, 3600, 3_000_000),
        ] {
            let sql = timeouts_sql(mode, Duration::from_secs(seconds));
            for setting in ["statement_timeout", "lock_timeout"] {
                assert!(sql.contains(&format!("{setting} = {millis};")), "{sql}");
            }
        }
    }
}
