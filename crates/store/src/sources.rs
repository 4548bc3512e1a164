//! How far each source has been read, and for how long it is trusted.
//!
//! A source is a CA's own record of its certificates, such as an OpenSSL index or a CRL.

use recant_pki::Timestamp;
use recant_pki::crl::CrlNumber;

use crate::db::{BatchTable, DbRow, FromDbRow, Tx, TxMode, args};
use crate::issuers::RAISE_CRL_SEED;
use crate::{BATCH, IssuerId, Result, SourceCrl, Store, jobs, source_crls};

/// Held while many sources are written, so that two processes do not deadlock on their rows.
const SOURCES_LOCK: &str = "recant sources";

/// What is remembered about a source between reads of it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SourceState {
    /// It is unique among the issuer's sources.
    pub name: String,
    /// Whether it reports revocations, so that one can be missing from it.
    pub revokes: bool,
    /// When it was last read to its end.
    pub read_at: Option<Timestamp>,
    /// What went wrong with the last read, if anything did.
    pub problem: Option<String>,
    /// The reader's digests of the parts that it has applied. The store does not look into them.
    pub digests: Vec<u8>,
    /// The reader's digests of what an operator has confirmed, such as a contradicted expiry.
    pub accepted: Vec<u8>,
    pub trust: TrustLimit,
}

impl FromDbRow for SourceState {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            name: row.get("name")?,
            revokes: row.get("revokes")?,
            read_at: row.get_optional("read_at")?,
            problem: row.get_optional("problem")?,
            digests: row.get("digests")?,
            accepted: row.get_optional("accepted")?.unwrap_or_default(),
            trust: TrustLimit::from_row(row)?,
        })
    }
}

/// A source's state, with what else shows whether reading it again could change anything.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct StoredSource {
    pub issuer: IssuerId,
    pub state: SourceState,
    /// The least number that the issuer's next CRL may have.
    pub crl_seed: Option<CrlNumber>,
    /// The latest thisUpdate among the CRLs that have been applied for the issuer, from any source.
    pub newest_crl: Option<Timestamp>,
}

impl FromDbRow for StoredSource {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            issuer: row.get("issuer_id")?,
            state: SourceState::from_row(row)?,
            crl_seed: row.get_optional("crl_seed")?,
            newest_crl: row.get_optional("newest_crl")?,
        })
    }
}

/// What a pass leaves behind, besides its records.
pub enum SourceNote {
    /// As for [`Store::put_source`].
    State(SourceState),
    /// As for [`Store::record_source_crl`].
    AppliedCrl(SourceCrl),
    /// As for [`Store::raise_crl_seed`].
    CrlSeed(CrlNumber),
}

/// Says that a source is unchanged since it was last read.
pub struct SourceRenewal<'a> {
    pub issuer: IssuerId,
    pub name: &'a str,
    /// Its new [`TrustLimit::trusted_until`].
    pub trusted_until: Option<Timestamp>,
}

/// For how long `good` may be signed without reading a source again. The default has no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct TrustLimit {
    /// From this time on, no `good` is signed.
    pub trusted_until: Option<Timestamp>,
    /// No `good` has a nextUpdate beyond this. For a CRL, it is that CRL's nextUpdate.
    pub good_until: Option<Timestamp>,
}

impl FromDbRow for TrustLimit {
    fn from_row(row: &DbRow) -> Result<Self> {
        Ok(Self {
            trusted_until: row.get_optional("trusted_until")?,
            good_until: row.get_optional("good_until")?,
        })
    }
}

impl TrustLimit {
    /// Whether either time has come, so that no `good` may be signed.
    pub fn has_lapsed(&self, now: Timestamp) -> bool {
        let has_come = |end: Option<Timestamp>| end.is_some_and(|end| end <= now);
        has_come(self.trusted_until) || has_come(self.good_until)
    }

    /// The latest nextUpdate that a `good` may have.
    pub fn limit(&self) -> Timestamp {
        self.good_until.unwrap_or(Timestamp::MAX)
    }

