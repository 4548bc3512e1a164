//! The frame around every page.

use maud::{DOCTYPE, Markup, html};
use recant_pki::Help;

use super::format::sentence;
use crate::access::Permissions;
use crate::problem::Problem;

/// A part of the console, with its link in the navigation bar.
#[derive(Clone, Copy, PartialEq)]
pub enum ConsoleSection {
    Overview,
    Certificates,
    Bulks,
    Audit,
}

impl ConsoleSection {
    const ALL: [Self; 4] = [Self::Overview, Self::Certificates, Self::Bulks, Self::Audit];

    pub fn name(self) -> &'static str {
        match self {
            Self::Overview => "Overview",
            Self::Certificates => "Certificates",
            Self::Bulks => "Bulk revocation",
            Self::Audit => "Audit",
        }
    }

    pub fn url(self) -> &'static str {
        match self {
            Self::Overview => "/",
            Self::Certificates => "/console/search",
            Self::Bulks => "/console/revocations",
            Self::Audit => "/console/audit",
        }
    }
}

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
                header {
                    div.bar {
                        a.brand href="/" { img src="/console/icon.svg" alt=""; "Recant" }
                        (navigation)
                    }
                }
                main #main { (content) }
            }
        }
    }
}

/// The links to the sections, who is signed in, and the form that signs them out.
pub fn navigation(current: ConsoleSection, user: &Permissions, csrf_field: Markup) -> Markup {
    html! {
        nav aria-label="Sections" {
            @for section in ConsoleSection::ALL {
                a href=(section.url()) aria-current=[(section == current).then_some("page")] {
                    (section.name())
                }
            }
        }
        form.who method="post" action="/console/sign-out" {
            (csrf_field)
            span { (user.name) " " span.muted { (user.role) } }
            button { "Sign out" }
        }
    }
}

pub fn problem_page(problem: &Problem) -> Markup {
    let message = html! { p.notice.bad role="alert" { (sentence(&problem.one_line())) } };
    let content = html! {
        section.card.narrow {
            @if let Some(id) = problem.revocation {
                h1 { "Approval needed" }
                (message)
                a.button.primary href={ "/console/revocations/" (id) } { "Open the request" }
            } @else {
                h1 { "That did not work" }
                (message)
                p { "Go back to correct it, or to the " a href="/" { "overview" } "." }
            }
        }
    };
    document(problem.title(), html! {}, content)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_problems_page_shows_its_help() {
        let problem = Problem::conflict("it is a CRL").with_help(Some("import it".into()));
        let page = problem_page(&problem).into_string();
        assert!(page.contains(">It is a CRL; import it.<"), "{page}");
    }
}
