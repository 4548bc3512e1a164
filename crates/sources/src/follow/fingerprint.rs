//! Tells whether a source's files have changed: quickly by their metadata, or surely by their bytes.

use std::path::{Path, PathBuf};

use recant_pki::crl::CrlNumber;
use recant_service::files::stamp;
use recant_settings::bounded;

use crate::digest::{Digest, digest};
use crate::format::SourceFormat;
use crate::{certificate_files, index};

/// A larger file is never settled. Its pass costs more than the transactions that a seal saves.
const MAX_SETTLED_BYTES: usize = 4 << 20;

/// A value that changes whenever a file of the source is changed, added or removed.
pub fn fingerprint_of_files(format: SourceFormat, path: &Path) -> Digest {
    let files: Box<dyn Iterator<Item = PathBuf>> = match format {
        SourceFormat::OpensslIndex => {
            Box::new([index::crl_number_file(path), path.to_owned()].into_iter())
        }
        _ => Box::new(certificate_files::files(path).flatten()),
    };
    // A sum does not depend on the order in which a folder is listed.
    let stamps = files
        .filter_map(|file| stamp(&file))
        .map(u64::from_le_bytes);
    stamps.fold(0, u64::wrapping_add).to_le_bytes()
}

/// What a source's files have in them. The default is that of no file.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct FileContents {
    pub digest: Digest,
    /// Whether it is one file, of no bytes.
    pub is_empty: bool,
    /// From the `crlnumber` beside an index.
    pub next_crl_number: Option<CrlNumber>,
}

impl FileContents {
    /// `None` for a source that is too large, cannot be read, or is not in files.
    pub fn read(format: SourceFormat, path: &Path) -> Option<Self> {
        let next_crl_number = match format {
            // The file names a database, and an export changes the issuers too.
            SourceFormat::Cfssl | SourceFormat::Recant => return None,
            SourceFormat::Certificates => return Self::of_certificates(path),
            SourceFormat::OpensslIndex => index::next_crl_number(path).ok()?,
            _ => None,
        };
        // To read a pipe would empty it.
        if !path.is_file() {
            return None;
        }
        let bytes = bounded::read_up_to(path, MAX_SETTLED_BYTES).ok()?;
        Some(Self {
            digest: digest(&bytes),
            is_empty: bytes.is_empty(),
            next_crl_number,
        })
    }

    /// A pass does not open a certificate's file again either, unless its metadata has changed.
    fn of_certificates(path: &Path) -> Option<Self> {
        let mut sum = 0_u64;
        for file in certificate_files::files(path) {
            sum = sum.wrapping_add(u64::from_le_bytes(stamp(&file.ok()?)?));
        }
        Some(Self {
            digest: digest(&sum.to_le_bytes()),
            ..Self::default()
        })
    }
}
