//! The CRLs that Recant publishes.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use recant_pki::Timestamp;
use recant_pki::crl::{CrlHeader, CrlNumber, Scope};

use crate::db::{BatchTable, DbRow, Tx, TxMode, args};
use crate::{
    BATCH, ConfigVersion, EventKind, IssuerId, Result, Store, StoreError, changes, configs,
};

/// A CRL is stored in parts of this many bytes, so that no statement carries all of a large one.
const PART_SIZE: usize = 1 << 20;

/// The most memory that is reserved on the strength of a stored size alone.
const MAX_RESERVED: usize = 1 << 30;

/// All that is stored about a published CRL but its DER.
#[derive(Clone, Debug, PartialEq)]
pub struct CrlHead {
    /// Whether it is the full CRL, the delta or a shard.
    pub scope: Scope,
    /// Its number, thisUpdate and nextUpdate.
    pub header: CrlHeader,
    /// When it is due to be replaced, even if nothing has changed.
    pub refresh_at: Timestamp,
    /// How many certificates it lists.
    pub entries: u64,
    /// The length of its DER.
    pub size: u64,
    /// It reflects every change up to this entry of the change log.
    pub as_of: u64,
    /// The fingerprint of the configuration that it was signed under.
    pub config: String,
}

impl CrlHead {
    /// What [`Self::config`] is when the CRL is the CA's own, and Recant only serves it.
    pub const MIRRORED: &str = "mirrored";
}

/// The columns of `crls l` that [`read_head`] reads.
pub(crate) const CRL_HEAD_COLUMNS: &str = "
    l.number, l.this_update, l.next_update, l.refresh_at,
    l.entries, l.size, l.as_of, l.config, l.scope";

/// Returns `None` if a LEFT JOIN found no CRL.
pub(crate) fn read_head(row: &DbRow) -> Result<Option<CrlHead>> {
    let Some(number) = row.get_optional("number")? else {
        return Ok(None);
    };
    Ok(Some(CrlHead {
        header: CrlHeader {
            number,
            this_update: row.get("this_update")?,
            next_update: row.get("next_update")?,
        },
        refresh_at: row.get("refresh_at")?,
        entries: row.get("entries")?,
        size: row.get("size")?,
        as_of: row.get("as_of")?,
        config: row.get("config")?,
        scope: row.get("scope")?,
    }))
}

/// What decides whether new CRLs are due for an issuer, and what they must respect.
#[derive(Clone, Debug, Default)]
pub struct CrlState {
    /// The CRLs that are being served.
    pub current: BTreeMap<Scope, CrlHead>,
    /// Those of them in which the self-check has found a fault.
    pub faulty: BTreeSet<Scope>,
    /// The least number that a new CRL may have, as set by [`Store::raise_crl_seed`].
    pub seed: Option<CrlNumber>,
    /// The newest entry of the change log.
    pub log_head: u64,
    /// The newest entry that changed a status, or 0 if none has.
    pub last_change: u64,
    /// When a hold was last released.
    pub last_release: Option<Timestamp>,
}

impl CrlState {
    /// The highest number of any current CRL. An issuer's CRLs share one sequence (RFC 5280
    /// §5.2.3).
    pub fn last_number(&self) -> Option<&CrlNumber> {
        self.current.values().map(|head| &head.header.number).max()
    }
}

impl Store {
    /// The state of the CRLs of the first of `issuers`, in one snapshot.
    ///
    /// The others are issuers whose revocations those CRLs list too. They count only towards
    /// [`CrlState::last_change`].
    pub async fn crl_state(&self, issuers: &[IssuerId]) -> Result<CrlState> {
        let mut states = self.crl_states(issuers).await?;
        let last_change = states.values().map(|state| state.last_change).max();
        let state = issuers.first().and_then(|issuer| states.remove(issuer));
        let state = state.ok_or_else(|| StoreError::Corrupt("an issuer's CRLs".into()))?;
        Ok(CrlState {
            last_change: last_change.unwrap_or(0),
            ..state
        })
    }

