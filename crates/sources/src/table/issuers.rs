//! Which issuer a row's issuer column names.

use std::collections::HashMap;

use recant_pki::Certificate;
use recant_pki::text::excerpt;
use recant_store::{Issuer, IssuerId};

use super::RowFailure;

/// The values in a name, however a tool spells it: in either order, with commas or slashes, with `E=` or
/// `emailAddress=`, quoted or escaped.
fn values(name: &str) -> Vec<String> {
    let value = |part: &str| {
        let value = part
            .split_once('=')
            .map_or(part, |(_, value)| value)
            .replace(['"', '\\'], "");
        value
            .to_lowercase()
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
    };
    let mut values: Vec<_> = name
        .split([',', '/', '+'])
        .map(value)
        .filter(|value| !value.is_empty())
        .collect();
    values.sort();
    values
}

/// Whether text names this CA: by its subject, its common name or its key identifier.
fn is_name_of(ca: &Certificate, text: &str) -> bool {
    let [subject, _] = ca.name_parts();
    let subject: Vec<_> = subject
        .into_iter()
        .map(|(oid, value)| format!("{oid}={value}"))
        .collect();
    // AD CS writes `host\CA name`.
    let given = values(
        text.split_once('\\')
            .filter(|_| !text.contains('='))
            .map_or(text, |(_, name)| name),
    );
    given == values(&subject.join(","))
        || ca
            .common_names()
            .iter()
            .any(|name| given == values(&format!("CN={name}")))
        || crate::cfssl::key_identifier(text)
            .is_some_and(|identifier| identifier == ca.key_identifier())
}

/// Matches the issuer column, row by row, against the issuers that the file may be about.
pub struct IssuerMatcher<'a> {
    candidates: Vec<&'a Issuer>,
    /// The last name that was given, and those that it fits. Rows of one issuer mostly come together.
    last: Option<(String, Vec<&'a Issuer>)>,
    /// What [`Self::is_named_by`] has found to name an issuer, since comparing names is slow.
    known_names: HashMap<String, IssuerId>,
}

impl<'a> IssuerMatcher<'a> {
    pub fn new(candidates: impl Iterator<Item = &'a Issuer>) -> Self {
        Self {
            candidates: candidates.collect(),
            last: None,
            known_names: HashMap::new(),
        }
    }

    /// For a row's further issuer columns: whether text names this issuer in any way.
    pub fn is_named_by(&mut self, issuer: &Issuer, text: &str) -> bool {
        if self.known_names.get(text) == Some(&issuer.id) {
            return true;
        }
        let is_its_name = issuer.answers_to(text) || is_name_of(&issuer.certificate, text);
        if is_its_name {
            self.known_names.insert(text.to_owned(), issuer.id);
        }
        is_its_name
    }

    /// `None` if the row names no issuer.
    pub fn of(&mut self, named: Option<&str>) -> Result<Option<&'a Issuer>, RowFailure> {
        const PASS_OVER: &str = "to pass that column over, give --column issuer=";
        let Some(named) = named else {
            return match &self.last {
                // A merged cell is saved in its first row alone.
                Some((other, fitting)) if fitting.is_empty() => Err(RowFailure::OfRow(format!(
                    "it names no issuer, and the row above it that does names {:?}, not ours; {PASS_OVER}",
                    excerpt(other)
                ))),
                _ => Ok(None),
            };
        };
        if self.last.as_ref().is_none_or(|(last, _)| last != named) {
            let those = |is_it: &dyn Fn(&Issuer) -> bool| {
                self.candidates
                    .iter()
                    .copied()
                    .filter(|issuer| is_it(issuer))
                    .collect::<Vec<_>>()
            };
            let by_short_name = those(&|issuer| issuer.answers_to(named));
            let fitting = if by_short_name.is_empty() {
                those(&|issuer| is_name_of(&issuer.certificate, named))
            } else {
                by_short_name
            };
            self.last = Some((named.to_owned(), fitting));
        }
        match self.last.as_ref().map_or(&[][..], |(_, fitting)| fitting) {
            [only] => Ok(Some(only)),
            [] => Err(RowFailure::OfRow(format!(
                "its issuer is {:?}, not ours; {PASS_OVER}",
                excerpt(named)
            ))),
            [one, other, ..] => Err(RowFailure::OfFile(format!(
                "its issuer, {:?}, could be \"{}\" or \"{}\"\n  help: say which with --issuer",
                excerpt(named),
                one.name,
                other.name
            ))),
        }
    }
}
