//! One certificate at a time: register, look up, search, revoke and release.

use std::time::{Duration, Instant};

use axum::Json;
use axum::body::Body;
use hyper::StatusCode;
use recant_pki::{
    CRL_ONLY, Certificate, Change, RefusedChange, Revocation, Serial, Timestamp, VerifyError,
};
use recant_service::now;
use recant_store::{
    Actor, Issuer, RecordFilter, Role, StatusFilter, StatusReport, StoreError, UpdateOutcome,
};

use super::{cursor, page, page_size, short};
use crate::access::Caller;
use crate::draft::Draft;
use crate::extract::{self, PathParams, QueryParams};
use crate::problem::{Problem, Result};
use crate::wire::{
    self, CommentRequest, Page, RevokeRequest, SearchQuery, StatusParam, WaitQuery, WriteResponse,
};

const WAIT: Duration = Duration::from_secs(10);

/// The issuer and the serial in a path.
#[derive(Clone, serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Path)]
pub struct CertificatePath {
    pub issuer: String,
    /// In hex.
    pub serial: String,
}

impl CertificatePath {
    pub async fn resolve(&self, caller: &Caller) -> Result<(Issuer, Serial)> {
        Ok((
            caller.issuer(&self.issuer).await?,
            self.serial
                .parse()
                .map_err(|error| Problem::invalid("serial", error))?,
        ))
    }
}

type Reply = (StatusCode, Json<WriteResponse>);

async fn on_record(
    caller: &Caller,
    issuer: &Issuer,
    serial: Serial,
) -> Result<wire::CertificateView> {
    let record = caller.store.record(issuer.id, &serial).await?;
    let record = record.ok_or_else(|| {
        Problem::not_found(
            "serial",
            format!("{} {serial} is not on record", issuer.name),
        )
    })?;
    Ok(wire::CertificateView::new(&issuer.name, record))
}

/// The certificate that a file is about, if `issuer` issued it. Its chain may be with it, in any order.
fn issued_by(issuer: &Issuer, file: &[u8], field: &str) -> Result<Certificate> {
    let mut found = Certificate::all_in(file).map_err(|error| Problem::invalid(field, error))?;
    if found.iter().filter(|one| !one.is_ca()).count() > 1 {
        return Err(Problem::invalid(
            field,
            "it holds several certificates; send a bundle to /v1/imports",
        ));
    }
    let certificate = found.swap_remove(found.iter().position(|one| !one.is_ca()).unwrap_or(0));
    if certificate.is_same_issuer(&issuer.certificate) {
        return Err(Problem::invalid(
            field,
            format!(
                "it is the certificate of the issuer \"{}\" itself",
                issuer.name
            ),
        ));
    }
    match certificate.verify_under(&issuer.certificate) {
        Ok(()) => Ok(certificate),
        Err(error @ VerifyError::Mismatch) => Err(Problem::invalid(
            field,
            format!("it was not issued by \"{}\": {error}", issuer.name),
        )),
        Err(error) => Err(Problem::invalid(
            field,
            format!("its signature cannot be checked: {error}"),
        )),
    }
}

pub fn not_in_the_future(at: Option<Timestamp>) -> Result<()> {
    at.filter(|at| *at > now()).map_or(Ok(()), |at| {
        Err(Problem::invalid("at", RefusedChange::InTheFuture(at)))
    })
}

