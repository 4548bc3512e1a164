//! Finds a certificate's issuer. This is not path validation: it proves only who signed what.

use recant_pki::{Certificate, VerifyError};
use recant_service::fetch::{Fetcher, shown};

const MAX_FILE: usize = 256 * 1024;

pub fn issuer_among<'a>(
    certificate: &Certificate,
    candidates: impl IntoIterator<Item = &'a Certificate>,
) -> Option<&'a Certificate> {
    candidates
        .into_iter()
        .find(|candidate| candidate.is_ca() && certificate.verify_under(candidate).is_ok())
}

/// Why the signature cannot be checked, if one of the candidates has the issuer's name and a key or
/// an algorithm that Recant does not support.
pub fn unverifiable<'a>(
    certificate: &Certificate,
    candidates: impl IntoIterator<Item = &'a Certificate>,
) -> Option<String> {
    let mut failures = candidates
        .into_iter()
        .filter_map(|candidate| certificate.verify_under(candidate).err());
    let cause = failures.find(|failure| *failure != VerifyError::Mismatch)?;
    Some(format!(
        "the signature of its issuer, {}, cannot be checked: {cause}",
        certificate.issuer()
    ))
}

pub fn is_root(certificate: &Certificate) -> bool {
    certificate.is_self_issued() && certificate.verify_under(certificate).is_ok()
}

/// Which of a chain is at its foot; `None` if that could be either of two end-entity certificates.
pub fn lowest(chain: &[Certificate]) -> Option<usize> {
    let Some(leaf) = chain.iter().position(|one| !one.is_ca()) else {
        let is_above = |one: &Certificate| {
            chain
                .iter()
                .any(|other| !other.is_same_issuer(one) && other.is_issued_by(one))
        };
        return chain
            .iter()
            .position(|one| !is_root(one) && !is_above(one))
            .or(Some(0));
    };
    let is_same = |other: &Certificate| {
        other.serial() == chain[leaf].serial() && other.issuer() == chain[leaf].issuer()
    };
    chain
        .iter()
        .all(|other| other.is_ca() || is_same(other))
        .then_some(leaf)
}

pub fn system_roots() -> Vec<Certificate> {
    rustls_native_certs::load_native_certs()
        .certs
        .iter()
        .filter_map(|der| Certificate::from_der(der).ok())
        .collect()
}

/// From the certificate's own URL, which is returned too.
pub async fn fetch_issuer(
    fetcher: &Fetcher,
    certificate: &Certificate,
) -> Result<(Certificate, String), String> {
    let mut why = "it has no URL for that".to_owned();
    for url in crate::fetchable(certificate.issuer_urls()) {
        let file = fetcher
            .get(&url, MAX_FILE, None)
            .await
            .map_err(|error| error.to_string());
        let found = file.and_then(|file| {
            Certificate::all_in(&file.body).map_err(|_| crate::not_a("a certificate", &file.body))
        });
        match found.and_then(|found| {
            issuer_among(certificate, &found).cloned().ok_or_else(|| {
                unverifiable(certificate, &found)
                    .unwrap_or("that certificate did not sign it".into())
            })
        }) {
            Ok(issuer) => return Ok((issuer, url)),
            Err(fault) => why = format!("{}: {fault}", shown(&url)),
        }
    }
    Err(format!(
        "its issuer, {}, is not at hand, and {why}",
        certificate.issuer()
    ))
}
