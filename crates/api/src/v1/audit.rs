//! Reads the audit trail.

use axum::Json;
use recant_store::{AuditFilter, AuditRecord, IssuerId};

use super::paging::Pager;
use super::validate::check_length;
use crate::access::Caller;
use crate::extract::QueryParams;
use crate::problem::{Problem, Result};
use crate::wire::{AuditEntry, AuditQuery, Page};

/// The audit records of the caller's issuers. An admin of all issuers also sees those of tokens.
#[utoipa::path(
    get,
    path = "/v1/audit",
    operation_id = "read_audit",
    params(AuditQuery),
    responses((status = OK, body = Page<AuditEntry>)),
)]
pub async fn read(
    caller: Caller,
    QueryParams(query): QueryParams<AuditQuery>,
) -> Result<Json<Page<AuditEntry>>> {
    let issuers = issuers_to_read(&caller, &query).await?;
    if let Some(action) = &query.action
        && !AuditEntry::ACTIONS.contains(&action.as_str())
    {
        let why = format!("it is one of {}", AuditEntry::ACTIONS.join(", "));
        return Err(Problem::invalid("action", why));
    }
    check_length("actor", query.actor.as_deref())?;
    let pager = Pager::new(query.limit, query.cursor.as_deref())?;
    let filter = AuditFilter {
        issuers,
        serial: query.serial,
        actor: query.actor,
        action: query.action,
        since: query.since,
        until: query.until,
        newest_first: query.oldest_first != Some(true),
        after: pager.cursor,
    };
    let records = caller
        .store
        .audit_records(&filter, pager.rows_to_fetch())
        .await?;
    Ok(Json(pager.page(records, |record| record.id, to_entry)))
}

/// `None` selects every record, including those that belong to no issuer.
async fn issuers_to_read(caller: &Caller, query: &AuditQuery) -> Result<Option<Vec<IssuerId>>> {
    if let Some(name) = &query.issuer {
        return Ok(Some(vec![caller.issuer(name).await?.id]));
    }
    if caller.permissions.may_audit_tokens() && query.serial.is_none() {
        return Ok(None);
    }
    let issuers = caller.issuers().await?;
    Ok(Some(issuers.iter().map(|issuer| issuer.id).collect()))
}

fn to_entry(record: AuditRecord) -> AuditEntry {
    AuditEntry {
        id: record.id,
        at: record.at,
        actor: record.actor,
        origin: record.origin,
        action: record.action,
        issuer: record.issuer,
        serial: record.serial,
        before: record.before,
        after: record.after,
        comment: record.comment,
    }
}
