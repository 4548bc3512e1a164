//! The record of a check: each step that was taken, and the result, as text and as JSON.

use std::fmt::{self, Display};

use recant_pki::text::printable;
use recant_pki::{Certificate, Reason, Serial, Timestamp};
use recant_service::fetch::redacted;
use serde::Serialize;

use super::verdict::{CheckVerdict, conclude};
use crate::ocsp::{OcspError, ReportedStatus, VerifiedResponse};

/// The result of a check. `Display` gives it as text, and `Serialize` as `--json` prints it.
#[derive(Serialize)]
pub struct CheckReport {
    /// The worst verdict in the chain.
    pub status: CheckVerdict,
    /// From the leaf upwards.
    certificates: Vec<CertificateFinding>,
}

/// The result for one certificate of the chain.
#[derive(Serialize)]
pub struct CertificateFinding {
    subject: String,
    serial: Serial,
    status: CheckVerdict,
    reason: Option<Reason>,
    revoked_at: Option<Timestamp>,
    /// Whether trustworthy answers differ among good, revoked and unknown.
    disagreement: bool,
    steps: Vec<CheckStep>,
}

/// What a step consulted.
#[derive(Clone, Copy)]
pub enum StepKind {
    Issuer,
    Staple,
    Ocsp,
    Crl,
    Delta,
}

impl StepKind {
    fn name(self) -> &'static str {
        match self {
            Self::Issuer => "issuer",
            Self::Staple => "staple",
            Self::Ocsp => "ocsp",
            Self::Crl => "crl",
            Self::Delta => "delta",
        }
    }
}

#[derive(Serialize)]
struct CheckStep {
    /// The name of its [`StepKind`].
    source: &'static str,
    url: Option<String>,
    ok: bool,
    detail: String,
}

/// What has been learnt so far of one certificate.
#[derive(Default)]
pub struct Evidence {
    steps: Vec<CheckStep>,
    /// One from each source that can be trusted.
    statuses: Vec<ReportedStatus>,
}

impl Evidence {
    pub fn note_success(&mut self, kind: StepKind, url: Option<&str>, detail: String) {
        self.steps.push(CheckStep {
            source: kind.name(),
            url: url.map(redacted),
            ok: true,
            detail,
        });
    }

    pub fn note_failure(&mut self, kind: StepKind, url: Option<&str>, error: impl Display) {
        self.steps.push(CheckStep {
            source: kind.name(),
            url: url.map(redacted),
            ok: false,
            detail: error.to_string(),
        });
    }

    pub fn add_status(&mut self, status: ReportedStatus) {
        self.statuses.push(status);
    }

    /// Notes the step, and adds the response's status if it can be trusted.
    pub fn add_response(
        &mut self,
        kind: StepKind,
        url: Option<&str>,
        response: &Result<VerifiedResponse, OcspError>,
    ) {
        match response {
            Ok(response) => {
                self.add_status(response.status);
                let detail = format!("{}; {}", response.status, response.summary());
                self.note_success(kind, url, detail);
            }
            Err(error) => self.note_failure(kind, url, error),
        }
    }

    pub fn into_finding(self, certificate: &Certificate) -> CertificateFinding {
        let conclusion = conclude(&self.statuses);
        CertificateFinding {
            subject: certificate.subject(),
            serial: certificate.serial(),
            status: conclusion.verdict,
            reason: conclusion.revocation.map(|revocation| revocation.reason),
            revoked_at: conclusion.revocation.map(|revocation| revocation.at),
            disagreement: conclusion.has_disagreement,
            steps: self.steps,
        }
    }
}

impl CheckReport {
    pub(super) fn new(certificates: Vec<CertificateFinding>) -> Self {
        Self {
            status: CheckVerdict::of_chain(certificates.iter().map(|finding| finding.status)),
            certificates,
        }
    }
}

impl Display for CheckReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for finding in &self.certificates {
            write!(f, "{finding}")?;
        }
        write!(f, "result: {}", self.status)
    }
}

impl Display for CertificateFinding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let subject = printable(&self.subject);
        writeln!(f, "{subject} (serial {}): {}", self.serial, self.status)?;
        for step in &self.steps {
            writeln!(f, "  {step}")?;
        }
        if self.disagreement {
            let believed = match self.status {
                CheckVerdict::Revoked => "revoked",
                CheckVerdict::Good | CheckVerdict::Unknown => "unknown",
            };
            writeln!(f, "  these disagree, and {believed} is believed")?;
        }
        Ok(())
    }
}

impl Display for CheckStep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let failed = if self.ok { "" } else { "FAILED " };
        let text = match &self.url {
            Some(url) => format!("{url}: {}", self.detail),
            None => self.detail.clone(),
        };
        write!(f, "{:<6}  {failed}{}", self.source, printable(&text))
    }
}
