//! The limit on how much one operator may revoke without a second one's approval.

use recant_pki::Timestamp;

use crate::db::{Tx, args};
use crate::issuers::{self, NamedPolicy};
use crate::{IssuerId, Result, StoreError};

/// For how many seconds a revocation counts against its operator.
const WINDOW: i64 = 3600;

/// Counts `count` revocations against `operator`, or fails with [`StoreError::NeedsApproval`].
///
/// Every route to an operator's revocation calls this, in the transaction that makes or starts it.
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
    let NamedPolicy { name, policy } = issuers::read_policy(tx, issuer).await?;
    let Some(limit) = policy.approval_above else {
        return Ok(());
    };
    // Without the lock, many requests at once would each find themselves under the limit.
    tx.lock_exclusive(&format!("recant tally {operator}"))
        .await?;
    let sql = "
        SELECT CAST(coalesce(sum(count), 0) AS BIGINT) AS used FROM tallies
        WHERE issuer_id = $1 AND actor = $2 AND at > $3";
    let row = tx
        .fetch_one(sql, args![issuer, operator, now - WINDOW])
        .await?;
    let used: u64 = row.get("used")?;
    if used + count > limit {
        return Err(StoreError::NeedsApproval {
            issuer: name,
            limit,
        });
    }
    let sql = "INSERT INTO tallies (issuer_id, actor, at, count) VALUES ($1, $2, $3, $4)";
    tx.execute(sql, args![issuer, operator, now, count]).await?;
    Ok(())
}
