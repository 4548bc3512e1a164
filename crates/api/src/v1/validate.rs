//! Checks and parses the parameters that several routes share.

use std::collections::BTreeMap;

use recant_pki::{Certificate, RefusedChange, Timestamp, VerifyError};
use recant_store::Issuer;

use crate::problem::{Problem, Result};

const MAX_TEXT_BYTES: usize = 1000;

/// Refuses a search term that is too long.
pub fn check_length(field: &str, text: Option<&str>) -> Result<()> {
    if text.is_some_and(|text| text.len() > MAX_TEXT_BYTES) {
        let why = format!("it may be {MAX_TEXT_BYTES} bytes at most");
        return Err(Problem::invalid(field, why));
    }
    Ok(())
}

/// Refuses a revocation that is dated after `now`.
pub fn check_not_in_future(at: Option<Timestamp>, now: Timestamp) -> Result<()> {
    match at {
        Some(at) if at > now => Err(Problem::invalid("at", RefusedChange::InTheFuture(at))),
        _ => Ok(()),
    }
}

/// The certificate in `file`, if `issuer` issued it. Its chain may be with it, in any order.
pub fn certificate_issued_by(issuer: &Issuer, file: &[u8], field: &str) -> Result<Certificate> {
    let mut all =
        Certificate::all_in(file).map_err(|error| Problem::invalid_with_help(field, &error))?;
    if all.iter().filter(|one| !one.is_ca()).count() > 1 {
        let why = "it holds several certificates; send a bundle to /v1/imports";
        return Err(Problem::invalid(field, why));
    }
    let end_entity = all.iter().position(|one| !one.is_ca());
    let certificate = all.swap_remove(end_entity.unwrap_or(0));

    let name = &issuer.name;
    if certificate.is_same_issuer(&issuer.certificate) {
        let why = format!("it is the certificate of the issuer \"{name}\" itself");
        return Err(Problem::invalid(field, why));
    }
    let why = match certificate.verify_under(&issuer.certificate) {
        Ok(()) => return Ok(certificate),
        Err(error @ VerifyError::Mismatch) => format!("it was not issued by \"{name}\": {error}"),
        Err(error) => format!("its signature cannot be checked: {error}"),
    };
    Err(Problem::invalid(field, why))
}

/// Parses `serial=NAME;status=NAME`. Within a name, `%3B` is a semicolon and `%25` a percent sign.
pub fn parse_columns(text: Option<&str>) -> Result<BTreeMap<String, String>> {
    let mut columns = BTreeMap::new();
    for pair in text.unwrap_or_default().split(';') {
        if pair.trim().is_empty() {
            continue;
        }
        let Some((field, name)) = pair.split_once('=') else {
            let why = "it is FIELD=NAME, with a semicolon between two";
            return Err(Problem::invalid("columns", why));
        };
        let name = name.replace("%3B", ";").replace("%25", "%");
        columns.insert(field.trim().to_owned(), name);
    }
    Ok(columns)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_columns_name_may_hold_the_separators() {
        let columns = parse_columns(Some("serial=a%3Bb; status=100%253B=x;")).unwrap();
        assert_eq!(columns["serial"], "a;b");
        assert_eq!(columns["status"], "100%3B=x");
        assert!(parse_columns(Some("serial")).is_err());
    }
}
