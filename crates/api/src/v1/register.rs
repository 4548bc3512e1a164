//! Registers one certificate.

use axum::body::Body;
use recant_store::{Role, StatusReport};

use super::validate::certificate_issued_by;
use super::write::{WriteResult, write_status};
use crate::access::Caller;
use crate::extract::{self, PathParams, QueryParams};
use crate::wire::{WaitQuery, WriteResponse};

/// Registers a certificate. That never lowers its status. Needs the role registrar.
#[utoipa::path(
    post,
    path = "/v1/issuers/{issuer}/certificates",
    params(("issuer" = String, Path), WaitQuery),
    request_body(
        description = "The certificate, in PEM or DER, under any content type",
        content((String = "text/plain"), ("application/octet-stream"))
    ),
    responses(
        (status = CREATED, body = WriteResponse),
        (status = OK, description = "It was on record", body = WriteResponse),
        (status = ACCEPTED, description = "Recorded, but not yet signed", body = WriteResponse),
    ),
)]
pub async fn register(
    caller: Caller,
    PathParams(issuer): PathParams<String>,
    QueryParams(wait): QueryParams<WaitQuery>,
    body: Body,
) -> WriteResult {
    caller.require(Role::Registrar)?;
    let issuer = caller.issuer(&issuer).await?;
    let file = extract::bytes(body).await?;
    let report = StatusReport::of(certificate_issued_by(&issuer, &file, "body")?);
    let actor = caller.actor(None)?;
    write_status(&caller, &issuer, &report, &actor, wait).await
}
