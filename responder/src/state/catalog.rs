//! The issuers being served, by CertID hash and by URL path.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use hyper::header::HeaderValue;
use percent_encoding::percent_decode_str;
use recant_pki::crl::Scope;
use recant_pki::live::{IssuerDigests, LiveRequest};
use recant_pki::{IssuerHash, path};
use recant_store::{Issuer, IssuerId};

use super::crls::CrlEncoding;
use crate::headers::{PEM_FILE, Representation};

/// RFC 2585 §4.1.
const PKIX_CERT: HeaderValue = HeaderValue::from_static("application/pkix-cert");

/// An index of the issuers that are not retired. It is rebuilt whenever one changes.
#[derive(Default)]
pub struct Catalog {
    pub issuers: Vec<Issuer>,
    /// Indexes into `issuers`.
    by_id: HashMap<IssuerId, usize>,
    /// Only the hashes that each issuer's policy enables.
    by_hash: HashMap<IssuerHash, OcspIssuer>,
    by_path: HashMap<String, Resource>,
    /// Only the issuers whose policy allows live signing.
    live_by_digests: HashMap<IssuerDigests, IssuerId>,
}

/// What answering an OCSP request needs to know of its issuer.
#[derive(Clone, Copy)]
pub struct OcspIssuer {
    pub id: IssuerId,
    /// For how many seconds after it expires a certificate is still answered for.
    pub retention: i64,
    /// Whether a serial that is not on record is signed live as `good`.
    pub assume_good: bool,
}

/// What a URL path names, other than an OCSP request.
#[derive(Clone)]
pub enum Resource {
    Crl(IssuerId, Scope, CrlEncoding),
    /// An issuer's own certificate.
    Certificate(Arc<Representation>),
}

impl Catalog {
    pub fn new(mut issuers: Vec<Issuer>) -> Self {
        issuers.retain(|issuer| !issuer.retired);
        let mut catalog = Self::default();
        // Configured paths go in first, so that none can take over another issuer's standard path.
        for issuer in &issuers {
            catalog.add_configured_crl_paths(issuer);
        }
        for (index, issuer) in issuers.iter().enumerate() {
            catalog.by_id.insert(issuer.id, index);
            catalog.add_hashes(issuer);
            catalog.add_standard_crl_paths(issuer);
            catalog.add_certificate_paths(issuer);
        }
        Self { issuers, ..catalog }
    }

    fn add_hashes(&mut self, issuer: &Issuer) {
        let policy = &issuer.policy.ocsp;
        let ocsp_issuer = OcspIssuer {
            id: issuer.id,
            retention: policy.retention,
            assume_good: policy.assume_good,
        };
        for hash in &policy.hashes {
            let issuer_hash = IssuerHash::of(&issuer.certificate, *hash);
            self.by_hash.insert(issuer_hash, ocsp_issuer);
        }
        if policy.live {
            for digests in IssuerDigests::of(&issuer.certificate) {
                self.live_by_digests.insert(digests, issuer.id);
            }
        }
    }

    fn add_configured_crl_paths(&mut self, issuer: &Issuer) {
        for path in &issuer.policy.crl.paths {
            let encoding = if path.ends_with(".pem") {
                CrlEncoding::Pem
            } else {
                CrlEncoding::Der
            };
            let crl = Resource::Crl(issuer.id, Scope::Full, encoding);
            self.by_path.insert(normalize(path), crl);
        }
    }

    fn add_standard_crl_paths(&mut self, issuer: &Issuer) {
        for name in issuer.names() {
            for scope in issuer.policy.crl.scopes() {
                let der_path = scope.path(name);
                let pem_path = format!("{}pem", der_path.trim_end_matches("crl"));
                let crl = |encoding| Resource::Crl(issuer.id, scope, encoding);
                self.by_path.insert(pem_path, crl(CrlEncoding::Pem));
                self.by_path.insert(der_path, crl(CrlEncoding::Der));
            }
        }
    }