async fn write(
    caller: &Caller,
    issuer: &Issuer,
    report: &StatusReport,
    actor: &Actor,
    wait: WaitQuery,
) -> Result<Reply> {
    let serial = report.serial;
    let applied = match caller
        .store
        .apply(issuer.id, std::slice::from_ref(report), actor, now())
        .await
    {
        Err(limit @ StoreError::NeedsApproval { .. }) => {
            let id = Draft::for_approval(&caller.store, issuer, report, actor).await?;
            let detail = format!(
                "{serial} is NOT revoked yet: {limit}. It waits for that as bulk revocation {id}"
            );
            return Err(Problem {
                revocation: Some(id),
                ..Problem::forbidden(detail)
            });
        }
        other => other?.swap_remove(0),
    };
    match &applied.outcome {
        UpdateOutcome::Refused(refusal) => {
            return Err(Problem::conflict(format!(
                "{} {serial}: {refusal}",
                issuer.name
            )));
        }
        UpdateOutcome::Unreadable(error) => return Err(StoreError::Corrupt(error.clone()).into()),
        UpdateOutcome::Changed | UpdateOutcome::Unchanged | UpdateOutcome::NotOnRecord => {}
    }
    let (began, waits) = (Instant::now(), wait.wait == Some(true));
    let mut certificate = on_record(caller, issuer, serial).await?;
    let pending = |now_on: &wire::CertificateView| {
        now_on.signed_until.is_none() && now_on.expires_at.is_none_or(|at| at >= now())
    };
    while waits && pending(&certificate) && began.elapsed() < WAIT {
        tokio::time::sleep(Duration::from_millis(25)).await;
        // The write is made, and a failure to look must not say otherwise.
        certificate = on_record(caller, issuer, serial)
            .await
            .unwrap_or(certificate);
    }
    let status = match report.change {
        _ if waits && pending(&certificate) => StatusCode::ACCEPTED,
        None if applied.registered => StatusCode::CREATED,
        _ => StatusCode::OK,
    };
    let uncovered = caller
        .store
        .not_covered_by_ocsp(issuer, &[serial])
        .await
        .unwrap_or_default();
    let warnings = uncovered.iter().map(|_| CRL_ONLY.to_owned()).collect();
    let changed = applied.registered || applied.outcome == UpdateOutcome::Changed;
    Ok((
        status,
        Json(WriteResponse {
            changed,
            signed: certificate.signed_until.is_some(),
            answer: certificate.answer(),
            certificate,
            warnings,
        }),
    ))
}

/// Registers a certificate. That never lowers its status. Needs the role registrar.
#[utoipa::path(post, path = "/v1/issuers/{issuer}/certificates", params(("issuer" = String, Path), WaitQuery),
    request_body(description = "The certificate, in PEM or DER, under any content type", content((String = "text/plain"), ("application/octet-stream"))),
    responses((status = CREATED, body = WriteResponse), (status = OK, description = "It was on record", body = WriteResponse),
        (status = ACCEPTED, description = "Recorded, but not yet signed", body = WriteResponse)))]
pub async fn register(
    caller: Caller,
    PathParams(issuer): PathParams<String>,
    QueryParams(wait): QueryParams<WaitQuery>,
    body: Body,
) -> Result<Reply> {
    caller.require(Role::Registrar)?;
    let issuer = caller.issuer(&issuer).await?;
    let certificate = issued_by(&issuer, &extract::bytes(body).await?, "body")?;
    write(
        &caller,
        &issuer,
        &StatusReport::of(certificate),
        &caller.actor(None)?,
        wait,
    )
    .await
}

/// Looks a certificate up.
#[utoipa::path(get, path = "/v1/issuers/{issuer}/certificates/{serial}", operation_id = "show_certificate", params(CertificatePath), responses((status = OK, body = wire::CertificateView)))]
pub async fn show(
    caller: Caller,
    PathParams(path): PathParams<CertificatePath>,
) -> Result<Json<wire::CertificateView>> {
    let (issuer, serial) = path.resolve(&caller).await?;
    on_record(&caller, &issuer, serial).await.map(Json)
}

/// Searches an issuer's certificates, in serial order. Text matches in any letter case.
#[utoipa::path(get, path = "/v1/issuers/{issuer}/certificates", params(("issuer" = String, Path), SearchQuery), responses((status = OK, body = Page<wire::CertificateView>)))]
pub async fn search(
    caller: Caller,
    PathParams(issuer): PathParams<String>,
    QueryParams(search): QueryParams<SearchQuery>,
) -> Result<Json<Page<wire::CertificateView>>> {
    let issuer = caller.issuer(&issuer).await?;
    let (size, after) = (page_size(search.limit)?, cursor(search.cursor.as_deref())?);
    if let Some(Err(error)) = search
        .ip
        .as_ref()
        .map(|text| text.parse::<std::net::IpAddr>())
    {
        return Err(Problem::invalid("ip", error));
    }
    let names = [
        (None, search.name),
        (Some("dns"), search.dns),
        (Some("ip"), search.ip),
        (Some("email"), search.email),
        (Some("uri"), search.uri),
    ];
    short("q", search.q.as_ref())
        .and(short("label", search.label.as_ref()))
        .and(short("subject", search.subject.as_ref()))?;
    names
        .iter()
        .try_for_each(|(kind, name)| short(kind.unwrap_or("name"), name.as_ref()))?;
    let filter = RecordFilter {
        status: search.status.map(|wanted| match wanted {
            StatusParam::Good => StatusFilter::Good,
            StatusParam::Revoked => StatusFilter::Revoked,
            StatusParam::Held => StatusFilter::Held,
        }),
        missing_from_source: search.missing_from_source == Some(true),
        expires_from: search.expires_after,
        expires_before: search.expires_before,
        subject: search.subject,
        text: search.q,
        label: search.label,
        names: names
            .into_iter()
            .filter_map(|(kind, name)| Some((kind, name?)))
            .collect(),
        ..RecordFilter::default()
    };
    let records = caller
        .store
        .records(issuer.id, &filter, after.as_ref(), size + 1)
        .await?;
    Ok(page(
        records,
        size,
        |record| record.serial.to_string(),
        |record| wire::CertificateView::new(&issuer.name, record),
    ))
}

