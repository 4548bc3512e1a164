//! Reads a request for a bulk revocation, and drafts it.

use std::io::{Read, Write};

use axum::Json;
use axum::body::Body;
use hyper::StatusCode;
use hyper::header::{CONTENT_TYPE, HeaderMap};
use recant_pki::Certificate;
use recant_sources::SourceOptions;
use recant_sources::list::ListPurpose;
use recant_store::{BulkRequest, Role};
use serde_json::{Map, Value};
use tempfile::NamedTempFile;

use super::jobs::{self, BulkPath};
use super::selection::{BulkSelection, KeyHashes};
use crate::access::Caller;
use crate::draft::{BulkDraft, SubmittedList};
use crate::extract::{self, PathParams, QueryParams};
use crate::problem::{Problem, Result};
use crate::v1::validate::{check_not_in_future, parse_columns};
use crate::wire::{BulkRevokeRequest, BulkView};

/// Starts a bulk revocation, or with `dry_run`, drafts one. Needs the role revoker.
///
/// A JSON object, under any content type, is the order. Any other body is a list, of up to 256 MiB,
/// with the order in the query.
#[utoipa::path(
    post,
    path = "/v1/revocations",
    operation_id = "create_revocation",
    params(BulkRevokeRequest),
    request_body(content((BulkRevokeRequest = "application/json"), (String = "text/plain"))),
    responses(
        (status = OK, description = "A draft", body = BulkView),
        (status = ACCEPTED, description = "Running, or awaiting approval", body = BulkView),
    ),
)]
pub async fn create(
    caller: Caller,
    QueryParams(in_query): QueryParams<BulkRevokeRequest>,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<BulkView>)> {
    caller.require(Role::Revoker)?;
    let (request, upload) = read_request(in_query, &headers, body).await?;
    let is_dry_run = request.dry_run == Some(true);
    let id = create_draft(&caller, request, upload).await?;
    let path = PathParams(BulkPath { id });
    if is_dry_run {
        Ok((StatusCode::OK, jobs::show(caller, path).await?))
    } else {
        Ok((StatusCode::ACCEPTED, jobs::start(caller, path).await?))
    }
}

/// Returns the request, and the body if that is a list.
async fn read_request(
    in_query: BulkRevokeRequest,
    headers: &HeaderMap,
    body: Body,
) -> Result<(BulkRevokeRequest, Option<NamedTempFile>)> {
    let is_labelled_json = headers.get(CONTENT_TYPE).is_some_and(|content_type| {
        let content_type = content_type.as_bytes().to_ascii_lowercase();
        content_type.starts_with(b"application/json")
    });
    let json = if is_labelled_json {
        body
    } else {
        let file = extract::spool_body(NamedTempFile::new()?, body).await?;
        // One byte over the limit, so that JSON that is too large is refused and not cut short.
        let limit = extract::MAX_BODY_BYTES as u64 + 1;
        let mut start = Vec::new();
        file.reopen()?.take(limit).read_to_end(&mut start)?;
        // `curl -d` labels JSON as a form. Read as a list, its `dry_run` would be missed.
        if !recant_pki::text::decode(&start)
            .trim_start()
            .starts_with('{')
        {
            return Ok((in_query, Some(file)));
        }
        Body::from(start)
    };
    let in_body = extract::json(json).await?;
    Ok((merge(&in_query, &in_body)?, None))
}

/// Takes each field from wherever it is given. To ignore a `dry_run` would be to revoke for real.
fn merge(in_query: &BulkRevokeRequest, in_body: &BulkRevokeRequest) -> Result<BulkRevokeRequest> {
    let mut merged = given_fields(in_body);
    for (name, value) in given_fields(in_query) {
        if merged.get(&name).is_some_and(|other| *other != value) {
            let why = "the query and the body give it different values";
            return Err(Problem::invalid(&name, why));
        }
        merged.insert(name, value);
    }
    serde_json::from_value(merged.into()).map_err(|error| Problem::invalid("body", error))
}

fn given_fields(request: &BulkRevokeRequest) -> Map<String, Value> {
    let Ok(Value::Object(mut fields)) = serde_json::to_value(request) else {
        return Map::new();
    };
    fields.retain(|_, value| !value.is_null());
    fields
}

