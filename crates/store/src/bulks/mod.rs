//! Bulk revocations, from draft to approval.
//!
//! A draft fixes the certificates, so what an operator saw in a dry run is what gets revoked.

mod work;

use recant_pki::{Certificate, IssuerName, Reason, Serial, Timestamp};

use crate::audit::{self, AuditNote};
use crate::db::{BatchTable, DbRow, Serials, Tx, TxMode, args};
use crate::{Actor, IssuerId, Result, Store, StoreError, approval_limit};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BulkState {
    Matching,
    Draft,
    AwaitingApproval,
    Running,
    Done,
    Cancelled,
}

impl BulkState {
    pub(crate) const ALL: [Self; 6] = [
        Self::Matching,
        Self::Draft,
        Self::AwaitingApproval,
        Self::Running,
        Self::Done,
        Self::Cancelled,
    ];

    pub fn name(self) -> &'static str {
        [
            "matching",
            "draft",
            "awaiting_approval",
            "running",
            "done",
            "cancelled",
        ][self as usize]
    }
}

/// What an operator asked for.
#[derive(Clone, Debug)]
pub struct BulkRequest {
    pub issuers: Vec<IssuerId>,
    pub what: String,
    pub reason: Reason,
    /// `None` is when it starts.
    pub at: Option<Timestamp>,
    /// A key to go on revoking in certificates that are registered later.
    pub key_hash: Option<Vec<u8>>,
    pub actor: Actor,
}

/// What matching found.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct BulkMatches {
    pub matched: u64,
    pub already: u64,
    pub unmatched: u64,
    pub unjudged: u64,
    /// Of those matched, how many OCSP cannot answer for.
    pub crl_only: u64,
    pub sample: Vec<(IssuerName, Serial, Option<String>)>,
}

#[derive(Clone, Debug)]
pub struct Bulk {
    pub id: i64,
    pub state: BulkState,
    pub order: BulkRequest,
    pub created_at: Timestamp,
    pub approved_by: Option<String>,
    pub findings: BulkMatches,
    /// Of those matched.
    pub processed: u64,
    pub revoked: u64,
}

/// A line that named no certificate to revoke.
#[derive(Clone, Debug)]
pub struct UnmatchedLine {
    pub line: Option<u64>,
    pub problem: String,
}

const SELECT: &str =
    "SELECT id, state, issuers, what, reason, revoked_at, key_hash, actor, origin, comment,
    created_at, approved_by, findings, processed, revoked FROM bulks";

/// Registering a certificate holds this lock shared, so none slips past a key as it is blocked.
pub(crate) const KEYS_LOCK: &str = "recant keys";

fn read(row: &DbRow) -> Result<Bulk> {
    Ok(Bulk {
        id: row.get(0)?,
        state: row.get(1)?,
        order: BulkRequest {
            issuers: row.get(2)?,
            what: row.get(3)?,
            reason: row.get(4)?,
            at: row.get_optional(5)?,
            key_hash: row.get_optional(6)?,
            actor: Actor::operator(row.get(7)?, row.get(8)?, row.get_optional(9)?),
        },
        created_at: row.get(10)?,
        approved_by: row.get_optional(11)?,
        findings: serde_json::from_str(row.get(12)?).unwrap_or_default(),
        processed: row.get(13)?,
        revoked: row.get(14)?,
    })
}

pub(crate) async fn add_misses(tx: &mut Tx<'_>, bulk: i64, misses: &[UnmatchedLine]) -> Result<()> {
    for misses in misses.chunks(crate::BATCH) {
        let rows = misses.iter().map(|miss| {
            [
                miss.line.map(|line| line as i64).into(),
                (&*miss.problem).into(),
            ]
        });
        let sql =
            "INSERT INTO bulk_misses (bulk_id, line, problem) SELECT $1, line, problem FROM b";
        tx.execute_batch(BatchTable::new("line, problem", rows), sql, args![bulk])
            .await?;
    }
    Ok(())
}

async fn locked(tx: &mut Tx<'_>, id: i64) -> Result<Bulk> {
    read(
        &tx.fetch_one(
            &format!("{SELECT} WHERE id = $1 {}", tx.for_update()),
            args![id],
        )
        .await?,
    )
}

