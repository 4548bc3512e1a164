//! Certificates in PEM or DER files, bundles and folders.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use recant_pki::{Certificate, VerifyError, pem};
use recant_store::{BATCH, Issuer, IssuerId, Report};

use crate::lines::Lines;
use crate::pass::{Chunk, Feed, Item};
use crate::{Problem, digest, stamp};

/// No certificate comes near it.
const MAX_CERTIFICATE: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub enum NoIssuer {
    #[error("it was issued by {0}, which is not among the issuers")]
    Unknown(String),
    #[error("it names the issuer \"{0}\", but {1}")]
    Unverified(String, VerifyError),
}

/// The issuer whose name and signature the certificate bears.
pub fn issuer_of<'a>(certificate: &Certificate, issuers: &'a [Issuer]) -> Result<&'a Issuer, NoIssuer> {
    let mut failure = None;
    for issuer in issuers.iter().filter(|issuer| certificate.names_issuer(&issuer.certificate)) {
        match certificate.verify_under(&issuer.certificate) {
            Ok(()) => return Ok(issuer),
            Err(error) => failure = Some(NoIssuer::Unverified(issuer.name.to_string(), error)),
        }
    }
    Err(failure.unwrap_or_else(|| NoIssuer::Unknown(certificate.issuer())))
}

/// The files at or under `path`. Hidden ones are editors' and Kubernetes's working copies.
pub fn files(path: &Path) -> impl Iterator<Item = Result<PathBuf, walkdir::Error>> {
    let walk = walkdir::WalkDir::new(path).follow_links(true).into_iter();
    walk.filter_entry(|entry| entry.depth() == 0 || !entry.file_name().as_encoded_bytes().starts_with(b"."))
        .filter(|entry| entry.as_ref().map_or(true, |entry| entry.file_type().is_file()))
        .map(|entry| entry.map(walkdir::DirEntry::into_path))
}

struct Reader<'a> {
    issuers: &'a [Issuer],
    only: Option<IssuerId>,
    feed: &'a Feed,
    chunk: Chunk,
}

pub fn read(path: &Path, issuers: &[Issuer], only: Option<IssuerId>, feed: &Feed) -> io::Result<()> {
    std::fs::metadata(path)?;
    let mut reader = Reader { issuers, only, feed, chunk: Chunk::default() };
    for file in files(path) {
        let file: Arc<Path> = match file {
            Ok(file) => file.into(),
            Err(error) => {
                reader.chunk.problems.push(Problem::new(error.path().unwrap_or(path), None, &error));
                continue;
            }
        };
        let mark = digest(&[file.as_os_str().as_encoded_bytes(), &stamp(&file).unwrap_or_default()].concat());
        let problems = reader.feed.problems() + reader.chunk.problems.len();
        if !feed.applied(&mark) {
            match reader.read_file(&file) {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Err(error),
                // A CA keeps its keys beside its certificates, and rightly hides them.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied && is_named_as_key(&file) => {}
                Err(error) => reader.chunk.problems.push(Problem::new(&file, None, error)),
                Ok(()) => {}
            }
        }
        if problems == reader.feed.problems() + reader.chunk.problems.len() {
            reader.chunk.digests.push(mark);
        }
        reader.flush(BATCH)?;
    }
    reader.flush(0)
}

fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    path.extension().is_some_and(|own| extensions.iter().any(|extension| own.eq_ignore_ascii_case(extension)))
}

fn is_named_as_key(path: &Path) -> bool {
    has_extension(path, &["key"])
        || path.file_stem().is_some_and(|stem| stem.as_encoded_bytes().ends_with(b"key"))
}

impl Reader<'_> {
    fn flush(&mut self, at: usize) -> io::Result<()> {
        if self.chunk.items.len().max(self.chunk.problems.len()).max(self.chunk.digests.len()) >= at {
            self.feed.send(std::mem::take(&mut self.chunk))?;
        }
        Ok(())
    }

    fn read_file(&mut self, path: &Arc<Path>) -> io::Result<()> {
        let (mut file, mut start) = (File::open(path)?, Vec::new());
        (&file).take(MAX_CERTIFICATE as u64).read_to_end(&mut start)?;
        let as_der = (start.first() == Some(&0x30)).then(|| Certificate::from_der(&start));
        if let Some(Ok(certificate)) = as_der {
            self.take(path, None, certificate);
            return Ok(());
        }
        file.rewind()?;
        let (mut scanner, mut blocks) = (pem::Scanner::default(), 0);
        for line in Lines::new(file)? {
            let line = line?;
            let block = scanner.push(line.number, line.text.as_deref().unwrap_or("?"));
            if let Some(block) =
                block.or_else(|| (scanner.pending() > MAX_CERTIFICATE).then(|| scanner.finish()).flatten())
            {
                blocks += 1;
                self.take_block(path, &block)?;
            }
        }
        if let Some(block) = scanner.finish() {
            return self.take_block(path, &block);
        }
        // Keys, requests, JSON and the like are passed over, unless the name promised a certificate.
        let is_other_der = as_der.is_some() && <der::AnyRef as der::Decode>::from_der(&start).is_ok();
        if blocks == 0
            && (has_extension(path, &["crt", "cer", "cert", "pem"])
                || (has_extension(path, &["der"]) && !is_other_der))
        {
            let error = Certificate::first_in(&start).err().map(|error| error.to_string());
            self.chunk.problems.push(Problem::new(path, None, error.unwrap_or_default()));
        }
        Ok(())
    }

    fn take_block(&mut self, path: &Arc<Path>, block: &pem::Block) -> io::Result<()> {
        match Certificate::from_block(block) {
            Some(Ok(certificate)) => self.take(path, Some(block.line), certificate),
            Some(Err(recant_pki::CertificateError::Pem(line, error))) => {
                self.chunk.problems.push(Problem::new(path, Some(line), error))
            }
            Some(Err(error)) => self.chunk.problems.push(Problem::new(path, Some(block.line), error)),
            None => {}
        }
        self.flush(BATCH)
    }

    fn take(&mut self, path: &Arc<Path>, line: Option<usize>, certificate: Certificate) {
        // The rest of a chain: a root, or one of our issuers whose own issuer is not.
        let is_chain = |certificate: &Certificate| {
            certificate.is_ca()
                && (certificate.is_self_issued()
                    || self.issuers.iter().any(|own| own.certificate.is_same_issuer(certificate)))
        };
        let message = match issuer_of(&certificate, self.issuers) {
            Ok(issuer) if issuer.certificate.is_same_issuer(&certificate) => return,
            Ok(issuer) if self.only.is_none_or(|only| only == issuer.id) => {
                return self.chunk.items.push(Item {
                    issuer: issuer.id,
                    path: path.clone(),
                    line,
                    report: Report::of(certificate),
                });
            }
            _ if is_chain(&certificate) => return,
            Ok(issuer) => format!("it belongs to the issuer \"{}\"", issuer.name),
            Err(error) => error.to_string(),
        };
        self.chunk.problems.push(Problem::new(path, line, format!("{}: {message}", certificate.subject())));
    }
}
