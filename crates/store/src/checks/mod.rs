//! What the self-check reads and records.
//!
//! `responses` reads a page of certificates, and queues the mending. It judges their rows with
//! `faults`, and their responses' bytes with `contents`. The refresher judges CRLs itself, and
//! records the faults in `crls`. This module keeps how far the check has come for each issuer, so
//! that cron passes and restarts go on from there.

mod contents;
mod crls;
mod faults;
mod responses;

use std::collections::HashMap;

use recant_pki::Timestamp;
use recant_pki::crl::Scope;

pub use faults::{ExpectedSigner, ResponseCheck, ResponseFault};
pub use responses::CheckedPage;
pub(crate) use responses::{forget_unserved, lock_unserved_shared};

use crate::db::{BatchTable, DbRow, FromDbRow, TxMode, args};
use crate::{BATCH, IssuerId, Result, Store};

/// How far the self-check has come for one issuer.
#[derive(Clone, Debug, PartialEq)]
pub struct CheckProgress {
    /// Where the next page of certificates starts. It is empty between walks.
    pub after: Vec<u8>,
    /// When the issuer last had a turn, in Unix milliseconds.
    pub stepped_at: i64,
    /// When the last walk of its certificates ended.
    pub walked_at: Option<Timestamp>,
    /// The CRL to check next, and when.
    pub crl_scope: Scope,
    pub crl_due_at: Timestamp,
}

impl Default for CheckProgress {
    fn default() -> Self {
        Self {
            after: Vec::new(),
            stepped_at: 0,
            walked_at: None,
            crl_scope: Scope::Full,
            crl_due_at: Timestamp::MIN,
        }
    }
}

impl FromDbRow for CheckProgress {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            after: row.get_optional("after_serial")?.unwrap_or_default(),
            stepped_at: row.get("stepped_at")?,
            walked_at: row.get_optional("walked_at")?,
            crl_scope: row.get("crl_scope")?,
            crl_due_at: row.get("crl_due_at")?,
        })
    }
}

impl Store {
    /// The progress of every issuer that has been checked. A row that cannot be read is left out,
    /// so that its issuer starts over.
    pub async fn check_progress(&self) -> Result<HashMap<IssuerId, CheckProgress>> {
        let sql = "
            SELECT issuer_id, after_serial, stepped_at, walked_at, crl_scope, crl_due_at
            FROM checks";
        let mut by_issuer = HashMap::new();
        for row in self.db.fetch_all(TxMode::Read, sql, &[]).await? {
            if let Ok(progress) = CheckProgress::from_row(&row) {
                by_issuer.insert(row.get("issuer_id")?, progress);
            }
        }
        Ok(by_issuer)
    }

    /// Stores how far the check has come. Each [`BATCH`] of issuers is a transaction of its own.
    pub async fn save_check_progress(&self, progress: &[(IssuerId, CheckProgress)]) -> Result<()> {
        let columns = "issuer_id, after_serial, stepped_at, walked_at, crl_scope, crl_due_at";
        // Rows are locked in order, so that two refreshers do not deadlock.
        let sql = format!(
            "INSERT INTO checks ({columns}) SELECT * FROM b WHERE TRUE ORDER BY issuer_id
             ON CONFLICT (issuer_id) DO UPDATE
             SET after_serial = excluded.after_serial, stepped_at = excluded.stepped_at,
                 walked_at = excluded.walked_at, crl_scope = excluded.crl_scope,
                 crl_due_at = excluded.crl_due_at"
        );
        for progress in progress.chunks(BATCH) {
            let rows = progress.iter().map(|(issuer, progress)| {
                let after = Some(&progress.after[..]).filter(|after| !after.is_empty());
                [
                    (*issuer).into(),
                    after.into(),
                    progress.stepped_at.into(),
                    progress.walked_at.into(),
                    progress.crl_scope.into(),
                    progress.crl_due_at.into(),
                ]
            });
            let table = BatchTable::new(columns, rows);
            self.db.execute_batch(table, &sql, &[]).await?;
        }
        Ok(())
    }

    /// Records that all of an issuer's certificates have been checked at once. A walk that is under
    /// way keeps its place.
    pub async fn record_whole_walk(&self, issuer: IssuerId, now: Timestamp) -> Result<()> {
        let sql = "
            INSERT INTO checks (issuer_id, stepped_at, walked_at, crl_scope, crl_due_at)
            VALUES ($1, 0, $2, $3, $2)
            ON CONFLICT (issuer_id) DO UPDATE SET walked_at = excluded.walked_at";
        let args = args![issuer, now, Scope::Full];
        self.db.execute(sql, args).await?;
        Ok(())
    }

    /// Forgets the unserved certificates of issuers that have no OCSP key, and the CRL faults of
    /// those that have no CRL key. What cannot be signed does not count.
    pub async fn forget_findings(
        &self,
        without_ocsp_key: &[IssuerId],
        without_crl_key: &[IssuerId],
    ) -> Result<()> {
        let mut tx = self.db.write().await?;
        for (table, issuers) in [
            ("unserved", without_ocsp_key),
            ("crl_faults", without_crl_key),
        ] {
            let issuers = IssuerId::sql_list(issuers);
            let sql = format!("DELETE FROM {table} WHERE issuer_id IN {issuers}");
            tx.execute(&sql, args![]).await?;
        }
        tx.commit().await
    }
}
