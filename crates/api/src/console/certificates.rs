//! The pages that find a certificate, show it, and revoke or release it.

use axum::Json;
use axum::body::Body;
use axum::response::Redirect;
use hyper::Uri;
use maud::{Markup, html};
use recant_pki::{CRL_ONLY, Certificate, Reason, Serial};
use recant_service::now;
use recant_store::{Issuer, Role};

use super::audit;
use super::fields::FormFields;
use super::format::{absolute_time, optional_text, relative_time, sentence, text};
use super::layout::ConsoleSection;
use super::session::Session;
use super::widgets::{
    certificate_url, comment_input, fact, issuer_select, next_page_link, pill, reason_select,
    select, serial_link, table,
};
use crate::access::Caller;
use crate::extract::{PathParams, QueryParams};
use crate::problem::Result;
use crate::v1::{self, certificates::CertificatePath};
use crate::wire::{AuditQuery, CertificateView, Page, RevokeRequest, SearchQuery, WaitQuery};

const SECTION: ConsoleSection = ConsoleSection::Certificates;
const PAGE_SIZE: usize = 50;
/// The page that follows a write should show the new OCSP response.
const WAIT_UNTIL_SIGNED: WaitQuery = WaitQuery { wait: Some(true) };

pub async fn search(session: Session, uri: Uri) -> Result<Markup> {
    let caller = &session.caller;
    let fields = FormFields::from_query(&uri);
    let query = SearchQuery {
        limit: Some(PAGE_SIZE),
        ..fields.without("issuer").parse()?
    };
    let mut results = Vec::new();
    for issuer in caller.named_or_active_issuers(fields.get("issuer")).await? {
        let page = search_issuer(caller, &issuer, &query).await?;
        results.push((issuer.name, page));
    }
    let statuses = [
        ("", "Any"),
        ("good", "Good"),
        ("revoked", "Revoked or held"),
        ("held", "On hold"),
    ];
    let columns = ["Serial", "Subject", "Status", "Expiry"];
    let issuers = caller.issuers().await?;
    let content = html! {
        h1 { (SECTION.name()) }
        form.card.fields role="search" {
            label.wide {
                "Name, subject or serial"
                input type="search" name="q" value=[fields.get("q")] autofocus;
            }
            (issuer_select(&issuers, fields.get("issuer")))
            (select("Status", "status", fields.get("status"), statuses))
            label {
                "Expires before"
                input type="date" name="expires_before" value=[fields.get("expires_before")];
            }
            button.primary { "Search" }
        }
        @for (issuer, page) in &results {
            @let fields = fields.with("issuer", issuer.as_str());
            section.card {
                h2 { (issuer) }
                (table(columns, page.items.iter().map(search_row), "No certificate matches."))
                (next_page_link(SECTION.url(), &fields, page.next.as_deref()))
            }
        }
    };
    Ok(session.page(SECTION, SECTION.name(), content))
}

/// The API's search, except that text which is a serial on record puts that certificate first.
async fn search_issuer(
    caller: &Caller,
    issuer: &Issuer,
    query: &SearchQuery,
) -> Result<Page<CertificateView>> {
    let name = PathParams(issuer.name.to_string());
    let Json(mut page) =
        v1::certificates::search(caller.clone(), name, QueryParams(query.clone())).await?;
    if query.cursor.is_none()
        && let Some(text) = &query.q
        && let Ok(serial) = text.parse::<Serial>()
        && let Some(record) = caller.store.record(issuer.id, &serial).await?
    {
        page.items.retain(|other| other.serial != serial);
        page.items
            .insert(0, CertificateView::new(&issuer.name, record));
    }
    Ok(page)
}

fn search_row(record: &CertificateView) -> [Markup; 4] {
    [
        serial_link(&record.issuer, record.serial),
        html! { (optional_text(record.subject.as_deref())) },
        status_pill(record),
        relative_time(record.expires_at, "not known"),
    ]
}

fn status_pill(record: &CertificateView) -> Markup {
    match record.reason {
        Some(Reason::CertificateHold) => pill("warn", "On hold"),
        Some(_) => pill("bad", "Revoked"),
        None if record.has_expired(now()) => pill("plain", "Expired"),
        None => pill("good", "Good"),
    }
}

pub async fn page(
    session: Session,
    PathParams(path): PathParams<CertificatePath>,
) -> Result<Markup> {
    let caller = &session.caller;
    let (issuer, serial) = path.resolve(caller).await?;
    let record = v1::certificates::look_up(caller, &issuer, serial).await?;
    // The certificate itself is not stored if only its serial was registered.
    let certificate = caller.store.certificate(issuer.id, &serial).await?;
    let certificate = certificate.as_ref();
    let history_query = AuditQuery {
        issuer: Some(path.issuer),
        serial: Some(serial),
        ..AuditQuery::default()
    };
    let history = audit::read(caller.clone(), history_query).await?;

    let name = certificate
        .and_then(|certificate| certificate.common_names().pop())
        .or_else(|| record.subject.clone())
        .unwrap_or_else(|| serial.to_string());
    let title = text(&name);
    let is_crl_only = certificate.is_some_and(|own| !own.is_covered_by_ocsp(&issuer.certificate));
    let content = html! {
        div.header { h1 { (title) } (status_pill(&record)) }
        @if is_crl_only { p.notice.warn { (sentence(CRL_ONLY)) } }
        section.card { (all_facts(&record, certificate)) }
        @if caller.has_role(Role::Revoker) { (action_forms(&session, &record)) }
        section.card { h2 { "History" } (audit::entries_table(&history.items)) }
    };
    Ok(session.page(SECTION, &title, content))
}

