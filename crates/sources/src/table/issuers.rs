//! Finds the issuer that a row's issuer column names.

use std::collections::HashMap;

use recant_pki::Certificate;
use recant_pki::text::excerpt;
use recant_store::{Issuer, IssuerId};

use super::error::{RowError, RowFailure, TableError};
use crate::cfssl::key_identifier;

/// The sorted values in a distinguished name, however a tool spells it: in either order, with
/// commas or slashes, with `E=` or `emailAddress=`, quoted or escaped.
fn name_values(name: &str) -> Vec<String> {
    let mut values = Vec::new();
    for part in name.split([',', '/', '+']) {
        let value = part.split_once('=').map_or(part, |(_, value)| value);
        let value = value.replace(['"', '\\'], "").to_lowercase();
        let words: Vec<_> = value.split_whitespace().collect();
        if !words.is_empty() {
            values.push(words.join(" "));
        }
    }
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
    let given = match text.split_once('\\') {
        // AD CS writes `host\CA name`.
        Some((_host, name)) if !text.contains('=') => name_values(name),
        _ => name_values(text),
    };
    let is_given = |common_name| given == name_values(&format!("CN={common_name}"));
    given == name_values(&subject.join(","))
        || ca.common_names().iter().any(is_given)
        || key_identifier(text).is_some_and(|identifier| identifier == ca.key_identifier())
}

/// A name from a row, and the issuers that it fits.
struct NameMatch<'a> {
    name: String,
    issuers: Vec<&'a Issuer>,
}

/// Matches the issuer column, row by row, against the issuers that the file may be about.
///
/// Comparing names is slow, so results are remembered.
pub struct IssuerMatcher<'a> {
    candidates: Vec<&'a Issuer>,
    /// For the last row that named an issuer. The rows of one issuer mostly come together.
    last: Option<NameMatch<'a>>,
    /// What [`Self::is_named_by`] has found to name an issuer.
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

    /// The one issuer that has this name.
    pub fn find(&mut self, name: &str) -> Result<&'a Issuer, RowFailure> {
        let found = match self.last.take() {
            Some(last) if last.name == name => last,
            _ => self.search(name),
        };
        match self.last.insert(found).issuers[..] {
            [only] => Ok(only),
            [] => Err(RowError::OtherIssuer(excerpt(name)).into()),
            [one, other, ..] => Err(RowFailure::RefuseFile(TableError::AmbiguousIssuer {
                named: excerpt(name),
                one: one.name.to_string(),
                other: other.name.to_string(),
            })),
        }
    }

    /// For a row that names no issuer: fails if the row above names another CA. A merged cell is
    /// saved in its first row alone, so this row may be that CA's too.
    pub fn check_unnamed(&self) -> Result<(), RowError> {
        match &self.last {
            Some(last) if last.issuers.is_empty() => {
                Err(RowError::UnderOtherIssuer(excerpt(&last.name)))
            }
            _ => Ok(()),
        }
    }

    /// An issuer's name in Recant wins over the names in certificates.
    fn search(&self, name: &str) -> NameMatch<'a> {
        let mut issuers = self.candidates.clone();
        if issuers.iter().any(|issuer| issuer.answers_to(name)) {
            issuers.retain(|issuer| issuer.answers_to(name));
        } else {
            issuers.retain(|issuer| is_name_of(&issuer.certificate, name));
        }
        NameMatch {
            name: name.to_owned(),
            issuers,
        }
    }
}