async fn advance(
    tx: &mut Tx<'_>,
    bulk: &Bulk,
    state: BulkState,
    action: &'static str,
    actor: &Actor,
    now: Timestamp,
) -> Result<()> {
    let Bulk {
        id,
        order,
        findings,
        ..
    } = bulk;
    tx.execute(
        "UPDATE bulks SET state = $2 WHERE id = $1",
        args![*id, state.name()],
    )
    .await?;
    if state == BulkState::Running {
        tx.execute(
            "UPDATE bulks SET revoked_at = coalesce(revoked_at, $2) WHERE id = $1",
            args![*id, now],
        )
        .await?;
        if let Some(key) = &order.key_hash {
            tx.lock(KEYS_LOCK, false).await?;
            for issuer in &order.issuers {
                let sql = "INSERT INTO blocked_keys VALUES ($1, $2, $3, $4) ON CONFLICT (issuer_id, key_hash)
                           DO UPDATE SET reason = excluded.reason, bulk_id = excluded.bulk_id WHERE excluded.reason = 1";
                tx.execute(sql, args![*issuer, &key[..], order.reason, *id])
                    .await?;
            }
        }
    }
    let after = format!(
        "{}: bulk revocation {id}, of {} by {}",
        state.name(),
        findings.matched,
        order.what
    );
    let note = |issuer: &IssuerId| {
        AuditNote::about(*issuer, action)
            .from(bulk.state.name())
            .to(&after)
    };
    let notes: Vec<_> = order.issuers.iter().map(note).collect();
    audit::write(tx, actor, &notes, now).await
}

impl Store {
    /// Opens a draft, to be filled by [`Self::add_to_bulk`] and ended by [`Self::seal_bulk`].
    pub async fn open_bulk(&self, order: &BulkRequest, now: Timestamp) -> Result<i64> {
        let BulkRequest {
            issuers,
            what,
            reason,
            at,
            key_hash,
            actor,
        } = order;
        let mut tx = self.db.write().await?;
        let sql = "INSERT INTO bulks (state, issuers, what, reason, revoked_at, key_hash, actor, origin, comment, created_at)
                   VALUES ('matching', $1, $2, $3, $4, $5, $6, $7, $8, $9) RETURNING id";
        let Actor {
            name,
            origin,
            comment,
            ..
        } = actor;
        let args = args![
            &issuers[..],
            &**what,
            *reason,
            *at,
            key_hash.as_deref(),
            &**name,
            &**origin,
            comment.as_deref(),
            now
        ];
        let id = tx.fetch_one(sql, args).await?.get(0)?;
        tx.finish(id).await
    }

    /// Adds up to [`crate::BATCH`] serials and certificates, `new` of which were not added before.
    /// Those that are not on record will be registered.
    pub async fn add_to_bulk(
        &self,
        bulk: i64,
        issuer: IssuerId,
        serials: &[Serial],
        certificates: &[&Certificate],
        new: u64,
    ) -> Result<()> {
        let sql = "INSERT INTO bulk_parts (bulk_id, issuer_id, size, serials, certificates) VALUES ($1, $2, $3, $4, $5)";
        let bundle: String = certificates
            .iter()
            .map(|certificate| certificate.to_pem())
            .collect();
        self.db
            .execute(
                sql,
                args![bulk, issuer, new as i64, Serials::pack(serials), bundle],
            )
            .await
            .map(drop)
    }

    pub async fn add_misses(&self, bulk: i64, misses: &[UnmatchedLine]) -> Result<()> {
        let mut tx = self.db.write().await?;
        add_misses(&mut tx, bulk, misses).await?;
        tx.finish(()).await
    }

    pub async fn seal_bulk(
        &self,
        bulk: i64,
        findings: &BulkMatches,
        fingerprint: &[u8],
    ) -> Result<()> {
        let sql = "UPDATE bulks SET state = 'draft', findings = $2, fingerprint = $3 WHERE id = $1 AND state = 'matching'";
        let findings = serde_json::to_string(findings).expect("findings are plain data");
        self.db
            .execute(sql, args![bulk, findings, fingerprint])
            .await
            .map(drop)
    }

