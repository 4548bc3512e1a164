//! Blocked keys: a certificate that has one is revoked as it is registered.
//!
//! A bulk revocation by key blocks that key when it starts.

use std::collections::HashMap;

use recant_pki::{Certificate, Reason};

use crate::db::{BatchTable, DbRow, FromDbRow, Tx, TxMode, args};
use crate::{IssuerId, Result, Store};

/// Registering certificates shares this lock and blocking a key takes it alone, so that no
/// certificate slips past a key as it is blocked.
pub(crate) const KEYS_LOCK: &str = "recant keys";

/// Why a key is blocked.
#[derive(Clone, Copy)]
pub(crate) struct KeyBlock {
    pub reason: Reason,
    /// The bulk revocation that blocked it.
    pub bulk_id: i64,
}

impl FromDbRow for KeyBlock {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            reason: row.get("reason")?,
            bulk_id: row.get("bulk_id")?,
        })
    }
}

/// The blocks on the keys of some certificates, by the key's hash.
#[derive(Default)]
pub(crate) struct KeyBlocks(pub HashMap<Vec<u8>, KeyBlock>);

impl KeyBlocks {
    /// Reads the blocks on these certificates' keys. If `tx` writes, none is added before it ends.
    pub async fn read(
        tx: &mut Tx<'_>,
        issuer: IssuerId,
        certificates: &[&Certificate],
    ) -> Result<Self> {
        let mut blocks = Self::default();
        if certificates.is_empty() {
            return Ok(blocks);
        }
        tx.lock_shared(KEYS_LOCK).await?;
        // Most issuers have no blocked key, and then nothing need be hashed.
        let sql = "SELECT 1 FROM blocked_keys WHERE issuer_id = $1 LIMIT 1";
        if !tx.exists(sql, args![issuer]).await? {
            return Ok(blocks);
        }
        // A key may have been blocked in any of its encodings.
        let hashes: Vec<_> = certificates
            .iter()
            .flat_map(|certificate| certificate.key().hashes())
            .collect();
        let table = BatchTable::new("key_hash", hashes.iter().map(|hash| [hash[..].into()]));
        let sql = "
            SELECT k.key_hash, reason, bulk_id FROM b CROSS JOIN blocked_keys k
            WHERE issuer_id = $1 AND k.key_hash = b.key_hash";
        for row in tx.fetch_batch(table, sql, args![issuer]).await? {
            blocks
                .0
                .insert(row.get("key_hash")?, KeyBlock::from_row(&row)?);
        }
        Ok(blocks)
    }

    /// The block on the certificate's key, if there is one. Key compromise outweighs other reasons.
    pub fn on_key_of(&self, certificate: &Certificate) -> Option<KeyBlock> {
        if self.0.is_empty() {
            return None;
        }
        let hashes = certificate.key().hashes();
        let blocks = hashes
            .iter()
            .filter_map(|hash| self.0.get(&hash[..]).copied());
        blocks.max_by_key(|block| block.reason == Reason::KeyCompromise)
    }
}

/// Blocks a key for each of the issuers. A block that is there already gives way only to one for
/// key compromise.
pub(crate) async fn block(
    tx: &mut Tx<'_>,
    issuers: &[IssuerId],
    key_hash: &[u8],
    block: KeyBlock,
) -> Result<()> {
    tx.lock_exclusive(KEYS_LOCK).await?;
    // Reason 1 is keyCompromise.
    let sql = "
        INSERT INTO blocked_keys VALUES ($1, $2, $3, $4)
        ON CONFLICT (issuer_id, key_hash) DO UPDATE
        SET reason = excluded.reason, bulk_id = excluded.bulk_id
        WHERE excluded.reason = 1";
    for issuer in issuers {
        let args = args![*issuer, key_hash, block.reason, block.bulk_id];
        tx.execute(sql, args).await?;
    }
    Ok(())
}

impl Store {
    /// The hashes of the issuer's blocked keys, in order, each with the reason to revoke for.
    pub async fn blocked_keys(&self, issuer: IssuerId) -> Result<Vec<(Vec<u8>, Reason)>> {
        let sql =
            "SELECT key_hash, reason FROM blocked_keys WHERE issuer_id = $1 ORDER BY key_hash";
        let rows = self.db.fetch_all(TxMode::Scan, sql, args![issuer]).await?;
        rows.iter()
            .map(|row| Ok((row.get("key_hash")?, row.get("reason")?)))
            .collect()
    }

    /// Blocks a key that was blocked in another database, unless it is blocked here already.
    ///
    /// It revokes nothing that is on record. The bulk revocation behind it is given the id 0.
    pub async fn block_key(&self, issuer: IssuerId, hash: &[u8], reason: Reason) -> Result<()> {
        let sql = "INSERT INTO blocked_keys VALUES ($1, $2, $3, 0) ON CONFLICT DO NOTHING";
        self.db.execute(sql, args![issuer, hash, reason]).await?;
        Ok(())
    }
}
