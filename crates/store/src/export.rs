//! Reads records with all that it takes to move them to another database.

use recant_pki::Serial;

use crate::db::{DbRow, FromDbRow, TxMode, args, start_after};
use crate::records::{RECORD_COLUMNS, RECORD_TABLES};
use crate::{BATCH, IssuerId, Record, Result, Store};

/// A record, with what an export needs beyond it.
pub struct ExportedRecord {
    pub record: Record,
    /// The certificate, if it is on record in full.
    pub der: Option<Vec<u8>>,
    /// Whether a source says that it is revoked.
    pub in_source: bool,
}

impl FromDbRow for ExportedRecord {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            record: Record::from_row(row)?,
            der: row.get_optional("der")?,
            in_source: row.get("in_source")?,
        })
    }
}

impl Store {
    /// The next [`BATCH`] of the issuer's records, in serial order.
    pub async fn export_records(
        &self,
        issuer: IssuerId,
        after: Option<&Serial>,
    ) -> Result<Vec<ExportedRecord>> {
        let sql = format!(
            "SELECT {RECORD_COLUMNS}, d.der, c.in_source FROM {RECORD_TABLES}
             WHERE c.issuer_id = $1 AND c.serial > $2
             ORDER BY c.serial LIMIT $3"
        );
        let args = args![issuer, start_after(after), BATCH];
        self.db.fetch_all_as(TxMode::Search, &sql, args).await
    }
}
