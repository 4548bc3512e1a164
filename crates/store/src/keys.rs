//! Finds a key among the certificates on record, however each of them encodes it.
//!
//! `key_hash` is the hash of a key as one certificate spells it, so the index finds that spelling alone.

use std::collections::BTreeSet;

use recant_pki::{PublicKey, Serial, sha256};

use crate::db::{TxMode, args};
use crate::records::{position, start_after};
use crate::{BATCH, IssuerId, Result, Store};

impl Store {
    /// Gives `visit` the key of each certificate that has these bytes in it, until it returns true.
    async fn visit_keys(
        &self,
        issuers: &[IssuerId],
        containing: Option<&[u8]>,
        mut visit: impl FnMut(PublicKey) -> bool,
    ) -> Result<()> {
        let sql = format!(
            "SELECT serial, der FROM certificate_details WHERE issuer_id = $1 AND serial > $2 AND {} > 0
             ORDER BY serial LIMIT {BATCH}",
            position("$3", "der", self.url().is_sqlite())
        );
        // Every certificate begins with the tag of a SEQUENCE.
        let containing = containing
            .filter(|bytes| !bytes.is_empty())
            .unwrap_or(&[0x30]);
        for issuer in issuers {
            let mut after: Option<Serial> = None;
            loop {
                let args = args![*issuer, start_after(after.as_ref()), containing];
                let rows = self.db.fetch_all(TxMode::Search, &sql, args).await?;
                for row in &rows {
                    if PublicKey::of_certificate(row.get(1)?).is_ok_and(&mut visit) {
                        return Ok(());
                    }
                }
                let Some(last) = rows.get(BATCH - 1) else {
                    break;
                };
                after = Some(last.get(0)?);
            }
        }
        Ok(())
    }

    /// The key that has this hash in one of its encodings, if a certificate on record has that key.
    /// Unless one has that very encoding, every certificate is read.
    pub async fn key_with_hash(
        &self,
        issuers: &[IssuerId],
        hash: &[u8],
    ) -> Result<Option<PublicKey>> {
        let sql = format!(
            "SELECT der FROM certificate_details WHERE key_hash = $1 AND issuer_id IN {} LIMIT 1",
            IssuerId::sql_list(issuers)
        );
        if let Some(row) = self
            .db
            .fetch_all(TxMode::Read, &sql, args![hash])
            .await?
            .first()
        {
            return Ok(PublicKey::of_certificate(row.get(0)?).ok());
        }
        let mut found = None;
        let is_it = |key: PublicKey| {
            found = key.hashes().iter().any(|own| own == hash).then_some(key);
            found.is_some()
        };
        self.visit_keys(issuers, None, is_it).await?;
        Ok(found)
    }

    /// Every `key_hash` under which this key is on record, or is likely to be: for [`crate::RecordFilter`].
    pub async fn hashes_of_key(
        &self,
        issuers: &[IssuerId],
        key: &PublicKey,
    ) -> Result<Vec<Vec<u8>>> {
        let mut hashes: BTreeSet<_> = key.hashes().into_iter().collect();
        let note = |other: PublicKey| {
            hashes.extend(other.is_same_key(key).then(|| sha256(&other.spki())));
            false
        };
        self.visit_keys(issuers, Some(&key.invariant_bytes()), note)
            .await?;
        Ok(hashes.into_iter().map(Vec::from).collect())
    }
}
