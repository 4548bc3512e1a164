//! CRLs: what goes on them, and the one in force for each issuer.

use recant_pki::crl::{CrlNumber, Entry, Heading};
use recant_pki::{Serial, Timestamp};

use crate::db::{Mode, Row, Table, args};
use crate::records::{STATUS, start_after, status};
use crate::{EventKind, IssuerId, Result, Store, StoreError, changes};

const PART: usize = 1 << 20;

/// A stored CRL, less its bytes.
#[derive(Clone, Debug, PartialEq)]
pub struct CrlHead {
    pub heading: Heading,
    pub refresh_at: Timestamp,
    pub entries: u64,
    pub size: u64,
    /// It reflects every change up to this entry of the change log.
    pub as_of: u64,
    /// The fingerprint of the configuration it was signed under.
    pub config: String,
}

/// What decides whether a new CRL is due, and what it must respect.
#[derive(Clone, Debug)]
pub struct CrlState {
    pub current: Option<CrlHead>,
    pub seed: Option<CrlNumber>,
    /// The issuer's latest change of status in the change log; 0 if there is none.
    pub last_change: u64,
    pub last_release: Option<Timestamp>,
}

pub(crate) const HEAD: &str =
    "l.number, l.this_update, l.next_update, l.refresh_at, l.entries, l.size, l.as_of, l.config";

pub(crate) fn head(row: &Row, first: usize) -> Result<Option<CrlHead>> {
    let Some(number) = row.get_optional(first)? else { return Ok(None) };
    Ok(Some(CrlHead {
        heading: Heading { number, this_update: row.get(first + 1)?, next_update: row.get(first + 2)? },
        refresh_at: row.get(first + 3)?,
        entries: row.get(first + 4)?,
        size: row.get(first + 5)?,
        as_of: row.get(first + 6)?,
        config: row.get(first + 7)?,
    }))
}

impl Store {
    pub async fn crl_state(&self, issuer: IssuerId) -> Result<CrlState> {
        let sql = format!(
            "SELECT i.crl_seed, coalesce(m.seq, 0),
                    (SELECT max(released_at) FROM certificates WHERE issuer_id = $1 AND released_at IS NOT NULL), {HEAD}
             FROM issuers i LEFT JOIN status_marks m ON m.issuer_id = i.id LEFT JOIN crls l ON l.issuer_id = i.id
             WHERE i.id = $1"
        );
        let row = self.db.select(Mode::Read, &sql, args![issuer]).await?.pop();
        let row = row.ok_or_else(|| StoreError::Corrupt("an issuer has disappeared".into()))?;
        Ok(CrlState {
            seed: row.get_optional(0)?,
            last_change: row.get(1)?,
            last_release: row.get_optional(2).unwrap_or(None),
            current: head(&row, 3)?,
        })
    }

    /// The next entries for the issuer's CRL in serial order, each with its certificate's expiry.
    ///
    /// A row that cannot be read is an error: a CRL that left it out would call it good.
    pub async fn crl_entries(
        &self,
        issuer: IssuerId,
        after: Option<&Serial>,
    ) -> Result<Vec<(Entry, Option<Timestamp>)>> {
        let mut tx = self.db.read().await?;
        let sql = format!(
            "SELECT c.serial, c.expires_at, {STATUS} FROM certificates c {}
             WHERE c.issuer_id = $1 AND c.on_crl AND c.serial > $2 AND c.revoked_at IS NOT NULL ORDER BY c.serial LIMIT 10000",
            tx.dialect("", "INDEXED BY certificates_on_crl")
        );
        let rows = tx.all(&sql, args![issuer, start_after(after)]).await?;
        let read = |row: &Row| {
            let serial: Serial = row.get(0)?;
            let revocation = status(row, 2).ok().and_then(|status| status.revocation());
            let revocation =
                revocation.ok_or_else(|| StoreError::Corrupt(format!("the revocation of {serial}")))?;
            Ok((Entry { serial, revocation }, row.get_optional(1).unwrap_or(None)))
        };
        tx.finish(rows).await?.iter().map(read).collect()
    }

