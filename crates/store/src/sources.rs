//! How far each source has been read, and for how long its word holds.

use std::cmp::Ordering;

use recant_pki::Timestamp;
use recant_pki::crl::{Coverage, CrlNumber};

use crate::db::{DbRow, TxMode, args};
use crate::{IssuerId, Result, Store, StoreError, jobs};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SourceState {
    pub name: String,
    /// Whether it reports revocations, and so can lack some.
    pub revokes: bool,
    /// When it was last read to its end.
    pub read_at: Option<Timestamp>,
    pub problem: Option<String>,
    /// The reader's own notes: of what it has applied, and of what an operator has confirmed.
    pub digests: Vec<u8>,
    pub accepted: Vec<u8>,
    pub trust: TrustLimit,
}

/// The default has no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct TrustLimit {
    /// From then on no `good` is signed.
    pub until: Option<Timestamp>,
    /// No `good` is valid beyond this.
    pub good_until: Option<Timestamp>,
}

impl TrustLimit {
    pub fn has_lapsed(&self, now: Timestamp) -> bool {
        [self.until, self.good_until]
            .into_iter()
            .flatten()
            .any(|end| end <= now)
    }

    pub fn limit(&self) -> Timestamp {
        self.good_until.unwrap_or(Timestamp::MAX)
    }
}

/// A CA's own CRL that has been applied.
#[derive(Clone, Debug, PartialEq)]
pub struct SourceCrl {
    pub coverage: Coverage,
    pub is_delta: bool,
    pub number: Option<CrlNumber>,
    pub this_update: Timestamp,
    pub next_update: Option<Timestamp>,
}

impl SourceCrl {
    /// By number, or else by date.
    pub fn is_older_than(&self, other: &Self) -> bool {
        let by_number = self
            .number
            .as_ref()
            .zip(other.number.as_ref())
            .map_or(Ordering::Equal, |(own, other)| own.cmp(other));
        by_number
            .then(self.this_update.cmp(&other.this_update))
            .is_lt()
    }
}

fn trust(row: &DbRow, first: usize) -> Result<TrustLimit> {
    Ok(TrustLimit {
        until: row.get_optional(first)?,
        good_until: row.get_optional(first + 1)?,
    })
}

impl Store {
    pub async fn sources(&self, issuer: IssuerId) -> Result<Vec<SourceState>> {
        let sql =
            "SELECT name, revokes, read_at, problem, digests, accepted, trusted_until, good_until
            FROM sources WHERE issuer_id = $1 ORDER BY name";
        let read = |row: &DbRow| {
            Ok(SourceState {
                name: row.get(0)?,
                revokes: row.get(1)?,
                read_at: row.get_optional(2)?,
                problem: row.get_optional(3)?,
                digests: row.get(4)?,
                accepted: row.get_optional(5)?.unwrap_or_default(),
                trust: trust(row, 6)?,
            })
        };
        self.db
            .fetch_all(TxMode::Read, sql, args![issuer])
            .await?
            .iter()
            .map(read)
            .collect()
    }

    /// The least of the issuer's sources', since any of them could revoke any certificate.
    pub async fn trust(&self, issuer: IssuerId) -> Result<TrustLimit> {
        let sql = "SELECT min(trusted_until), min(good_until) FROM sources WHERE issuer_id = $1";
        self.db
            .fetch_all(TxMode::Read, sql, args![issuer])
            .await?
            .first()
            .map_or(Ok(TrustLimit::default()), |row| trust(row, 0))
    }

    /// Forgets the troubles and the limits of sources that are no longer configured.
    pub async fn keep_sources(
        &self,
        issuer: IssuerId,
        configured: &[&str],
        now: Timestamp,
    ) -> Result<()> {
        for state in self
            .sources(issuer)
            .await?
            .into_iter()
            .filter(|state| !configured.contains(&&*state.name))
        {
            if state.trust != TrustLimit::default() {
                self.put_source(
                    issuer,
                    &SourceState {
                        trust: TrustLimit::default(),
                        ..state.clone()
                    },
                    now,
                )
                .await?;
            }
            if state.problem.is_some() || state.read_at.is_none() {
                self.db
                    .execute(
                        "DELETE FROM sources WHERE issuer_id = $1 AND name = $2",
                        args![issuer, state.name],
                    )
                    .await?;
            }
        }
        Ok(())
    }

    /// Has the issuer signed again if `good` was being withheld and no longer is, or may now last too long.
    pub async fn put_source(
        &self,
        issuer: IssuerId,
        state: &SourceState,
        now: Timestamp,
    ) -> Result<()> {
        let SourceState {
            name,
            revokes,
            read_at,
            problem,
            digests,
            accepted,
            trust: new,
        } = state;
        let mut tx = self.db.write().await?;
        let sql = "SELECT trusted_until, good_until FROM sources WHERE issuer_id = $1 AND name = $2
            AND EXISTS (SELECT 1 FROM responses WHERE issuer_id = $1)";
        if let Some(row) = tx.fetch_optional(sql, args![issuer, &**name]).await? {
            let old = trust(&row, 0)?;
            if !new.has_lapsed(now) && (old.has_lapsed(now) || new.limit() < old.limit()) {
                jobs::start_sweep(&mut tx, issuer).await?;
            }
        }
        let sql = "INSERT INTO sources (issuer_id, name, revokes, read_at, problem, digests, accepted, trusted_until, good_until)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT (issuer_id, name) DO UPDATE
            SET revokes = $3, read_at = $4, problem = $5, digests = $6, accepted = $7, trusted_until = $8, good_until = $9";
        let args = args![
            issuer,
            &**name,
            *revokes,
            *read_at,
            problem.as_deref(),
            &digests[..],
            &accepted[..],
            new.until,
            new.good_until
        ];
        tx.execute(sql, args).await?;
        tx.finish(()).await
    }

    pub async fn source_crls(&self, issuer: IssuerId) -> Result<Vec<SourceCrl>> {
        let sql = "SELECT coverage, is_delta, number, this_update, next_update FROM source_crls WHERE issuer_id = $1";
        let read = |row: &DbRow| {
            Ok(SourceCrl {
                coverage: serde_json::from_str(row.get(0)?).map_err(StoreError::corrupt_json)?,
                is_delta: row.get(1)?,
                number: row.get_optional(2)?,
                this_update: row.get(3)?,
                next_update: row.get_optional(4)?,
            })
        };
        self.db
            .fetch_all(TxMode::Read, sql, args![issuer])
            .await?
            .iter()
            .map(read)
            .collect()
    }

    /// Unless a newer one is noted already.
    pub async fn note_source_crl(&self, issuer: IssuerId, crl: &SourceCrl) -> Result<()> {
        let SourceCrl {
            coverage,
            is_delta,
            number,
            this_update,
            next_update,
        } = crl;
        let sql = "INSERT INTO source_crls VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (issuer_id, coverage, is_delta)
            DO UPDATE SET number = $4, this_update = $5, next_update = $6
            WHERE source_crls.number < $4 OR (coalesce(source_crls.number = $4, TRUE) AND source_crls.this_update <= $5)";
        let coverage = serde_json::to_string(coverage).expect("a coverage is plain data");
        self.db
            .execute(
                sql,
                args![
                    issuer,
                    coverage,
                    *is_delta,
                    number.as_ref(),
                    *this_update,
                    *next_update
                ],
            )
            .await
            .map(drop)
    }
}