    /// The state of each of these issuers' CRLs, in one snapshot. An issuer with a row that cannot
    /// be read is left out.
    pub async fn crl_states(&self, issuers: &[IssuerId]) -> Result<HashMap<IssuerId, CrlState>> {
        // A trigger on `changes` keeps `status_marks`: see `0001_core.sql`. The issuers are worked
        // out first, so that their subqueries do not run for each shard.
        let sql = format!(
            "WITH i AS MATERIALIZED (
                 SELECT id, crl_seed,
                        (SELECT seq FROM change_head) AS log_head,
                        coalesce((SELECT seq FROM status_marks WHERE issuer_id = id), 0)
                            AS last_change,
                        (SELECT max(released_at) FROM certificates
                         WHERE issuer_id = id AND released_at IS NOT NULL) AS last_release
                 FROM issuers WHERE id IN {})
             SELECT i.*, f.scope IS NOT NULL AS is_faulty, {CRL_HEAD_COLUMNS}
             FROM i
             LEFT JOIN crls l ON l.issuer_id = i.id
             LEFT JOIN crl_faults f
                 ON f.issuer_id = l.issuer_id AND f.scope = l.scope AND f.number = l.number",
            IssuerId::sql_list(issuers)
        );
        let mut states = HashMap::new();
        let mut unreadable = Vec::new();
        for row in self.db.fetch_all(TxMode::Read, &sql, &[]).await? {
            let issuer = row.get("id")?;
            if add_row(&mut states, issuer, &row).is_err() {
                unreadable.push(issuer);
            }
        }
        states.retain(|issuer, _| !unreadable.contains(issuer));
        Ok(states)
    }

    /// Makes a CRL the current one of its scope, and tells the responders. Returns whether it did.
    ///
    /// It does so only if `last_number` is still the issuer's [`CrlState::last_number`], and the
    /// new number is higher. When refreshers race, that is what makes one number name one CRL, and
    /// a delta fit its base.
    ///
    /// It fails with [`StoreError::ConfigChanged`] if `config` is no longer in force. A CRL that the
    /// CA signed itself has no configuration.
    pub async fn store_crl(
        &self,
        issuer: IssuerId,
        last_number: Option<&CrlNumber>,
        head: &CrlHead,
        der: &[u8],
        config: Option<ConfigVersion>,
        now: Timestamp,
    ) -> Result<bool> {
        let mut tx = self.write_crls(issuer, config).await?;
        tx.lock_exclusive(&format!("recant crl {issuer}")).await?;
        let is_still_last = read_last_number(&mut tx, issuer).await?.as_ref() == last_number;
        let is_higher = last_number.is_none_or(|last| head.header.number > *last);
        let publishes = is_still_last && is_higher;
        if publishes {
            replace_crl(&mut tx, issuer, head, der).await?;
            changes::log(&mut tx, EventKind::Crl, issuer, &[], now).await?;
        }
        tx.commit().await?;
        Ok(publishes)
    }

    /// Records that no change up to the log's entry `as_of` touches these CRLs, so that they stay
    /// current when the log is pruned. Each [`BATCH`] of them is a transaction of its own.
    pub async fn confirm_crls(
        &self,
        issuer: IssuerId,
        unchanged: &[&CrlHead],
        as_of: u64,
        config: ConfigVersion,
    ) -> Result<()> {
        let sql = "
            UPDATE crls SET as_of = $2 FROM b
            WHERE crls.issuer_id = $1 AND crls.number = b.number AND crls.as_of < $2";
        for heads in unchanged.chunks(BATCH) {
            let rows = heads.iter().map(|head| [(&head.header.number).into()]);
            let table = BatchTable::new("number", rows);
            let mut tx = self.write_crls(issuer, Some(config)).await?;
            tx.execute_batch(table, sql, args![issuer, as_of]).await?;
            tx.commit().await?;
        }
        Ok(())
    }

    /// Does the same for every CRL of these issuers that was built after its issuer's last change of
    /// status. None of them may list another issuer's revocations.
    pub async fn confirm_unchanged_crls(&self, issuers: &[IssuerId]) -> Result<()> {
        let sql = format!(
            "UPDATE crls SET as_of = (SELECT seq FROM change_head)
             WHERE issuer_id IN {} AND config <> $1 AND as_of < (SELECT seq FROM change_head)
               AND as_of >= coalesce((SELECT m.seq FROM status_marks m
                                      WHERE m.issuer_id = crls.issuer_id), 0)",
            IssuerId::sql_list(issuers)
        );
        self.db.execute(&sql, args![CrlHead::MIRRORED]).await?;
        Ok(())
    }

    /// Deletes the CRL of a shard or a delta that is no longer configured, and tells the
    /// responders.
    pub async fn withdraw_crl(
        &self,
        issuer: IssuerId,
        scope: Scope,
        config: ConfigVersion,
        now: Timestamp,
    ) -> Result<()> {
        let mut tx = self.write_crls(issuer, Some(config)).await?;
        let sql = "DELETE FROM crls WHERE issuer_id = $1 AND scope = $2";
        tx.execute(sql, args![issuer, scope]).await?;
        let sql = "DELETE FROM crl_parts WHERE issuer_id = $1 AND scope = $2";
        tx.execute(sql, args![issuer, scope]).await?;
        changes::log(&mut tx, EventKind::Crl, issuer, &[], now).await?;
        tx.commit().await
    }

    /// Begins a write that depends on the issuer's configuration.
    async fn write_crls(&self, issuer: IssuerId, config: Option<ConfigVersion>) -> Result<Tx<'_>> {
        let mut tx = self.db.write().await?;
        if let Some(config) = config
            && !configs::is_current(&mut tx, issuer, config).await?
        {
            tx.commit().await?;
            return Err(StoreError::ConfigChanged);
        }
        Ok(tx)
    }

    /// The current CRL of this scope, without its DER, if there is one.
    pub async fn crl_head(&self, issuer: IssuerId, scope: Scope) -> Result<Option<CrlHead>> {
        Ok(self.crl_state(&[issuer]).await?.current.remove(&scope))
    }

    /// The DER of a CRL, read a part at a time.
    ///
    /// Fails with [`StoreError::Conflict`] if the CRL has been withdrawn, or replaced twice, since
    /// `head` was read.
    pub async fn crl_bytes(&self, issuer: IssuerId, head: &CrlHead) -> Result<Vec<u8>> {
        let size = head.size as usize;
        let mut der = Vec::with_capacity(size.min(MAX_RESERVED));
        let sql = "
            SELECT bytes FROM crl_parts
            WHERE issuer_id = $1 AND scope = $2 AND number = $3 AND part = $4";
        for part in 0..size.div_ceil(PART_SIZE) {
            let args = args![issuer, head.scope, &head.header.number, part];
            let row = self.db.fetch_optional(sql, args).await?;
            der.extend_from_slice(row.ok_or(StoreError::Conflict)?.get("bytes")?);
        }
        Ok(der)
    }
}