    /// Puts a CRL in force, if `replaces` still is. Returns whether it did.
    ///
    /// The comparison is what makes one number name one CRL when refreshers race.
    pub async fn publish_crl(
        &self,
        issuer: IssuerId,
        replaces: Option<&CrlNumber>,
        head: &CrlHead,
        der: &[u8],
        now: Timestamp,
    ) -> Result<bool> {
        let Heading { number, this_update, next_update } = &head.heading;
        let mut tx = self.db.write().await?;
        let sql = "INSERT INTO crls (issuer_id, number, this_update, next_update, refresh_at, entries, size, as_of, config)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT (issuer_id) DO UPDATE
                   SET number = $2, this_update = $3, next_update = $4, refresh_at = $5, entries = $6, size = $7,
                       as_of = $8, config = $9
                   WHERE crls.number = $10 AND crls.number < $2";
        let (entries, as_of, config) = (head.entries as i64, head.as_of as i64, &*head.config);
        let args = args![
            issuer,
            number,
            *this_update,
            *next_update,
            head.refresh_at,
            entries,
            der.len(),
            as_of,
            config,
            replaces
        ];
        if tx.run(sql, args).await? == 0 {
            return tx.finish(false).await;
        }
        // The CRL being replaced stays, for whoever is in the middle of reading it.
        tx.run("DELETE FROM crl_parts WHERE issuer_id = $1 AND number < $2", args![issuer, replaces]).await?;
        for (part, bytes) in der.chunks(PART).enumerate() {
            tx.run("INSERT INTO crl_parts VALUES ($1, $2, $3, $4)", args![issuer, number, part, bytes])
                .await?;
        }
        changes::log(&mut tx, EventKind::Crl, issuer, &[], now).await?;
        tx.finish(true).await
    }

    /// Takes certificates off future CRLs, now that a published one has listed them after they
    /// expired (RFC 5280 §3.3). One whose entry has changed since stays for another CRL.
    pub async fn delist(&self, issuer: IssuerId, entries: &[Entry], this_update: Timestamp) -> Result<()> {
        let sql = "UPDATE certificates AS c SET on_crl = FALSE FROM b
                   WHERE c.issuer_id = b.issuer_id AND c.serial = b.serial AND c.revoked_at = b.revoked_at
                     AND c.reason = b.reason AND c.expires_at < $1";
        for entries in entries.chunks(crate::BATCH) {
            let rows = entries.iter().map(|Entry { serial, revocation }| {
                [issuer.into(), serial.into(), revocation.at.into(), revocation.reason.into()]
            });
            let mut tx = self.db.write().await?;
            tx.run_with(Table::new("issuer_id, serial, revoked_at, reason", rows), sql, args![this_update])
                .await?;
            tx.finish(()).await?;
        }
        Ok(())
    }

    /// Undoes [`Self::delist`] for certificates that only seemed expired, to a clock that was ahead.
    pub async fn relist(&self, issuer: IssuerId, since: Timestamp) -> Result<()> {
        let sql = "UPDATE certificates SET on_crl = TRUE
                   WHERE issuer_id = $1 AND reason IS NOT NULL AND NOT on_crl AND expires_at >= $2";
        self.db.change(sql, args![issuer, since]).await.map(drop)
    }

    /// The last entry of the change log that this database has, and the CRL as of then or later.
    pub async fn crl_head_as_of(&self, issuer: IssuerId) -> Result<(u64, Option<CrlHead>)> {
        let sql = format!("SELECT h.seq, {HEAD} FROM change_head h LEFT JOIN crls l ON l.issuer_id = $1");
        let row = self.db.select(Mode::Read, &sql, args![issuer]).await?.pop().ok_or(StoreError::Conflict)?;
        Ok((row.get(0)?, head(&row, 1)?))
    }

    pub async fn crl_head(&self, issuer: IssuerId) -> Result<Option<CrlHead>> {
        Ok(self.crl_head_as_of(issuer).await?.1)
    }

    /// The DER of a CRL, read a part at a time. Fails with [`StoreError::Conflict`] if it has been
    /// replaced twice since `head` was read.
    pub async fn crl_bytes(&self, issuer: IssuerId, head: &CrlHead) -> Result<Vec<u8>> {
        let size = head.size as usize;
        let mut der = Vec::with_capacity(size.min(1 << 30));
        let sql = "SELECT bytes FROM crl_parts WHERE issuer_id = $1 AND number = $2 AND part = $3";
        for part in 0..size.div_ceil(PART) {
            let rows = self.db.select(Mode::Read, sql, args![issuer, &head.heading.number, part]).await?;
            der.extend_from_slice(rows.first().ok_or(StoreError::Conflict)?.get(0)?);
        }
        Ok(der)
    }
}
