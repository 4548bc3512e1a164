//! Checks whether a certificate, or any intermediate above it, is revoked.
//!
//! [`Check::run`] walks up the chain. For each certificate it finds the issuer, and collects
//! evidence from the staple, the responders and the CRLs. `verdict` weighs that evidence, with no
//! I/O, and `report` holds the result.

mod crls;
mod report;
mod verdict;

use recant_pki::Certificate;
use recant_service::fetch::Fetcher;
use recant_service::now;

pub use report::CheckReport;
pub use verdict::CheckVerdict;

use crate::chain::{self, IssuerLookupError, UnsupportedIssuer};
use crate::download::fetchable;
use crate::ocsp::{self, VerifiedResponse};
use crls::CrlCheck;
use report::{Evidence, StepKind};

/// How many certificates of one chain are checked.
const MAX_DEPTH: usize = 10;

/// What to check, and where to ask.
pub struct Check {
    pub fetcher: Fetcher,
    /// The certificate, and then any that may be above it.
    pub certificates: Vec<Certificate>,
    /// The OCSP response that the server stapled, if there was one.
    pub staple: Option<Vec<u8>>,
    /// The trust anchors. If there are any, the chain must end in one, which is not itself checked.
    pub anchors: Vec<Certificate>,
    /// Responders to ask in place of the certificate's own. They are also asked about an
    /// intermediate that names none.
    pub ocsp_urls: Vec<String>,
    /// As `ocsp_urls`, for CRLs and deltas.
    pub crl_urls: Vec<String>,
}

/// Why the chain cannot be followed above a certificate.
#[derive(Debug, thiserror::Error)]
enum ChainError {
    #[error("the chain is too long")]
    TooLong,
    #[error("it is a root, for which nobody speaks")]
    IsRoot,
    #[error(transparent)]
    Unsupported(#[from] UnsupportedIssuer),
    #[error("{0}; give it with --issuer-cert, or end the chain sooner with --ca-file")]
    NotFound(IssuerLookupError),
    #[error("its root, {subject}, is not in --ca-file")]
    UntrustedRoot { subject: String },
}

#[derive(Clone, Copy, PartialEq)]
enum ChainPosition {
    Leaf,
    Intermediate,
}

/// Where to ask about one certificate.
enum StatusUrls {
    /// From a flag. Each of these is consulted.
    Given(Vec<String>),
    /// From the certificate. These are mirrors, so they are consulted only until one has answered.
    Own(Vec<String>),
}

impl StatusUrls {
    fn choose(given: &[String], own: Vec<String>, position: ChainPosition) -> Self {
        let own = fetchable(own);
        if !given.is_empty() && (position == ChainPosition::Leaf || own.is_empty()) {
            Self::Given(given.to_vec())
        } else {
            Self::Own(own)
        }
    }

    fn all(&self) -> &[String] {
        let (Self::Given(urls) | Self::Own(urls)) = self;
        urls
    }
}

impl Check {
    /// Checks the certificate, and each intermediate up to a trust anchor or a root.
    pub async fn run(&self) -> CheckReport {
        let mut findings = Vec::new();
        let mut next = self.certificates.first().cloned();
        while let Some(certificate) = next.take() {
            let mut evidence = Evidence::default();
            let found = match findings.len() {
                MAX_DEPTH => Err(ChainError::TooLong),
                _ => self.find_issuer(&certificate).await,
            };
            match found {
                Ok((issuer, url)) => {
                    let detail = format!("signed by {}", issuer.subject());
                    evidence.note_success(StepKind::Issuer, url.as_deref(), detail);
                    let position = match findings.len() {
                        0 => ChainPosition::Leaf,
                        _ => ChainPosition::Intermediate,
                    };
                    self.collect_statuses(&certificate, &issuer, position, &mut evidence)
                        .await;
                    if !self.ends_chain(&issuer) {
                        next = Some(issuer);
                    }
                }
                Err(error) => evidence.note_failure(StepKind::Issuer, None, error),
            }
            findings.push(evidence.into_finding(&certificate));
        }
        CheckReport::new(findings)
    }

    fn is_anchor(&self, certificate: &Certificate) -> bool {
        self.anchors
            .iter()
            .any(|anchor| anchor.is_same_issuer(certificate))
    }

    /// An anchor that another anchor issued does not end the chain. So in a bundle of a root and
    /// its intermediates, the intermediates are still checked.
    fn ends_chain(&self, issuer: &Certificate) -> bool {
        chain::is_root(issuer)
            || (self.is_anchor(issuer) && chain::issuer_among(issuer, &self.anchors).is_none())
    }

    /// Returns the issuer, and its URL if it had to be fetched.
    async fn find_issuer(
        &self,
        certificate: &Certificate,
    ) -> Result<(Certificate, Option<String>), ChainError> {
        if chain::is_root(certificate) {
            return Err(ChainError::IsRoot);
        }
        // A trusted root comes before its cross-signed twin, whose own root may be long gone.
        let system_roots = chain::system_roots();
        let candidates: Vec<_> = if self.anchors.is_empty() {
            system_roots.iter().chain(&self.certificates).collect()
        } else {
            self.anchors
                .iter()
                .chain(&self.certificates)
                .chain(&system_roots)
                .collect()
        };
        let (issuer, url) = match chain::issuer_among(certificate, candidates.iter().copied()) {
            Some(issuer) => (issuer.clone(), None),
            None => {
                chain::check_supported(certificate, candidates)?;
                let fetched = chain::fetch_issuer(&self.fetcher, certificate).await;
                let (issuer, url) = fetched.map_err(ChainError::NotFound)?;
                (issuer, Some(url))
            }
        };
        if chain::is_root(&issuer) && !self.anchors.is_empty() && !self.is_anchor(&issuer) {
            let subject = issuer.subject();
            return Err(ChainError::UntrustedRoot { subject });
        }
        Ok((issuer, url))
    }

    /// Consults the staple, the responders and the CRLs.
    async fn collect_statuses(
        &self,
        certificate: &Certificate,
        issuer: &Certificate,
        position: ChainPosition,
        evidence: &mut Evidence,
    ) {
        let serial = certificate.serial();
        if position == ChainPosition::Leaf
            && let Some(staple) = &self.staple
        {
            let response = VerifiedResponse::verify(staple, issuer, serial, now());
            evidence.add_response(StepKind::Staple, None, &response);
        }

        let responders = StatusUrls::choose(&self.ocsp_urls, certificate.ocsp_urls(), position);
        for url in responders.all() {
            let response = ocsp::query(&self.fetcher, url, issuer, serial).await;
            evidence.add_response(StepKind::Ocsp, Some(url), &response);
            if response.is_ok() && matches!(responders, StatusUrls::Own(_)) {
                break;
            }
        }

        let crls = StatusUrls::choose(&self.crl_urls, certificate.crl_urls(), position);
        let mut crl_check = CrlCheck::new(&self.fetcher, certificate, issuer, evidence);
        match &crls {
            StatusUrls::Given(urls) => crl_check.read(urls).await,
            StatusUrls::Own(mirrors) => crl_check.read_until_conclusive(mirrors).await,
        }
        crl_check.finish();

        if responders.all().is_empty() && crls.all().is_empty() {
            let why = "it has no HTTP URL for OCSP or a CRL; give --ocsp-url or --crl-url";
            evidence.note_failure(StepKind::Ocsp, None, why);
        }
    }
}
