//! Finds the certificates in PEM or DER files, bundles and folders, among whatever lies beside
//! them.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use der::Decode;
use recant_pki::{Certificate, CertificateError, Help, pem};
use recant_settings::bounded;
use walkdir::{DirEntry, WalkDir};

use crate::lines::TextLines;
use crate::problem::SourceProblem;

/// The limit on one DER file or PEM block, which may be a PKCS#7 bundle.
const MAX_BLOCK: usize = bounded::MAX_FILE;
/// How much of a file is read to tell its kind. A single certificate fits in this.
const START_BYTES: u64 = 1 << 20;
const DER_SEQUENCE: u8 = 0x30;

/// A certificate, with its line if the file is text; or why part of the file cannot be read.
pub type ScanResult = Result<(Option<usize>, Certificate), SourceProblem>;

/// The files at or under `path`. Hidden ones are skipped: they are editors' and Kubernetes's
/// copies.
pub fn files(path: &Path) -> impl Iterator<Item = Result<PathBuf, walkdir::Error>> {
    let is_hidden = |entry: &DirEntry| entry.file_name().as_encoded_bytes().starts_with(b".");
    WalkDir::new(path)
        .follow_links(true)
        .into_iter()
        .filter_entry(move |entry| entry.depth() == 0 || !is_hidden(entry))
        .filter_map(|entry| match entry {
            Ok(entry) if entry.file_type().is_file() => Some(Ok(entry.into_path())),
            Ok(_) => None,
            Err(error) => Some(Err(error)),
        })
}

fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    path.extension().is_some_and(|own| {
        extensions
            .iter()
            .any(|extension| own.eq_ignore_ascii_case(extension))
    })
}

fn is_named_as_key(path: &Path) -> bool {
    has_extension(path, &["key"])
        || path
            .file_stem()
            .is_some_and(|stem| stem.as_encoded_bytes().ends_with(b"key"))
}

/// Gives `visit` each certificate in one file, and each problem. It fails only if `visit` does.
pub fn scan<E>(path: &Path, visit: &mut dyn FnMut(ScanResult) -> Result<(), E>) -> Result<(), E> {
    let mut scanner = FileScanner { path, visit };
    match scanner.scan_file() {
        Ok(()) => Ok(()),
        Err(ScanStop::Visitor(error)) => Err(error),
        // A CA keeps its keys beside its certificates, and rightly hides them.
        Err(ScanStop::Io(error))
            if error.kind() == io::ErrorKind::PermissionDenied && is_named_as_key(path) =>
        {
            Ok(())
        }
        Err(ScanStop::Io(error)) => visit(Err(SourceProblem::new(path, None, error))),
    }
}

/// What ended a scan early.
enum ScanStop<E> {
    Io(io::Error),
    Visitor(E),
}

impl<E> From<io::Error> for ScanStop<E> {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

struct FileScanner<'a, E> {
    path: &'a Path,
    visit: &'a mut dyn FnMut(ScanResult) -> Result<(), E>,
}

impl<E> FileScanner<'_, E> {
    fn scan_file(&mut self) -> Result<(), ScanStop<E>> {
        let mut file = File::open(self.path)?;
        let mut start = Vec::new();
        (&file).take(START_BYTES).read_to_end(&mut start)?;
        if Certificate::is_bundle(&start) {
            bounded::check_size(&file, MAX_BLOCK)?;
            let bundle = bounded::read_rest(&file, start, MAX_BLOCK)?;
            return match Certificate::all_in(&bundle) {
                Ok(certificates) => self.found(None, certificates),
                Err(error) => self.problem(None, error.one_line()),
            };
        }
        let may_be_der = start.first() == Some(&DER_SEQUENCE);
        if may_be_der && let Ok(certificate) = Certificate::from_der(&start) {
            return self.found(None, vec![certificate]);
        }
        file.rewind()?;
        if self.scan_pem(file)? > 0 {
            return Ok(());
        }
        // Keys, requests, JSON and the like are skipped, unless the name promised a certificate.
        let is_other_der = may_be_der && der::AnyRef::from_der(&start).is_ok();
        let is_promised = has_extension(self.path, &["crt", "cer", "cert", "pem", "p7b", "p7c"])
            || (has_extension(self.path, &["der"]) && !is_other_der);
        if is_promised && let Err(error) = Certificate::first_in(&start) {
            return self.problem(None, error.one_line());
        }
        Ok(())
    }

    /// Returns how many PEM blocks the file has, of any kind.
    fn scan_pem(&mut self, file: File) -> Result<usize, ScanStop<E>> {
        let mut scanner = pem::Scanner::default();
        let mut blocks = 0;
        for line in TextLines::new(file)? {
            let line = line?;
            // An over-long line is replaced by something that is not base64, to spoil its block.
            let mut ended = scanner.push(line.number, line.text.as_deref().unwrap_or("?"));
            if ended.is_none() && scanner.pending() > MAX_BLOCK {
                ended = scanner.finish();
            }
            if let Some(block) = ended {
                blocks += 1;
                self.scan_block(&block)?;
            }
        }
        if let Some(unterminated) = scanner.finish() {
            blocks += 1;
            self.scan_block(&unterminated)?;
        }
        Ok(blocks)
    }

    fn scan_block(&mut self, block: &pem::Block) -> Result<(), ScanStop<E>> {
        match Certificate::in_block(block) {
            Ok(certificates) => self.found(Some(block.line), certificates),
            Err(CertificateError::Pem(line, error)) => self.problem(Some(line), error.to_string()),
            Err(error) => self.problem(Some(block.line), error.one_line()),
        }
    }

    fn found(
        &mut self,
        line: Option<usize>,
        certificates: Vec<Certificate>,
    ) -> Result<(), ScanStop<E>> {
        for certificate in certificates {
            (self.visit)(Ok((line, certificate))).map_err(ScanStop::Visitor)?;
        }
        Ok(())
    }

    fn problem(&mut self, line: Option<usize>, message: String) -> Result<(), ScanStop<E>> {
        let problem = SourceProblem::new(self.path, line, message);
        (self.visit)(Err(problem)).map_err(ScanStop::Visitor)
    }
}
