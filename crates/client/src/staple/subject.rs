//! Reads or fetches an OCSP response or a CRL, and checks that it is about a spec's certificate.

use std::io;
use std::path::Path;

use recant_pki::crl::{self, Coverage, Crl};
use recant_pki::{Certificate, Status};
use recant_service::fetch::{Fetcher, redacted};
use recant_service::now;
use recant_settings::bounded;

use super::file::{StapleForm, StapleKind, ValidStaple};
use super::spec::Spec;
use crate::certificate_file::{CertificateFileError, read_certificates, read_chain};
use crate::chain::{self, IssuerLookupError, UnsupportedIssuer};
use crate::crl::{CrlRejection, ValidCrl, fetch_complete};
use crate::download::fetchable;
use crate::ocsp::{self, OcspError, ReportedStatus, VerifiedResponse};

/// The certificate and the issuer that a spec's files must be about.
pub struct StapleSubject {
    /// `None` for a spec that keeps only an issuer's CRL.
    certificate: Option<Certificate>,
    issuer: Certificate,
}

/// Why a spec's certificate or issuer could not be had.
#[derive(Debug, thiserror::Error)]
pub enum SubjectError {
    #[error(transparent)]
    File(#[from] CertificateFileError),
    #[error("it names no issuer")]
    NoIssuer,
    #[error(transparent)]
    Unsupported(#[from] UnsupportedIssuer),
    #[error("its issuer did not sign {subject}")]
    WrongIssuer { subject: String },
    #[error("{0}; name it as issuer")]
    IssuerNotFound(IssuerLookupError),
}

/// Why a file, or what one URL serves, is of no use.
#[derive(Debug, thiserror::Error)]
pub enum StapleRejection {
    #[error(transparent)]
    Unreadable(#[from] io::Error),
    #[error(transparent)]
    Ocsp(#[from] OcspError),
    #[error("the responder does not know the certificate")]
    UnknownCertificate,
    #[error(transparent)]
    Crl(#[from] CrlRejection),
    #[error("its scope is {served}, and the file's is {kept}; delete the file if that is meant")]
    ScopeChanged { served: Coverage, kept: Coverage },
}

/// Why nothing valid could be fetched.
#[derive(Debug, thiserror::Error)]
pub enum StapleFetchError {
    #[error("there is no HTTP URL to fetch from; set {kind}_url")]
    NoUrl { kind: &'static str },
    /// Every URL failed. This is the last.
    #[error("{}: {cause}", redacted(url))]
    Failed {
        url: String,
        cause: Box<StapleRejection>,
    },
}

impl StapleSubject {
    /// Reads the spec's certificate, and finds its issuer. `previous` saves fetching that again.
    pub async fn load(
        spec: &Spec,
        previous: Option<Self>,
        fetcher: &Fetcher,
    ) -> Result<Self, SubjectError> {
        let own_chain = match &spec.cert {
            Some(path) => read_chain(path)?,
            None => Vec::new(),
        };
        let given_issuers = match &spec.issuer {
            Some(path) => read_certificates(path)?,
            None => Vec::new(),
        };
        let Some(certificate) = own_chain.first() else {
            return Ok(Self {
                certificate: None,
                issuer: given_issuers.first().ok_or(SubjectError::NoIssuer)?.clone(),
            });
        };
        let in_files = || own_chain.iter().chain(&given_issuers);
        let previous_issuer = previous.map(|previous| previous.issuer);
        let issuer = match chain::issuer_among(certificate, in_files().chain(&previous_issuer)) {
            Some(issuer) => issuer.clone(),
            None => {
                chain::check_supported(certificate, in_files())?;
                if !given_issuers.is_empty() {
                    let subject = certificate.subject();
                    return Err(SubjectError::WrongIssuer { subject });
                }
                let fetched = chain::fetch_issuer(fetcher, certificate).await;
                let (issuer, _url) = fetched.map_err(SubjectError::IssuerNotFound)?;
                issuer
            }
        };
        Ok(Self {
            certificate: Some(certificate.clone()),
            issuer,
        })
    }

    /// Reads and verifies a kept file.
    pub fn read(&self, kind: StapleKind, path: &Path) -> Result<ValidStaple, StapleRejection> {
        let file = bounded::read_up_to(path, crl::MAX_FILE)?;
        match (kind, &self.certificate) {
            (StapleKind::Ocsp, Some(certificate)) => {
                let serial = certificate.serial();
                accept_response(VerifiedResponse::verify(
                    &file,
                    &self.issuer,
                    serial,
                    now(),
                )?)
            }
            _ => self.accept_crl(ValidCrl::first_in(file, &self.issuer, now())?),
        }
    }

    /// Fetches from the spec's URL, or else from the first of the certificate's own that works.
    pub async fn fetch(
        &self,
        kind: StapleKind,
        spec: &Spec,
        fetcher: &Fetcher,
    ) -> Result<ValidStaple, StapleFetchError> {
        let mut error = StapleFetchError::NoUrl { kind: kind.name() };
        for url in self.urls(kind, spec) {
            match self.fetch_from(&url, kind, spec, fetcher).await {
                Ok(staple) => return Ok(staple),
                Err(cause) => {
                    let cause = Box::new(cause);
                    error = StapleFetchError::Failed { url, cause };
                }
            }
        }
        Err(error)
    }

    fn urls(&self, kind: StapleKind, spec: &Spec) -> Vec<String> {
        let given = match kind {
            StapleKind::Ocsp => &spec.ocsp_url,
            StapleKind::Crl => &spec.crl_url,
        };
        match (given, &self.certificate, kind) {
            (Some(url), _, _) => vec![url.clone()],
            (None, Some(certificate), StapleKind::Ocsp) => fetchable(certificate.ocsp_urls()),
            (None, Some(certificate), StapleKind::Crl) => fetchable(certificate.crl_urls()),
            (None, None, _) => Vec::new(),
        }
    }

    async fn fetch_from(
        &self,
        url: &str,
        kind: StapleKind,
        spec: &Spec,
        fetcher: &Fetcher,
    ) -> Result<ValidStaple, StapleRejection> {
        match (kind, &self.certificate) {
            (StapleKind::Ocsp, Some(certificate)) => accept_response(
                ocsp::query(fetcher, url, &self.issuer, certificate.serial()).await?,
            ),
            _ => {
                let crl = fetch_complete(fetcher, url, &self.issuer).await?;
                self.check_not_swapped(&crl, url, spec)?;
                self.accept_crl(crl)
            }
        }
    }

    fn accept_crl(&self, crl: ValidCrl) -> Result<ValidStaple, StapleRejection> {
        let mut status = Status::Good;
        if let Some(certificate) = &self.certificate {
            crl.check_scope(certificate)?;
            status = crl.status(certificate.serial());
        }
        Ok(ValidStaple {
            form: StapleForm::Crl {
                number: crl.number,
                coverage: crl.coverage,
            },
            status,
            this_update: crl.this_update,
            valid_until: crl.valid_until,
            der: crl.der,
        })
    }

    /// With no certificate to check its scope against, one shard could be served in place of
    /// another, or of the full CRL. So a partial CRL must name its URL, or have the scope of the
    /// one that it replaces.
    fn check_not_swapped(
        &self,
        crl: &ValidCrl,
        url: &str,
        spec: &Spec,
    ) -> Result<(), StapleRejection> {
        let is_full = crl.coverage == Coverage::default();
        let names_its_url = crl.links.own.iter().any(|own| own == url);
        if self.certificate.is_some() || is_full || names_its_url {
            return Ok(());
        }
        match self.scope_of_kept_crl(spec) {
            Some(kept) if kept != crl.coverage => Err(StapleRejection::ScopeChanged {
                served: crl.coverage.clone(),
                kept,
            }),
            _ => Ok(()),
        }
    }

    /// The kept CRL counts here even if it has expired.
    fn scope_of_kept_crl(&self, spec: &Spec) -> Option<Coverage> {
        let file = bounded::read_up_to(spec.crl.as_ref()?, crl::MAX_FILE).ok()?;
        let ders = crl::all_in(file).ok()?;
        let kept = ders
            .iter()
            .find_map(|der| Crl::verified(der, &self.issuer).ok())?;
        Some(kept.coverage)
    }
}

fn accept_response(response: VerifiedResponse) -> Result<ValidStaple, StapleRejection> {
    let status = match response.status {
        ReportedStatus::Good => Status::Good,
        ReportedStatus::Revoked(revocation) => Status::Revoked(revocation),
        ReportedStatus::Unknown => return Err(StapleRejection::UnknownCertificate),
    };
    Ok(ValidStaple {
        form: StapleForm::Ocsp,
        status,
        this_update: response.this_update,
        valid_until: response.valid_until,
        der: response.der,
    })
}
