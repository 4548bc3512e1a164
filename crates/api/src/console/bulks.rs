//! Bulk revocations: the dry run, its approval, and its progress.

use axum::body::Body;
use axum::extract::{FromRequest, Multipart, Request};
use axum::response::{IntoResponse, Redirect, Response};
use hyper::Uri;
use maud::{Markup, html};
use recant_pki::{CRL_ONLY, Reason};
use recant_store::Role;
use tempfile::NamedTempFile;

use super::Fields;
use super::layout::{
    certificate_url, comment_input, figures, issuer_select, more, number, reason_select, select,
    table, text, time,
};
use super::session::Session;
use crate::extract::{self, PathParams, QueryParams};
use crate::problem::{Problem, Result};
use crate::v1::{self, bulks::jobs::BulkPath};
use crate::wire::{BulkRevokeRequest, BulkView};

const SECTION: &str = "Bulk revocation";
const PATH: &str = "/console/revocations";

fn pill(bulk: &BulkView) -> Markup {
    let (class, label) = match &*bulk.state {
        "draft" => ("plain", "Dry run"),
        "awaiting_approval" => ("warn", "Awaiting approval"),
        "running" => ("calm", "Running"),
        "done" => ("good", "Done"),
        "cancelled" => ("plain", "Cancelled"),
        other => ("plain", other),
    };
    html! { span class={ "pill " (class) } { (label) } }
}

fn form(session: &Session, issuers: &[recant_store::Issuer]) -> Markup {
    html! {
        form.card method="post" action=(PATH) enctype="multipart/form-data" {
            (session.guard())
            h2 { "Start with a dry run" }
            p.muted { "Fill in one of the three. Nothing is revoked until you have seen what matches." }
            div.columns.three {
                fieldset {
                    legend { "A list" }
                    label { "Serials, CSV or PEM certificates" textarea name="list" rows="3" spellcheck="false" {} }
                    label { "Or a file: text, CSV, .xlsx or .ods" input type="file" name="list"; }
                    (select("Serials are", "serial_format", None, [("", "Hexadecimal, unless the header says"), ("hex", "Hexadecimal"), ("decimal", "Decimal")]))
                    label { "Columns, if two could be the serial" input name="columns" placeholder="serial=Serial Number"; }
                    label { "Sheet, if there are several" input name="sheet"; }
                }
                fieldset {
                    legend { "A key" }
                    label { "Public key or certificate in PEM, or the key's SHA-256" textarea name="key" rows="3" spellcheck="false" {} }
                    p.muted { "Certificates registered later with this key are revoked too." }
                }
                fieldset {
                    legend { "A name, a window, or both" }
                    label { "Name" input name="name" placeholder="host.example.com or .example.com"; }
                    label { "Issued from (UTC)" input type="datetime-local" name="issued_after"; }
                    label { "Issued before (UTC)" input type="datetime-local" name="issued_before"; }
                }
            }
            div.fields { (issuer_select(issuers, None)) (reason_select()) (comment_input()) button.primary { "Dry run" } }
        }
    }
}

pub async fn list(session: Session, uri: Uri) -> Result<Markup> {
    let (fields, caller) = (Fields::of(&uri), &session.caller);
    let page = v1::bulks::jobs::list(caller.clone(), QueryParams(fields.parse()?))
        .await?
        .0;
    let row = |bulk: &BulkView| {
        [
            html! { a href={ (PATH) "/" (bulk.id) } { "No. " (bulk.id) } " by " (text(Some(&bulk.what))) },
            pill(bulk),
            html! { (number(bulk.revoked)) " of " (number(bulk.matched)) },
            html! { (text(Some(&bulk.created_by))) },
            time(bulk.created_at),
        ]
    };
    let content = html! {
        h1 { (SECTION) }
        @if caller.permissions.role.includes(Role::Revoker) { (form(&session, &caller.active_issuers().await?)) }
        section.card {
            h2 { "So far" }
            (table(["What", "State", "Revoked", "Who", "When"], page.items.iter().map(row), "There has been none."))
            (more(PATH, &fields, page.next.as_deref()))
        }
    };
    Ok(session.page(SECTION, SECTION, content))
}

pub async fn draft(session: Session, mut request: Request) -> Result<Redirect> {
    session.caller.require(Role::Revoker)?;
    axum::extract::DefaultBodyLimit::max(extract::MAX_LIST + (1 << 20)).apply(&mut request);
    let mut parts = Multipart::from_request(request, &())
        .await
        .map_err(|error| Problem::invalid("body", error))?;
    let (mut fields, mut lists) = (Fields::default(), Vec::new());
    for _ in 0..20 {
        let Some(mut part) = parts
            .next_field()
            .await
            .map_err(|error| Problem::invalid("body", error))?
        else {
            break;
        };
        let name = part.name().unwrap_or_default().to_owned();
        if name == "list" {
            session.check(&fields)?;
            lists.push(extract::spool(NamedTempFile::new()?, part).await?);
            continue;
        }
        let mut value = Vec::new();
        while let Some(piece) = part
            .chunk()
            .await
            .map_err(|error| Problem::invalid(&name, error))?
        {
            value.extend_from_slice(&piece);
            if value.len() > 1 << 16 {
                return Err(Problem::invalid(&name, "it is too long"));
            }
        }
        fields = fields.with(
            &name,
            Some(String::from_utf8_lossy(&value).trim()).filter(|value| !value.is_empty()),
        );
    }
    lists.retain(|file| file.as_file().metadata().is_ok_and(|file| file.len() > 0));
    if lists.len() > 1 {
        return Err(Problem::invalid(
            "list",
            "paste a list or choose a file, not both",
        ));
    }
    let order: BulkRevokeRequest = session.check(&fields)?.parse()?;
    Ok(Redirect::to(&format!(
        "{PATH}/{}",
        v1::bulks::create::create_draft(&session.caller, order, lists.pop()).await?
    )))
}

