//! Collects what CRLs and their deltas say of one certificate.

use recant_pki::crl::Coverage;
use recant_pki::{Certificate, Status};
use recant_service::fetch::Fetcher;

use super::report::{Evidence, StepKind};
use super::verdict::{self, InconclusiveCrl, UnappliedDelta};
use crate::crl::{CrlAtUrl, DeltaOutcome, FetchedCrls, apply_newest_delta};

/// The reading of one certificate's CRLs.
///
/// One CRL that lists the certificate shows that it is revoked. To show that it is good, the CRLs
/// that do not list it must between them cover every reason (RFC 5280 §6.3.3).
pub struct CrlCheck<'a> {
    fetcher: &'a Fetcher,
    certificate: &'a Certificate,
    issuer: &'a Certificate,
    evidence: &'a mut Evidence,
    is_listed: bool,
    /// The scope of each CRL that can be trusted, and that does not list the certificate.
    absent_from: Vec<Coverage>,
}

impl<'a> CrlCheck<'a> {
    pub fn new(
        fetcher: &'a Fetcher,
        certificate: &'a Certificate,
        issuer: &'a Certificate,
        evidence: &'a mut Evidence,
    ) -> Self {
        Self {
            fetcher,
            certificate,
            issuer,
            evidence,
            is_listed: false,
            absent_from: Vec::new(),
        }
    }

    pub async fn read_until_conclusive(&mut self, mirrors: &[String]) {
        for url in mirrors {
            self.read(std::slice::from_ref(url)).await;
            if self.is_listed || self.covers_every_reason() {
                break;
            }
        }
    }

    /// Reads every one of `urls`. A delta at one may apply to a complete CRL at another.
    pub async fn read(&mut self, urls: &[String]) {
        let fetched = FetchedCrls::fetch(self.fetcher, urls, self.issuer).await;
        for (url, error) in fetched.failures {
            self.evidence.note_failure(StepKind::Crl, Some(&url), error);
        }
        let mut applied_urls = Vec::new();
        for complete in fetched.complete {
            applied_urls.extend(self.read_complete(complete, &fetched.deltas).await);
        }
        let why_unapplied = if applied_urls.is_empty() {
            UnappliedDelta::NoBase
        } else {
            UnappliedDelta::Superseded
        };
        for delta in &fetched.deltas {
            if !applied_urls.contains(&delta.url) {
                self.read_unapplied_delta(delta, why_unapplied);
            }
        }
    }

    /// Returns the URL of the delta that was applied, if one was.
    async fn read_complete(&mut self, served: CrlAtUrl, deltas: &[CrlAtUrl]) -> Option<String> {
        let CrlAtUrl { url, mut crl } = served;
        let certificate = self.certificate;
        if let Err(error) = crl.check_scope(certificate) {
            self.evidence.note_failure(StepKind::Crl, Some(&url), error);
            return None;
        }
        let delta =
            apply_newest_delta(&mut crl, self.fetcher, self.issuer, deltas, &[certificate]).await;
        match verdict::status_by_crl(&crl, &delta, certificate.serial(), certificate.not_after()) {
            Ok(Status::Good) => {
                let detail = format!("not listed; {}", crl.summary());
                self.evidence
                    .note_success(StepKind::Crl, Some(&url), detail);
                self.absent_from.push(crl.coverage);
            }
            Ok(revoked) => self.add_listing(StepKind::Crl, &url, revoked, &crl.summary()),
            Err(error) => self.evidence.note_failure(StepKind::Crl, Some(&url), error),
        }
        match delta {
            DeltaOutcome::NotNeeded => None,
            DeltaOutcome::Missing { url, cause } => {
                self.evidence
                    .note_failure(StepKind::Delta, url.as_deref(), cause);
                None
            }
            DeltaOutcome::Applied { url, summary } => {
                self.evidence
                    .note_success(StepKind::Delta, Some(&url), summary);
                Some(url)
            }
        }
    }

    fn read_unapplied_delta(&mut self, delta: &CrlAtUrl, why_unapplied: UnappliedDelta) {
        let CrlAtUrl { url, crl } = delta;
        if let Err(error) = crl.check_scope(self.certificate) {
            return self
                .evidence
                .note_failure(StepKind::Delta, Some(url), error);
        }
        let status = crl.status(self.certificate.serial());
        if why_unapplied.still_counts(status) {
            self.add_listing(StepKind::Delta, url, status, &crl.summary());
        } else {
            self.evidence
                .note_failure(StepKind::Delta, Some(url), why_unapplied);
        }
    }

    fn add_listing(&mut self, kind: StepKind, url: &str, revoked: Status, summary: &str) {
        self.is_listed = true;
        self.evidence.add_status(revoked.into());
        self.evidence
            .note_success(kind, Some(url), format!("{revoked}; {summary}"));
    }

    fn covers_every_reason(&self) -> bool {
        Coverage::has_every_reason(self.absent_from.iter())
    }

    /// Adds what the CRLs that do not list the certificate come to, taken together.
    pub fn finish(self) {
        if self.covers_every_reason() {
            self.evidence.add_status(Status::Good.into());
        } else if !self.is_listed && !self.absent_from.is_empty() {
            self.evidence
                .note_failure(StepKind::Crl, None, InconclusiveCrl::ReasonsNotCovered);
        }
    }
}
