//! The audit trail, on a page and as a CSV file.

use axum::Json;
use axum::body::Body;
use axum::response::IntoResponse;
use futures_util::{StreamExt, stream};
use hyper::Uri;
use hyper::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use maud::{Markup, html};

use super::fields::FormFields;
use super::format::{absolute_time, optional_text, text};
use super::layout::ConsoleSection;
use super::session::Session;
use super::widgets::{issuer_select, next_page_link, select, serial_link, table};
use crate::access::Caller;
use crate::extract::QueryParams;
use crate::problem::{Problem, Result};
use crate::v1;
use crate::wire::{AuditEntry, AuditQuery, Page};

const PAGE_SIZE: usize = 50;
const EXPORT_PAGE_SIZE: usize = 1000;

pub async fn read(caller: Caller, query: AuditQuery) -> Result<Page<AuditEntry>> {
    let Json(page) = v1::audit::read(caller, QueryParams(query)).await?;
    Ok(page)
}

pub fn entries_table(entries: &[AuditEntry]) -> Markup {
    let columns = ["When", "Who", "What", "Change"];
    table(columns, entries.iter().map(row), "Nothing is recorded.")
}

fn row(entry: &AuditEntry) -> [Markup; 4] {
    let who = html! { (text(&entry.actor)) div.muted { (text(&entry.origin)) } };
    let what = html! {
        strong { (entry.action) }
        div {
            @if let Some(issuer) = &entry.issuer {
                span.muted { (issuer) " " }
                @if let Some(serial) = entry.serial { (serial_link(issuer, serial)) }
            }
        }
    };
    let change = html! {
        @if let Some(before) = &entry.before { span.muted { (text(before)) " → " } }
        (optional_text(entry.after.as_deref()))
        @if let Some(comment) = &entry.comment { div.comment { (text(comment)) } }
    };
    [absolute_time(entry.at), who, what, change]
}

pub async fn page(session: Session, uri: Uri) -> Result<Markup> {
    let fields = FormFields::from_query(&uri);
    let query = AuditQuery {
        limit: Some(PAGE_SIZE),
        ..fields.parse()?
    };
    let page = read(session.caller.clone(), query).await?;
    let issuers = session.caller.issuers().await?;
    let mut actions = vec![("", "Any")];
    actions.extend(AuditEntry::ACTIONS.map(|action| (action, action)));
    let export_url = format!("/console/audit.csv?{}", fields.without("cursor").encode());
    let content = html! {
        div.header {
            h1 { "Audit trail" }
            a.button href=(export_url) { "Download CSV" }
        }
        form.card.fields {
            (issuer_select(&issuers, fields.get("issuer")))
            (select("Action", "action", fields.get("action"), actions))
            label { "Who" input name="actor" value=[fields.get("actor")]; }
            label { "Serial" input name="serial" value=[fields.get("serial")]; }
            label { "Since" input type="date" name="since" value=[fields.get("since")]; }
            button.primary { "Filter" }
        }
        section.card {
            (entries_table(&page.items))
            (next_page_link(ConsoleSection::Audit.url(), &fields, page.next.as_deref()))
        }
    };
    Ok(session.page(ConsoleSection::Audit, "Audit trail", content))
}

/// Streams every matching record, a page at a time.
pub async fn export(session: Session, uri: Uri) -> Result<impl IntoResponse> {
    let query = AuditQuery {
        limit: Some(EXPORT_PAGE_SIZE),
        oldest_first: Some(true),
        ..FormFields::from_query(&uri).parse()?
    };
    let read_from = move |cursor| {
        let mut query = query.clone();
        query.cursor = cursor;
        read(session.caller.clone(), query)
    };
    // The first page is read before the response begins, so that a bad query gets an error page.
    let first_page = read_from(None).await?;
    let first_chunk = AuditEntry::CSV_HEADER.to_owned() + &AuditEntry::csv(&first_page.items);
    let later_chunks = stream::try_unfold(first_page.next, move |cursor: Option<String>| {
        let next_page = cursor.map(|cursor| read_from(Some(cursor)));
        async move {
            let Some(next_page) = next_page else {
                return Ok::<_, Problem>(None);
            };
            let page = next_page.await?;
            Ok(Some((AuditEntry::csv(&page.items), page.next)))
        }
    });
    let chunks = stream::iter([Ok(first_chunk)]).chain(later_chunks);
    let headers = [
        (CONTENT_TYPE, "text/csv; charset=utf-8"),
        (CONTENT_DISPOSITION, "attachment; filename=audit.csv"),
    ];
    Ok((headers, Body::from_stream(chunks)))
}
