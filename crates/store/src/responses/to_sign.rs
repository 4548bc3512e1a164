//! What a signer reads, for a job or for a request that it answers live.

use recant_pki::{Serial, Status, Timestamp};

use super::numbered;
use crate::db::{BatchTable, DbRow, FromDbRow};
use crate::records::STATUS_COLUMNS;
use crate::{DelegateId, IssuerId, Job, Result, Store, StoreError};

/// A certificate's record, as read for signing.
#[derive(Clone, Debug)]
pub struct ToSign {
    /// The record's version, which is stored with what is signed from it.
    pub version: i64,
    pub status: Status,
    /// The certificate's expiry, if it is known.
    pub expires_at: Option<Timestamp>,
    /// When its hold was last released, if it has had one.
    pub released_at: Option<Timestamp>,
    /// The thisUpdate of its stored response, if it has one.
    pub this_update: Option<Timestamp>,
    /// When that response is due to be signed again.
    pub refresh_at: Option<Timestamp>,
}

impl FromDbRow for ToSign {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            version: row.get("version")?,
            expires_at: row.get_optional("expires_at")?,
            released_at: row.get_optional("released_at")?,
            // A stored response that cannot be read must not keep a new one from replacing it.
            this_update: row.get_or_none("this_update"),
            refresh_at: row.get_or_none("refresh_at"),
            status: Status::from_row(row)?,
        })
    }
}

impl Store {
    /// Reads the current records of a job's certificates. One that cannot be read fails alone.
    pub async fn read_job(&self, job: &Job) -> Result<Vec<(Serial, Result<ToSign>)>> {
        let sql = format!(
            "SELECT b.serial, c.version, c.expires_at, c.released_at, r.this_update, r.refresh_at,
                    {STATUS_COLUMNS}
             FROM b
             LEFT JOIN certificates c ON c.issuer_id = b.issuer_id AND c.serial = b.serial
             LEFT JOIN responses r ON r.issuer_id = b.issuer_id AND r.serial = b.serial"
        );
        let keys = BatchTable::keys(job.issuer, &job.serials);
        let rows = self.db.fetch_batch(keys, &sql, &[]).await?;
        rows.iter()
            .map(|row| Ok((row.get("serial")?, ToSign::from_row(row))))
            .collect()
    }

    /// Reads the current records of up to [`crate::BATCH`] certificates, for signing live.
    ///
    /// The results are in the order of `keys`. One that is not on record is `None`, and one that
    /// cannot be read fails alone. Their stored responses are not read.
    ///
    /// Fails with [`StoreError::Retired`] if any of `delegates`, which are about to sign, is
    /// retired.
    pub async fn read_live(
        &self,
        keys: &[(IssuerId, Serial)],
        delegates: &[DelegateId],
    ) -> Result<Vec<Option<Result<ToSign>>>> {
        // The list starts with 0, which keeps an empty one valid.
        let ids: String = delegates.iter().map(|id| format!(", {}", id.0)).collect();
        let sql = format!(
            "SELECT b.n, c.version, c.expires_at, c.released_at,
                    CAST(NULL AS BIGINT) AS this_update, CAST(NULL AS BIGINT) AS refresh_at,
                    {STATUS_COLUMNS},
                    EXISTS (SELECT 1 FROM delegates
                            WHERE id IN (0{ids}) AND retired_at IS NOT NULL) AS any_retired
             FROM b
             LEFT JOIN certificates c ON c.issuer_id = b.issuer_id AND c.serial = b.serial"
        );
        let mut found: Vec<_> = keys.iter().map(|_| None).collect();
        for row in self.db.fetch_batch(numbered(keys), &sql, &[]).await? {
            if row.get("any_retired")? {
                return Err(StoreError::Retired);
            }
            let is_on_record = row.get_optional::<i64>("version")?.is_some();
            if is_on_record {
                let index: usize = row.get("n")?;
                found[index] = Some(ToSign::from_row(&row));
            }
        }
        Ok(found)
    }
}