/// Revokes a certificate, or puts it on hold. Needs the role revoker.
#[utoipa::path(post, path = "/v1/issuers/{issuer}/certificates/{serial}/revoke", params(CertificatePath, WaitQuery), request_body = Option<RevokeRequest>,
    responses((status = OK, body = WriteResponse), (status = ACCEPTED, description = "Recorded, but not yet signed", body = WriteResponse)))]
pub async fn revoke(
    caller: Caller,
    PathParams(path): PathParams<CertificatePath>,
    QueryParams(wait): QueryParams<WaitQuery>,
    body: Body,
) -> Result<Reply> {
    revoke_as_asked(&caller, &path, extract::json(body).await?, wait).await
}

pub async fn revoke_as_asked(
    caller: &Caller,
    path: &CertificatePath,
    asked: RevokeRequest,
    wait: WaitQuery,
) -> Result<Reply> {
    caller.require(Role::Revoker)?;
    let (issuer, serial) = path.resolve(caller).await?;
    not_in_the_future(asked.at)?;
    let report = match asked
        .certificate
        .map(|pem| issued_by(&issuer, pem.as_bytes(), "certificate"))
        .transpose()?
    {
        Some(other) if other.serial() != serial => {
            return Err(Problem::invalid(
                "certificate",
                format!("its serial is {}, not {serial}", other.serial()),
            ));
        }
        Some(certificate) => StatusReport::of(certificate),
        None => StatusReport {
            register: asked.unrecorded,
            ..StatusReport::bare(serial)
        },
    };
    let revocation = Revocation {
        at: asked.at.unwrap_or_else(now),
        reason: asked.reason.unwrap_or_default(),
        invalid_since: asked.invalid_since,
    };
    if revocation.invalid_since > Some(revocation.at) {
        return Err(Problem::invalid(
            "invalid_since",
            "it is later than the revocation",
        ));
    }
    write(
        caller,
        &issuer,
        &StatusReport {
            change: Some(Change::Revoke(revocation)),
            ..report
        },
        &caller.actor(asked.comment)?,
        wait,
    )
    .await
}

/// Ends the operators' hold on a certificate. Needs the role revoker.
#[utoipa::path(post, path = "/v1/issuers/{issuer}/certificates/{serial}/release", params(CertificatePath, WaitQuery), request_body = Option<CommentRequest>,
    responses((status = OK, body = WriteResponse), (status = ACCEPTED, description = "Recorded, but not yet signed", body = WriteResponse)))]
pub async fn release(
    caller: Caller,
    PathParams(path): PathParams<CertificatePath>,
    QueryParams(wait): QueryParams<WaitQuery>,
    body: Body,
) -> Result<Reply> {
    release_as_asked(&caller, &path, extract::json(body).await?, wait).await
}

pub async fn release_as_asked(
    caller: &Caller,
    path: &CertificatePath,
    remark: CommentRequest,
    wait: WaitQuery,
) -> Result<Reply> {
    caller.require(Role::Revoker)?;
    let (issuer, serial) = path.resolve(caller).await?;
    write(
        caller,
        &issuer,
        &StatusReport::change(serial, Change::Release),
        &caller.actor(remark.comment)?,
        wait,
    )
    .await
}
