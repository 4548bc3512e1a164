//! Fills the draft of a bulk revocation: the certificates to revoke, and the lines that named none.

use recant_pki::{Certificate, Serial, Timestamp};

use super::{BulkMatches, BulkRequest};
use crate::db::{BatchTable, DbRow, FromDbRow, Serials, Tx, TxMode, args};
use crate::{BATCH, IssuerId, Result, Store};

/// A line of the input that named no certificate to revoke, or a certificate that could not be.
#[derive(Clone, Debug)]
pub struct UnmatchedLine {
    /// The line's number. A certificate that fails while the revocation runs has none.
    pub line: Option<u64>,
    /// What is wrong, in words.
    pub problem: String,
}

impl FromDbRow for UnmatchedLine {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            line: row.get_optional("line")?,
            problem: row.get("problem")?,
        })
    }
}

pub(super) async fn insert_unmatched(
    tx: &mut Tx<'_>,
    bulk: i64,
    lines: &[UnmatchedLine],
) -> Result<()> {
    let sql = "INSERT INTO bulk_misses (bulk_id, line, problem) SELECT $1, line, problem FROM b";
    for lines in lines.chunks(BATCH) {
        let rows = lines
            .iter()
            .map(|line| [line.line.into(), (&line.problem).into()]);
        let table = BatchTable::new("line, problem", rows);
        tx.execute_batch(table, sql, args![bulk]).await?;
    }
    Ok(())
}

impl Store {
    /// Opens a draft and returns its id. [`Self::add_to_bulk`] fills it, and [`Self::seal_bulk`]
    /// ends it. One that is not started within a day is deleted.
    pub async fn open_bulk(&self, request: &BulkRequest, now: Timestamp) -> Result<i64> {
        let sql = "
            INSERT INTO bulks (state, issuers, what, reason, revoked_at, key_hash,
                               actor, origin, comment, created_at)
            VALUES ('matching', $1, $2, $3, $4, $5, $6, $7, $8, $9)
            RETURNING id";
        let args = args![
            &request.issuers[..],
            &request.what,
            request.reason,
            request.at,
            request.key_hash.as_deref(),
            &request.actor.name,
            &request.actor.origin,
            request.actor.comment.as_deref(),
            now,
        ];
        let mut tx = self.db.write().await?;
        let id = tx.fetch_one(sql, args).await?.get("id")?;
        tx.commit().await?;
        Ok(id)
    }

    /// Adds a part to a draft: up to [`BATCH`] certificates, given by serial or in full.
    ///
    /// `new` is how many of them no earlier part has. Those that are not on record will be
    /// registered as they are revoked.
    pub async fn add_to_bulk(
        &self,
        bulk: i64,
        issuer: IssuerId,
        serials: &[Serial],
        certificates: &[&Certificate],
        new: u64,
    ) -> Result<()> {
        let sql = "
            INSERT INTO bulk_parts (bulk_id, issuer_id, size, serials, certificates)
            VALUES ($1, $2, $3, $4, $5)";
        let pem: String = certificates
            .iter()
            .map(|certificate| certificate.to_pem())
            .collect();
        let args = args![bulk, issuer, new, Serials::pack(serials), pem];
        self.db.execute(sql, args).await?;
        Ok(())
    }

    /// Adds to a draft's lines that named no certificate to revoke.
    pub async fn add_unmatched_lines(&self, bulk: i64, lines: &[UnmatchedLine]) -> Result<()> {
        let mut tx = self.db.write().await?;
        insert_unmatched(&mut tx, bulk, lines).await?;
        tx.commit().await
    }

    /// Ends a draft, so that it can be started. It does nothing to one that has been ended before.
    ///
    /// `fingerprint` is a digest of what it is to revoke, by which [`Self::start_bulk`] knows a
    /// retry.
    pub async fn seal_bulk(
        &self,
        bulk: i64,
        matches: &BulkMatches,
        fingerprint: &[u8],
    ) -> Result<()> {
        let sql = "
            UPDATE bulks SET state = 'draft', findings = $2, fingerprint = $3
            WHERE id = $1 AND state = 'matching'";
        let matches = serde_json::to_string(matches).expect("the matches are plain data");
        self.db
            .execute(sql, args![bulk, matches, fingerprint])
            .await?;
        Ok(())
    }

    /// Up to `limit` of a bulk revocation's unmatched lines, in order, each with its id.
    ///
    /// `after` is the last id of the page before, or 0 for the first page.
    pub async fn unmatched_lines(
        &self,
        bulk: i64,
        after: i64,
        limit: usize,
    ) -> Result<Vec<(i64, UnmatchedLine)>> {
        let sql = "
            SELECT id, line, problem FROM bulk_misses
            WHERE bulk_id = $1 AND id > $2
            ORDER BY id LIMIT $3";
        let args = args![bulk, after, limit];
        let rows = self.db.fetch_all(TxMode::Read, sql, args).await?;
        rows.iter()
            .map(|row| Ok((row.get("id")?, UnmatchedLine::from_row(row)?)))
            .collect()
    }
}