fn add_row(states: &mut HashMap<IssuerId, CrlState>, issuer: IssuerId, row: &DbRow) -> Result<()> {
    let state = states.entry(issuer).or_insert(CrlState {
        current: BTreeMap::new(),
        faulty: BTreeSet::new(),
        seed: row.get_optional("crl_seed")?,
        log_head: row.get("log_head")?,
        last_change: row.get("last_change")?,
        last_release: row.get_or_none("last_release"),
    });
    if let Some(head) = read_head(row)? {
        if row.get("is_faulty")? {
            state.faulty.insert(head.scope);
        }
        state.current.insert(head.scope, head);
    }
    Ok(())
}

async fn read_last_number(tx: &mut Tx<'_>, issuer: IssuerId) -> Result<Option<CrlNumber>> {
    let sql = "SELECT number FROM crls WHERE issuer_id = $1 ORDER BY number DESC LIMIT 1";
    let row = tx.fetch_optional(sql, args![issuer]).await?;
    row.map(|row| row.get("number")).transpose()
}

async fn replace_crl(tx: &mut Tx<'_>, issuer: IssuerId, head: &CrlHead, der: &[u8]) -> Result<()> {
    // The parts of the CRL being replaced stay, for whoever is in the middle of reading it.
    let sql = "
        DELETE FROM crl_parts
        WHERE issuer_id = $1 AND scope = $2
          AND number IS DISTINCT FROM (SELECT number FROM crls
                                       WHERE issuer_id = $1 AND scope = $2)";
    tx.execute(sql, args![issuer, head.scope]).await?;

    let sql = "
        INSERT INTO crls (issuer_id, scope, number, this_update, next_update, refresh_at,
                          entries, size, as_of, config)
        VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
        ON CONFLICT (issuer_id, scope) DO UPDATE
        SET number = $3, this_update = $4, next_update = $5, refresh_at = $6,
            entries = $7, size = $8, as_of = $9, config = $10";
    let args = args![
        issuer,
        head.scope,
        &head.header.number,
        head.header.this_update,
        head.header.next_update,
        head.refresh_at,
        head.entries,
        der.len(),
        head.as_of,
        &head.config,
    ];
    tx.execute(sql, args).await?;

    let sql = "INSERT INTO crl_parts VALUES ($1, $2, $3, $4, $5)";
    for (part, bytes) in der.chunks(PART_SIZE).enumerate() {
        let args = args![issuer, head.scope, &head.header.number, part, bytes];
        tx.execute(sql, args).await?;
    }
    Ok(())
}