/// Matches a request against the store, and returns the id of its draft. Nothing is revoked.
pub async fn create_draft(
    caller: &Caller,
    mut request: BulkRevokeRequest,
    upload: Option<NamedTempFile>,
) -> Result<i64> {
    caller.require(Role::Revoker)?;
    let issuers = caller
        .named_or_active_issuers(request.issuer.as_deref())
        .await?;
    let issuer_ids: Vec<_> = issuers.iter().map(|issuer| issuer.id).collect();
    check_not_in_future(request.at, caller.store.now())?;
    let actor = caller.actor(request.comment.take())?;
    let key = match &request.key {
        Some(given) => Some(KeyHashes::look_up(&caller.store, &issuer_ids, given).await?),
        None => None,
    };
    let selection = BulkSelection::of(&request, key.as_ref(), caller.store.now())?;
    let target = BulkTarget::only_one(selection, take_lists(&mut request, upload)?)?;

    let stored = BulkRequest {
        issuers: issuer_ids,
        what: match &target {
            BulkTarget::List(_) => "a list".into(),
            BulkTarget::Selection(selection) => selection.description.clone(),
        },
        reason: request.reason.unwrap_or_default(),
        at: request.at,
        key_hash: key.map(|key| key.canonical),
        actor,
    };
    let mut draft = BulkDraft::open(&caller.store, &issuers, stored).await?;
    match target {
        BulkTarget::List(list) => add_list(&mut draft, list, &request).await?,
        BulkTarget::Selection(selection) => {
            draft.add_selection(&selection.filter).await?;
            // A certificate given for its key is meant too, even if its key is not on record.
            if let Some(certificate) = request.key.as_deref().and_then(end_entity_in)
                && let Ok(issuer) = recant_sources::issuer_of(&certificate, &issuers)
            {
                draft.count_as_judged(issuer, &certificate).await?;
                add_list(&mut draft, pem_list(&certificate.to_pem())?, &request).await?;
            }
        }
    }
    draft.seal().await
}

/// How a request says what to revoke.
enum BulkTarget {
    List(SubmittedList),
    Selection(Box<BulkSelection>),
}

impl BulkTarget {
    fn only_one(selection: Option<BulkSelection>, mut lists: Vec<SubmittedList>) -> Result<Self> {
        let why = match (selection, lists.pop()) {
            (Some(selection), None) => return Ok(Self::Selection(Box::new(selection))),
            (None, Some(list)) if lists.is_empty() => return Ok(Self::List(list)),
            (None, None) => {
                "nothing is named to revoke: the list is empty, and there is no key, name or window"
            }
            _ => "say what to revoke in just one way: a list, a key, or a name and a window",
        };
        Err(Problem::invalid("serials", why))
    }
}

/// Every list that came with the request: its serials, its certificates and its upload.
fn take_lists(
    request: &mut BulkRevokeRequest,
    upload: Option<NamedTempFile>,
) -> Result<Vec<SubmittedList>> {
    let mut lists = Vec::new();
    if let Some(serials) = request.serials.take() {
        lists.push(SubmittedList::Serials(serials));
    }
    if let Some(pem) = request.certificates.take() {
        lists.push(pem_list(&pem)?);
    }
    if let Some(file) = upload.filter(extract::has_content) {
        lists.push(SubmittedList::File(file));
    }
    Ok(lists)
}

fn pem_list(pem: &str) -> Result<SubmittedList> {
    let mut file = NamedTempFile::new()?;
    file.write_all(pem.as_bytes())?;
    Ok(SubmittedList::File(file))
}

fn end_entity_in(pem: &str) -> Option<Certificate> {
    let certificates = Certificate::all_in(pem.as_bytes()).ok()?;
    certificates.into_iter().find(|one| !one.is_ca())
}

async fn add_list(
    draft: &mut BulkDraft<'_>,
    list: SubmittedList,
    request: &BulkRevokeRequest,
) -> Result<()> {
    let options = SourceOptions {
        columns: parse_columns(request.columns.as_deref())?,
        sheet: request.sheet.clone(),
        serial_format: request.serial_format,
        ..SourceOptions::default()
    };
    let purpose = ListPurpose {
        reason: request.reason.unwrap_or_default(),
        takes_unrecorded: request.unrecorded == Some(true),
    };
    draft.add_list(list, &options, purpose).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dry_run_counts_wherever_it_is_given() {
        let cases = [
            ("dry_run=true", "name=a", Some(true)),
            ("name=a", "dry_run=true", Some(true)),
            ("dry_run=true", "dry_run=true", Some(true)),
            ("dry_run=true", "dry_run=false", None),
        ];
        let parse = |fields: &str| extract::form(fields.as_bytes()).unwrap();
        for (query, body, expected) in cases {
            let merged = merge(&parse(query), &parse(body));
            let found = merged.ok().map(|request| request.dry_run == Some(true));
            assert_eq!(found, expected, "{query} and {body}");
        }
    }
}
