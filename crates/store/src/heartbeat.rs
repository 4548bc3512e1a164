//! Writes the heartbeat, by which a Postgres replica can tell that it has stopped receiving.
//!
//! A replica sees the heartbeat stop both when its link goes silent and when the writer dies. To
//! tell these apart, the writer always has the next beat's transaction open, with the row already
//! updated. If the writer is stopped, killed or frozen, Postgres aborts that transaction, and a
//! healthy replica replays the abort. Over a silent link no abort comes. `replica_lag` reads this.

use std::convert::Infallible;
use std::time::Duration;

use recant_pki::Help;

use crate::db::{Dialect, TxMode};
use crate::{Result, Store};

const BEAT_INTERVAL: Duration = Duration::from_millis(500);
/// How often a refresher that is not the writer tries to become it.
const TAKEOVER_INTERVAL: Duration = Duration::from_secs(2);

/// Changes no row while another process is the writer.
const CLAIM: &str = "
    UPDATE heartbeat SET beat_at = beat_at
    WHERE (SELECT pg_try_advisory_xact_lock(hashtext('recant heartbeat')))";

const BEAT: &str =
    "UPDATE heartbeat SET beat_at = (extract(epoch FROM clock_timestamp()) * 1000)::BIGINT";

impl Store {
    /// Writes the heartbeat, or stands by while another process does. It never returns.
    ///
    /// It uses a connection beyond [`crate::StoreOptions::connections`]. To stop it, drop it. On
    /// SQLite it does nothing.
    pub async fn keep_heartbeat(&self) -> Infallible {
        if self.db.dialect() == Dialect::Sqlite {
            return std::future::pending().await;
        }
        let mut is_failing = false;
        loop {
            // A writer that loses its connection tries again at once, since a link that goes silent
            // before it is back is not noticed.
            let next_try = tokio::time::sleep(TAKEOVER_INTERVAL);
            let result = self.beat_while_writer(|| is_failing = false).await;
            if let Err(error) = &result
                && !is_failing
            {
                let error = error.one_line();
                tracing::warn!(%error, "cannot write the heartbeat; trying again");
            }
            is_failing = result.is_err();
            next_try.await;
        }
    }

    /// Returns when another process is the writer, or this host has been replaced.
    async fn beat_while_writer(&self, mut on_beat: impl FnMut()) -> Result<()> {
        let mut tx = self.db.begin(TxMode::Heartbeat).await?;
        let mut is_writer = tx.execute(CLAIM, &[]).await? > 0;
        while is_writer {
            tx.execute(BEAT, &[]).await?;
            is_writer = tx.commit_and_chain(CLAIM).await? > 0;
            on_beat();
            if is_writer {
                tokio::time::sleep(BEAT_INTERVAL).await;
            }
            if self.db.is_superseded(&tx.connection) {
                return Ok(());
            }
        }
        tx.commit().await
    }
}
