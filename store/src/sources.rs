//! How far each source has been read.

use recant_pki::Timestamp;

use crate::db::{Mode, Row, args};
use crate::{IssuerId, Result, Store};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct SourceState {
    pub name: String,
    /// Whether it reports revocations, and so can lack some.
    pub revokes: bool,
    /// When it was last read to its end.
    pub read_at: Option<Timestamp>,
    pub problem: Option<String>,
    /// The reader's own note of what it has applied.
    pub digests: Vec<u8>,
}

impl Store {
    pub async fn sources(&self, issuer: IssuerId) -> Result<Vec<SourceState>> {
        let sql =
            "SELECT name, revokes, read_at, problem, digests FROM sources WHERE issuer_id = $1 ORDER BY name";
        let read = |row: &Row| {
            Ok(SourceState {
                name: row.get(0)?,
                revokes: row.get(1)?,
                read_at: row.get_optional(2)?,
                problem: row.get_optional(3)?,
                digests: row.get(4)?,
            })
        };
        self.db.select(Mode::Read, sql, args![issuer]).await?.iter().map(read).collect()
    }

    /// Forgets the troubles of sources that are no longer configured.
    pub async fn keep_sources(&self, issuer: IssuerId, configured: &[&str]) -> Result<()> {
        for state in self.sources(issuer).await? {
            if !configured.contains(&&*state.name) && (state.problem.is_some() || state.read_at.is_none()) {
                self.db
                    .change(
                        "DELETE FROM sources WHERE issuer_id = $1 AND name = $2",
                        args![issuer, state.name],
                    )
                    .await?;
            }
        }
        Ok(())
    }

    pub async fn put_source(&self, issuer: IssuerId, state: &SourceState) -> Result<()> {
        let SourceState { name, revokes, read_at, problem, digests } = state;
        let sql = "INSERT INTO sources (issuer_id, name, revokes, read_at, problem, digests) VALUES ($1, $2, $3, $4, $5, $6)
                   ON CONFLICT (issuer_id, name) DO UPDATE SET revokes = $3, read_at = $4, problem = $5, digests = $6";
        self.db
            .change(sql, args![issuer, &**name, *revokes, *read_at, problem.as_deref(), &digests[..]])
            .await
            .map(drop)
    }
}