/// The facts that say which certificate this is.
fn identifying_facts(record: &CertificateView) -> Markup {
    html! {
        (fact("Subject", optional_text(record.subject.as_deref())))
        @for (key, value) in &record.labels { (fact(&text(key), text(value))) }
        (fact("Issuer", record.issuer.as_str()))
        (fact("Serial", html! { code { (record.serial) } }))
    }
}

fn all_facts(record: &CertificateView, certificate: Option<&Certificate>) -> Markup {
    let valid_until = match record.expires_at {
        Some(expiry) => absolute_time(expiry),
        None => html! { "not known" },
    };
    html! {
        dl.facts {
            (identifying_facts(record))
            @if let Some((at, reason)) = record.revoked_at.zip(record.reason) {
                (fact("Revoked", html! { (absolute_time(at)) ", " (reason) }))
            }
            @for holder in &record.held_by { (fact("Held by", text(holder))) }
            @if let Some(certificate) = certificate {
                (fact("Names", html! {
                    @for name in certificate.alt_names() { div { (text(&name.to_string())) } }
                }))
                (fact("Key", html! {
                    (certificate.key().kind) ", SHA-256 "
                    code { (hex::encode(certificate.key_hash())) }
                }))
                (fact("Valid from", absolute_time(certificate.not_before())))
            }
            (fact("Valid until", valid_until))
            (fact("OCSP answer", sentence(&record.answer())))
        }
    }
}

/// The forms that release and revoke, as far as each could change anything.
fn action_forms(session: &Session, record: &CertificateView) -> Markup {
    let url = certificate_url(&record.issuer, record.serial);
    html! {
        @if !record.held_by.is_empty() {
            form.card method="post" action={ (url) "/release" } {
                h2 { "Release the hold" }
                (session.csrf_field())
                div.fields { (comment_input()) button { "Release" } }
            }
        }
        @if record.reason != Some(Reason::KeyCompromise) {
            form.card action={ (url) "/revoke" } {
                h2 { @if record.reason.is_none() { "Revoke" } @else { "Change the reason" } }
                div.fields { (reason_select()) (comment_input()) button #review { "Review…" } }
            }
        }
    }
}

/// Shows what a revocation would do, and asks for confirmation.
pub async fn confirm(
    session: Session,
    path: PathParams<CertificatePath>,
    uri: Uri,
) -> Result<Markup> {
    session.caller.require(Role::Revoker)?;
    let Json(record) = v1::certificates::show(session.caller.clone(), path).await?;
    let request: RevokeRequest = FormFields::from_query(&uri).parse()?;
    let url = certificate_url(&record.issuer, record.serial);
    let reason = request.reason.unwrap_or_default();
    let (verb, consequence) = match reason {
        Reason::CertificateHold => ("Hold", "Clients will refuse it until the hold is released."),
        _ => (
            "Revoke",
            "Clients will refuse it within seconds. This cannot be undone.",
        ),
    };
    let content = html! {
        form.card.narrow method="post" action={ (url) "/revoke" } {
            h1 { (verb) " this certificate?" }
            (session.csrf_field())
            input type="hidden" name="reason" value=(reason);
            input type="hidden" name="comment" value=[&request.comment];
            dl.facts {
                (identifying_facts(&record))
                (fact("Reason", reason.to_string()))
                (fact("Comment", optional_text(request.comment.as_deref())))
            }
            p.notice.bad { (consequence) }
            p.actions { button.danger { (verb) " it" } a.button href=(url) { "Cancel" } }
        }
    };
    Ok(session.page(SECTION, verb, content))
}

pub async fn revoke(
    session: Session,
    PathParams(path): PathParams<CertificatePath>,
    body: Body,
) -> Result<Redirect> {
    let request = session.read_form(body).await?.parse()?;
    let (_, response) =
        v1::revoke::revoke_certificate(&session.caller, &path, request, WAIT_UNTIL_SIGNED).await?;
    Ok(redirect_to(&response.certificate))
}

pub async fn release(
    session: Session,
    PathParams(path): PathParams<CertificatePath>,
    body: Body,
) -> Result<Redirect> {
    let request = session.read_form(body).await?.parse()?;
    let (_, response) =
        v1::revoke::release_hold(&session.caller, &path, request, WAIT_UNTIL_SIGNED).await?;
    Ok(redirect_to(&response.certificate))
}

fn redirect_to(record: &CertificateView) -> Redirect {
    Redirect::to(&certificate_url(&record.issuer, record.serial))
}
