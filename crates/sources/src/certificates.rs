//! Feeds a pass from a file or a folder of certificates, each matched to its issuer by signature.

use std::path::Path;
use std::sync::Arc;

use recant_pki::claim::Claim;
use recant_pki::{Certificate, VerifyError};
use recant_service::files::stamp;
use recant_store::StatusReport;

use crate::certificate_files::{files, scan};
use crate::digest::digest;
use crate::error::SourceError;
use crate::feed::{Feed, FeedChunk, FeedItem};
use crate::issuer_match::IssuerMatchError;
use crate::problem::SourceProblem;
use crate::source::Source;

struct CertificateReader<'a> {
    source: &'a Source,
    feed: &'a Feed,
    chunk: FeedChunk,
}

pub fn read(source: &Source, feed: &Feed) -> Result<(), SourceError> {
    // A missing source is an error. A missing file within it is only a problem.
    std::fs::metadata(&source.path)?;
    let mut reader = CertificateReader {
        source,
        feed,
        chunk: FeedChunk::default(),
    };
    for file in files(&source.path) {
        match file {
            Ok(file) => reader.read_file(file.into())?,
            Err(error) => {
                let path = error.path().unwrap_or(&source.path);
                reader
                    .chunk
                    .problems
                    .push(SourceProblem::new(path, None, &error));
            }
        }
    }
    feed.send(reader.chunk)
}

impl CertificateReader<'_> {
    /// A file that had no problem, and has not changed, is not opened again.
    fn read_file(&mut self, path: Arc<Path>) -> Result<(), SourceError> {
        let file_stamp = stamp(&path).unwrap_or_default();
        let file_digest = digest(&[path.as_os_str().as_encoded_bytes(), &file_stamp].concat());
        let problems_before = self.feed.problems_with(&self.chunk);
        if !self.feed.was_applied(&file_digest) {
            scan(&path, &mut |found| {
                match found {
                    Ok((line, certificate)) => self.add(&path, line, certificate),
                    Err(problem) => self.chunk.problems.push(problem),
                }
                self.feed.send_if_full(&mut self.chunk)
            })?;
        }
        if self.feed.problems_with(&self.chunk) == problems_before {
            self.chunk.digests.push(file_digest);
        }
        self.feed.send_if_full(&mut self.chunk)
    }

    fn add(&mut self, path: &Arc<Path>, line: Option<usize>, certificate: Certificate) {
        let details_only = self.source.options.details_only;
        let message = match self.feed.issuers.issuer_of(&certificate) {
            Ok(issuer) if issuer.certificate.is_same_issuer(&certificate) => return,
            Ok(issuer) if self.source.covers(issuer) => {
                let mut report = StatusReport::of(certificate);
                if details_only {
                    report.register = false;
                    // An expiry that contradicted the index's would hold back the index's
                    // revocations.
                    report.expires_at = None;
                }
                let item = FeedItem::new(issuer.id, path, line, report);
                return self.feed.add(&mut self.chunk, item, Claim::default());
            }
            _ if self.is_rest_of_chain(&certificate) => return,
            // A CA's folder keeps what its earlier keys issued.
            Ok(_)
            | Err(IssuerMatchError::Unknown(_))
            | Err(IssuerMatchError::Unverified(_, VerifyError::Mismatch))
                if details_only =>
            {
                return;
            }
            Ok(issuer) => format!("it belongs to the issuer \"{}\"", issuer.name),
            Err(error) => error.to_string(),
        };
        let message = format!("{}: {message}", certificate.subject());
        self.chunk
            .problems
            .push(SourceProblem::new(path, line, message));
    }

    /// Whether it is a root, or one of our own issuers, as comes after a leaf in a bundle.
    fn is_rest_of_chain(&self, certificate: &Certificate) -> bool {
        let mut own = self.feed.issuers.iter().map(|issuer| &issuer.certificate);
        certificate.is_ca()
            && (certificate.is_self_issued() || own.any(|own| own.is_same_issuer(certificate)))
    }
}
