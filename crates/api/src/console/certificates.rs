//! Finding a certificate, its page, and revoking or releasing it.

use axum::body::Body;
use axum::response::Redirect;
use hyper::Uri;
use maud::{Markup, html};
use recant_pki::{Reason, Serial};
use recant_store::Role;

use super::layout::{
    certificate_url, comment_input, issuer_select, more, reason_select, relative, select, sentence,
    table, text, time,
};
use super::session::Session;
use super::{Fields, audit};
use crate::extract::{PathParams, QueryParams};
use crate::problem::Result;
use crate::v1::{self, certificates::CertificatePath};
use crate::wire::{AuditQuery, CertificateView, RevokeRequest, SearchQuery, WaitQuery};

const SECTION: &str = "Certificates";

fn pill(certificate: &CertificateView) -> Markup {
    let (class, label) = match certificate.reason {
        Some(Reason::CertificateHold) => ("warn", "On hold"),
        Some(_) => ("bad", "Revoked"),
        None if certificate
            .expires_at
            .is_some_and(|expiry| expiry < recant_service::now()) =>
        {
            ("plain", "Expired")
        }
        None => ("good", "Good"),
    };
    html! { span class={ "pill " (class) } { (label) } }
}

fn row(certificate: &CertificateView) -> [Markup; 4] {
    let CertificateView {
        issuer,
        serial,
        subject,
        expires_at,
        ..
    } = certificate;
    [
        html! { a href=(certificate_url(issuer, *serial)) { code { (serial) } } },
        html! { (text(subject.as_deref())) },
        pill(certificate),
        relative(*expires_at, "not known"),
    ]
}

pub async fn search(session: Session, uri: Uri) -> Result<Markup> {
    let (fields, caller) = (Fields::of(&uri), &session.caller);
    let search = SearchQuery {
        limit: Some(50),
        ..fields.with("issuer", None).parse()?
    };
    let serial = search
        .q
        .as_ref()
        .and_then(|text| text.parse::<Serial>().ok())
        .filter(|_| search.cursor.is_none());
    let mut results = Vec::new();
    for issuer in caller
        .named_or_active_issuers(fields.get("issuer"))
        .await?
    {
        let mut page = v1::certificates::search(
            caller.clone(),
            PathParams(issuer.name.to_string()),
            QueryParams(search.clone()),
        )
        .await?
        .0;
        if let Some(serial) = serial
            && let Some(record) = caller.store.record(issuer.id, &serial).await?
        {
            page.items.retain(|other| other.serial != serial);
            page.items
                .insert(0, CertificateView::new(&issuer.name, record));
        }
        results.push((issuer.name, page));
    }
    let statuses = [
        ("", "Any"),
        ("good", "Good"),
        ("revoked", "Revoked or held"),
        ("held", "On hold"),
    ];
    let content = html! {
        h1 { (SECTION) }
        form.card.fields role="search" {
            label.wide { "Name, subject or serial" input type="search" name="q" value=[fields.get("q")] autofocus; }
            (issuer_select(&caller.issuers().await?, fields.get("issuer")))
            (select("Status", "status", fields.get("status"), statuses))
            label { "Expires before" input type="date" name="expires_before" value=[fields.get("expires_before")]; }
            button.primary { "Search" }
        }
        @for (issuer, page) in &results {
            section.card {
                h2 { (issuer) }
                (table(["Serial", "Subject", "Status", "Expiry"], page.items.iter().map(row), "No certificate matches."))
                (more("/console/search", &fields.with("issuer", Some(issuer.as_str())), page.next.as_deref()))
            }
        }
    };
    Ok(session.page(SECTION, SECTION, content))
}

async fn find(session: &Session, path: &CertificatePath) -> Result<CertificateView> {
    Ok(
        v1::certificates::show(session.caller.clone(), PathParams(path.clone()))
            .await?
            .0,
    )
}

fn identity(certificate: &CertificateView) -> Markup {
    html! {
        div { dt { "Subject" } dd { (text(certificate.subject.as_deref())) } }
        @for (key, value) in &certificate.labels { div { dt { (text(Some(key))) } dd { (text(Some(value))) } } }
        div { dt { "Issuer" } dd { (certificate.issuer) } }
        div { dt { "Serial" } dd { code { (certificate.serial) } } }
    }
}

