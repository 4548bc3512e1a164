//! The limit on how much one operator may revoke without a second one's approval.

use recant_pki::Timestamp;

use crate::db::{Tx, args};
use crate::{IssuerId, Result, StoreError};

/// Counts `count` revocations against `operator`, or fails with [`StoreError::NeedsApproval`].
///
/// Every route to a revocation passes through here, in the transaction that makes it.
pub(crate) async fn charge(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    operator: &str,
    count: u64,
    now: Timestamp,
) -> Result<()> {
    if count == 0 {
        return Ok(());
    }
    let (name, policy) = crate::issuers::policy(tx, issuer).await?;
    let Some(limit) = policy.approval_above else {
        return Ok(());
    };
    // Without the lock, many requests at once would each find room.
    tx.lock(&format!("recant tally {operator}"), false).await?;
    let sql = "SELECT CAST(coalesce(sum(count), 0) AS BIGINT) FROM tallies WHERE issuer_id = $1 AND actor = $2 AND at > $3";
    if tx
        .fetch_one(sql, args![issuer, operator, now - 3600])
        .await?
        .get::<u64>(0)?
        + count
        > limit
    {
        return Err(StoreError::NeedsApproval {
            issuer: name,
            limit,
        });
    }
    let sql = "INSERT INTO tallies (issuer_id, actor, at, count) VALUES ($1, $2, $3, $4)";
    tx.execute(sql, args![issuer, operator, now, count as i64])
        .await
        .map(drop)
}
