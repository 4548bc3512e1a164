//! Bulk revocations: match, start, approve, follow and cancel.

use std::io::{Read, Write};

use axum::Json;
use axum::body::Body;
use hyper::StatusCode;
use hyper::header::{CONTENT_TYPE, HeaderMap};
use recant_pki::{Certificate, Reason};
use recant_service::now;
use recant_sources::Options;
use recant_sources::list::Purpose;
use recant_store::{Bulk, BulkState, Issuer, IssuerId, RecordFilter, Role};
use tempfile::NamedTempFile;

use super::certificates::not_in_the_future;
use super::{cursor, page, page_size, short};
use crate::access::Caller;
use crate::draft::{Draft, List};
use crate::extract::{self, PathParams, QueryParams};
use crate::problem::{Problem, Result};
use crate::wire::{self, BulkRevokeRequest, CommentRequest, LineProblem, Page, PageQuery};

#[derive(Clone, Copy, serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Path)]
pub struct BulkPath {
    pub id: i64,
}

fn view(bulk: Bulk, issuers: &[Issuer]) -> wire::BulkView {
    let Bulk {
        id,
        state,
        order,
        created_at,
        approved_by,
        findings,
        processed,
        revoked,
    } = bulk;
    let own = issuers
        .iter()
        .filter(|issuer| order.issuers.contains(&issuer.id));
    let sample = findings
        .sample
        .into_iter()
        .map(|(issuer, serial, subject)| wire::SampledCertificate {
            issuer,
            serial,
            subject,
        });
    wire::BulkView {
        id,
        state: state.name().into(),
        issuers: own.map(|issuer| issuer.name.clone()).collect(),
        what: order.what,
        reason: order.reason,
        at: order.at,
        comment: order.actor.comment,
        created_by: order.actor.name,
        created_at,
        approved_by,
        matched: findings.matched,
        already_revoked: findings.already,
        unmatched: findings.unmatched,
        unjudged: findings.unjudged,
        crl_only: findings.crl_only,
        processed,
        revoked,
        sample: sample.collect(),
    }
}

pub fn is_visible(caller: &Caller, bulk: &Bulk) -> bool {
    bulk.order
        .issuers
        .iter()
        .all(|issuer| caller.permissions.covers(*issuer))
}

async fn find(caller: &Caller, id: i64) -> Result<Bulk> {
    match caller.store.bulk(id).await? {
        Some(bulk) if is_visible(caller, &bulk) => Ok(bulk),
        Some(_) => Err(Problem::forbidden(format!(
            "{} may not act for the issuers of bulk revocation {id}",
            caller.permissions.name
        ))),
        None => Err(Problem::not_found(
            "id",
            format!("there is no bulk revocation {id}"),
        )),
    }
}

/// The hash by which a key is blocked, and all those under which it is on record.
async fn key_hashes(
    caller: &Caller,
    issuers: &[IssuerId],
    given: &str,
) -> Result<(Vec<u8>, Vec<Vec<u8>>)> {
    let key = match (
        recant_pki::key_hash_in(given),
        &recant_pki::public_keys_in(given.as_bytes())[..],
    ) {
        (Some(hash), _) => match caller.store.key_with_hash(issuers, &hash).await? {
            Some(key) => key,
            None => return Ok((hash.into(), vec![hash.into()])),
        },
        (None, [key]) => key.clone(),
        _ => {
            let expected = "give one public key, certificate or request in PEM, or the SHA-256 of a public key; never a private key";
            return Err(Problem::invalid("key", expected));
        }
    };
    Ok((
        recant_pki::sha256(&key.canonical_spki()).into(),
        caller.store.hashes_of_key(issuers, &key).await?,
    ))
}

