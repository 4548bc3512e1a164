//! Finds the certificates in PEM or DER files, bundles and folders, among whatever lies beside them.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};

use recant_pki::{Certificate, CertificateError, pem};
use recant_settings::bounded;

use crate::SourceProblem;
use crate::lines::TextLines;

/// For one DER file or PEM block, which may be a PKCS#7 bundle.
const MAX_BLOCK: usize = bounded::MAX_FILE;

/// A certificate, with its line if the file is text.
pub type Found = Result<(Option<usize>, Certificate), SourceProblem>;

/// The files at or under `path`. Hidden ones are editors' and Kubernetes's working copies.
pub fn files(path: &Path) -> impl Iterator<Item = Result<PathBuf, walkdir::Error>> {
    let walk = walkdir::WalkDir::new(path).follow_links(true).into_iter();
    walk.filter_entry(|entry| {
        entry.depth() == 0 || !entry.file_name().as_encoded_bytes().starts_with(b".")
    })
    .filter(|entry| {
        entry
            .as_ref()
            .map_or(true, |entry| entry.file_type().is_file())
    })
    .map(|entry| entry.map(walkdir::DirEntry::into_path))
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

/// Gives `take` what is in one file. It fails only if `take` does.
pub fn scan<E>(path: &Path, take: &mut dyn FnMut(Found) -> Result<(), E>) -> Result<(), E> {
    let mut taken = Ok(());
    let read = read_file(path, &mut |found| {
        taken = take(found);
        taken.is_ok()
    });
    match read {
        // A CA keeps its keys beside its certificates, and rightly hides them.
        Err(error)
            if !(error.kind() == io::ErrorKind::PermissionDenied && is_named_as_key(path)) =>
        {
            take(Err(SourceProblem::new(path, None, error)))
        }
        _ => taken,
    }
}

/// `take` returns whether to go on.
fn read_file(path: &Path, take: &mut dyn FnMut(Found) -> bool) -> io::Result<bool> {
    let (mut file, mut start) = (File::open(path)?, Vec::new());
    (&file).take(1 << 20).read_to_end(&mut start)?;
    if Certificate::is_bundle(&start) {
        bounded::check_size(&file, MAX_BLOCK)?;
        return Ok(
            match Certificate::all_in(&bounded::read_rest(&file, start, MAX_BLOCK)?) {
                Ok(all) => all
                    .into_iter()
                    .all(|certificate| take(Ok((None, certificate)))),
                Err(error) => take(Err(SourceProblem::new(path, None, error))),
            },
        );
    }
    let as_der = (start.first() == Some(&0x30)).then(|| Certificate::from_der(&start));
    if let Some(Ok(certificate)) = as_der {
        return Ok(take(Ok((None, certificate))));
    }
    let mut take_block = |block: pem::Block| match Certificate::in_block(&block) {
        Ok(all) => all
            .into_iter()
            .all(|certificate| take(Ok((Some(block.line), certificate)))),
        Err(CertificateError::Pem(line, error)) => {
            take(Err(SourceProblem::new(path, Some(line), error)))
        }
        Err(error) => take(Err(SourceProblem::new(path, Some(block.line), error))),
    };
    file.rewind()?;
    let (mut scanner, mut blocks) = (pem::Scanner::default(), 0);
    for line in TextLines::new(file)? {
        let line = line?;
        let block = scanner.push(line.number, line.text.as_deref().unwrap_or("?"));
        if let Some(block) = block.or_else(|| {
            (scanner.pending() > MAX_BLOCK)
                .then(|| scanner.finish())
                .flatten()
        }) {
            blocks += 1;
            if !take_block(block) {
                return Ok(false);
            }
        }
    }
    if let Some(block) = scanner.finish() {
        return Ok(take_block(block));
    }
    // Keys, requests, JSON and the like are passed over, unless the name promised a certificate.
    let is_other_der = as_der.is_some() && <der::AnyRef as der::Decode>::from_der(&start).is_ok();
    let promised = has_extension(path, &["crt", "cer", "cert", "pem", "p7b", "p7c"])
        || (has_extension(path, &["der"]) && !is_other_der);
    let fault = (blocks == 0 && promised)
        .then(|| Certificate::first_in(&start).err())
        .flatten();
    Ok(fault.is_none_or(|error| take(Err(SourceProblem::new(path, None, error)))))
}
