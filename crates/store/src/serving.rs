//! What a responder reads for many issuers at once, so that its start does not grow with them.

use recant_pki::Serial;
use recant_pki::crl::CrlNumber;

use crate::crls::{self, CRL_HEAD_COLUMNS};
use crate::db::{BatchTable, TxMode, args, start_after};
use crate::{BATCH, CrlHead, IssuerId, Result, Store};

/// What [`Store::crls_after`] found.
#[derive(Debug)]
pub struct CrlHeads {
    /// They reflect every change up to this entry of the change log.
    pub as_of: u64,
    /// Each with its issuer. One that cannot be read is an error of its own.
    pub heads: Vec<(IssuerId, Result<CrlHead>)>,
}

impl Store {
    /// The current CRLs of up to [`BATCH`] issuers: for each, those above the number given, or all.
    pub async fn crls_after(&self, issuers: &[(IssuerId, Option<CrlNumber>)]) -> Result<CrlHeads> {
        let rows = issuers.iter().map(|(issuer, after)| match after {
            Some(number) => [(*issuer).into(), number.into()],
            None => [(*issuer).into(), Vec::new().into()],
        });
        let table = BatchTable::new("issuer_id, after_number", rows);
        let sql = format!(
            "SELECT l.issuer_id, {CRL_HEAD_COLUMNS} FROM b CROSS JOIN crls l
             WHERE l.issuer_id = b.issuer_id AND l.number > b.after_number"
        );
        let mut tx = self.db.read().await?;
        let head = tx.fetch_one("SELECT seq FROM change_head", &[]).await?;
        let rows = tx.fetch_batch(table, &sql, &[]).await?;
        tx.commit().await?;
        let mut heads = Vec::new();
        for row in &rows {
            let issuer = row.get("issuer_id")?;
            heads.extend(crls::read_head(row).transpose().map(|head| (issuer, head)));
        }
        let as_of = head.get("seq")?;
        Ok(CrlHeads { as_of, heads })
    }

    /// The DER of up to [`BATCH`] small CRLs, in the order asked for, in one statement.
    ///
    /// It gives `None` for one that is stored in several parts, or is no longer stored.
    pub async fn small_crls(&self, crls: &[(IssuerId, CrlHead)]) -> Result<Vec<Option<Vec<u8>>>> {
        let rows = crls.iter().enumerate().map(|(index, (issuer, head))| {
            let number = &head.header.number;
            [
                index.into(),
                (*issuer).into(),
                head.scope.into(),
                number.into(),
            ]
        });
        let table = BatchTable::new("n, issuer_id, scope, number", rows);
        let sql = "
            SELECT b.n, p.bytes FROM b CROSS JOIN crl_parts p
            WHERE p.issuer_id = b.issuer_id AND p.scope = b.scope AND p.number = b.number
              AND p.part = 0";
        let mut found = vec![None; crls.len()];
        for row in self.db.fetch_batch(table, sql, &[]).await? {
            let index: usize = row.get("n")?;
            let (_, head) = &crls[index];
            let der: Vec<u8> = row.get("bytes")?;
            found[index] = (der.len() as u64 == head.size).then_some(der);
        }
        Ok(found)
    }

    /// The next [`BATCH`] certificates of any issuer that have a response, for warming a cache.
    ///
    /// They are in order, and follow `after`. With no serial, that is the start of an issuer.
    pub async fn signed_certificates(
        &self,
        after: (IssuerId, Option<Serial>),
    ) -> Result<Vec<(IssuerId, Serial)>> {
        let sql = "
            SELECT issuer_id, serial FROM responses
            WHERE (issuer_id, serial) > ($1, $2)
            ORDER BY issuer_id, serial LIMIT $3";
        let (issuer, serial) = after;
        let args = args![issuer, start_after(serial.as_ref()), BATCH];
        let rows = self.db.fetch_all(TxMode::Read, sql, args).await?;
        let keys = rows
            .iter()
            .filter_map(|row| row.get_or_none("issuer_id").zip(row.get_or_none("serial")));
        Ok(keys.collect())
    }
}
