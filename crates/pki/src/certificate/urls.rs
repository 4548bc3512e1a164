//! What a certificate says of its issuer, and of where its status is.

use der::oid::ObjectIdentifier;
use der::oid::db::rfc5280::{ID_AD_CA_ISSUERS, ID_AD_OCSP};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{
    AuthorityInfoAccessSyntax, AuthorityKeyIdentifier, CrlDistributionPoints,
};

use super::Certificate;

impl Certificate {
    pub fn authority_key_identifier(&self) -> Option<Vec<u8>> {
        Some(
            self.extension::<AuthorityKeyIdentifier>()??
                .key_identifier?
                .as_bytes()
                .to_vec(),
        )
    }

    /// The URLs of its CRL distribution points, exactly as they are written.
    pub fn crl_urls(&self) -> Vec<String> {
        self.extension::<CrlDistributionPoints>()
            .flatten()
            .map(|points| crate::crl::urls_of(&points.0))
            .unwrap_or_default()
    }

    /// Every name of those points, URL or not, in DER.
    pub fn crl_point_names(&self) -> Vec<Vec<u8>> {
        let points = self
            .extension::<CrlDistributionPoints>()
            .flatten()
            .map_or_else(Vec::new, |points| points.0);
        points
            .iter()
            .flat_map(|point| crate::crl::names_in(point.distribution_point.as_ref()))
            .collect()
    }

    /// Whether it says that its CRLs have deltas, by a URL or by a name of any other kind.
    pub fn names_delta(&self) -> bool {
        self.extension::<x509_cert::ext::pkix::FreshestCrl>()
            .is_some()
    }

    /// Where its delta CRLs are.
    pub fn delta_urls(&self) -> Vec<String> {
        self.extension::<x509_cert::ext::pkix::FreshestCrl>()
            .flatten()
            .map(|points| crate::crl::urls_of(&points.0))
            .unwrap_or_default()
    }

    fn access_urls(&self, method: ObjectIdentifier) -> Vec<String> {
        let ways = self
            .extension::<AuthorityInfoAccessSyntax>()
            .flatten()
            .map_or_else(Vec::new, |ways| ways.0);
        let url = |name| match name {
            GeneralName::UniformResourceIdentifier(url) => Some(url.to_string()),
            _ => None,
        };
        ways.into_iter()
            .filter(|way| way.access_method == method)
            .filter_map(|way| url(way.access_location))
            .collect()
    }

    pub fn ocsp_urls(&self) -> Vec<String> {
        self.access_urls(ID_AD_OCSP)
    }

    /// Where its issuer's certificate is.
    pub fn issuer_urls(&self) -> Vec<String> {
        self.access_urls(ID_AD_CA_ISSUERS)
    }
}
