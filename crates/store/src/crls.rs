//! The CRLs in force.

use std::collections::BTreeMap;

use recant_pki::Timestamp;
use recant_pki::crl::{CrlHeader, CrlNumber, Scope};

use crate::db::{DbRow, TxMode, args};
use crate::{EventKind, IssuerId, Result, Store, StoreError, changes};

const PART: usize = 1 << 20;

/// A stored CRL, less its bytes.
#[derive(Clone, Debug, PartialEq)]
pub struct CrlHead {
    pub scope: Scope,
    pub heading: CrlHeader,
    pub refresh_at: Timestamp,
    pub entries: u64,
    pub size: u64,
    /// It reflects every change up to this entry of the change log.
    pub as_of: u64,
    /// The fingerprint of the configuration it was signed under.
    pub config: String,
}

impl CrlHead {
    /// What [`Self::config`] is when the CRL is the CA's own, and Recant only serves it.
    pub const MIRRORED: &str = "mirrored";
}

/// What decides whether new CRLs are due, and what they must respect.
#[derive(Clone, Debug)]
pub struct CrlState {
    pub current: BTreeMap<Scope, CrlHead>,
    pub seed: Option<CrlNumber>,
    /// The newest entry of the change log.
    pub head: u64,
    /// The latest change of status in it; 0 if there is none.
    pub last_change: u64,
    pub last_release: Option<Timestamp>,
}

impl CrlState {
    /// An issuer's CRLs share one sequence of numbers (RFC 5280 §5.2.3).
    pub fn last_number(&self) -> Option<&CrlNumber> {
        self.current.values().map(|head| &head.heading.number).max()
    }
}

pub(crate) const HEAD: &str = "l.number, l.this_update, l.next_update, l.refresh_at, l.entries, l.size, l.as_of, l.config, l.scope";

pub(crate) fn head(row: &DbRow, first: usize) -> Result<Option<CrlHead>> {
    let Some(number) = row.get_optional(first)? else {
        return Ok(None);
    };
    Ok(Some(CrlHead {
        heading: CrlHeader {
            number,
            this_update: row.get(first + 1)?,
            next_update: row.get(first + 2)?,
        },
        refresh_at: row.get(first + 3)?,
        entries: row.get(first + 4)?,
        size: row.get(first + 5)?,
        as_of: row.get(first + 6)?,
        config: row.get(first + 7)?,
        scope: row.get(first + 8)?,
    }))
}

impl Store {
    /// Of the first of `issuers`, whose CRLs list the revocations of all. It is one snapshot.
    pub async fn crl_state(&self, issuers: &[IssuerId]) -> Result<CrlState> {
        let sql = format!(
            "SELECT i.crl_seed, (SELECT seq FROM change_head), (SELECT coalesce(max(seq), 0) FROM status_marks WHERE issuer_id IN {}),
                    (SELECT max(released_at) FROM certificates WHERE issuer_id = $1 AND released_at IS NOT NULL), {HEAD}
             FROM issuers i LEFT JOIN crls l ON l.issuer_id = i.id WHERE i.id = $1",
            IssuerId::sql_list(issuers)
        );
        let rows = self
            .db
            .fetch_all(TxMode::Read, &sql, args![issuers.first().copied()])
            .await?;
        let row = rows
            .first()
            .ok_or_else(|| StoreError::Corrupt("an issuer has disappeared".into()))?;
        let heads = rows.iter().filter_map(|row| head(row, 4).transpose());
        Ok(CrlState {
            seed: row.get_optional(0)?,
            head: row.get(1)?,
            last_change: row.get(2)?,
            last_release: row.get_optional(3).unwrap_or(None),
            current: heads
                .map(|head| head.map(|head| (head.scope, head)))
                .collect::<Result<_>>()?,
        })
    }