    /// Sets a draft running, or waiting for approval if it is more than its author may revoke alone.
    ///
    /// Returns the id of the job that does the work. That is an earlier one if this is a retry of it.
    pub async fn start_bulk(&self, id: i64, now: Timestamp) -> Result<i64> {
        let mut tx = self.db.write().await?;
        let bulk = locked(&mut tx, id).await?;
        if bulk.state != BulkState::Draft {
            return tx.finish(id).await;
        }
        let sql = "SELECT id FROM bulks WHERE state IN ('awaiting_approval', 'running')
                   AND fingerprint = (SELECT fingerprint FROM bulks WHERE id = $1)";
        if let Some(twin) = tx.fetch_optional(sql, args![id]).await? {
            return tx.finish(twin.get(0)?).await;
        }
        let mut state = BulkState::Running;
        tx.script("SAVEPOINT uncharged").await?;
        // A key also takes the certificates that have been registered since its draft.
        let sql = format!(
            "SELECT issuer_id, max(size) FROM (
                 SELECT issuer_id, CAST(sum(size) AS BIGINT) AS size FROM bulk_parts WHERE bulk_id = $1 GROUP BY 1
                 UNION ALL
                 SELECT c.issuer_id, count(*) FROM certificate_details d JOIN certificates c USING (issuer_id, serial)
                 WHERE d.key_hash = $2 AND coalesce(c.reason, 6) = 6 AND c.expires_at >= $3 AND c.issuer_id IN {} GROUP BY 1
             ) sizes GROUP BY 1",
            IssuerId::sql_list(&bulk.order.issuers)
        );
        for row in tx
            .fetch_all(&sql, args![id, bulk.order.key_hash.as_deref(), now])
            .await?
        {
            match approval_limit::charge(
                &mut tx,
                row.get(0)?,
                &bulk.order.actor.name,
                row.get(1)?,
                now,
            )
            .await
            {
                Err(StoreError::NeedsApproval { .. }) => state = BulkState::AwaitingApproval,
                charged => charged?,
            }
        }
        if state != BulkState::Running {
            tx.script("ROLLBACK TO uncharged").await?;
        }
        advance(&mut tx, &bulk, state, "bulk_start", &bulk.order.actor, now).await?;
        tx.finish(id).await
    }

    /// Sets a waiting job running, unless `approver` is its author.
    pub async fn approve_bulk(&self, id: i64, approver: &Actor, now: Timestamp) -> Result<()> {
        let mut tx = self.db.write().await?;
        let bulk = locked(&mut tx, id).await?;
        if bulk.state == BulkState::AwaitingApproval && bulk.order.actor.name != approver.name {
            tx.execute(
                "UPDATE bulks SET approved_by = $2 WHERE id = $1",
                args![id, &*approver.name],
            )
            .await?;
            advance(
                &mut tx,
                &bulk,
                BulkState::Running,
                "bulk_approve",
                approver,
                now,
            )
            .await?;
        }
        tx.finish(()).await
    }

    /// Stops a job that has not ended. What it has revoked stays revoked, and a blocked key blocked.
    pub async fn cancel_bulk(&self, id: i64, actor: &Actor, now: Timestamp) -> Result<()> {
        let mut tx = self.db.write().await?;
        let bulk = locked(&mut tx, id).await?;
        if !matches!(bulk.state, BulkState::Done | BulkState::Cancelled) {
            advance(
                &mut tx,
                &bulk,
                BulkState::Cancelled,
                "bulk_cancel",
                actor,
                now,
            )
            .await?;
        }
        tx.finish(()).await
    }

    pub async fn bulk(&self, id: i64) -> Result<Option<Bulk>> {
        self.db
            .fetch_all(TxMode::Read, &format!("{SELECT} WHERE id = $1"), args![id])
            .await?
            .first()
            .map(read)
            .transpose()
    }

    /// The newest first, starting below the id `before`.
    pub async fn bulks(
        &self,
        state: Option<BulkState>,
        before: i64,
        limit: usize,
    ) -> Result<Vec<Bulk>> {
        let state = state.map_or("<> 'matching'".into(), |state| {
            format!("= '{}'", state.name())
        });
        let sql = format!("{SELECT} WHERE id < $1 AND state {state} ORDER BY id DESC LIMIT $2");
        self.db
            .fetch_all(TxMode::Read, &sql, args![before, limit])
            .await?
            .iter()
            .map(read)
            .collect()
    }

    /// Each with the cursor to go on from.
    pub async fn misses(
        &self,
        bulk: i64,
        after: i64,
        limit: usize,
    ) -> Result<Vec<(i64, UnmatchedLine)>> {
        let sql = "SELECT id, line, problem FROM bulk_misses WHERE bulk_id = $1 AND id > $2 ORDER BY id LIMIT $3";
        let read = |row: &DbRow| {
            Ok((
                row.get(0)?,
                UnmatchedLine {
                    line: row.get_optional(1)?,
                    problem: row.get(2)?,
                },
            ))
        };
        self.db
            .fetch_all(TxMode::Read, sql, args![bulk, after, limit])
            .await?
            .iter()
            .map(read)
            .collect()
    }
}
