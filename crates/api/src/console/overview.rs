//! Each issuer's health at a glance.

use maud::{Markup, html};
use recant_pki::Timestamp;
use recant_service::now;
use recant_store::{BulkState, Issuer, TimeColumn};

use super::layout::{figures, number, relative, sentence, text};
use super::plot::bars;
use super::session::Session;
use crate::extract::PathParams;
use crate::problem::Result;
use crate::v1;
use crate::wire::{HealthView, distance};

const DAY: i64 = 86_400;
const BARS: usize = 30;

/// What an operator should act on.
fn troubles(health: &HealthView, issuer: &Issuer) -> Vec<String> {
    let schedule = issuer.policy.ocsp.schedule;
    let within = |time: Option<Timestamp>, seconds| time.filter(|time| *time < now() + seconds);
    let margin = (schedule.validity - schedule.refresh - schedule.backdate) / 2;
    let crl_expiry = health.crl.as_ref().map(|crl| crl.next_update);
    let crl = issuer.policy.crl.schedule;
    let found = [
        health
            .refreshed_at
            .is_none()
            .then(|| "no refresher has run, so nothing is signed".into()),
        (health.unsigned_revocations > 0).then(|| {
            format!(
                "changes of status not yet signed: {}",
                number(health.unsigned_revocations)
            )
        }),
        within(health.soonest_next_update, margin).map(|time| {
            format!(
                "answers are overdue, and the first expires {}",
                distance(time)
            )
        }),
        within(crl_expiry, (crl.validity - crl.refresh - crl.backdate) / 2)
            .map(|time| format!("the CRL is overdue, and expires {}", distance(time))),
        within(health.signer_expires_at, 2 * schedule.validity)
            .map(|time| format!("the signer expires {}", distance(time))),
        health.problem.clone(),
    ];
    let of_sources = health
        .sources
        .iter()
        .filter_map(|source| Some(format!("source: {}", source.problem.as_ref()?)));
    found.into_iter().flatten().chain(of_sources).collect()
}

async fn card(session: &Session, issuer: &Issuer) -> Result<Markup> {
    let health = v1::issuers::health(session.caller.clone(), PathParams(issuer.name.to_string()))
        .await?
        .0;
    let (store, now, counts) = (&session.caller.store, now(), &health.counts);
    let first_day = now - now.unix() % DAY - (BARS as i64 - 1) * DAY;
    let revocations = store
        .histogram(issuer.id, TimeColumn::Revocation, first_day, DAY, BARS)
        .await?;
    let width = issuer.policy.ocsp.schedule.validity / BARS as i64 + 1;
    let expiries = store
        .histogram(issuer.id, TimeColumn::NextUpdate, now, width, BARS)
        .await?;
    let troubles = troubles(&health, issuer);
    let search = format!("/console/search?issuer={}", issuer.name);
    Ok(html! {
        section.card {
            div.heading {
                div { h2 { a href=(search) { (issuer.name) } } p.muted { (text(Some(&health.subject))) } }
                @if troubles.is_empty() { span.pill.good { "Healthy" } } @else { span.pill.warn { "Needs attention" } }
            }
            @for trouble in &troubles { p.notice.warn { (text(Some(&sentence(trouble)))) } }
            (figures(&[("Good", counts.good), ("Revoked", counts.revoked - counts.held), ("On hold", counts.held),
                ("Expired", counts.expired), ("To sign", health.backlog)]))
            div.columns {
                (bars("Revocations a day", "bad", &revocations, |day| (first_day + day as i64 * DAY).to_string()[..10].into(), ["30 days ago", "today"]))
                (bars("When stored answers expire", "calm", &expiries, |bar| format!("from {}", now + bar as i64 * width), ["now", &distance(now + width * BARS as i64)]))
            }
            dl.facts.row {
                div { dt { "Last refresh" } dd { (relative(health.refreshed_at, "never")) } }
                div { dt { "CRL" } dd { @match &health.crl {
                    Some(crl) => { "lists " (number(crl.entries)) ", expires " (relative(Some(crl.next_update), "")) },
                    None => (health.no_crl.as_deref().unwrap_or("not signed yet")),
                } } }
                div { dt { "Signer expires" } dd { (relative(health.signer_expires_at, "not known")) } }
                @if counts.missing_from_source > 0 {
                    div { dt { "Revoked here, not in its source" } dd { a href={ (search) "&missing_from_source=true" } { (number(counts.missing_from_source)) } } }
                }
            }
        }
    })
}

pub async fn page(session: Session) -> Result<Markup> {
    let mut cards = Vec::new();
    for issuer in session.caller.active_issuers().await? {
        cards.push(card(&session, &issuer).await?);
    }
    let mut waiting = session
        .caller
        .store
        .bulks(Some(BulkState::AwaitingApproval), i64::MAX, 20)
        .await?;
    waiting.retain(|bulk| v1::bulks::jobs::is_visible(&session.caller, bulk));
    let content = html! {
        div.heading {
            h1 { "Overview" }
            form.inline role="search" action="/console/search" {
                input type="search" name="q" aria-label="Name, subject or serial" placeholder="Name, subject or serial";
                button.primary { "Find" }
            }
        }
        @for bulk in &waiting {
            p.notice.warn {
                a href={ "/console/revocations/" (bulk.id) } { "Bulk revocation " (bulk.id) }
                " by " (bulk.order.actor.name) " is waiting for a second operator."
            }
        }
        @if cards.is_empty() { p.card.empty { "No issuer is in service." } }
        @for card in cards { (card) }
    };
    Ok(session.page("Overview", "Overview", content))
}
