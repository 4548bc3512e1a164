//! Starts, approves and cancels bulk revocations.

use recant_pki::Timestamp;

use super::{BulkRevocation, BulkState, SELECT_BULKS};
use crate::audit::{self, AuditNote};
use crate::blocked_keys::{self, KeyBlock};
use crate::db::{FromDbRow, Tx, args};
use crate::{Actor, IssuerId, Result, Store, StoreError, approval_limit};

impl Store {
    /// Sets a draft running, or awaiting approval if it is more than its author may revoke alone.
    /// [`Self::finish_bulks`] then does the revoking. It does nothing in any other state.
    ///
    /// Returns the id of the bulk revocation that does the work. That is an earlier one if it has
    /// the same fingerprint and has not ended, so a retry starts nothing new.
    pub async fn start_bulk(&self, id: i64, now: Timestamp) -> Result<i64> {
        let mut tx = self.db.write().await?;
        let bulk = read_locked(&mut tx, id).await?;
        if bulk.state != BulkState::Draft {
            tx.commit().await?;
            return Ok(id);
        }
        let sql = "
            SELECT id FROM bulks
            WHERE state IN ('awaiting_approval', 'running')
              AND fingerprint = (SELECT fingerprint FROM bulks WHERE id = $1)";
        if let Some(earlier) = tx.fetch_optional(sql, args![id]).await? {
            tx.commit().await?;
            return earlier.get("id");
        }
        let state = charge_author(&mut tx, &bulk, now).await?;
        change_state(
            &mut tx,
            &bulk,
            state,
            "bulk_start",
            &bulk.request.actor,
            now,
        )
        .await?;
        tx.commit().await?;
        Ok(id)
    }

    /// Sets a bulk revocation running that awaits approval.
    ///
    /// It does nothing, and does not fail, in any other state or if `approver` is the author.
    pub async fn approve_bulk(&self, id: i64, approver: &Actor, now: Timestamp) -> Result<()> {
        let mut tx = self.db.write().await?;
        let bulk = read_locked(&mut tx, id).await?;
        if bulk.state == BulkState::AwaitingApproval && bulk.request.actor.name != approver.name {
            let sql = "UPDATE bulks SET approved_by = $2 WHERE id = $1";
            tx.execute(sql, args![id, &approver.name]).await?;
            let state = BulkState::Running;
            change_state(&mut tx, &bulk, state, "bulk_approve", approver, now).await?;
        }
        tx.commit().await
    }

    /// Stops a bulk revocation that has not ended. What it has revoked stays revoked, and a key
    /// that it has blocked stays blocked.
    pub async fn cancel_bulk(&self, id: i64, actor: &Actor, now: Timestamp) -> Result<()> {
        let mut tx = self.db.write().await?;
        let bulk = read_locked(&mut tx, id).await?;
        if !matches!(bulk.state, BulkState::Done | BulkState::Cancelled) {
            let state = BulkState::Cancelled;
            change_state(&mut tx, &bulk, state, "bulk_cancel", actor, now).await?;
        }
        tx.commit().await
    }
}

async fn read_locked(tx: &mut Tx<'_>, id: i64) -> Result<BulkRevocation> {
    let sql = format!("{SELECT_BULKS} WHERE id = $1 {}", tx.for_update());
    BulkRevocation::from_row(&tx.fetch_one(&sql, args![id]).await?)
}

/// Counts a draft against its author's limit with each issuer, and returns the state to go on to.
/// If it is over any of the limits it awaits approval, and is counted against none.
async fn charge_author(
    tx: &mut Tx<'_>,
    bulk: &BulkRevocation,
    now: Timestamp,
) -> Result<BulkState> {
    let request = &bulk.request;
    let issuers = IssuerId::sql_list(&request.issuers);
    // A revocation by key also takes the certificates that have been registered since its draft, so
    // the larger of two counts is charged. Reason 6 is certificateHold.
    let sql = format!(
        "SELECT issuer_id, max(size) AS to_revoke FROM (
             SELECT issuer_id, CAST(sum(size) AS BIGINT) AS size FROM bulk_parts
             WHERE bulk_id = $1
             GROUP BY 1
             UNION ALL
             SELECT c.issuer_id, count(*)
             FROM certificate_details d JOIN certificates c USING (issuer_id, serial)
             WHERE d.key_hash = $2 AND coalesce(c.reason, 6) = 6 AND c.expires_at >= $3
               AND c.issuer_id IN {issuers}
             GROUP BY 1
         ) sizes
         GROUP BY 1"
    );
    tx.script("SAVEPOINT uncharged").await?;
    let mut state = BulkState::Running;
    let args = args![bulk.id, request.key_hash.as_deref(), now];
    for row in tx.fetch_all(&sql, args).await? {
        let issuer = row.get("issuer_id")?;
        let count = row.get("to_revoke")?;
        match approval_limit::charge(tx, issuer, &request.actor.name, count, now).await {
            Err(StoreError::NeedsApproval { .. }) => state = BulkState::AwaitingApproval,
            charged => charged?,
        }
    }
    if state == BulkState::AwaitingApproval {
        tx.script("ROLLBACK TO uncharged").await?;
    }
    Ok(state)
}

/// Stores the new state, and audits the change as `action` under each of the issuers.
async fn change_state(
    tx: &mut Tx<'_>,
    bulk: &BulkRevocation,
    state: BulkState,
    action: &'static str,
    actor: &Actor,
    now: Timestamp,
) -> Result<()> {
    let request = &bulk.request;
    let sql = "UPDATE bulks SET state = $2 WHERE id = $1";
    tx.execute(sql, args![bulk.id, state.name()]).await?;
    if state == BulkState::Running {
        let sql = "UPDATE bulks SET revoked_at = coalesce(revoked_at, $2) WHERE id = $1";
        tx.execute(sql, args![bulk.id, now]).await?;
        if let Some(key_hash) = &request.key_hash {
            let block = KeyBlock {
                reason: request.reason,
                bulk_id: bulk.id,
            };
            blocked_keys::block(tx, &request.issuers, key_hash, block).await?;
        }
    }
    let after = format!(
        "{}: bulk revocation {}, of {} by {}",
        state.name(),
        bulk.id,
        bulk.matches.matched,
        request.what
    );
    let mut notes = Vec::new();
    for issuer in &request.issuers {
        let note = AuditNote::about(*issuer, action);
        notes.push(note.before(bulk.state.name()).after(&after));
    }
    audit::write(tx, actor, &notes, now).await
}
