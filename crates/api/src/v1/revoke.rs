//! Revokes one certificate, or releases its hold.
//!
//! A revocation takes these steps:
//!
//! 1. The [`Caller`] extractor identifies the sender.
//! 2. [`revoke`], the route, parses the JSON. The console and cfssl's routes parse their own
//!    formats, and join at the next step.
//! 3. [`revoke_certificate`] checks the caller's role and issuer, and turns the request into a
//!    [`StatusReport`].
//! 4. [`write_status`] hands that to `Store::apply`, which commits it with its audit record.
//!
//! The API signs nothing. A refresher sees the change in the store, and signs the new OCSP response
//! and CRL.

use axum::body::Body;
use recant_pki::{Change, Revocation, Serial, Timestamp};
use recant_store::{Issuer, Role, StatusReport};

use super::certificates::CertificatePath;
use super::validate::{certificate_issued_by, check_not_in_future};
use super::write::{WriteResult, write_status};
use crate::access::Caller;
use crate::extract::{self, PathParams, QueryParams};
use crate::problem::{Problem, Result};
use crate::wire::{CommentRequest, RevokeRequest, WaitQuery, WriteResponse};

/// Revokes a certificate, or puts it on hold. Needs the role revoker.
#[utoipa::path(
    post,
    path = "/v1/issuers/{issuer}/certificates/{serial}/revoke",
    params(CertificatePath, WaitQuery),
    request_body = Option<RevokeRequest>,
    responses(
        (status = OK, body = WriteResponse),
        (status = ACCEPTED, description = "Recorded, but not yet signed", body = WriteResponse),
    ),
)]
pub async fn revoke(
    caller: Caller,
    PathParams(path): PathParams<CertificatePath>,
    QueryParams(wait): QueryParams<WaitQuery>,
    body: Body,
) -> WriteResult {
    let request = extract::json(body).await?;
    revoke_certificate(&caller, &path, request, wait).await
}

/// Revokes a certificate, for the API, the console and cfssl's routes alike.
pub async fn revoke_certificate(
    caller: &Caller,
    path: &CertificatePath,
    request: RevokeRequest,
    wait: WaitQuery,
) -> WriteResult {
    caller.require(Role::Revoker)?;
    let (issuer, serial) = path.resolve(caller).await?;
    let report = revocation_report(&issuer, serial, &request, caller.store.now())?;
    let actor = caller.actor(request.comment)?;
    write_status(caller, &issuer, &report, &actor, wait).await
}

/// Checks a request, and turns it into what the store applies.
fn revocation_report(
    issuer: &Issuer,
    serial: Serial,
    request: &RevokeRequest,
    now: Timestamp,
) -> Result<StatusReport> {
    check_not_in_future(request.at, now)?;
    let mut report = match &request.certificate {
        Some(pem) => {
            let certificate = certificate_issued_by(issuer, pem.as_bytes(), "certificate")?;
            if certificate.serial() != serial {
                let why = format!("its serial is {}, not {serial}", certificate.serial());
                return Err(Problem::invalid("certificate", why));
            }
            StatusReport::of(certificate)
        }
        None => StatusReport {
            register: request.unrecorded,
            ..StatusReport::registering(serial)
        },
    };
    let at = request.at.unwrap_or(now);
    if request.invalid_since.is_some_and(|since| since > at) {
        return Err(Problem::invalid(
            "invalid_since",
            "it is later than the revocation",
        ));
    }
    report.change = Some(Change::Revoke(Revocation {
        at,
        reason: request.reason.unwrap_or_default(),
        invalid_since: request.invalid_since,
    }));
    Ok(report)
}

/// Ends the operators' hold on a certificate. Needs the role revoker.
#[utoipa::path(
    post,
    path = "/v1/issuers/{issuer}/certificates/{serial}/release",
    params(CertificatePath, WaitQuery),
    request_body = Option<CommentRequest>,
    responses(
        (status = OK, body = WriteResponse),
        (status = ACCEPTED, description = "Recorded, but not yet signed", body = WriteResponse),
    ),
)]
pub async fn release(
    caller: Caller,
    PathParams(path): PathParams<CertificatePath>,
    QueryParams(wait): QueryParams<WaitQuery>,
    body: Body,
) -> WriteResult {
    let request = extract::json(body).await?;
    release_hold(&caller, &path, request, wait).await
}

/// Releases a hold, for the API and the console alike.
pub async fn release_hold(
    caller: &Caller,
    path: &CertificatePath,
    request: CommentRequest,
    wait: WaitQuery,
) -> WriteResult {
    caller.require(Role::Revoker)?;
    let (issuer, serial) = path.resolve(caller).await?;
    let report = StatusReport::if_on_record(serial, Change::Release);
    let actor = caller.actor(request.comment)?;
    write_status(caller, &issuer, &report, &actor, wait).await
}
