//! cfssl's revocation routes, in its envelope. They are clients of `v1`, as the console is.

mod access;
mod info;

use axum::body::Body;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use recant_pki::crl::Scope;
use recant_pki::{Certificate, Reason, Serial, SerialFormat, Timestamp};
use recant_store::{Issuer, Labels, Role};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::access::{Caller, only_issuer};
use crate::extract::{self, PathParams, QueryParams};
use crate::problem::{Problem, ProblemDocument, Result};
use crate::v1::certificates::CertificatePath;
use crate::wire::{RevokeRequest, WaitQuery};

pub const PREFIX: &str = "/api/v1/cfssl";

pub fn router() -> Router {
    let routes = Router::new()
        .route("/revoke", post(revoke))
        .route("/crl", get(crl))
        .route("/certinfo", post(certinfo))
        .route("/certadd", post(certadd))
        .route("/health", get(health))
        .method_not_allowed_fallback(async || {
            Problem::new(
                hyper::StatusCode::METHOD_NOT_ALLOWED,
                "this route does not take this method",
            )
        });
    Router::new().nest(PREFIX, routes)
}

fn success(result: Value, messages: Value) -> Result<Json<Value>> {
    Ok(Json(
        json!({ "success": true, "result": result, "errors": [], "messages": messages }),
    ))
}

pub fn failure(problem: &Problem) -> Response {
    let errors = json!([{ "code": problem.status, "message": ProblemDocument::from(problem.clone()).detail }]);
    (
        problem.status_code(),
        Json(json!({ "success": false, "result": null, "errors": errors, "messages": [] })),
    )
        .into_response()
}

/// Unknown fields are passed over, as cfssl does.
async fn asked<T: serde::de::DeserializeOwned>(request: Request) -> Result<(Caller, T)> {
    let (caller, body) = access::authenticate(request).await?;
    Ok((caller, extract::json(Body::from(body)).await?))
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Named {
    serial: String,
    authority_key_id: String,
    reason: Value,
    certificate: String,
}

impl Named {
    async fn locate(&self, caller: &Caller) -> Result<(Issuer, Serial)> {
        let serial = Serial::parse(&self.serial, SerialFormat::Decimal)
            .map_err(|error| Problem::invalid("serial", error))?;
        let identifier = recant_sources::cfssl::key_identifier(&self.authority_key_id);
        let identifier = identifier
            .ok_or_else(|| Problem::invalid("authority_key_id", "it is needed, in hex"))?;
        let mut issuers = caller.active_issuers().await?;
        issuers.retain(|issuer| issuer.certificate.key_identifier() == identifier);
        if issuers.is_empty() {
            return Err(Problem::not_found(
                "authority_key_id",
                "no issuer that the caller may act for has this key identifier",
            ));
        }
        Ok((
            only_issuer(&issuers, "several issuers have this key identifier")?.clone(),
            serial,
        ))
    }
}

fn reason(given: Value) -> Result<Option<Reason>> {
    if given == "" {
        Ok(None)
    } else {
        serde_json::from_value(given).map_err(|error| Problem::invalid("reason", error))
    }
}

async fn revoke_in(
    caller: &Caller,
    issuer: &Issuer,
    serial: Serial,
    asked: RevokeRequest,
) -> Result<()> {
    let path = CertificatePath {
        issuer: issuer.name.to_string(),
        serial: serial.to_string(),
    };
    crate::v1::revoke::revoke_certificate(caller, &path, asked, WaitQuery::default())
        .await
        .map(drop)
}

async fn revoke(request: Request) -> Result<Json<Value>> {
    let (caller, named): (_, Named) = asked(request).await?;
    caller.require(Role::Revoker)?;
    let (issuer, serial) = named.locate(&caller).await?;
    revoke_in(
        &caller,
        &issuer,
        serial,
        RevokeRequest {
            reason: reason(named.reason)?,
            ..RevokeRequest::default()
        },
    )
    .await?;
    success(json!({}), json!([]))
}

#[derive(Deserialize)]
struct CrlQuery {
    issuer: Option<String>,
    expiry: Option<String>,
}

async fn crl(QueryParams(query): QueryParams<CrlQuery>, request: Request) -> Result<Json<Value>> {
    let (caller, _) = access::authenticate(request).await?;
    let issuers = caller
        .named_or_active_issuers(query.issuer.as_deref())
        .await?;
    let issuer = only_issuer(&issuers, "there are several")?.id;
    let head = caller
        .store
        .crl_head(issuer, Scope::Full)
        .await?
        .ok_or_else(|| Problem::not_found("issuer", "no CRL has been signed for this issuer"))?;
    let ignored = query
        .expiry
        .map(|_| json!({ "code": 0, "message": "expiry is ignored: this is the stored CRL" }));
    success(
        STANDARD
            .encode(caller.store.crl_bytes(issuer, &head).await?)
            .into(),
        Vec::from_iter(ignored).into(),
    )
}

async fn certinfo(request: Request) -> Result<Json<Value>> {
    let (caller, named): (_, Named) = asked(request).await?;
    let certificate = if named.certificate.is_empty() {
        let (issuer, serial) = named.locate(&caller).await?;
        let whole = caller.store.certificate(issuer.id, &serial).await?;
        whole.ok_or_else(|| {
            Problem::not_found("serial", "that certificate is not on record whole")
        })?
    } else {
        Certificate::first_in(named.certificate.as_bytes())
            .map_err(|error| Problem::invalid("certificate", error))?
    };
    success(info::describe(&certificate), json!([]))
}

/// The expiry and the key identifier are taken from the certificate.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Added {
    serial_number: String,
    ca_label: String,
    status: String,
    reason: Value,
    revoked_at: Option<String>,
    pem: String,
}

