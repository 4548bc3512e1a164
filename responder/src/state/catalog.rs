//! The issuers being served, by CertID hash and by URL path.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use recant_pki::crl::Scope;
use recant_pki::live::{IssuerDigests, LiveRequest};
use recant_pki::{Hash, IssuerHash};
use recant_store::{Issuer, IssuerId};

use crate::requests::downloads::{Encoding, File};

#[derive(Default)]
pub struct Catalog {
    pub issuers: Vec<Issuer>,
    /// Only the hashes that each issuer's policy enables.
    by_hash: HashMap<IssuerHash, IssuerId>,
    by_path: HashMap<String, Resource>,
    live: HashMap<IssuerDigests, IssuerId>,
}

#[derive(Clone)]
pub enum Resource {
    Crl(IssuerId, Scope, Encoding),
    Certificate(Arc<File>),
}

impl Catalog {
    pub fn new(mut issuers: Vec<Issuer>) -> Self {
        issuers.retain(|issuer| !issuer.retired);
        let mut catalog = Self::default();
        // Further paths go in first, so that none can take over another issuer's own route.
        for issuer in &issuers {
            for path in &issuer.policy.crl.paths {
                let encoding = if path.ends_with(".pem") {
                    Encoding::Pem
                } else {
                    Encoding::Der
                };
                catalog.by_path.insert(
                    normal(path),
                    Resource::Crl(issuer.id, Scope::Full, encoding),
                );
            }
        }
        for issuer in &issuers {
            for hash in Hash::ALL
                .into_iter()
                .filter(|hash| issuer.policy.ocsp.hashes.contains(hash))
            {
                catalog
                    .by_hash
                    .insert(IssuerHash::of(&issuer.certificate, hash), issuer.id);
            }
            if issuer.policy.ocsp.live {
                catalog.live.extend(
                    IssuerDigests::of(&issuer.certificate).map(|digests| (digests, issuer.id)),
                );
            }
            let der = issuer.certificate.der();
            let as_der = Arc::new(File::new(
                Bytes::copy_from_slice(der),
                "application/pkix-cert",
            ));
            let as_pem = Arc::new(File::new(
                issuer.certificate.to_pem().into(),
                Encoding::PEM_TYPE,
            ));
            for name in issuer.names() {
                for (scope, path) in issuer
                    .policy
                    .crl
                    .scopes()
                    .map(|scope| (scope, scope.path(name)))
                {
                    catalog.by_path.insert(
                        format!("{}pem", path.trim_end_matches("crl")),
                        Resource::Crl(issuer.id, scope, Encoding::Pem),
                    );
                    catalog
                        .by_path
                        .insert(path, Resource::Crl(issuer.id, scope, Encoding::Der));
                }
                catalog.by_path.extend([
                    (
                        format!("/ca/{name}.der"),
                        Resource::Certificate(as_der.clone()),
                    ),
                    (
                        format!("/ca/{name}.pem"),
                        Resource::Certificate(as_pem.clone()),
                    ),
                ]);
            }
        }
        Self { issuers, ..catalog }
    }

    pub fn by_hash(&self, hash: &IssuerHash) -> Option<IssuerId> {
        self.by_hash.get(hash).copied()
    }

    /// Whether all of its certificates are of one issuer that is answered live.
    pub fn is_live(&self, question: &LiveRequest) -> bool {
        let mut issuers = question
            .certificates
            .iter()
            .map(|(digests, _)| self.live.get(digests));
        issuers
            .next()
            .flatten()
            .is_some_and(|first| issuers.all(|other| other == Some(first)))
    }

    pub fn assumes_good(&self, hash: &IssuerHash) -> bool {
        self.by_hash(hash)
            .and_then(|id| self.by_id(id))
            .is_some_and(|issuer| issuer.policy.ocsp.assume_good)
    }

    pub fn retention(&self, issuer: IssuerId) -> i64 {
        self.by_id(issuer)
            .map_or(0, |issuer| issuer.policy.ocsp.retention)
    }

    pub fn by_id(&self, id: IssuerId) -> Option<&Issuer> {
        self.issuers.iter().find(|issuer| issuer.id == id)
    }

    pub fn by_path(&self, path: &str) -> Option<Resource> {
        // Most paths are OCSP requests, and are not worth decoding twice.
        let found = self.by_path.get(path);
        found
            .or_else(|| {
                recant_pki::path::names_a_file(path)
                    .then(|| self.by_path.get(&normal(path)))
                    .flatten()
            })
            .cloned()
    }
}

fn normal(path: &str) -> String {
    format!(
        "/{}",
        percent_encoding::percent_decode_str(path.trim_start_matches('/')).decode_utf8_lossy()
    )
}
