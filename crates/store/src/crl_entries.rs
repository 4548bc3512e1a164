//! What goes on an issuer's CRLs.

use std::collections::BTreeSet;

use recant_pki::crl::{Entry, ShardKey};
use recant_pki::{Certificate, Serial, Status, Timestamp};

use crate::db::{BatchTable, DbRow, Serials, TxMode, args};
use crate::records::{STATUS, start_after, status};
use crate::{BATCH, IssuerId, Result, Store, StoreError};

/// An entry, and its certificate's expiry.
pub type StoredCrlEntry = (Entry, Option<Timestamp>);

/// With more changes than this, it is quicker to start afresh than to work out what they touch.
const MAX_CHANGES: usize = 50 * BATCH;

/// A row that cannot be read is an error: a CRL that left it out would call it good.
fn listed(row: &DbRow) -> Result<StoredCrlEntry> {
    let serial: Serial = row.get(0)?;
    let revocation = status(row, 2).ok().and_then(|status| status.revocation());
    let revocation =
        revocation.ok_or_else(|| StoreError::Corrupt(format!("the revocation of {serial}")))?;
    Ok((
        Entry::new(serial, revocation),
        row.get_optional(1).unwrap_or(None),
    ))
}

impl Store {
    /// The next entries for the issuer's full CRL, in serial order.
    pub async fn crl_entries(
        &self,
        issuer: IssuerId,
        after: Option<&Serial>,
    ) -> Result<Vec<StoredCrlEntry>> {
        let mut tx = self.db.read().await?;
        let sql = format!(
            "SELECT c.serial, c.expires_at, {STATUS} FROM certificates c {}
             WHERE c.issuer_id = $1 AND c.on_crl AND c.serial > $2 AND c.revoked_at IS NOT NULL
             ORDER BY c.serial LIMIT 4000",
            tx.dialect("", "INDEXED BY certificates_on_crl")
        );
        let rows = tx
            .fetch_all(&sql, args![issuer, start_after(after)])
            .await?;
        tx.finish(rows).await?.iter().map(listed).collect()
    }

    /// All of a shard's entries, in serial order.
    pub async fn shard_entries(
        &self,
        issuer: IssuerId,
        shard: u16,
        shards: u16,
    ) -> Result<Vec<Entry>> {
        let (places, mut entries): (Vec<_>, Vec<_>) =
            (ShardKey::all_on(shard, shards).collect(), Vec::new());
        for places in places.chunks(BATCH) {
            let mut tx = self.db.read().await?;
            let sql = format!(
                "SELECT c.serial, c.expires_at, {STATUS} FROM b CROSS JOIN {}
                 WHERE c.issuer_id = $1 AND c.place = b.place AND c.revoked_at IS NOT NULL AND c.on_crl",
                // Left to itself, the planner may read all of the issuer's entries for each place.
                tx.dialect(
                    "LATERAL (SELECT * FROM certificates WHERE issuer_id = $1 AND place = b.place AND on_crl ORDER BY place OFFSET 0) c",
                    "certificates c INDEXED BY certificates_by_place"
                )
            );
            let rows = tx
                .fetch_batch(
                    BatchTable::new("place", places.iter().map(|place| [place.0.into()])),
                    &sql,
                    args![issuer],
                )
                .await?;
            for row in tx.finish(rows).await? {
                entries.push(listed(&row)?.0);
            }
        }
        entries.sort_unstable_by_key(|entry| entry.serial);
        Ok(entries)
    }

    /// The serials whose status has changed in any of these issuers since log entry `as_of`. `None`
    /// if the log no longer says, or they are very many.
    pub async fn changed_since(
        &self,
        issuers: &[IssuerId],
        mut as_of: u64,
    ) -> Result<Option<BTreeSet<Serial>>> {
        let (sql, first, mut changed) =
            ("SELECT min(seq) FROM changes", as_of + 1, BTreeSet::new());
        let events = format!(
            "SELECT seq, serials FROM changes WHERE seq > $1 AND kind = 'status' AND issuer_id IN {} ORDER BY seq LIMIT 100",
            IssuerId::sql_list(issuers)
        );
        loop {
            let rows = self
                .db
                .fetch_all(TxMode::Read, &events, args![as_of as i64])
                .await?;
            let Some(last) = rows.last() else { break };
            as_of = last.get(0)?;
            for row in &rows {
                // An entry that names none says that certificates have moved between shards.
                let Serials(serials) = row.get(1)?;
                if serials.is_empty() || changed.len() > MAX_CHANGES {
                    return Ok(None);
                }
                changed.extend(serials);
            }
        }
        // Checked last, since pruning may go on meanwhile.
        let oldest = self
            .db
            .fetch_all(TxMode::Read, sql, &[])
            .await?
            .first()
            .map_or(Ok(0), |row| row.get::<u64>(0))?;
        Ok((oldest <= first).then_some(changed))
    }

