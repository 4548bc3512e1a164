//! Reads certificates from a file.

use std::io;
use std::path::{Path, PathBuf};

use recant_pki::{Certificate, CertificateError, Help};

use crate::chain;

/// Why a file's certificates cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum CertificateFileError {
    #[error("cannot read {path}: {cause}")]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{path}: {cause}")]
    Invalid {
        path: PathBuf,
        cause: CertificateError,
    },
    #[error("{path} holds several end-entity certificates")]
    SeveralEndEntities { path: PathBuf },
}

impl Help for CertificateFileError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Unreadable { .. } => None,
            Self::Invalid { cause, .. } => cause.help(),
            Self::SeveralEndEntities { .. } => Some("give each a file of its own".into()),
        }
    }
}

/// Reads every certificate in a file, in the file's order. There is at least one.
pub fn read_certificates(path: &Path) -> Result<Vec<Certificate>, CertificateFileError> {
    let file = recant_settings::bounded::read(path);
    let path = path.to_owned();
    match file {
        Ok(file) => Certificate::all_in(&file)
            .map_err(|cause| CertificateFileError::Invalid { path, cause }),
        Err(cause) => Err(CertificateFileError::Unreadable { path, cause }),
    }
}

/// Reads a certificate and its chain, which may be in any order. The certificate is put first.
pub fn read_chain(path: &Path) -> Result<Vec<Certificate>, CertificateFileError> {
    let mut certificates = read_certificates(path)?;
    let Some(index) = chain::leaf_index(&certificates) else {
        return Err(CertificateFileError::SeveralEndEntities { path: path.into() });
    };
    let leaf = certificates.remove(index);
    certificates.insert(0, leaf);
    Ok(certificates)
}
