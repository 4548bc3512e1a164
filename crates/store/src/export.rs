//! What moves with an issuer from one database to another.

use recant_pki::{Reason, Serial};

use crate::db::{DbRow, TxMode, args};
use crate::records::{read, select, start_after};
use crate::{BATCH, IssuerId, Record, Result, Store};

pub struct ExportedRecord {
    pub record: Record,
    pub der: Option<Vec<u8>>,
    /// Whether a source says that it is revoked.
    pub in_source: bool,
}

impl Store {
    /// The next records, in serial order.
    pub async fn whole_records(
        &self,
        issuer: IssuerId,
        after: Option<&Serial>,
    ) -> Result<Vec<ExportedRecord>> {
        let sql = select(
            "d.der, c.in_source",
            "c.issuer_id = $1 AND c.serial > $2 ORDER BY c.serial LIMIT $3",
        );
        let whole = |row: &DbRow| {
            Ok(ExportedRecord {
                record: read(row)?,
                der: row.get_optional(9)?,
                in_source: row.get(10)?,
            })
        };
        self.db
            .fetch_all(
                TxMode::Search,
                &sql,
                args![issuer, start_after(after), BATCH],
            )
            .await?
            .iter()
            .map(whole)
            .collect()
    }

    /// The hashes of the keys that are revoked wherever they turn up.
    pub async fn blocked_keys(&self, issuer: IssuerId) -> Result<Vec<(Vec<u8>, Reason)>> {
        let sql =
            "SELECT key_hash, reason FROM blocked_keys WHERE issuer_id = $1 ORDER BY key_hash";
        self.db
            .fetch_all(TxMode::Scan, sql, args![issuer])
            .await?
            .iter()
            .map(|row| Ok((row.get(0)?, row.get(1)?)))
            .collect()
    }

    /// For a key whose bulk revocation was in another database, and is called 0 in this one.
    pub async fn block_key(&self, issuer: IssuerId, hash: &[u8], reason: Reason) -> Result<()> {
        let sql = "INSERT INTO blocked_keys VALUES ($1, $2, $3, 0) ON CONFLICT DO NOTHING";
        self.db
            .execute(sql, args![issuer, hash, reason])
            .await
            .map(drop)
    }
}
