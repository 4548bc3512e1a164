//! Reads what goes on an issuer's CRLs.
//!
//! A record's column `on_crl` is true from its revocation until a CRL has listed it after its
//! expiry. Its column `place` is its [`ShardKey`].

use std::collections::BTreeSet;

use recant_pki::crl::{Entry, ShardKey};
use recant_pki::{Serial, Status, Timestamp};

use crate::db::{BatchTable, DbRow, Dialect, FromDbRow, Serials, TxMode, args, start_after};
use crate::records::{DETAIL_PRECERTIFICATE, STATUS_COLUMNS};
use crate::{BATCH, IssuerId, Result, Store, StoreError};

/// An entry of a CRL, and its certificate's expiry if that is known.
pub type StoredCrlEntry = (Entry, Option<Timestamp>);

/// What [`Store::count_beyond_shards`] found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BeyondShards {
    /// How many certificates name a higher shard.
    pub known: u64,
    /// How many are not on record in full, and so may name any.
    pub possible: u64,
}

/// How many entries of a full CRL are read at once.
pub const CRL_ENTRIES_PAGE: usize = 4000;

/// How many entries of the change log are read at once.
const CHANGES_PAGE: usize = 100;

/// With more changes than this, it is quicker to start afresh than to work out what they touch.
const MAX_CHANGES: usize = 50 * BATCH;

/// Reads a revoked certificate's entry. A row that cannot be read is an error, because a CRL that
/// left it out would call the certificate good.
fn read_entry(row: &DbRow) -> Result<Entry> {
    let serial: Serial = row.get("serial")?;
    match Status::from_row(row) {
        Ok(Status::Revoked(revocation)) => Ok(Entry::new(serial, revocation)),
        _ => Err(StoreError::Corrupt(format!("the revocation of {serial}"))),
    }
}

/// Reads a certificate's entry in a delta. One that is good has none, unless it was once on hold.
fn read_delta_entry(row: &DbRow) -> Result<Option<Entry>> {
    let serial = row.get("serial")?;
    Ok(match Status::from_row(row)? {
        Status::Revoked(revocation) => Some(Entry::new(serial, revocation)),
        Status::Good => {
            let released_at = row.get_optional("released_at")?;
            released_at.map(|at| Entry::removal(serial, at))
        }
    })
}

impl Store {
    /// The next page of entries for the issuer's full CRL, in serial order. A page of fewer than
    /// [`CRL_ENTRIES_PAGE`] is the last.
    pub async fn crl_entries(
        &self,
        issuer: IssuerId,
        after: Option<&Serial>,
    ) -> Result<Vec<StoredCrlEntry>> {
        let rows = self.entry_rows(issuer, "c.expires_at", after).await?;
        rows.iter()
            .map(|row| Ok((read_entry(row)?, row.get_or_none("expires_at"))))
            .collect()
    }

