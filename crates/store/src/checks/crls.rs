//! What the self-check needs to judge a CRL, and the record of one that is at fault.

use recant_pki::crl::{CrlNumber, Scope};
use recant_pki::{Serial, Timestamp};

use crate::db::{BatchTable, TxMode, args};
use crate::{EventKind, IssuerId, Result, Store, changes};

impl Store {
    /// The number and the time of the log's first change of status, in any of these issuers, after
    /// its entry `as_of`. If the log has been pruned since then, it is the first that is left.
    pub async fn first_change_since(
        &self,
        issuers: &[IssuerId],
        as_of: u64,
    ) -> Result<Option<(u64, Timestamp)>> {
        let sql = format!(
            "SELECT seq, at FROM changes
             WHERE seq > $1 AND kind = 'status' AND issuer_id IN {}
             ORDER BY seq LIMIT 1",
            IssuerId::sql_list(issuers)
        );
        let rows = self.db.fetch_all(TxMode::Read, &sql, args![as_of]).await?;
        Ok(rows
            .first()
            .and_then(|row| row.get_or_none("seq").zip(row.get_or_none("at"))))
    }

    /// Records that the CRL of this scope and number is at fault, which has it built again. `number`
    /// is `None` if there is no such CRL, and `unlisted` is how many revocations it gets wrong.
    pub async fn record_crl_fault(
        &self,
        issuer: IssuerId,
        scope: Scope,
        number: Option<&CrlNumber>,
        unlisted: u64,
    ) -> Result<()> {
        let sql = "
            INSERT INTO crl_faults (issuer_id, scope, number, unlisted) VALUES ($1, $2, $3, $4)
            ON CONFLICT (issuer_id, scope) DO UPDATE SET number = $3, unlisted = $4";
        let args = args![issuer, scope, number, unlisted];
        self.db.execute(sql, args).await?;
        Ok(())
    }

    /// Puts up to [`crate::BATCH`] revocations back on the CRLs, which left them before their
    /// certificates had expired.
    pub async fn relist_serials(
        &self,
        issuer: IssuerId,
        serials: &[Serial],
        now: Timestamp,
    ) -> Result<()> {
        let sql = "
            UPDATE certificates AS c SET on_crl = TRUE FROM b
            WHERE c.issuer_id = b.issuer_id AND c.serial = b.serial
              AND c.reason IS NOT NULL AND NOT c.on_crl";
        let mut tx = self.db.write().await?;
        let keys = BatchTable::keys(issuer, serials);
        if tx.execute_batch(keys, sql, &[]).await? > 0 {
            changes::log(&mut tx, EventKind::Status, issuer, serials, now).await?;
        }
        tx.commit().await
    }
}