    /// How these certificates stand now, as a delta would list them, with their places.
    pub async fn delta_entries(
        &self,
        issuer: IssuerId,
        serials: &BTreeSet<Serial>,
    ) -> Result<Vec<(Entry, ShardKey)>> {
        let sql = format!(
            "SELECT c.serial, c.place, c.released_at, {STATUS} FROM b CROSS JOIN certificates c
             WHERE c.issuer_id = b.issuer_id AND c.serial = b.serial"
        );
        let (serials, mut entries): (Vec<_>, Vec<_>) =
            (serials.iter().copied().collect(), Vec::new());
        for serials in serials.chunks(BATCH) {
            let mut tx = self.db.read().await?;
            let rows = tx
                .fetch_batch(BatchTable::keys(issuer, serials), &sql, &[])
                .await?;
            for row in tx.finish(rows).await? {
                let (serial, place) = (row.get(0)?, ShardKey(row.get(1)?));
                entries.extend(match status(&row, 3)? {
                    Status::Revoked(revocation) => Some((Entry::new(serial, revocation), place)),
                    Status::Good => row
                        .get_optional(2)?
                        .map(|at| (Entry::removal(serial, at), place)),
                });
            }
        }
        Ok(entries)
    }

    /// Takes certificates off future CRLs, now that published ones have listed them after they
    /// expired (RFC 5280 §3.3). One whose entry has changed since stays for another CRL.
    pub async fn delist(
        &self,
        issuer: IssuerId,
        entries: &[Entry],
        this_update: Timestamp,
    ) -> Result<()> {
        let sql = "UPDATE certificates AS c SET on_crl = FALSE FROM b
                   WHERE c.issuer_id = b.issuer_id AND c.serial = b.serial AND c.revoked_at = b.revoked_at
                     AND c.reason = b.reason AND c.expires_at < $1";
        for entries in entries.chunks(BATCH) {
            let rows = entries.iter().map(
                |Entry {
                     serial, revocation, ..
                 }| {
                    [
                        issuer.into(),
                        serial.into(),
                        revocation.at.into(),
                        revocation.reason.into(),
                    ]
                },
            );
            let mut tx = self.db.write().await?;
            tx.execute_batch(
                BatchTable::new("issuer_id, serial, revoked_at, reason", rows),
                sql,
                args![this_update],
            )
            .await?;
            tx.finish(()).await?;
        }
        Ok(())
    }

    /// Undoes [`Self::delist`] for the certificates that expire at `since` or later.
    pub async fn relist(&self, issuer: IssuerId, since: Timestamp) -> Result<()> {
        let sql = "UPDATE certificates SET on_crl = TRUE
                   WHERE issuer_id = $1 AND reason IS NOT NULL AND NOT on_crl AND expires_at >= $2";
        self.db.execute(sql, args![issuer, since]).await.map(drop)
    }

    /// Of the unexpired certificates: how many name a shard above `shards`, and how many are not on
    /// record whole, and so may name any.
    pub async fn beyond_shards(
        &self,
        issuer: IssuerId,
        shards: u16,
        now: Timestamp,
    ) -> Result<(u64, u64)> {
        let sql = "SELECT count(*) FILTER (WHERE place > $2), count(*) FILTER (WHERE detail < 2)
                   FROM certificates WHERE issuer_id = $1 AND coalesce(expires_at, $3) >= $3";
        let rows = self
            .db
            .fetch_all(TxMode::Scan, sql, args![issuer, i64::from(shards), now])
            .await?;
        rows.first()
            .map_or(Ok((0, 0)), |row| Ok((row.get(0)?, row.get(1)?)))
    }

    /// The next of the certificates that are on record whole, in serial order.
    pub async fn certificates(
        &self,
        issuer: IssuerId,
        after: Option<&Serial>,
    ) -> Result<Vec<Certificate>> {
        let sql = "SELECT der FROM certificate_details WHERE issuer_id = $1 AND serial > $2 AND der IS NOT NULL ORDER BY serial LIMIT $3";
        let rows = self
            .db
            .fetch_all(
                TxMode::Search,
                sql,
                args![issuer, start_after(after), BATCH],
            )
            .await?;
        rows.iter()
            .map(|row| Certificate::from_der(row.get(0)?).map_err(StoreError::corrupt_certificate))
            .collect()
    }
}