    fn add_certificate_paths(&mut self, issuer: &Issuer) {
        let certificate = &issuer.certificate;
        let der = Representation::new(Bytes::copy_from_slice(certificate.der()), PKIX_CERT);
        let pem = Representation::new(certificate.to_pem().into(), PEM_FILE);
        for (extension, representation) in [("der", der), ("pem", pem)] {
            let resource = Resource::Certificate(Arc::new(representation));
            for name in issuer.names() {
                let path = format!("/ca/{name}.{extension}");
                self.by_path.insert(path, resource.clone());
            }
        }
    }

    pub fn by_id(&self, id: IssuerId) -> Option<&Issuer> {
        self.by_id.get(&id).map(|index| &self.issuers[*index])
    }

    pub fn by_hash(&self, hash: &IssuerHash) -> Option<OcspIssuer> {
        self.by_hash.get(hash).copied()
    }

    pub fn by_path(&self, path: &str) -> Option<Resource> {
        match self.by_path.get(path) {
            Some(resource) => Some(resource.clone()),
            None if path::names_a_file(path) => self.by_path.get(&normalize(path)).cloned(),
            // Most paths are OCSP requests, and are not worth percent-decoding twice.
            None => None,
        }
    }

    /// Whether all of the request's certificates are of one issuer, which allows live signing.
    pub fn allows_live(&self, request: &LiveRequest) -> bool {
        let mut issuers = request
            .certificates
            .iter()
            .map(|(digests, _)| self.live_by_digests.get(digests));
        match issuers.next() {
            Some(Some(first)) => issuers.all(|other| other == Some(first)),
            Some(None) | None => false,
        }
    }
}

/// The path with its escapes decoded, and with exactly one leading slash.
fn normalize(path: &str) -> String {
    let decoded = percent_decode_str(path.trim_start_matches('/')).decode_utf8_lossy();
    format!("/{decoded}")
}

#[cfg(test)]
mod tests {
    use recant_pki::{Certificate, Hash};
    use recant_testkit::Ca;

    use super::*;

    fn issuer(name: &str) -> Issuer {
        Issuer {
            id: IssuerId::default(),
            name: name.parse().unwrap(),
            former_names: Vec::new(),
            certificate: Certificate::from_der(&Ca::new(name).der).unwrap(),
            policy: Default::default(),
            retired: false,
        }
    }

    #[test]
    fn a_path_names_the_same_resource_however_it_is_spelt() {
        let mut web = issuer("web");
        web.former_names = vec!["old".parse().unwrap()];
        web.policy.crl.paths = vec!["/Web%20CA.crl".into(), "/ca/web.der".into()];
        let catalog = Catalog::new(vec![web]);
        for (path, expected) in [
            ("/crl/web.crl", "DER CRL"),
            ("/crl/web.pem", "PEM CRL"),
            ("//crl/w%65b.crl", "DER CRL"),
            ("/crl/old.crl", "DER CRL"),
            ("/Web%20CA.crl", "DER CRL"),
            ("/ca/old.pem", "certificate"),
            // A configured path does not take over a standard one.
            ("/ca/web.der", "certificate"),
            ("/crl/web/delta.crl", "nothing"),
            ("/crl/other.crl", "nothing"),
        ] {
            let found = match catalog.by_path(path) {
                Some(Resource::Crl(_, _, CrlEncoding::Der)) => "DER CRL",
                Some(Resource::Crl(_, _, CrlEncoding::Pem)) => "PEM CRL",
                Some(Resource::Certificate(_)) => "certificate",
                None => "nothing",
            };
            assert_eq!(found, expected, "{path}");
        }
    }

    #[test]
    fn a_retired_issuer_and_a_disabled_hash_are_not_served() {
        let mut web = issuer("web");
        web.policy.ocsp.hashes = [Hash::Sha256].into();
        let by_sha1 = IssuerHash::of(&web.certificate, Hash::Sha1);
        let by_sha256 = IssuerHash::of(&web.certificate, Hash::Sha256);
        let catalog = Catalog::new(vec![web.clone()]);
        assert!(catalog.by_hash(&by_sha1).is_none());
        assert!(catalog.by_hash(&by_sha256).is_some());

        web.retired = true;
        let catalog = Catalog::new(vec![web]);
        assert!(catalog.by_hash(&by_sha256).is_none());
        assert!(catalog.by_path("/crl/web.crl").is_none());
    }
}