pub async fn page(
    session: Session,
    PathParams(path): PathParams<CertificatePath>,
) -> Result<Markup> {
    let (certificate, caller) = (find(&session, &path).await?, &session.caller);
    let issuer = caller.issuer(&path.issuer).await?;
    let whole = caller
        .store
        .certificate(issuer.id, &certificate.serial)
        .await?;
    let is_crl_only = whole
        .as_ref()
        .is_some_and(|whole| !whole.is_covered_by_ocsp(&issuer.certificate));
    let query = AuditQuery {
        issuer: Some(path.issuer),
        serial: Some(certificate.serial),
        ..AuditQuery::default()
    };
    let history = v1::audit::read(caller.clone(), QueryParams(query)).await?.0;
    let (url, may_revoke) = (
        certificate_url(&certificate.issuer, certificate.serial),
        caller.permissions.role.includes(Role::Revoker),
    );
    let name = whole
        .as_ref()
        .and_then(|whole| whole.common_names().pop())
        .or(certificate.subject.clone());
    let title = text(Some(&name.unwrap_or(certificate.serial.to_string())));
    let content = html! {
        div.heading { h1 { (title) } (pill(&certificate)) }
        @if is_crl_only { p.notice.warn { (sentence(recant_pki::CRL_ONLY)) } }
        section.card { dl.facts {
            (identity(&certificate))
            @if let Some((at, reason)) = certificate.revoked_at.zip(certificate.reason) {
                div { dt { "Revoked" } dd { (time(at)) ", " (reason) } }
            }
            @for holder in &certificate.held_by { div { dt { "Held by" } dd { (text(Some(holder))) } } }
            @if let Some(whole) = &whole {
                div { dt { "Names" } dd { @for name in whole.alt_names() { div { (text(Some(&name.to_string()))) } } } }
                div { dt { "Key" } dd { (whole.key().kind) ", SHA-256 " code { (hex::encode(whole.key_hash())) } } }
                div { dt { "Valid from" } dd { (time(whole.not_before())) } }
            }
            div { dt { "Valid until" } dd { @match certificate.expires_at { Some(at) => (time(at)), None => "not known" } } }
            div { dt { "OCSP answer" } dd { (sentence(&certificate.answer())) } }
        } }
        @if may_revoke && !certificate.held_by.is_empty() {
            form.card method="post" action={ (url) "/release" } {
                h2 { "Release the hold" }
                (session.guard())
                div.fields { (comment_input()) button { "Release" } }
            }
        }
        @if may_revoke && certificate.reason != Some(Reason::KeyCompromise) {
            form.card action={ (url) "/revoke" } {
                h2 { @if certificate.reason.is_none() { "Revoke" } @else { "Change the reason" } }
                div.fields { (reason_select()) (comment_input()) button #review { "Review…" } }
            }
        }
        section.card { h2 { "History" } (audit::entries(&history.items)) }
    };
    Ok(session.page(SECTION, &title, content))
}

pub async fn confirm(
    session: Session,
    PathParams(path): PathParams<CertificatePath>,
    uri: Uri,
) -> Result<Markup> {
    session.caller.require(Role::Revoker)?;
    let (certificate, asked) = (
        find(&session, &path).await?,
        Fields::of(&uri).parse::<RevokeRequest>()?,
    );
    let (url, reason) = (
        certificate_url(&certificate.issuer, certificate.serial),
        asked.reason.unwrap_or_default(),
    );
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
            (session.guard())
            input type="hidden" name="reason" value=(reason);
            input type="hidden" name="comment" value=[&asked.comment];
            dl.facts {
                (identity(&certificate))
                div { dt { "Reason" } dd { (reason) } }
                div { dt { "Comment" } dd { (text(asked.comment.as_deref())) } }
            }
            p.notice.bad { (consequence) }
            p.actions { button.danger { (verb) " it" } a.button href=(url) { "Cancel" } }
        }
    };
    Ok(session.page(SECTION, verb, content))
}

const SIGNED: WaitQuery = WaitQuery { wait: Some(true) };

pub async fn revoke(
    session: Session,
    PathParams(path): PathParams<CertificatePath>,
    body: Body,
) -> Result<Redirect> {
    let asked = session.posted(body).await?.parse()?;
    let (_, written) =
        v1::revoke::revoke_certificate(&session.caller, &path, asked, SIGNED).await?;
    Ok(Redirect::to(&certificate_url(
        &written.certificate.issuer,
        written.certificate.serial,
    )))
}

pub async fn release(
    session: Session,
    PathParams(path): PathParams<CertificatePath>,
    body: Body,
) -> Result<Redirect> {
    let remark = session.posted(body).await?.parse()?;
    let (_, written) = v1::revoke::release_hold(&session.caller, &path, remark, SIGNED).await?;
    Ok(Redirect::to(&certificate_url(
        &written.certificate.issuer,
        written.certificate.serial,
    )))
}
