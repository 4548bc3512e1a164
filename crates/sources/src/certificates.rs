//! A source of certificates, each matched to its issuer by signature.

use std::io;
use std::path::Path;
use std::sync::Arc;

use recant_pki::claim::Claim;
use recant_pki::{Certificate, IssuerName, VerifyError};
use recant_store::{Issuer, IssuerId, StatusReport};

use crate::certificate_files::{files, scan};
use crate::feed::{Feed, FeedChunk, FeedItem};
use crate::{SourceOptions, SourceProblem, digest, stamp};

#[derive(Debug, thiserror::Error)]
pub enum IssuerMatchError {
    #[error("it was issued by {0}, which is not among the issuers")]
    Unknown(String),
    #[error("it names the issuer \"{0}\", but {1}")]
    Unverified(String, VerifyError),
}

/// The issuer whose name and signature the certificate bears.
pub fn issuer_of<'a>(
    certificate: &Certificate,
    issuers: &'a [Issuer],
) -> Result<&'a Issuer, IssuerMatchError> {
    issuer_among(
        certificate,
        issuers
            .iter()
            .map(|issuer| (issuer, &issuer.name, &issuer.certificate)),
    )
}

/// The same, for anything that has a name and a certificate.
pub fn issuer_among<'a, T>(
    certificate: &Certificate,
    issuers: impl Iterator<Item = (T, &'a IssuerName, &'a Certificate)>,
) -> Result<T, IssuerMatchError> {
    let mut failure = None;
    for (issuer, name, ca) in issuers.filter(|(_, _, ca)| certificate.names_issuer(ca)) {
        match certificate.verify_under(ca) {
            Ok(()) => return Ok(issuer),
            Err(error) => failure = Some(IssuerMatchError::Unverified(name.to_string(), error)),
        }
    }
    Err(failure.unwrap_or_else(|| IssuerMatchError::Unknown(certificate.issuer())))
}

struct CertificateReader<'a> {
    feed: &'a Feed,
    only: Option<IssuerId>,
    details_only: bool,
    chunk: FeedChunk,
}

pub fn read(
    path: &Path,
    only: Option<IssuerId>,
    options: &SourceOptions,
    feed: &Feed,
) -> io::Result<()> {
    std::fs::metadata(path)?;
    let mut reader = CertificateReader {
        feed,
        only,
        details_only: options.details_only,
        chunk: FeedChunk::default(),
    };
    for file in files(path) {
        let file: Arc<Path> = match file {
            Ok(file) => file.into(),
            Err(error) => {
                reader.chunk.problems.push(SourceProblem::new(
                    error.path().unwrap_or(path),
                    None,
                    &error,
                ));
                continue;
            }
        };
        let mark = digest(
            &[
                file.as_os_str().as_encoded_bytes(),
                &stamp(&file).unwrap_or_default(),
            ]
            .concat(),
        );
        let problems = feed.problems() + reader.chunk.problems.len();
        if !feed.applied(&mark) {
            scan(&file, &mut |found| {
                match found {
                    Ok((line, certificate)) => reader.take(&file, line, certificate),
                    Err(problem) => reader.chunk.problems.push(problem),
                }
                feed.send_if_full(&mut reader.chunk)
            })?;
        }
        if problems == feed.problems() + reader.chunk.problems.len() {
            reader.chunk.digests.push(mark);
        }
        feed.send_if_full(&mut reader.chunk)?;
    }
    feed.send(reader.chunk)
}

impl CertificateReader<'_> {
    fn take(&mut self, path: &Arc<Path>, line: Option<usize>, certificate: Certificate) {
        // The rest of a chain: a root, or one of our issuers whose own issuer is not.
        let is_chain = |certificate: &Certificate| {
            certificate.is_ca()
                && (certificate.is_self_issued()
                    || self
                        .feed
                        .issuers
                        .iter()
                        .any(|own| own.certificate.is_same_issuer(certificate)))
        };
        let message = match issuer_of(&certificate, &self.feed.issuers) {
            Ok(issuer) if issuer.certificate.is_same_issuer(&certificate) => return,
            Ok(issuer) if self.only.is_none_or(|only| only == issuer.id) => {
                let mut report = StatusReport::of(certificate);
                if self.details_only {
                    // An expiry that contradicted the index's would hold back that index's revocations.
                    (report.register, report.expires_at) = (false, None);
                }
                let item = FeedItem::new(issuer.id, path, line, report);
                return self.feed.take(&mut self.chunk, item, Claim::default());
            }
            _ if is_chain(&certificate) => return,
            // A CA's folder keeps what its earlier keys issued.
            Ok(_)
            | Err(
                IssuerMatchError::Unknown(_)
                | IssuerMatchError::Unverified(_, VerifyError::Mismatch),
            ) if self.details_only => {
                return;
            }
            Ok(issuer) => format!("it belongs to the issuer \"{}\"", issuer.name),
            Err(error) => error.to_string(),
        };
        self.chunk.problems.push(SourceProblem::new(
            path,
            line,
            format!("{}: {message}", certificate.subject()),
        ));
    }
}