    /// Whether replacing `old` with this limit calls for signing everything again: `good` was being
    /// withheld and no longer is, or a stored `good` may now last too long.
    fn needs_sweep_after(&self, old: &Self, now: Timestamp) -> bool {
        !self.has_lapsed(now) && (old.has_lapsed(now) || self.limit() < old.limit())
    }
}

impl Store {
    /// The state of each of the issuer's sources, in order of name.
    pub async fn sources(&self, issuer: IssuerId) -> Result<Vec<SourceState>> {
        let sql = "
            SELECT name, revokes, read_at, problem, digests, accepted, trusted_until, good_until
            FROM sources
            WHERE issuer_id = $1
            ORDER BY name";
        self.db.fetch_all_as(TxMode::Read, sql, args![issuer]).await
    }

    /// Every source of these issuers, in no order.
    pub async fn sources_of(&self, issuers: &[IssuerId]) -> Result<Vec<StoredSource>> {
        let sql = format!(
            "SELECT s.issuer_id, s.name, s.revokes, s.read_at, s.problem, s.digests, s.accepted,
                    s.trusted_until, s.good_until,
                    (SELECT crl_seed FROM issuers WHERE id = s.issuer_id) AS crl_seed,
                    (SELECT max(this_update) FROM source_crls WHERE issuer_id = s.issuer_id)
                        AS newest_crl
             FROM sources s
             WHERE s.issuer_id IN {}",
            IssuerId::sql_list(issuers)
        );
        self.db.fetch_all_as(TxMode::Read, &sql, &[]).await
    }

