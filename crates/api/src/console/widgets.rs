//! The tables, links and form controls that several pages use.

use maud::{Markup, Render, html};
use recant_pki::{IssuerName, Reason, Serial};
use recant_store::Issuer;

use super::fields::FormFields;
use super::format::number;

pub fn certificate_url(issuer: &IssuerName, serial: Serial) -> String {
    format!("/console/certificates/{issuer}/{serial}")
}

/// A serial, linked to its certificate's page.
pub fn serial_link(issuer: &IssuerName, serial: Serial) -> Markup {
    html! { a href=(certificate_url(issuer, serial)) { code { (serial) } } }
}

/// A coloured label for a state. `class` is a colour's class in `style.css`.
pub fn pill(class: &str, label: &str) -> Markup {
    html! { span class={ "pill " (class) } { (label) } }
}

/// One labelled value in a `dl`.
pub fn fact(label: &str, value: impl Render) -> Markup {
    html! { div { dt { (label) } dd { (value) } } }
}

/// A row of labelled counts.
pub fn figures(figures: &[(&str, u64)]) -> Markup {
    html! { dl.figures { @for (label, value) in figures { (fact(label, number(*value))) } } }
}

/// On a narrow screen each row becomes a block, and each cell shows its column's name.
pub fn table<const N: usize>(
    columns: [&str; N],
    rows: impl IntoIterator<Item = [Markup; N]>,
    if_empty: &str,
) -> Markup {
    let mut rows = rows.into_iter().peekable();
    if rows.peek().is_none() {
        return html! { p.empty { (if_empty) } };
    }
    html! {
        table {
            thead { tr { @for column in columns { th scope="col" { (column) } } } }
            tbody {
                @for row in rows {
                    tr {
                        @for (column, cell) in columns.iter().zip(row) {
                            td data-label=(column) { div { (cell) } }
                        }
                    }
                }
            }
        }
    }
}

/// A link to the same listing from `cursor` on, if there is a cursor.
pub fn next_page_link(path: &str, fields: &FormFields, cursor: Option<&str>) -> Markup {
    html! {
        @if let Some(cursor) = cursor {
            @let query = fields.with("cursor", cursor).encode();
            p.actions { a.button href={ (path) "?" (query) } { "Next page" } }
        }
    }
}

/// A drop-down list. Each option is its value and its label.
pub fn select<'a>(
    label: &str,
    name: &str,
    chosen: Option<&str>,
    options: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> Markup {
    html! {
        label {
            (label)
            select name=(name) {
                @for (value, label) in options {
                    option value=(value) selected[chosen == Some(value)] { (label) }
                }
            }
        }
    }
}

pub fn issuer_select(issuers: &[Issuer], chosen: Option<&str>) -> Markup {
    let mut options = vec![("", "All")];
    for issuer in issuers {
        options.push((issuer.name.as_str(), issuer.name.as_str()));
    }
    select("Issuer", "issuer", chosen, options)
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
    let options = Reason::ALL.map(|reason| (reason.name(), label(reason)));
    select("Reason", "reason", None, options)
}

pub fn comment_input() -> Markup {
    html! { label.wide { "Comment, for the audit trail" input name="comment" maxlength="1000"; } }
}
