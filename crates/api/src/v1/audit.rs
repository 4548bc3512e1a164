//! The audit trail.

use axum::Json;
use recant_store::{AuditFilter, AuditRecord, Role};

use super::{cursor, page, page_size, short};
use crate::access::Caller;
use crate::extract::QueryParams;
use crate::problem::{Problem, Result};
use crate::wire::{AuditEntry, AuditQuery, Page};

/// The audit records of the caller's issuers. An admin of all issuers also sees those of tokens.
#[utoipa::path(get, path = "/v1/audit", operation_id = "read_audit", params(AuditQuery), responses((status = OK, body = Page<AuditEntry>)))]
pub async fn read(
    caller: Caller,
    QueryParams(query): QueryParams<AuditQuery>,
) -> Result<Json<Page<AuditEntry>>> {
    let issuers = match &query.issuer {
        Some(name) => Some(vec![caller.issuer(name).await?.id]),
        None if caller.permissions.role == Role::Admin
            && caller.permissions.issuers == crate::access::IssuerScope::All
            && query.serial.is_none() =>
        {
            None
        }
        None => Some(
            caller
                .issuers()
                .await?
                .iter()
                .map(|issuer| issuer.id)
                .collect(),
        ),
    };
    if query
        .action
        .as_deref()
        .is_some_and(|action| !AuditEntry::ACTIONS.contains(&action))
    {
        return Err(Problem::invalid(
            "action",
            format!("it is one of {}", AuditEntry::ACTIONS.join(", ")),
        ));
    }
    short("actor", query.actor.as_ref())?;
    let (size, after) = (page_size(query.limit)?, cursor(query.cursor.as_deref())?);
    let AuditQuery {
        serial,
        actor,
        action,
        since,
        until,
        oldest_first,
        ..
    } = query;
    let filter = AuditFilter {
        issuers,
        serial,
        actor,
        action,
        since,
        until,
        newest_first: oldest_first != Some(true),
        after,
    };
    let entry = |AuditRecord {
                     id,
                     at,
                     actor,
                     origin,
                     action,
                     issuer,
                     serial,
                     before,
                     after,
                     comment,
                 }| {
        AuditEntry {
            id,
            at,
            actor,
            origin,
            action,
            issuer,
            serial,
            before,
            after,
            comment,
        }
    };
    Ok(page(
        caller.store.audit(&filter, size + 1).await?,
        size,
        |record| record.id.to_string(),
        entry,
    ))
}