/// The certificates that an order selects by their contents, and that selection in words.
fn selection(
    order: &BulkRevokeRequest,
    key: Option<(&[u8], Vec<Vec<u8>>)>,
) -> Result<Option<(RecordFilter, String)>> {
    let (key_hash, key_hashes) = key.unzip();
    short("name", order.name.as_ref())?;
    let name = order.name.as_deref().map(str::trim);
    let words = [
        key_hash
            .as_ref()
            .map(|hash| format!("the key {}", hex::encode(hash))),
        name.map(|name| format!("the name {}", recant_pki::text::excerpt(name))),
        order
            .issued_after
            .map(|time| format!("issuance from {time}")),
        order
            .issued_before
            .map(|time| format!("issuance before {time}")),
    ];
    let words: Vec<_> = words.into_iter().flatten().collect();
    if key_hash.is_some() && words.len() > 1 {
        return Err(Problem::invalid(
            "key",
            "a key is revoked wherever it is, so it goes with no name or window",
        ));
    } else if key_hash.is_some() && order.reason == Some(Reason::CertificateHold) {
        return Err(Problem::invalid(
            "reason",
            "a key is revoked for good, and cannot be put on hold",
        ));
    } else if name.is_some_and(|name| name.trim_matches('.').is_empty()) {
        return Err(Problem::invalid("name", "it is empty"));
    } else if order
        .issued_after
        .zip(order.issued_before)
        .is_some_and(|(from, to)| from >= to)
    {
        return Err(Problem::invalid(
            "issued_before",
            "it must be later than issued_after",
        ));
    }
    let filter = RecordFilter {
        expires_from: Some(now()),
        issued_from: order.issued_after,
        issued_before: order.issued_before,
        key_hashes: key_hashes.unwrap_or_default(),
        names: name
            .into_iter()
            .map(|name| (None, name.to_owned()))
            .collect(),
        ..RecordFilter::default()
    };
    Ok((!words.is_empty()).then(|| (filter, words.join(" and "))))
}

/// Starts a bulk revocation, or with `dry_run`, drafts one. Needs the role revoker.
///
/// A JSON object, under any content type, is the order. Any other body is a list, of up to 256 MiB, with the order in the query.
#[utoipa::path(post, path = "/v1/revocations", operation_id = "create_revocation", params(BulkRevokeRequest),
    request_body(content((BulkRevokeRequest = "application/json"), (String = "text/plain"))),
    responses((status = OK, description = "A draft", body = wire::BulkView),
        (status = ACCEPTED, description = "Running, or awaiting approval", body = wire::BulkView)))]
pub async fn create(
    caller: Caller,
    QueryParams(in_query): QueryParams<BulkRevokeRequest>,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<wire::BulkView>)> {
    caller.require(Role::Revoker)?;
    let is_json = headers.get(CONTENT_TYPE).is_some_and(|kind| {
        kind.as_bytes()
            .to_ascii_lowercase()
            .starts_with(b"application/json")
    });
    let (order, list) = match is_json {
        true => (merged(&in_query, extract::json(body).await?)?, None),
        false => {
            let (file, mut start) = (
                extract::spool_body(NamedTempFile::new()?, body).await?,
                Vec::new(),
            );
            file.reopen()?
                .take(extract::MAX_BODY as u64 + 1)
                .read_to_end(&mut start)?;
            // `curl -d` calls JSON a form. Read as a list, its `dry_run` would be missed.
            match recant_pki::text::decode(&start)
                .trim_start()
                .starts_with('{')
            {
                true => (merged(&in_query, extract::json(start.into()).await?)?, None),
                false => (in_query, Some(file)),
            }
        }
    };
    let is_dry = order.dry_run == Some(true);
    let id = BulkPath {
        id: draft(&caller, order, list).await?,
    };
    match is_dry {
        true => Ok((StatusCode::OK, show(caller, PathParams(id)).await?)),
        false => Ok((StatusCode::ACCEPTED, start(caller, PathParams(id)).await?)),
    }
}

/// Neither is ever passed over: a `dry_run` that was missed would revoke for real.
fn merged(in_query: &BulkRevokeRequest, in_body: BulkRevokeRequest) -> Result<BulkRevokeRequest> {
    let fields = |order: &BulkRevokeRequest| {
        serde_json::to_value(order)
            .ok()
            .and_then(|value| value.as_object().cloned())
            .unwrap_or_default()
    };
    let mut all = fields(&in_body);
    for (name, value) in fields(in_query)
        .into_iter()
        .filter(|(_, value)| !value.is_null())
    {
        if all
            .insert(name.clone(), value.clone())
            .is_some_and(|other| !other.is_null() && other != value)
        {
            return Err(Problem::invalid(
                &name,
                "the query and the body give it different values",
            ));
        }
    }
    serde_json::from_value(all.into()).map_err(|error| Problem::invalid("body", error))
}

