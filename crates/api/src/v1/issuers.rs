//! Issuers, and how each is doing.

use axum::Json;
use recant_service::now;
use recant_store::{Counts, RecordFilter};

use crate::access::Caller;
use crate::extract::PathParams;
use crate::problem::Result;
use crate::wire;

/// The issuers that the caller may see.
#[utoipa::path(get, path = "/v1/issuers", operation_id = "list_issuers", responses((status = OK, body = wire::IssuerList)))]
pub async fn list(caller: Caller) -> Result<Json<wire::IssuerList>> {
    let show = |issuer: recant_store::Issuer| wire::IssuerView {
        name: issuer.name,
        former_names: issuer.former_names,
        subject: issuer.certificate.subject(),
        retired: issuer.retired,
        approval_above: issuer.policy.approval_above,
        certificate: issuer.certificate.to_pem(),
    };
    Ok(Json(wire::IssuerList {
        issuers: caller.issuers().await?.into_iter().map(show).collect(),
    }))
}

/// An issuer's counts and health.
#[utoipa::path(get, path = "/v1/issuers/{issuer}", operation_id = "issuer_health", params(("issuer" = String, Path)), responses((status = OK, body = wire::HealthView)))]
pub async fn health(
    caller: Caller,
    PathParams(issuer): PathParams<String>,
) -> Result<Json<wire::HealthView>> {
    let (issuer, store) = (caller.issuer(&issuer).await?, &caller.store);
    let (health, sources) = (
        store.health(issuer.id, now()).await?,
        store.sources(issuer.id).await?,
    );
    let Counts {
        total,
        good,
        revoked,
        held,
        expired,
        missing_from_source,
    } = store.counts(issuer.id, now()).await?;
    let missing_from_source = if sources.iter().any(|source| source.revokes) {
        missing_from_source
    } else {
        0
    };
    let filter = RecordFilter {
        missing_from_source: true,
        ..RecordFilter::default()
    };
    let lacking = store
        .records(
            issuer.id,
            &filter,
            None,
            missing_from_source.min(20) as usize,
        )
        .await?;
    let source = |source: recant_store::SourceState| wire::SourceView {
        name: source.name,
        read_at: source.read_at,
        problem: source.problem,
    };
    Ok(Json(wire::HealthView {
        name: issuer.name,
        subject: issuer.certificate.subject(),
        retired: issuer.retired,
        counts: wire::CountsView {
            total,
            good,
            revoked,
            held,
            expired,
            missing_from_source,
        },
        backlog: health.backlog,
        resigning: health.sweeping,
        unsigned_revocations: health.unsigned_revocations,
        soonest_next_update: health.soonest_next_update,
        signer_expires_at: health.refresh.signer_expiry,
        refreshed_at: health.refreshed_at,
        problem: health.refresh.problem,
        crl: health.crl.map(|crl| wire::CrlView {
            number: crl.heading.number.to_string(),
            this_update: crl.heading.this_update,
            next_update: crl.heading.next_update,
            entries: crl.entries,
            size: crl.size,
        }),
        no_crl: health.refresh.no_crl,
        sources: sources.into_iter().map(source).collect(),
        missing_from_source: lacking.iter().map(|record| record.serial).collect(),
    }))
}