    /// All the entries of one of `shards` shards, in serial order. It is not one snapshot.
    pub async fn shard_entries(
        &self,
        issuer: IssuerId,
        shard: u16,
        shards: u16,
    ) -> Result<Vec<Entry>> {
        let keys: Vec<_> = ShardKey::all_on(shard, shards).collect();
        // With few shards each has thousands of keys, and most issuers have fewer entries than that.
        if keys.len() > BATCH
            && let Some(entries) = self.all_entries_if_few(issuer).await?
        {
            let is_on_shard = |(_, key): &(Entry, ShardKey)| key.shard(shards) == shard;
            let entries = entries.into_iter().filter(is_on_shard);
            return Ok(entries.map(|(entry, _)| entry).collect());
        }
        // Left to itself, the planner may read all of the issuer's entries for each shard key.
        let certificates = match self.db.dialect() {
            Dialect::Postgres => {
                "LATERAL (SELECT * FROM certificates
                          WHERE issuer_id = $1 AND place = b.place AND on_crl
                          ORDER BY place OFFSET 0) c"
            }
            Dialect::Sqlite => "certificates c INDEXED BY certificates_by_place",
        };
        let sql = format!(
            "SELECT c.serial, {STATUS_COLUMNS} FROM b CROSS JOIN {certificates}
             WHERE c.issuer_id = $1 AND c.place = b.place AND c.revoked_at IS NOT NULL AND c.on_crl"
        );
        let mut entries = Vec::new();
        for keys in keys.chunks(BATCH) {
            let table = BatchTable::new("place", keys.iter().map(|key| [(*key).into()]));
            for row in self.db.fetch_batch(table, &sql, args![issuer]).await? {
                entries.push(read_entry(&row)?);
            }
        }
        entries.sort_unstable_by_key(|entry| entry.serial);
        Ok(entries)
    }

    /// The issuer's entries in serial order with their shard keys, if they are less than a page.
    async fn all_entries_if_few(&self, issuer: IssuerId) -> Result<Option<Vec<(Entry, ShardKey)>>> {
        let rows = self.entry_rows(issuer, "c.place", None).await?;
        if rows.len() == CRL_ENTRIES_PAGE {
            return Ok(None);
        }
        let read = |row: &DbRow| Ok((read_entry(row)?, row.get("place")?));
        rows.iter().map(read).collect::<Result<_>>().map(Some)
    }

    /// A page of the issuer's entries, each with one more `column`.
    async fn entry_rows(
        &self,
        issuer: IssuerId,
        column: &str,
        after: Option<&Serial>,
    ) -> Result<Vec<DbRow>> {
        let index_hint = match self.db.dialect() {
            Dialect::Postgres => "",
            Dialect::Sqlite => "INDEXED BY certificates_on_crl",
        };
        let sql = format!(
            "SELECT c.serial, {column}, {STATUS_COLUMNS} FROM certificates c {index_hint}
             WHERE c.issuer_id = $1 AND c.on_crl AND c.serial > $2 AND c.revoked_at IS NOT NULL
             ORDER BY c.serial LIMIT {CRL_ENTRIES_PAGE}"
        );
        let args = args![issuer, start_after(after)];
        self.db.fetch_all(TxMode::Read, &sql, args).await
    }

    /// The serials whose status has changed, in any of these issuers, since the log's entry
    /// `as_of`.
    ///
    /// Returns `None` if the caller must assume that any may have: the log has been pruned since
    /// then, or certificates have moved between shards, or the changes are very many.
    pub async fn changed_since(
        &self,
        issuers: &[IssuerId],
        as_of: u64,
    ) -> Result<Option<BTreeSet<Serial>>> {
        let sql = format!(
            "SELECT seq, serials FROM changes
             WHERE seq > $1 AND kind = 'status' AND issuer_id IN {}
             ORDER BY seq LIMIT {CHANGES_PAGE}",
            IssuerId::sql_list(issuers)
        );
        let mut changed = BTreeSet::new();
        let mut after = as_of;
        loop {
            let rows = self.db.fetch_all(TxMode::Read, &sql, args![after]).await?;
            let Some(last) = rows.last() else { break };
            after = last.get("seq")?;
            for row in &rows {
                let Serials(serials) = row.get("serials")?;
                let moved_between_shards = serials.is_empty();
                if moved_between_shards || changed.len() > MAX_CHANGES {
                    return Ok(None);
                }
                changed.extend(serials);
            }
        }
        // This is checked last, since pruning may go on meanwhile.
        let sql = "SELECT min(seq) AS oldest FROM changes";
        let row = self.db.fetch_one(TxMode::Read, sql, &[]).await?;
        let oldest: u64 = row.get("oldest")?;
        let log_is_complete = oldest <= as_of + 1;
        Ok(log_is_complete.then_some(changed))
    }

    /// The entries that a delta CRL would now have for these certificates, with their shard keys.
    ///
    /// A released hold is a removeFromCRL entry (RFC 5280 §5.2.4). A certificate that has always
    /// been good, or is not on record, is left out. It is not one snapshot.
    pub async fn delta_entries(
        &self,
        issuer: IssuerId,
        serials: &BTreeSet<Serial>,
    ) -> Result<Vec<(Entry, ShardKey)>> {
        let sql = format!(
            "SELECT c.serial, c.place, c.released_at, {STATUS_COLUMNS}
             FROM b CROSS JOIN certificates c
             WHERE c.issuer_id = b.issuer_id AND c.serial = b.serial"
        );
        let serials: Vec<_> = serials.iter().copied().collect();
        let mut entries = Vec::new();
        for serials in serials.chunks(BATCH) {
            let keys = BatchTable::keys(issuer, serials);
            for row in self.db.fetch_batch(keys, &sql, &[]).await? {
                if let Some(entry) = read_delta_entry(&row)? {
                    entries.push((entry, row.get("place")?));
                }
            }
        }
        Ok(entries)
    }

    /// Takes certificates off future CRLs, now that one issued at `this_update` has listed them
    /// after they expired (RFC 5280 §3.3).
    ///
    /// One that had not expired by then, or whose entry has changed since, stays for another CRL.
    /// Each [`BATCH`] of them is a transaction of its own.
    pub async fn delist(
        &self,
        issuer: IssuerId,
        entries: &[Entry],
        this_update: Timestamp,
    ) -> Result<()> {
        let sql = "
            UPDATE certificates AS c SET on_crl = FALSE FROM b
            WHERE c.issuer_id = b.issuer_id AND c.serial = b.serial
              AND c.revoked_at = b.revoked_at AND c.reason = b.reason AND c.expires_at < $1";
        for entries in entries.chunks(BATCH) {
            let rows = entries.iter().map(|entry| {
                [
                    issuer.into(),
                    (&entry.serial).into(),
                    entry.revocation.at.into(),
                    entry.revocation.reason.into(),
                ]
            });
            let table = BatchTable::new("issuer_id, serial, revoked_at, reason", rows);
            self.db
                .execute_batch(table, sql, args![this_update])
                .await?;
        }
        Ok(())
    }

    /// Undoes [`Self::delist`] for the certificates that expire at `since` or later.
    pub async fn relist(&self, issuer: IssuerId, since: Timestamp) -> Result<()> {
        let sql = "
            UPDATE certificates SET on_crl = TRUE
            WHERE issuer_id = $1 AND reason IS NOT NULL AND NOT on_crl AND expires_at >= $2";
        self.db.execute(sql, args![issuer, since]).await?;
        Ok(())
    }

    /// Counts the unexpired certificates that would have no CRL at their URL if there were only
    /// `shards` shards. It reads every record.
    pub async fn count_beyond_shards(
        &self,
        issuer: IssuerId,
        shards: u16,
        now: Timestamp,
    ) -> Result<BeyondShards> {
        let sql = format!(
            "SELECT count(*) FILTER (WHERE place > $2) AS known,
                    count(*) FILTER (WHERE detail < {DETAIL_PRECERTIFICATE}) AS possible
             FROM certificates
             WHERE issuer_id = $1 AND coalesce(expires_at, $3) >= $3"
        );
        let args = args![issuer, i64::from(shards), now];
        let row = self.db.fetch_one(TxMode::Scan, &sql, args).await?;
        Ok(BeyondShards {
            known: row.get("known")?,
            possible: row.get("possible")?,
        })
    }
}