    /// Records that these sources count as read at `now`, and changes nothing else about them.
    ///
    /// It passes over a source whose trust has lapsed, since only [`Self::put_source`] has the
    /// withheld responses signed.
    pub async fn renew_sources(
        &self,
        renewals: &[SourceRenewal<'_>],
        now: Timestamp,
    ) -> Result<()> {
        if renewals.is_empty() {
            return Ok(());
        }
        let sql = "
            UPDATE sources AS s SET read_at = $1, trusted_until = b.trusted_until
            FROM b
            WHERE s.issuer_id = b.issuer_id AND s.name = b.name
              AND (s.trusted_until IS NULL OR s.trusted_until > $1)";
        let mut tx = self.db.write().await?;
        tx.lock_exclusive(SOURCES_LOCK).await?;
        for renewals in renewals.chunks(BATCH) {
            let rows = renewals
                .iter()
                .map(|one| [one.issuer.into(), one.name.into(), one.trusted_until.into()]);
            let table = BatchTable::new("issuer_id, name, trusted_until", rows);
            tx.execute_batch(table, sql, args![now]).await?;
        }
        tx.commit().await
    }

    /// Whether the issuer has a certificate on record. With `None`, whether any issuer has.
    pub async fn has_records(&self, issuer: Option<IssuerId>) -> Result<bool> {
        let Some(issuer) = issuer else {
            let sql = "SELECT 1 FROM certificates LIMIT 1";
            return self.db.exists(sql, &[]).await;
        };
        let sql = "SELECT 1 FROM certificates WHERE issuer_id = $1 LIMIT 1";
        self.db.exists(sql, args![issuer]).await
    }

    /// The strictest limit of any of the issuer's sources, since any could revoke any certificate.
    pub async fn trust_limit(&self, issuer: IssuerId) -> Result<TrustLimit> {
        let sql = "
            SELECT min(trusted_until) AS trusted_until, min(good_until) AS good_until
            FROM sources
            WHERE issuer_id = $1";
        TrustLimit::from_row(&self.db.fetch_one(TxMode::Read, sql, args![issuer]).await?)
    }

    /// Lifts the trust limit of every source that is not `configured`.
    ///
    /// Such a source is also deleted if it has a problem or was never read to its end. Each change
    /// is a transaction of its own.
    pub async fn forget_sources_except(
        &self,
        issuer: IssuerId,
        configured: &[&str],
        now: Timestamp,
    ) -> Result<()> {
        for mut state in self.sources(issuer).await? {
            if configured.contains(&state.name.as_str()) {
                continue;
            }
            if state.trust != TrustLimit::default() {
                state.trust = TrustLimit::default();
                self.put_source(issuer, &state, now).await?;
            }
            if state.problem.is_some() || state.read_at.is_none() {
                let sql = "DELETE FROM sources WHERE issuer_id = $1 AND name = $2";
                self.db.execute(sql, args![issuer, state.name]).await?;
            }
        }
        Ok(())
    }

    /// Stores a source's state, in place of any under its name.
    ///
    /// It starts a sweep if `good` was being withheld and no longer is, or if a stored `good` may
    /// now last too long.
    pub async fn put_source(
        &self,
        issuer: IssuerId,
        state: &SourceState,
        now: Timestamp,
    ) -> Result<()> {
        let mut tx = self.db.write().await?;
        put_state(&mut tx, issuer, state, now).await?;
        tx.commit().await
    }

    /// Stores what any number of passes have noted, in one transaction. Each issuer's notes are
    /// stored in order.
    pub async fn put_source_notes(
        &self,
        mut notes: Vec<(IssuerId, SourceNote)>,
        now: Timestamp,
    ) -> Result<()> {
        if notes.is_empty() {
            return Ok(());
        }
        // Writers that lock issuers' rows in one order do not deadlock.
        notes.sort_by_key(|(issuer, _)| *issuer);
        let mut tx = self.db.write().await?;
        tx.lock_exclusive(SOURCES_LOCK).await?;
        for (issuer, note) in notes {
            match note {
                SourceNote::State(state) => put_state(&mut tx, issuer, &state, now).await?,
                SourceNote::AppliedCrl(crl) => source_crls::record(&mut tx, issuer, &crl).await?,
                SourceNote::CrlSeed(next) => {
                    _ = tx.execute(RAISE_CRL_SEED, args![issuer, &next]).await?
                }
            }
        }
        tx.commit().await
    }
}

async fn put_state(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    state: &SourceState,
    now: Timestamp,
) -> Result<()> {
    // An issuer with no responses has nothing to sign again.
    let sql = "
        SELECT trusted_until, good_until FROM sources
        WHERE issuer_id = $1 AND name = $2
          AND EXISTS (SELECT 1 FROM responses WHERE issuer_id = $1)";
    if let Some(row) = tx.fetch_optional(sql, args![issuer, &state.name]).await? {
        let old = TrustLimit::from_row(&row)?;
        if state.trust.needs_sweep_after(&old, now) {
            jobs::start_sweep(tx, issuer).await?;
        }
    }
    let sql = "
        INSERT INTO sources (issuer_id, name, revokes, read_at, problem, digests, accepted,
                             trusted_until, good_until)
        VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)
        ON CONFLICT (issuer_id, name) DO UPDATE
        SET revokes = $3, read_at = $4, problem = $5, digests = $6, accepted = $7,
            trusted_until = $8, good_until = $9";
    let args = args![
        issuer,
        &state.name,
        state.revokes,
        state.read_at,
        state.problem.as_deref(),
        &state.digests[..],
        &state.accepted[..],
        state.trust.trusted_until,
        state.trust.good_until,
    ];
    tx.execute(sql, args).await?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn everything_is_signed_again_only_when_trust_returns_or_good_must_end_sooner() {
        let now = Timestamp::from_unix(1000).unwrap();
        let limit = |until, good_until| TrustLimit {
            trusted_until: Some(now + until),
            good_until: Some(now + good_until),
        };
        let cases = [
            ("an ordinary read", limit(5, 50), limit(9, 60), false),
            ("no change", limit(5, 50), limit(5, 50), false),
            ("a read after a lapse", limit(0, 50), limit(9, 50), true),
            ("a new CRL after a lapse", limit(5, 0), limit(5, 50), true),
            ("an earlier nextUpdate", limit(5, 50), limit(5, 40), true),
            ("a first limit", TrustLimit::default(), limit(5, 40), true),
            ("still lapsed", limit(0, 50), limit(0, 40), false),
        ];
        for (case, old, new, sweeps) in cases {
            assert_eq!(new.needs_sweep_after(&old, now), sweeps, "{case}");
        }
    }
}