fn as_list(bundle: &str) -> Result<List> {
    let mut file = NamedTempFile::new()?;
    file.write_all(bundle.as_bytes())?;
    Ok(List::File(file))
}

/// Matches an order, and returns the id of its draft.
pub async fn draft(
    caller: &Caller,
    mut order: BulkRevokeRequest,
    upload: Option<NamedTempFile>,
) -> Result<i64> {
    caller.require(Role::Revoker)?;
    let issuers = caller
        .named_or_active_issuers(order.issuer.as_deref())
        .await?;
    not_in_the_future(order.at)?;
    let actor = caller.actor(order.comment.take())?;
    let ids: Vec<_> = issuers.iter().map(|issuer| issuer.id).collect();
    let (key_hash, on_record) = match &order.key {
        Some(key) => Some(key_hashes(caller, &ids, key).await?).unzip(),
        None => (None, None),
    };
    let selection = selection(&order, key_hash.as_deref().zip(on_record))?;
    let mut lists = Vec::from_iter(order.serials.take().map(List::Serials));
    lists.extend(order.certificates.as_deref().map(as_list).transpose()?);
    lists.extend(
        upload
            .filter(|file| file.as_file().metadata().is_ok_and(|file| file.len() > 0))
            .map(List::File),
    );
    let wrong_ways = match lists.len() + usize::from(selection.is_some()) {
        0 => Some(
            "nothing is named to revoke: the list is empty, and there is no key, name or window",
        ),
        1 => None,
        _ => Some("say what to revoke in just one way: a list, a key, or a name and a window"),
    };
    if let Some(why) = wrong_ways {
        return Err(Problem::invalid("serials", why));
    }
    let stored = recant_store::BulkRequest {
        issuers: ids,
        what: selection
            .as_ref()
            .map_or("a list".into(), |(_, words)| words.clone()),
        reason: order.reason.unwrap_or_default(),
        at: order.at,
        key_hash,
        actor,
    };
    let mut draft = Draft::open(&caller.store, &issuers, stored).await?;
    if let Some((filter, _)) = &selection {
        draft.select(filter).await?;
        // A certificate given for its key is meant too, even if its key is not on record.
        let given = order
            .key
            .iter()
            .flat_map(|key| Certificate::all_in(key.as_bytes()))
            .flatten()
            .find(|one| !one.is_ca());
        if let Some(given) = given
            && let Ok(issuer) = recant_sources::issuer_of(&given, &issuers)
        {
            draft.count_as_judged(issuer, &given).await?;
            lists.push(as_list(&given.to_pem())?);
        }
    }
    if let Some(list) = lists.pop() {
        let columns = super::columns(order.columns.as_deref())?;
        let options = Options {
            columns,
            sheet: order.sheet,
            serial_format: order.serial_format,
            ..Options::default()
        };
        let purpose = Purpose {
            reason: order.reason.unwrap_or_default(),
            takes_unrecorded: order.unrecorded == Some(true),
        };
        draft.read(list, &options, purpose).await?;
    }
    draft.seal().await
}

/// The bulk revocations of the caller's issuers, newest first.
#[utoipa::path(get, path = "/v1/revocations", operation_id = "list_revocations", params(PageQuery), responses((status = OK, body = Page<wire::BulkView>)))]
pub async fn list(
    caller: Caller,
    QueryParams(paging): QueryParams<PageQuery>,
) -> Result<Json<Page<wire::BulkView>>> {
    let (size, mut before) = (
        page_size(paging.limit)?,
        cursor(paging.cursor.as_deref())?.unwrap_or(i64::MAX),
    );
    let (issuers, mut visible) = (caller.issuers().await?, Vec::new());
    while visible.len() <= size {
        let bulks = caller.store.bulks(None, before, size + 1).await?;
        let Some(last) = bulks.last() else { break };
        before = last.id;
        visible.extend(bulks.into_iter().filter(|bulk| is_visible(&caller, bulk)));
    }
    Ok(page(
        visible,
        size,
        |bulk| bulk.id.to_string(),
        |bulk| view(bulk, &issuers),
    ))
}

