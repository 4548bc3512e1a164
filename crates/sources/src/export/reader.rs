//! Feeds a pass from the certificates in an export.

use std::collections::HashMap;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use recant_pki::claim::{Claim, ClaimedStatus, Field};
use recant_pki::{Certificate, Help, IssuerName, Owner, Timestamp};
use recant_store::{CertificateDetails, Issuer, StatusReport};

use super::line::{CertificateLine, ExportLine, ExportLineError, ExportParser, IssuerLine};
use crate::error::SourceError;
use crate::feed::{Feed, FeedChunk, FeedItem, ItemExtras};
use crate::problem::SourceProblem;
use crate::source::Source;

struct ExportReader<'a> {
    source: &'a Source,
    feed: &'a Feed,
    path: Arc<Path>,
    chunk: FeedChunk,
    /// By the export's name for it, the issuer here that has its subject and key. The records of
    /// one that is `None` are skipped.
    issuers: HashMap<IssuerName, Option<&'a Issuer>>,
}

pub fn read(file: impl Read, source: &Source, feed: &Feed) -> Result<(), SourceError> {
    let mut reader = ExportReader {
        source,
        feed,
        path: source.path.as_path().into(),
        chunk: FeedChunk::default(),
        issuers: HashMap::new(),
    };
    let mut parser = ExportParser::new(file)?;
    let mut is_complete = false;
    while let Some((number, line)) = parser.next_line()? {
        is_complete = matches!(line, Ok(ExportLine::End));
        let result = match line {
            Ok(ExportLine::Issuer(line)) => reader.match_issuer(line),
            Ok(ExportLine::Certificate(line)) => reader.add_certificate(number, line),
            Ok(_) => Ok(()),
            Err(error) => Err(error),
        };
        if let Err(error) = result {
            let problem = SourceProblem::new(&source.path, Some(number), error.one_line());
            reader.chunk.problems.push(problem);
        }
        feed.send_if_full(&mut reader.chunk)?;
    }
    if !is_complete {
        let problem = source.problem("the export has no end line; it was cut short");
        reader.chunk.problems.push(problem);
    }
    feed.send(reader.chunk)
}

impl ExportReader<'_> {
    fn match_issuer(&mut self, mut line: IssuerLine) -> Result<(), ExportLineError> {
        let certificate = Certificate::first_in(line.certificate.as_bytes())?;
        let mut issuers = self.feed.issuers.iter();
        let issuer = issuers.find(|issuer| issuer.certificate.is_same_issuer(&certificate));
        if let Some(name) = line.names.pop() {
            let wanted = issuer.filter(|issuer| self.source.covers(issuer));
            self.issuers.insert(name, wanted);
        }
        if issuer.is_none() && self.source.issuer.is_none() {
            let subject = certificate.subject();
            return Err(ExportLineError::NewIssuer { subject });
        }
        Ok(())
    }

    /// A certificate on hold is added once for each owner of the hold.
    fn add_certificate(
        &mut self,
        number: usize,
        line: CertificateLine,
    ) -> Result<(), ExportLineError> {
        let issuer = match self.issuers.get(&line.issuer) {
            Some(Some(issuer)) => *issuer,
            Some(None) => return Ok(()),
            None => return Err(ExportLineError::UndescribedIssuer),
        };
        let mut claim = claim_of(&line)?;
        let report = report_of(&line, issuer, &mut claim.flaws);
        let owners = if !line.held_by.is_empty() {
            line.held_by.into_iter().map(Some).collect()
        } else if claim.status == ClaimedStatus::Revoked && !line.in_source {
            vec![Some(Owner::Operators)]
        } else {
            vec![None]
        };
        for owner in owners {
            let mut item = FeedItem::new(issuer.id, &self.path, Some(number), report.clone());
            item.extras = Some(Box::new(ItemExtras {
                owner,
                labels: line.labels.clone(),
                ..ItemExtras::default()
            }));
            self.feed.add(&mut self.chunk, item, claim.clone());
        }
        Ok(())
    }
}

fn time_field(text: Option<&str>) -> Field<Timestamp> {
    text.map_or(Field::Absent, |text| text.parse::<Timestamp>().into())
}

fn claim_of(line: &CertificateLine) -> Result<Claim, ExportLineError> {
    let status = match &*line.status {
        "revoked" => ClaimedStatus::Revoked,
        // An export releases nothing, since a hold here may be newer than it.
        "good" if line.revoked_at.is_none() => ClaimedStatus::Unstated,
        _ => return Err(ExportLineError::InconsistentStatus),
    };
    Ok(Claim {
        status,
        date: time_field(line.revoked_at.as_deref()),
        reason: match &line.reason {
            Some(reason) => Field::of_reason(reason.parse()),
            None => Field::Absent,
        },
        invalid_since: time_field(line.invalid_since.as_deref()),
        ..Claim::default()
    })
}

/// An expiry or a certificate that cannot be used is left out, and noted in `flaws`.
fn report_of(line: &CertificateLine, issuer: &Issuer, flaws: &mut Vec<String>) -> StatusReport {
    let mut report = StatusReport::registering(line.serial);
    report.details = line.subject.clone().map(CertificateDetails::Subject);
    match time_field(line.expires_at.as_deref()) {
        Field::Absent => {}
        Field::Value(expiry) => report.expires_at = Some(expiry),
        Field::Unreadable(error) => flaws.push(format!("its expiry: {error}")),
    }
    let Some(pem) = &line.certificate else {
        return report;
    };
    match Certificate::first_in(pem.as_bytes()) {
        Ok(certificate) => match certificate.verify_under(&issuer.certificate) {
            Ok(()) => report.details = Some(CertificateDetails::Certificate(certificate.into())),
            Err(error) => flaws.push(format!("its certificate: {error}")),
        },
        Err(error) => flaws.push(format!("its certificate: {}", error.one_line())),
    }
    report
}
