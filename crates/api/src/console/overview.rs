//! The front page: each issuer's health at a glance.

use axum::Json;
use maud::{Markup, html};
use recant_pki::Timestamp;
use recant_pki::policy::Schedule;
use recant_store::{BulkState, Issuer, Store, TimeColumn};

use super::format::{number, relative_time, sentence, text};
use super::layout::ConsoleSection;
use super::plot::BarPlot;
use super::session::Session;
use super::widgets::{fact, figures, pill};
use crate::access::Caller;
use crate::extract::PathParams;
use crate::problem::Result;
use crate::v1;
use crate::wire::{HealthView, distance};

const DAY: i64 = 86_400;
/// How many bars each plot has.
const BARS: usize = 30;
/// How many bulk revocations that await approval are shown.
const MAX_AWAITING: usize = 20;

pub async fn page(session: Session) -> Result<Markup> {
    let caller = &session.caller;
    let mut cards = Vec::new();
    for issuer in caller.active_issuers().await? {
        cards.push(issuer_card(caller, &issuer).await?);
    }
    let state = Some(BulkState::AwaitingApproval);
    let mut awaiting = caller.store.bulks(state, i64::MAX, MAX_AWAITING).await?;
    awaiting.retain(|bulk| v1::bulks::jobs::is_visible(caller, bulk));
    let content = html! {
        div.header {
            h1 { "Overview" }
            form.inline role="search" action="/console/search" {
                input type="search" name="q" aria-label="Name, subject or serial"
                    placeholder="Name, subject or serial";
                button.primary { "Find" }
            }
        }
        @for bulk in &awaiting {
            p.notice.warn {
                a href={ "/console/revocations/" (bulk.id) } { "Bulk revocation " (bulk.id) }
                " by " (bulk.request.actor.name) " is waiting for a second operator."
            }
        }
        @if cards.is_empty() { p.card.empty { "No issuer is in service." } }
        @for card in cards { (card) }
    };
    Ok(session.page(ConsoleSection::Overview, "Overview", content))
}

async fn issuer_card(caller: &Caller, issuer: &Issuer) -> Result<Markup> {
    let name = PathParams(issuer.name.to_string());
    let Json(health) = v1::issuers::health(caller.clone(), name).await?;
    let now = caller.store.now();
    let revocations = revocations_plot(&caller.store, issuer, now).await?;
    let expiries = expiries_plot(&caller.store, issuer, now).await?;
    let warnings = warnings(&health, issuer, now);
    let counts = &health.counts;
    let search_url = format!("/console/search?issuer={}", issuer.name);
    Ok(html! {
        section.card {
            div.header {
                div {
                    h2 { a href=(search_url) { (issuer.name) } }
                    p.muted { (text(&health.subject)) }
                }
                @if warnings.is_empty() {
                    (pill("good", "Healthy"))
                } @else {
                    (pill("warn", "Needs attention"))
                }
            }
            @for warning in &warnings { p.notice.warn { (text(&sentence(warning))) } }
            (figures(&[
                ("Good", counts.good),
                ("Revoked", counts.revoked - counts.held),
                ("On hold", counts.held),
                ("Expired", counts.expired),
                ("To sign", health.backlog),
            ]))
            div.columns { (revocations) (expiries) }
            (health_facts(&health, &search_url))
        }
    })
}

fn health_facts(health: &HealthView, search_url: &str) -> Markup {
    let crl = match &health.crl {
        Some(crl) => html! {
            "lists " (number(crl.entries)) ", expires " (relative_time(Some(crl.next_update), ""))
        },
        None => html! { (health.no_crl.as_deref().unwrap_or("not signed yet")) },
    };
    let missing = health.counts.missing_from_source;
    html! {
        dl.facts.row {
            (fact("Last refresh", relative_time(health.refreshed_at, "never")))
            (fact("CRL", crl))
            (fact("Signer expires", relative_time(health.signer_expires_at, "not known")))
            @if missing > 0 {
                (fact("Revoked here, not in its source", html! {
                    a href={ (search_url) "&missing_from_source=true" } { (number(missing)) }
                }))
            }
        }
    }
}

async fn revocations_plot(store: &Store, issuer: &Issuer, now: Timestamp) -> Result<Markup> {
    let midnight = now - now.unix() % DAY;
    let first_day = midnight - (BARS as i64 - 1) * DAY;
    let counts = store
        .histogram(issuer.id, TimeColumn::Revocation, first_day, DAY, BARS)
        .await?;
    let plot = BarPlot {
        title: "Revocations a day",
        class: "bad",
        counts: &counts,
        axis_start: "30 days ago",
        axis_end: "today",
    };
    Ok(plot.draw(|day| {
        let time = (first_day + day as i64 * DAY).to_string();
        time[.."YYYY-MM-DD".len()].to_owned()
    }))
}

async fn expiries_plot(store: &Store, issuer: &Issuer, now: Timestamp) -> Result<Markup> {
    let seconds_per_bar = issuer.policy.ocsp.schedule.validity / BARS as i64 + 1;
    let start_of = |bar: usize| now + bar as i64 * seconds_per_bar;
    let counts = store
        .histogram(
            issuer.id,
            TimeColumn::NextUpdate,
            now,
            seconds_per_bar,
            BARS,
        )
        .await?;
    let plot = BarPlot {
        title: "When stored answers expire",
        class: "calm",
        counts: &counts,
        axis_start: "now",
        axis_end: &distance(start_of(BARS)),
    };
    Ok(plot.draw(|bar| format!("from {}", start_of(bar))))
}

/// What an operator should act on.
fn warnings(health: &HealthView, issuer: &Issuer, now: Timestamp) -> Vec<String> {
    let ocsp = issuer.policy.ocsp.schedule;
    let mut warnings = Vec::new();
    if health.refreshed_at.is_none() {
        warnings.push("no refresher has run, so nothing is signed".into());
    }
    if health.unsigned_revocations > 0 {
        let count = number(health.unsigned_revocations);
        warnings.push(format!("changes of status not yet signed: {count}"));
    }
    if health.unserved_certificates > 0 {
        let count = number(health.unserved_certificates);
        warnings.push(format!("certificates with no answer fit to serve: {count}"));
    }
    if health.unlisted_revocations > 0 {
        let count = number(health.unlisted_revocations);
        warnings.push(format!("revocations missing from a CRL: {count}"));
    }
    if let Some(next_update) = health.soonest_next_update
        && is_overdue(next_update, ocsp, now)
    {
        let when = distance(next_update);
        warnings.push(format!("answers are overdue, and the first expires {when}"));
    }
    if let Some(crl) = &health.crl
        && is_overdue(crl.next_update, issuer.policy.crl.schedule, now)
    {
        let when = distance(crl.next_update);
        warnings.push(format!("the CRL is overdue, and expires {when}"));
    }
    if let Some(expiry) = health.signer_expires_at
        && expiry < now + 2 * ocsp.validity
    {
        warnings.push(format!("the signer expires {}", distance(expiry)));
    }
    warnings.extend(health.problem.clone());
    for source in &health.sources {
        if let Some(problem) = &source.problem {
            warnings.push(format!("source: {problem}"));
        }
    }
    warnings
}

/// Whether over half has passed of the time between when a refresh was due and `next_update`.
fn is_overdue(next_update: Timestamp, schedule: Schedule, now: Timestamp) -> bool {
    let slack = schedule.validity - schedule.refresh - schedule.backdate;
    next_update < now + slack / 2
}
