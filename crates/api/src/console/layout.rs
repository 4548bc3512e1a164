//! The frame of every page, and the pieces that several pages use.

use maud::{DOCTYPE, Markup, html};
use recant_pki::{Help, IssuerName, Reason, Serial, Timestamp};

use super::Fields;
use super::session::Session;
use crate::problem::Problem;
use crate::wire;

const SECTIONS: [(&str, &str); 4] = [
    ("Overview", "/"),
    ("Certificates", "/console/search"),
    ("Bulk revocation", "/console/revocations"),
    ("Audit", "/console/audit"),
];

pub fn document(title: &str, navigation: Markup, content: Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · Recant" }
                link rel="stylesheet" href="/console/style.css";
                link rel="icon" href="/console/icon.svg";
            }
            body {
                a.skip href="#main" { "Skip to content" }
                header { div.bar { a.brand href="/" { img src="/console/icon.svg" alt=""; "Recant" } (navigation) } }
                main #main { (content) }
            }
        }
    }
}

impl Session {
    pub fn page(&self, section: &str, title: &str, content: Markup) -> Markup {
        let navigation = html! {
            nav aria-label="Sections" {
                @for (name, url) in SECTIONS { a href=(url) aria-current=[(name == section).then_some("page")] { (name) } }
            }
            form.who method="post" action="/console/sign-out" {
                (self.guard())
                span { (self.caller.permissions.name) " " span.muted { (self.caller.permissions.role) } }
                button { "Sign out" }
            }
        };
        document(title, navigation, content)
    }
}

pub fn sentence(text: &str) -> String {
    let mut characters = text.chars();
    let first: String = characters
        .next()
        .into_iter()
        .flat_map(char::to_uppercase)
        .collect();
    format!("{first}{}.", characters.as_str())
}

pub fn problem(problem: &Problem) -> Markup {
    let content = html! {
        section.card.narrow {
            h1 { @if problem.revocation.is_some() { "Approval needed" } @else { "That did not work" } }
            p.notice.bad role="alert" { (sentence(&problem.one_line())) }
            @match problem.revocation {
                Some(id) => a.button.primary href={ "/console/revocations/" (id) } { "Open the request" },
                None => p { "Go back to correct it, or to the " a href="/" { "overview" } "." },
            }
        }
    };
    document(problem.title(), html! {}, content)
}

/// With thousands set apart.
pub fn number(value: u64) -> String {
    let digits = value.to_string();
    let groups: Vec<_> = digits
        .as_bytes()
        .rchunks(3)
        .rev()
        .map(String::from_utf8_lossy)
        .collect();
    groups.join(",")
}

pub fn time(time: Timestamp) -> Markup {
    html! { time datetime=(time) { (time.to_string().replace('T', " ").replace('Z', " UTC")) } }
}

pub fn relative(time: Option<Timestamp>, otherwise: &str) -> Markup {
    html! { @match time { Some(time) => time datetime=(time) title=(time) { (wire::distance(time)) }, None => (otherwise) } }
}

/// Another's text, with what would reorder or hide the text around it spelt out.
pub fn text(text: Option<&str>) -> String {
    recant_pki::text::printable(text.unwrap_or("—")).into_owned()
}

pub fn certificate_url(issuer: &IssuerName, serial: Serial) -> String {
    format!("/console/certificates/{issuer}/{serial}")
}

pub fn figures(figures: &[(&str, u64)]) -> Markup {
    html! { dl.figures { @for (label, value) in figures { div { dt { (label) } dd { (number(*value)) } } } } }
}

/// On a narrow screen each row becomes a block, and each cell shows its column's name.
pub fn table<const N: usize>(
    columns: [&str; N],
    rows: impl IntoIterator<Item = [Markup; N]>,
    empty: &str,
) -> Markup {
    let mut rows = rows.into_iter().peekable();
    html! {
        @if rows.peek().is_none() { p.empty { (empty) } } @else {
            table {
                thead { tr { @for column in columns { th scope="col" { (column) } } } }
                tbody { @for row in rows { tr { @for (column, cell) in columns.iter().zip(row) { td data-label=(column) { div { (cell) } } } } } }
            }
        }
    }
}

pub(super) fn more(path: &str, fields: &Fields, next: Option<&str>) -> Markup {
    html! { @if next.is_some() { p.actions { a.button href={ (path) "?" (fields.with("cursor", next).encoded()) } { "Next page" } } } }
}

/// Each option is its value and its label.
pub fn select<'a>(
    label: &str,
    name: &str,
    chosen: Option<&str>,
    options: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> Markup {
    html! {
        label { (label) select name=(name) {
            @for (value, label) in options { option value=(value) selected[chosen == Some(value)] { (label) } }
        } }
    }
}

pub fn issuer_select(issuers: &[recant_store::Issuer], chosen: Option<&str>) -> Markup {
    let names = issuers
        .iter()
        .map(|issuer| (issuer.name.as_str(), issuer.name.as_str()));
    select(
        "Issuer",
        "issuer",
        chosen,
        [("", "All")].into_iter().chain(names),
    )
}

pub fn reason_select() -> Markup {
    let label = |reason| match reason {
        Reason::Unspecified => "No reason given",
        Reason::KeyCompromise => "Key compromise",
        Reason::CaCompromise => "CA compromise",
        Reason::AffiliationChanged => "Affiliation changed",
        Reason::Superseded => "Superseded",
        Reason::CessationOfOperation => "No longer in use",
        Reason::CertificateHold => "Hold (can be released)",
        Reason::PrivilegeWithdrawn => "Privilege withdrawn",
        Reason::AaCompromise => "Attribute authority compromise",
    };
    select(
        "Reason",
        "reason",
        None,
        Reason::ALL.map(|reason| (reason.name(), label(reason))),
    )
}

pub fn comment_input() -> Markup {
    html! { label.wide { "Comment, for the audit trail" input name="comment" maxlength="1000"; } }
}
