//! Picks the issuers that a command is about, by `--issuer` or by there being only one.

use recant_api::wire;
use recant_pki::IssuerName;

use crate::exit::{UsageError, usage};

/// An issuer, as either the store or the API describes it.
pub trait NamedIssuer {
    fn name(&self) -> &IssuerName;
    fn former_names(&self) -> &[IssuerName];
    fn is_retired(&self) -> bool;
}

impl<I: NamedIssuer> NamedIssuer for &I {
    fn name(&self) -> &IssuerName {
        I::name(self)
    }

    fn former_names(&self) -> &[IssuerName] {
        I::former_names(self)
    }

    fn is_retired(&self) -> bool {
        I::is_retired(self)
    }
}

impl NamedIssuer for recant_store::Issuer {
    fn name(&self) -> &IssuerName {
        &self.name
    }

    fn former_names(&self) -> &[IssuerName] {
        &self.former_names
    }

    fn is_retired(&self) -> bool {
        self.retired
    }
}

impl NamedIssuer for wire::IssuerView {
    fn name(&self) -> &IssuerName {
        &self.name
    }

    fn former_names(&self) -> &[IssuerName] {
        &self.former_names
    }

    fn is_retired(&self) -> bool {
        self.retired
    }
}

/// The issuer that has or had this name. With no name, all that are not retired. Never empty.
pub fn select_issuers<I: NamedIssuer>(
    mut issuers: Vec<I>,
    name: Option<&str>,
) -> Result<Vec<I>, UsageError> {
    let all_names = list_names(&issuers);
    issuers.retain(|issuer| match name {
        Some(name) => {
            let mut names = std::iter::once(issuer.name()).chain(issuer.former_names());
            names.any(|own| own.as_str() == name)
        }
        None => !issuer.is_retired(),
    });
    if !issuers.is_empty() {
        return Ok(issuers);
    }
    Err(match name {
        Some(name) if !all_names.is_empty() => {
            usage!("there is no issuer {name:?}").with_help(format!("the issuers are {all_names}"))
        }
        _ => usage!("the database has no issuer in service")
            .with_help("`recant init` describes one, and `recant migrate` registers it"),
    })
}

/// The only one of `issuers`. If there are several, the error's message is `why_one`.
pub fn only_issuer<'a, I: NamedIssuer>(
    issuers: &'a [I],
    why_one: &str,
) -> Result<&'a I, UsageError> {
    match issuers {
        [issuer] => Ok(issuer),
        _ => {
            let help = format!("add --issuer, with one of {}", list_names(issuers));
            Err(usage!("{why_one}").with_help(help))
        }
    }
}

fn list_names(issuers: &[impl NamedIssuer]) -> String {
    let names: Vec<_> = issuers
        .iter()
        .map(|issuer| issuer.name().as_str())
        .collect();
    names.join(", ")
}
