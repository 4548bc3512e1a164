//! Reads a file that a new CRL is about to replace. Unlike [`super::all_in`] it passes over nothing,
//! since whatever it passed over would be lost.

use super::{Crl, is_der};
use crate::{Certificate, pem};

/// Why a file must not be replaced.
#[derive(Debug, thiserror::Error)]
pub enum ExistingCrlError {
    #[error("it holds something other than CRLs, which would be lost, so it is left alone")]
    NotCrls,
    #[error(
        "it has a damaged CRL, whose entries would be lost, so it is left alone ({0}); mend it, or move it away"
    )]
    Damaged(String),
}

/// The DER of each CRL in a PEM or DER file. Each can be parsed; none has been verified.
pub fn existing_in(file: &[u8]) -> Result<Vec<Vec<u8>>, ExistingCrlError> {
    let crls = if is_der(file) {
        vec![file.to_vec()]
    } else {
        in_pem(file)?
    };
    for der in &crls {
        match Crl::unverified(der) {
            Ok(_) => {}
            Err(_) if Certificate::is_bundle(der) || Certificate::from_der(der).is_ok() => {
                return Err(ExistingCrlError::NotCrls);
            }
            Err(error) => return Err(ExistingCrlError::Damaged(error.to_string())),
        }
    }
    Ok(crls)
}

fn in_pem(file: &[u8]) -> Result<Vec<Vec<u8>>, ExistingCrlError> {
    let blocks = pem::blocks(file);
    let is_other_text = blocks.is_empty() && !file.trim_ascii().is_empty();
    if is_other_text || blocks.iter().any(|block| block.label != "X509 CRL") {
        return Err(ExistingCrlError::NotCrls);
    }
    let damaged = |error: pem::PemError| ExistingCrlError::Damaged(error.to_string());
    blocks
        .into_iter()
        .map(|block| block.der.map_err(damaged))
        .collect()
}