/// A bulk revocation, and how far it has come.
#[utoipa::path(get, path = "/v1/revocations/{id}", operation_id = "show_revocation", params(BulkPath), responses((status = OK, body = wire::BulkView)))]
pub async fn show(
    caller: Caller,
    PathParams(BulkPath { id }): PathParams<BulkPath>,
) -> Result<Json<wire::BulkView>> {
    Ok(Json(view(
        find(&caller, id).await?,
        &caller.issuers().await?,
    )))
}

/// The lines of its list that name nothing to revoke.
#[utoipa::path(get, path = "/v1/revocations/{id}/unmatched", params(BulkPath, PageQuery), responses((status = OK, body = Page<LineProblem>)))]
pub async fn unmatched(
    caller: Caller,
    PathParams(BulkPath { id }): PathParams<BulkPath>,
    QueryParams(paging): QueryParams<PageQuery>,
) -> Result<Json<Page<LineProblem>>> {
    find(&caller, id).await?;
    let (size, after) = (
        page_size(paging.limit)?,
        cursor(paging.cursor.as_deref())?.unwrap_or(0),
    );
    let misses = caller.store.misses(id, after, size + 1).await?;
    Ok(page(
        misses,
        size,
        |(id, _)| id.to_string(),
        |(_, miss)| LineProblem {
            line: miss.line,
            problem: miss.problem,
        },
    ))
}

/// Starts one's own draft. It waits for approval if it is more than one operator may revoke.
#[utoipa::path(post, path = "/v1/revocations/{id}/start", params(BulkPath), responses((status = OK, body = wire::BulkView)))]
pub async fn start(
    caller: Caller,
    PathParams(BulkPath { id }): PathParams<BulkPath>,
) -> Result<Json<wire::BulkView>> {
    caller.require(Role::Revoker)?;
    let Bulk { order, state, .. } = find(&caller, id).await?;
    if order.actor.name != caller.permissions.name {
        return Err(Problem::forbidden(format!(
            "only {}, who drafted it, can start it",
            order.actor.name
        )));
    } else if matches!(state, BulkState::Matching | BulkState::Cancelled) {
        return Err(Problem::conflict(format!("it is {}", state.name())));
    }
    let id = caller.store.start_bulk(id, now()).await?;
    show(caller, PathParams(BulkPath { id })).await
}

/// Approves another operator's bulk revocation. Needs the role revoker.
#[utoipa::path(post, path = "/v1/revocations/{id}/approve", params(BulkPath), request_body = Option<CommentRequest>, responses((status = OK, body = wire::BulkView)))]
pub async fn approve(
    caller: Caller,
    PathParams(BulkPath { id }): PathParams<BulkPath>,
    body: Body,
) -> Result<Json<wire::BulkView>> {
    caller.require(Role::Revoker)?;
    let actor = caller.actor(extract::json::<CommentRequest>(body).await?.comment)?;
    if find(&caller, id).await?.order.actor.name == caller.permissions.name {
        return Err(Problem::forbidden(
            "it needs a second operator; nobody can approve their own",
        ));
    }
    caller.store.approve_bulk(id, &actor, now()).await?;
    let bulk = show(caller, PathParams(BulkPath { id })).await?;
    match bulk.approved_by.is_some() && bulk.state != BulkState::Cancelled.name() {
        true => Ok(bulk),
        false => Err(Problem::conflict(format!(
            "its state is {}, and it is not waiting for approval",
            bulk.state
        ))),
    }
}

/// Stops a bulk revocation. What it has revoked stays revoked. Needs the role revoker.
#[utoipa::path(post, path = "/v1/revocations/{id}/cancel", params(BulkPath), request_body = Option<CommentRequest>, responses((status = OK, body = wire::BulkView)))]
pub async fn cancel(
    caller: Caller,
    PathParams(BulkPath { id }): PathParams<BulkPath>,
    body: Body,
) -> Result<Json<wire::BulkView>> {
    caller.require(Role::Revoker)?;
    let actor = caller.actor(extract::json::<CommentRequest>(body).await?.comment)?;
    find(&caller, id).await?;
    caller.store.cancel_bulk(id, &actor, now()).await?;
    let bulk = show(caller, PathParams(BulkPath { id })).await?;
    if bulk.state == BulkState::Done.name() {
        Err(Problem::conflict("it is done already"))
    } else {
        Ok(bulk)
    }
}
