//! The audit trail, on a page and as a file.

use axum::body::Body;
use axum::response::IntoResponse;
use futures_util::{StreamExt, stream};
use hyper::Uri;
use hyper::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use maud::{Markup, html};

use super::Fields;
use super::layout::{certificate_url, issuer_select, more, select, table, text, time};
use super::session::Session;
use crate::extract::QueryParams;
use crate::problem::{Problem, Result};
use crate::v1;
use crate::wire::{AuditEntry, AuditQuery};

pub fn entries(entries: &[AuditEntry]) -> Markup {
    let row = |entry: &AuditEntry| {
        let about = html! {
            @if let Some(issuer) = &entry.issuer {
                span.muted { (issuer) " " }
                @if let Some(serial) = entry.serial { a href=(certificate_url(issuer, serial)) { code { (serial) } } }
            }
        };
        let change = html! {
            @if entry.before.is_some() { span.muted { (text(entry.before.as_deref())) " → " } }
            (text(entry.after.as_deref()))
            @if entry.comment.is_some() { div.comment { (text(entry.comment.as_deref())) } }
        };
        let who = html! { (text(Some(&entry.actor))) div.muted { (text(Some(&entry.origin))) } };
        [
            time(entry.at),
            who,
            html! { strong { (entry.action) } div { (about) } },
            change,
        ]
    };
    table(
        ["When", "Who", "What", "Change"],
        entries.iter().map(row),
        "Nothing is recorded.",
    )
}

pub async fn page(session: Session, uri: Uri) -> Result<Markup> {
    let fields = Fields::of(&uri);
    let page = v1::audit::read(
        session.caller.clone(),
        QueryParams(AuditQuery {
            limit: Some(50),
            ..fields.parse()?
        }),
    )
    .await?
    .0;
    let actions = [("", "Any")]
        .into_iter()
        .chain(AuditEntry::ACTIONS.map(|action| (action, action)));
    let content = html! {
        div.heading {
            h1 { "Audit trail" }
            a.button href={ "/console/audit.csv?" (fields.with("cursor", None).encoded()) } { "Download CSV" }
        }
        form.card.fields {
            (issuer_select(&session.caller.issuers().await?, fields.get("issuer")))
            (select("Action", "action", fields.get("action"), actions))
            label { "Who" input name="actor" value=[fields.get("actor")]; }
            label { "Serial" input name="serial" value=[fields.get("serial")]; }
            label { "Since" input type="date" name="since" value=[fields.get("since")]; }
            button.primary { "Filter" }
        }
        section.card { (entries(&page.items)) (more("/console/audit", &fields, page.next.as_deref())) }
    };
    Ok(session.page("Audit", "Audit trail", content))
}

pub async fn export(session: Session, uri: Uri) -> Result<impl IntoResponse> {
    let query = AuditQuery {
        limit: Some(1000),
        oldest_first: Some(true),
        ..Fields::of(&uri).parse()?
    };
    let read = move |cursor| {
        v1::audit::read(
            session.caller.clone(),
            QueryParams(AuditQuery {
                cursor,
                ..query.clone()
            }),
        )
    };
    let first = read(None).await?.0;
    let rest = stream::try_unfold(first.next, move |cursor: Option<String>| {
        let reading = cursor.map(|cursor| read(Some(cursor)));
        async move {
            let Some(reading) = reading else {
                return Ok::<_, Problem>(None);
            };
            let page = reading.await?.0;
            Ok(Some((AuditEntry::csv(&page.items), page.next)))
        }
    });
    let start = stream::iter([Ok(
        AuditEntry::CSV_HEADER.to_owned() + &AuditEntry::csv(&first.items)
    )]);
    let headers = [
        (CONTENT_TYPE, "text/csv; charset=utf-8"),
        (CONTENT_DISPOSITION, "attachment; filename=audit.csv"),
    ];
    Ok((headers, Body::from_stream(start.chain(rest))))
}
