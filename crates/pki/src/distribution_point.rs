//! The names of CRL distribution points, in certificates and in CRLs (RFC 5280 §4.2.1.13).

use der::Encode;
use der::asn1::Ia5String;
use x509_cert::ext::pkix::crl::dp::DistributionPoint;
use x509_cert::ext::pkix::name::{DistributionPointName, GeneralName};

/// The name of a distribution point that has these URLs. It fails if one is not ASCII.
pub fn name_from_urls(urls: &[String]) -> der::Result<DistributionPointName> {
    let mut names = Vec::new();
    for url in urls {
        names.push(GeneralName::UniformResourceIdentifier(Ia5String::new(url)?));
    }
    Ok(DistributionPointName::FullName(names))
}

/// The URL, if that is what the name is.
pub fn as_url(name: &GeneralName) -> Option<String> {
    match name {
        GeneralName::UniformResourceIdentifier(url) => Some(url.to_string()),
        _ => None,
    }
}

/// The URLs of one distribution point.
pub fn urls(name: Option<&DistributionPointName>) -> Vec<String> {
    match name {
        Some(DistributionPointName::FullName(names)) => names.iter().filter_map(as_url).collect(),
        _ => Vec::new(),
    }
}

/// The URLs of all of these distribution points.
pub fn urls_of_all(points: &[DistributionPoint]) -> Vec<String> {
    points
        .iter()
        .flat_map(|point| urls(point.distribution_point.as_ref()))
        .collect()
}

/// Each name of one distribution point, URL or not, in DER.
pub fn der_names(name: Option<&DistributionPointName>) -> Vec<Vec<u8>> {
    match name {
        Some(DistributionPointName::FullName(names)) => {
            names.iter().filter_map(|name| name.to_der().ok()).collect()
        }
        Some(relative_to_issuer) => relative_to_issuer.to_der().into_iter().collect(),
        None => Vec::new(),
    }
}