async fn certadd(request: Request) -> Result<Json<Value>> {
    let (caller, added): (_, Added) = asked(request).await?;
    let certificate = Certificate::first_in(added.pem.as_bytes())
        .map_err(|error| Problem::invalid("pem", error))?;
    let (issuers, serial) = (caller.active_issuers().await?, certificate.serial());
    let issuer = recant_sources::issuer_of(&certificate, &issuers)
        .map_err(|error| Problem::invalid("pem", error))?;
    if ![SerialFormat::Decimal, SerialFormat::Hex]
        .into_iter()
        .any(|format| Serial::parse(&added.serial_number, format) == Ok(serial))
    {
        return Err(Problem::invalid(
            "serial_number",
            format!("the certificate's is {}", serial.to_decimal()),
        ));
    }
    match &*added.status {
        "good" => drop(
            crate::v1::register::register(
                caller.clone(),
                PathParams(issuer.name.to_string()),
                QueryParams(WaitQuery::default()),
                added.pem.into(),
            )
            .await?,
        ),
        "revoked" => {
            let at = added
                .revoked_at
                .filter(|text| !text.starts_with("0001-"))
                .map(|text| text.parse::<Timestamp>())
                .transpose();
            let at = at.map_err(|error| Problem::invalid("revoked_at", error))?;
            revoke_in(
                &caller,
                issuer,
                serial,
                RevokeRequest {
                    reason: reason(added.reason)?,
                    at,
                    certificate: Some(added.pem),
                    ..RevokeRequest::default()
                },
            )
            .await?;
        }
        _ => return Err(Problem::invalid("status", "it is good or revoked")),
    }
    if !added.ca_label.is_empty() {
        caller
            .store
            .label(
                issuer.id,
                &[(
                    serial,
                    &Labels::from([(
                        "ca_label".into(),
                        recant_pki::text::excerpt(&added.ca_label),
                    )]),
                )],
            )
            .await?;
    }
    success(json!({}), json!([]))
}

async fn health(request: Request) -> Result<Json<Value>> {
    access::authenticate(request)
        .await?
        .0
        .store
        .check_schema()
        .await?;
    success(json!({ "healthy": true }), json!([]))
}