    /// Puts a CRL in force, if `after` is still the issuer's last number. Returns whether it did.
    ///
    /// The comparison is what makes one number name one CRL, and a delta fit its base, when
    /// refreshers race.
    pub async fn publish_crl(
        &self,
        issuer: IssuerId,
        after: Option<&CrlNumber>,
        head: &CrlHead,
        der: &[u8],
        now: Timestamp,
    ) -> Result<bool> {
        let CrlHeader {
            number,
            this_update,
            next_update,
        } = &head.heading;
        let mut tx = self.db.write().await?;
        tx.lock(&format!("recant crl {issuer}"), false).await?;
        let rows = tx
            .fetch_all(
                "SELECT number FROM crls WHERE issuer_id = $1",
                args![issuer],
            )
            .await?;
        let last = rows
            .iter()
            .map(|row| row.get::<CrlNumber>(0))
            .collect::<Result<Vec<_>>>()?
            .into_iter()
            .max();
        if last.as_ref() != after || after >= Some(number) {
            return tx.finish(false).await;
        }
        // The CRL being replaced stays, for whoever is in the middle of reading it.
        let sql = "DELETE FROM crl_parts WHERE issuer_id = $1 AND scope = $2
                   AND number < (SELECT number FROM crls WHERE issuer_id = $1 AND scope = $2)";
        tx.execute(sql, args![issuer, head.scope]).await?;
        let sql = "INSERT INTO crls (issuer_id, scope, number, this_update, next_update, refresh_at, entries, size, as_of, config)
                   VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10) ON CONFLICT (issuer_id, scope) DO UPDATE
                   SET number = $3, this_update = $4, next_update = $5, refresh_at = $6, entries = $7, size = $8, as_of = $9, config = $10";
        let CrlHead {
            scope,
            refresh_at,
            entries,
            as_of,
            config,
            ..
        } = head;
        let args = args![
            issuer,
            *scope,
            number,
            *this_update,
            *next_update,
            *refresh_at,
            *entries as i64,
            der.len(),
            *as_of as i64,
            &**config
        ];
        tx.execute(sql, args).await?;
        for (part, bytes) in der.chunks(PART).enumerate() {
            tx.execute(
                "INSERT INTO crl_parts VALUES ($1, $2, $3, $4, $5)",
                args![issuer, *scope, number, part, bytes],
            )
            .await?;
        }
        changes::log(&mut tx, EventKind::Crl, issuer, &[], now).await?;
        tx.finish(true).await
    }

    /// Notes that no change up to log entry `as_of` touches these CRLs, so that the log can be pruned.
    pub async fn confirm_crls(
        &self,
        issuer: IssuerId,
        unchanged: &[&CrlHead],
        as_of: u64,
    ) -> Result<()> {
        let sql = "UPDATE crls SET as_of = $2 FROM b WHERE crls.issuer_id = $1 AND crls.number = b.number AND crls.as_of < $2";
        for heads in unchanged.chunks(crate::BATCH) {
            let numbers = crate::db::BatchTable::new(
                "number",
                heads.iter().map(|head| [(&head.heading.number).into()]),
            );
            let mut tx = self.db.write().await?;
            tx.execute_batch(numbers, sql, args![issuer, as_of as i64])
                .await?;
            tx.finish(()).await?;
        }
        Ok(())
    }

    /// For a shard or a delta that is no longer configured.
    pub async fn withdraw_crl(&self, issuer: IssuerId, scope: Scope, now: Timestamp) -> Result<()> {
        let mut tx = self.db.write().await?;
        for table in ["crls", "crl_parts"] {
            tx.execute(
                &format!("DELETE FROM {table} WHERE issuer_id = $1 AND scope = $2"),
                args![issuer, scope],
            )
            .await?;
        }
        changes::log(&mut tx, EventKind::Crl, issuer, &[], now).await?;
        tx.finish(()).await
    }

    pub async fn crl_head(&self, issuer: IssuerId, scope: Scope) -> Result<Option<CrlHead>> {
        Ok(self.crl_state(&[issuer]).await?.current.remove(&scope))
    }

    /// The DER of a CRL, read a part at a time. Fails with [`StoreError::Conflict`] if it has been
    /// replaced twice since `head` was read.
    pub async fn crl_bytes(&self, issuer: IssuerId, head: &CrlHead) -> Result<Vec<u8>> {
        let size = head.size as usize;
        let mut der = Vec::with_capacity(size.min(1 << 30));
        let sql = "SELECT bytes FROM crl_parts WHERE issuer_id = $1 AND scope = $2 AND number = $3 AND part = $4";
        for part in 0..size.div_ceil(PART) {
            let rows = self
                .db
                .fetch_all(
                    TxMode::Read,
                    sql,
                    args![issuer, head.scope, &head.heading.number, part],
                )
                .await?;
            der.extend_from_slice(rows.first().ok_or(StoreError::Conflict)?.get(0)?);
        }
        Ok(der)
    }
}
