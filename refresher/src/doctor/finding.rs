//! What `recant doctor` reports.

use recant_pki::{Diagnostic, IssuerName};
use recant_store::Severity;

/// What a finding is about.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Area {
    Database,
    Clock,
    Configuration,
    Keys,
    Refreshers,
    Sources,
    Answers,
    Crls,
    Publishing,
}

impl Area {
    /// Its name in the JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Database => "database",
            Self::Clock => "clock",
            Self::Configuration => "configuration",
            Self::Keys => "keys",
            Self::Refreshers => "refreshers",
            Self::Sources => "sources",
            Self::Answers => "answers",
            Self::Crls => "crls",
            Self::Publishing => "publishing",
        }
    }
}

/// One thing that is wrong, or may become so.
#[derive(Clone, Debug)]
pub struct Finding {
    pub severity: Severity,
    pub area: Area,
    /// `None` if it concerns them all.
    pub issuer: Option<IssuerName>,
    /// What is wrong, and what to do.
    pub diagnostic: Diagnostic,
}

/// Everything that was found, and how much was looked at.
#[derive(Debug, Default)]
pub struct Report {
    pub findings: Vec<Finding>,
    /// How many issuers, sources, stored CRLs and published copies were examined.
    pub issuers: u64,
    pub sources: u64,
    pub crls: u64,
    pub copies: u64,
    /// How many certificates have no answer fit to serve.
    pub unserved: u64,
    /// How many revocations the CRLs get wrong.
    pub unlisted: u64,
}

impl Report {
    /// Adds a finding.
    pub fn add(
        &mut self,
        severity: Severity,
        area: Area,
        issuer: Option<&IssuerName>,
        diagnostic: Diagnostic,
    ) {
        self.findings.push(Finding {
            severity,
            area,
            issuer: issuer.cloned(),
            diagnostic,
        });
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.findings.extend(other.findings);
        self.issuers += other.issuers;
        self.sources += other.sources;
        self.crls += other.crls;
        self.copies += other.copies;
        self.unserved += other.unserved;
        self.unlisted += other.unlisted;
    }

    /// How many findings are of this severity.
    pub fn count(&self, severity: Severity) -> usize {
        let findings = self.findings.iter();
        findings.filter(|one| one.severity == severity).count()
    }
}

/// Such as "1 certificate" or "2 certificates".
pub(super) fn counted(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
