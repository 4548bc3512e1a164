//! Looks up and searches certificates.

use std::net::IpAddr;

use axum::Json;
use recant_pki::Serial;
use recant_store::{Issuer, RecordFilter, StatusFilter};

use super::paging::Pager;
use super::validate::check_length;
use crate::access::Caller;
use crate::extract::{PathParams, QueryParams};
use crate::problem::{Problem, Result};
use crate::wire::{CertificateView, Page, SearchQuery, StatusParam};

/// The issuer and the serial in a path.
#[derive(Clone, serde::Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Path)]
pub struct CertificatePath {
    pub issuer: String,
    /// In hex.
    pub serial: String,
}

impl CertificatePath {
    /// Fails if the caller may not act for the issuer. The serial need not be on record.
    pub async fn resolve(&self, caller: &Caller) -> Result<(Issuer, Serial)> {
        let issuer = caller.issuer(&self.issuer).await?;
        let serial = self.serial.parse();
        let serial = serial.map_err(|error| Problem::invalid("serial", error))?;
        Ok((issuer, serial))
    }
}

/// A certificate's record, or a 404.
pub async fn look_up(caller: &Caller, issuer: &Issuer, serial: Serial) -> Result<CertificateView> {
    match caller.store.record(issuer.id, &serial).await? {
        Some(record) => Ok(CertificateView::new(&issuer.name, record)),
        None => {
            let message = format!("{} {serial} is not on record", issuer.name);
            Err(Problem::not_found("serial", message))
        }
    }
}

/// Looks a certificate up.
#[utoipa::path(
    get,
    path = "/v1/issuers/{issuer}/certificates/{serial}",
    operation_id = "show_certificate",
    params(CertificatePath),
    responses((status = OK, body = CertificateView)),
)]
pub async fn show(
    caller: Caller,
    PathParams(path): PathParams<CertificatePath>,
) -> Result<Json<CertificateView>> {
    let (issuer, serial) = path.resolve(&caller).await?;
    look_up(&caller, &issuer, serial).await.map(Json)
}

/// Searches an issuer's certificates, in serial order. Text matches in any letter case.
#[utoipa::path(
    get,
    path = "/v1/issuers/{issuer}/certificates",
    params(("issuer" = String, Path), SearchQuery),
    responses((status = OK, body = Page<CertificateView>)),
)]
pub async fn search(
    caller: Caller,
    PathParams(issuer): PathParams<String>,
    QueryParams(query): QueryParams<SearchQuery>,
) -> Result<Json<Page<CertificateView>>> {
    let issuer = caller.issuer(&issuer).await?;
    let pager = Pager::<Serial>::new(query.limit, query.cursor.as_deref())?;
    let filter = record_filter(query)?;
    let records = caller
        .store
        .records(
            issuer.id,
            &filter,
            pager.cursor.as_ref(),
            pager.rows_to_fetch(),
        )
        .await?;
    let to_view = |record| CertificateView::new(&issuer.name, record);
    Ok(Json(pager.page(records, |record| record.serial, to_view)))
}

fn record_filter(query: SearchQuery) -> Result<RecordFilter> {
    if let Some(ip) = &query.ip
        && let Err(error) = ip.parse::<IpAddr>()
    {
        return Err(Problem::invalid("ip", error));
    }
    check_length("q", query.q.as_deref())?;
    check_length("label", query.label.as_deref())?;
    check_length("subject", query.subject.as_deref())?;

    // Each kind of alternative name has a parameter of the same name. `name` is for any kind.
    let names_by_kind = [
        (None, query.name),
        (Some("dns"), query.dns),
        (Some("ip"), query.ip),
        (Some("email"), query.email),
        (Some("uri"), query.uri),
    ];
    let mut names = Vec::new();
    for (kind, name) in names_by_kind {
        check_length(kind.unwrap_or("name"), name.as_deref())?;
        if let Some(name) = name {
            names.push((kind, name));
        }
    }
    Ok(RecordFilter {
        status: query.status.map(|status| match status {
            StatusParam::Good => StatusFilter::Good,
            StatusParam::Revoked => StatusFilter::Revoked,
            StatusParam::Held => StatusFilter::Held,
        }),
        missing_from_source: query.missing_from_source == Some(true),
        expires_from: query.expires_after,
        expires_before: query.expires_before,
        subject: query.subject,
        text: query.q,
        label: query.label,
        names,
        ..RecordFilter::default()
    })
}
