//! Finds a certificate's issuer. This is not path validation: it proves only who signed what.

use recant_pki::{Certificate, VerifyError};
use recant_service::fetch::{FetchError, Fetcher, redacted};

use crate::download::{WrongContent, fetchable};

const MAX_DOWNLOAD_BYTES: usize = 256 * 1024;

/// A certificate has the issuer's name, but a key or an algorithm that Recant does not support.
#[derive(Debug, thiserror::Error)]
#[error("the signature of its issuer, {issuer}, cannot be checked: {cause}")]
pub struct UnsupportedIssuer {
    issuer: String,
    cause: VerifyError,
}

/// Why a certificate's issuer could not be fetched.
#[derive(Debug, thiserror::Error)]
pub enum IssuerLookupError {
    #[error("its issuer, {issuer}, is not at hand, and it has no URL for that")]
    NoUrl { issuer: String },
    /// Every URL failed. This is the last.
    #[error("its issuer, {issuer}, is not at hand, and {}: {cause}", redacted(url))]
    Failed {
        issuer: String,
        url: String,
        cause: Box<IssuerUrlError>,
    },
}

/// Why one URL did not yield the issuer.
#[derive(Debug, thiserror::Error)]
pub enum IssuerUrlError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error(transparent)]
    Content(#[from] WrongContent),
    #[error(transparent)]
    Unsupported(#[from] UnsupportedIssuer),
    #[error("that certificate did not sign it")]
    NotTheSigner,
}

/// The first of `candidates` that is a CA and signed `certificate`.
pub fn issuer_among<'a>(
    certificate: &Certificate,
    candidates: impl IntoIterator<Item = &'a Certificate>,
) -> Option<&'a Certificate> {
    candidates
        .into_iter()
        .find(|candidate| candidate.is_ca() && certificate.verify_under(candidate).is_ok())
}

/// For when [`issuer_among`] finds none: fails if that is because a signature cannot be checked.
pub fn check_supported<'a>(
    certificate: &Certificate,
    candidates: impl IntoIterator<Item = &'a Certificate>,
) -> Result<(), UnsupportedIssuer> {
    for candidate in candidates {
        match certificate.verify_under(candidate) {
            Ok(()) | Err(VerifyError::Mismatch) => {}
            Err(cause) => {
                let issuer = certificate.issuer();
                return Err(UnsupportedIssuer { issuer, cause });
            }
        }
    }
    Ok(())
}

pub fn is_root(certificate: &Certificate) -> bool {
    certificate.is_self_issued() && certificate.verify_under(certificate).is_ok()
}

/// The position of the certificate at the bottom of a chain, which may be in any order.
///
/// Returns `None` if there are two different end-entity certificates.
pub fn leaf_index(chain: &[Certificate]) -> Option<usize> {
    let Some(index) = chain.iter().position(|one| !one.is_ca()) else {
        return Some(lowest_ca_index(chain));
    };
    let leaf = &chain[index];
    let is_leaf =
        |one: &Certificate| one.serial() == leaf.serial() && one.issuer() == leaf.issuer();
    let is_unambiguous = chain.iter().all(|one| one.is_ca() || is_leaf(one));
    is_unambiguous.then_some(index)
}

/// The first CA that is not a root and has issued none of the others; or failing that, the first.
fn lowest_ca_index(cas: &[Certificate]) -> usize {
    let has_issued_another = |ca: &Certificate| {
        cas.iter()
            .any(|other| !other.is_same_issuer(ca) && other.is_issued_by(ca))
    };
    let lowest = cas
        .iter()
        .position(|ca| !is_root(ca) && !has_issued_another(ca));
    lowest.unwrap_or(0)
}

/// The roots that the operating system trusts.
pub fn system_roots() -> Vec<Certificate> {
    rustls_native_certs::load_native_certs()
        .certs
        .iter()
        .filter_map(|der| Certificate::from_der(der).ok())
        .collect()
}

/// Fetches the issuer from a caIssuers URL (RFC 5280 §4.2.2.1), and returns it with that URL.
pub async fn fetch_issuer(
    fetcher: &Fetcher,
    certificate: &Certificate,
) -> Result<(Certificate, String), IssuerLookupError> {
    let mut error = IssuerLookupError::NoUrl {
        issuer: certificate.issuer(),
    };
    for url in fetchable(certificate.issuer_urls()) {
        match fetch_issuer_from(fetcher, &url, certificate).await {
            Ok(issuer) => return Ok((issuer, url)),
            Err(cause) => {
                error = IssuerLookupError::Failed {
                    issuer: certificate.issuer(),
                    url,
                    cause: Box::new(cause),
                };
            }
        }
    }
    Err(error)
}

async fn fetch_issuer_from(
    fetcher: &Fetcher,
    url: &str,
    certificate: &Certificate,
) -> Result<Certificate, IssuerUrlError> {
    let file = fetcher.get(url, MAX_DOWNLOAD_BYTES, None).await?.body;
    let candidates =
        Certificate::all_in(&file).map_err(|_| WrongContent::new("a certificate", &file))?;
    if let Some(issuer) = issuer_among(certificate, &candidates) {
        return Ok(issuer.clone());
    }
    check_supported(certificate, &candidates)?;
    Err(IssuerUrlError::NotTheSigner)
}

#[cfg(test)]
mod tests {
    use recant_testkit::Ca;

    use super::*;

    #[test]
    fn the_leaf_is_found_in_any_order_and_never_guessed() {
        let ca = Ca::new("CA");
        let one = ca.issue(1);
        let two = ca.issue(2);
        let cases: [(&[&str], _); 5] = [
            (&[&one, &ca.pem], Some(0)),
            (&[&ca.pem, &one], Some(1)),
            (&[&one, &ca.pem, &one], Some(0)),
            (&[&ca.pem], Some(0)),
            (&[&one, &two], None),
        ];
        for (pems, expected) in cases {
            let parse = |pem: &&str| Certificate::first_in(pem.as_bytes()).unwrap();
            let chain: Vec<_> = pems.iter().map(parse).collect();
            assert_eq!(leaf_index(&chain), expected);
        }
    }
}
