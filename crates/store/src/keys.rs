//! Finds a public key among the certificates on record, however each of them encodes it.
//!
//! The column `key_hash` is the hash of the key as that certificate encodes it, so its index finds
//! only that encoding.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use recant_pki::{PublicKey, Serial, sha256};

use crate::db::{TxMode, args, start_after};
use crate::{BATCH, IssuerId, Result, Store};

/// The tag of a SEQUENCE, with which every certificate begins.
const IN_EVERY_CERTIFICATE: &[u8] = &[0x30];

impl Store {
    /// The key that has this hash in one of its encodings, if a certificate on record has that key.
    ///
    /// Unless a certificate has that very encoding, every certificate is read, a page at a time.
    pub async fn key_with_hash(
        &self,
        issuers: &[IssuerId],
        hash: &[u8],
    ) -> Result<Option<PublicKey>> {
        let sql = format!(
            "SELECT der FROM certificate_details WHERE key_hash = $1 AND issuer_id IN {} LIMIT 1",
            IssuerId::sql_list(issuers)
        );
        if let Some(row) = self.db.fetch_optional(&sql, args![hash]).await? {
            return Ok(PublicKey::of_certificate(row.get("der")?).ok());
        }
        let stop_at_match = |key: PublicKey| {
            if key.hashes().iter().any(|own| own == hash) {
                return ControlFlow::Break(key);
            }
            ControlFlow::Continue(())
        };
        self.visit_keys(issuers, &[], stop_at_match).await
    }

    /// The hashes by which [`crate::RecordFilter::key_hashes`] finds this key: those of its usual
    /// encodings, and of any other in which it is on record.
    ///
    /// The database searches every certificate, a page at a time.
    pub async fn hashes_of_key(
        &self,
        issuers: &[IssuerId],
        key: &PublicKey,
    ) -> Result<Vec<Vec<u8>>> {
        let mut hashes: BTreeSet<_> = key.hashes().into_iter().collect();
        let add_hash = |other: PublicKey| {
            if other.is_same_key(key) {
                hashes.insert(sha256(&other.spki()));
            }
            ControlFlow::Continue(())
        };
        self.visit_keys(issuers, &key.invariant_bytes(), add_hash)
            .await?;
        Ok(hashes.into_iter().map(Vec::from).collect())
    }

    /// Gives `visit` the key of each certificate whose DER has the bytes `containing`. Returns the
    /// key with which `visit` breaks off, if it does.
    async fn visit_keys(
        &self,
        issuers: &[IssuerId],
        mut containing: &[u8],
        mut visit: impl FnMut(PublicKey) -> ControlFlow<PublicKey>,
    ) -> Result<Option<PublicKey>> {
        if containing.is_empty() {
            containing = IN_EVERY_CERTIFICATE;
        }
        let position = self.db.dialect().position("$3", "der");
        let sql = format!(
            "SELECT serial, der FROM certificate_details
             WHERE issuer_id = $1 AND serial > $2 AND {position} > 0
             ORDER BY serial LIMIT {BATCH}"
        );
        for issuer in issuers {
            let mut after: Option<Serial> = None;
            loop {
                let args = args![*issuer, start_after(after.as_ref()), containing];
                let rows = self.db.fetch_all(TxMode::Search, &sql, args).await?;
                for row in &rows {
                    if let Ok(key) = PublicKey::of_certificate(row.get("der")?)
                        && let ControlFlow::Break(found) = visit(key)
                    {
                        return Ok(Some(found));
                    }
                }
                let Some(last_of_full_page) = rows.get(BATCH - 1) else {
                    break;
                };
                after = Some(last_of_full_page.get("serial")?);
            }
        }
        Ok(None)
    }
}
