//! Where a certificate says that its status and its issuer's certificate are published.

use der::oid::ObjectIdentifier;
use der::oid::db::rfc5280::{ID_AD_CA_ISSUERS, ID_AD_OCSP};
use x509_cert::ext::pkix::{AuthorityInfoAccessSyntax, CrlDistributionPoints, FreshestCrl};

use super::{Certificate, ExtensionState};
use crate::distribution_point;

impl Certificate {
    /// The URLs of its CRL distribution points, exactly as they are written (RFC 5280 §4.2.1.13).
    pub fn crl_urls(&self) -> Vec<String> {
        let CrlDistributionPoints(points) = self.extension().value().unwrap_or_default();
        distribution_point::urls_of_all(&points)
    }

    /// Every name of its CRL distribution points, URL or not, in DER.
    pub fn crl_point_names(&self) -> Vec<Vec<u8>> {
        let CrlDistributionPoints(points) = self.extension().value().unwrap_or_default();
        points
            .iter()
            .flat_map(|point| distribution_point::der_names(point.distribution_point.as_ref()))
            .collect()
    }

    /// Whether it says that its CRLs have deltas, by a URL or by a name of any other kind.
    pub fn names_delta(&self) -> bool {
        !matches!(self.extension::<FreshestCrl>(), ExtensionState::Absent)
    }

    /// The URLs of its delta CRLs (RFC 5280 §4.2.1.15).
    pub fn delta_urls(&self) -> Vec<String> {
        let FreshestCrl(points) = self.extension().value().unwrap_or_default();
        distribution_point::urls_of_all(&points)
    }

    /// The URLs of its OCSP responders (RFC 5280 §4.2.2.1).
    pub fn ocsp_urls(&self) -> Vec<String> {
        self.access_urls(ID_AD_OCSP)
    }

    /// The URLs of its issuer's certificate (RFC 5280 §4.2.2.1).
    pub fn issuer_urls(&self) -> Vec<String> {
        self.access_urls(ID_AD_CA_ISSUERS)
    }

    fn access_urls(&self, method: ObjectIdentifier) -> Vec<String> {
        let Some(AuthorityInfoAccessSyntax(descriptions)) = self.extension().value() else {
            return Vec::new();
        };
        descriptions
            .iter()
            .filter(|description| description.access_method == method)
            .filter_map(|description| distribution_point::as_url(&description.access_location))
            .collect()
    }
}