/// What this operator can do about it now.
fn actions(session: &Session, bulk: &BulkView) -> Markup {
    let (is_own, count) = (
        bulk.created_by == session.caller.permissions.name,
        number(bulk.matched),
    );
    let (verb, finality) = if bulk.reason == Reason::CertificateHold {
        ("hold", "")
    } else {
        ("revoke", " That cannot be undone.")
    };
    let (notice, button) = match &*bulk.state {
        "draft" if is_own => (
            format!(
                "This is a dry run. Starting it will {verb} {count} of your certificates.{finality}"
            ),
            Some(("start", "Start")),
        ),
        "draft" => (
            "This is a dry run, which only its author can start.".into(),
            None,
        ),
        "awaiting_approval" if is_own => (
            "Nothing is revoked yet. Send this page's address to a second operator.".into(),
            None,
        ),
        "awaiting_approval" => (
            format!("Approving it will {verb} {count} of your certificates.{finality}"),
            Some(("approve", "Approve")),
        ),
        "running" => (
            "Cancelling stops it; what it has revoked stays revoked.".into(),
            None,
        ),
        _ => return html! {},
    };
    html! {
        form method="post" {
            (session.guard())
            p.notice.warn { (notice) }
            p.actions {
                @if let Some((action, label)) = button { button.danger name="action" value=(action) { (label) ": " (verb) " " (count) } }
                button name="action" value="cancel" { "Cancel it" }
            }
        }
    }
}

pub async fn page(
    session: Session,
    PathParams(id): PathParams<BulkPath>,
    uri: Uri,
) -> Result<Response> {
    let (fields, caller) = (Fields::of(&uri), &session.caller);
    let bulk = v1::bulks::jobs::show(caller.clone(), PathParams(id))
        .await?
        .0;
    let misses =
        v1::bulks::jobs::unmatched(caller.clone(), PathParams(id), QueryParams(fields.parse()?))
            .await?
            .0;
    let title = format!("{SECTION} {}", bulk.id);
    let sample = bulk.sample.iter().map(|one| {
        let serial =
            html! { a href=(certificate_url(&one.issuer, one.serial)) { code { (one.serial) } } };
        [
            html! { (one.issuer) },
            serial,
            html! { (text(one.subject.as_deref())) },
        ]
    });
    let lines = misses.items.iter().map(|miss| {
        [
            html! { (miss.line.unwrap_or(0)) },
            html! { (text(Some(&miss.problem))) },
        ]
    });
    let content = html! {
        div.heading { h1 { (title) } (pill(&bulk)) }
        section.card {
            (figures(&[("Matched", bulk.matched), ("Revoked", bulk.revoked), ("Were already", bulk.already_revoked),
                ("Unmatched", bulk.unmatched), ("Not judged", bulk.unjudged)]))
            @if bulk.state == "running" { progress aria-label="Progress" max=(bulk.matched) value=(bulk.processed) {} }
            @if bulk.unjudged > 0 {
                p.notice.plain { "Certificates not judged might match, but only their serial or subject is on record. Import them to include them." }
            }
            @if bulk.crl_only > 0 { p.notice.warn { "Of " (number(bulk.crl_only)) " that matched, this is true: " (CRL_ONLY) "." } }
            dl.facts {
                div { dt { "Selected by" } dd { (text(Some(&bulk.what))) } }
                div { dt { "Issuers" } dd { @for issuer in &bulk.issuers { (issuer) " " } } }
                div { dt { "Reason" } dd { (bulk.reason) } }
                div { dt { "Asked by" } dd { (text(Some(&bulk.created_by))) ", " (time(bulk.created_at)) } }
                @if bulk.approved_by.is_some() { div { dt { "Approved by" } dd { (text(bulk.approved_by.as_deref())) } } }
                @if bulk.comment.is_some() { div { dt { "Comment" } dd { (text(bulk.comment.as_deref())) } } }
            }
            @if caller.permissions.role.includes(Role::Revoker) { (actions(&session, &bulk)) }
        }
        section.card { h2 { "A sample of what matched" } (table(["Issuer", "Serial", "Subject"], sample, "Nothing matched.")) }
        @if !misses.items.is_empty() {
            section.card {
                h2 { "Unmatched lines" }
                (table(["Line", "Problem"], lines, ""))
                (more(&format!("{PATH}/{}", bulk.id), &fields, misses.next.as_deref()))
            }
        }
    };
    let refresh = (bulk.state == "running").then_some([("refresh", "2")]);
    Ok((refresh, session.page(SECTION, &title, content)).into_response())
}

pub async fn act(
    session: Session,
    PathParams(id): PathParams<BulkPath>,
    body: Body,
) -> Result<Redirect> {
    let caller = session.caller.clone();
    let bulk = match session.posted(body).await?.get("action") {
        Some("start") => v1::bulks::jobs::start(caller, PathParams(id)).await,
        Some("approve") => v1::bulks::jobs::approve(caller, PathParams(id), Body::empty()).await,
        Some("cancel") => v1::bulks::jobs::cancel(caller, PathParams(id), Body::empty()).await,
        _ => Err(Problem::invalid("action", "it is start, approve or cancel")),
    }?;
    Ok(Redirect::to(&format!("{PATH}/{}", bulk.id)))
}
