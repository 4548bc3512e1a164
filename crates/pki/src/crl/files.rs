//! Finds the CRLs in a file: DER, PEM or PKCS#7.

use super::Crl;
use crate::pem::{self, PemError};
use crate::{Certificate, asn1, pkcs7};

/// The largest CRL file that is read, in bytes.
pub const MAX_FILE: usize = 1 << 30;
const MAX_CRLS_IN_FILE: usize = 65_536;
const PEM_LABEL: &str = "X509 CRL";

/// Why a file gave no CRLs.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum CrlFileError {
    #[error("it holds no CRL, in PEM or DER")]
    NoCrl,
    #[error("the bundle holds no CRL")]
    EmptyBundle,
    #[error("it holds over {MAX_CRLS_IN_FILE} CRLs")]
    TooMany,
    /// The PEM block that begins on this line is damaged.
    #[error("line {0}: {1}")]
    Pem(usize, PemError),
}

/// A DER CRL as a PEM block.
pub fn to_pem(der: &[u8]) -> String {
    pem::encode(PEM_LABEL, der)
}

/// Text may begin with "0", which is also the tag of a SEQUENCE, so a file whose second byte is
/// also printable is taken for text.
fn is_der(file: &[u8]) -> bool {
    asn1::starts_sequence(file) && !file.get(1).is_some_and(u8::is_ascii_graphic)
}

/// The DER of each CRL in a file: at least one. None has been parsed, and anything else in the
/// file is skipped.
pub fn all_in(file: Vec<u8>) -> Result<Vec<Vec<u8>>, CrlFileError> {
    if Certificate::is_bundle(&file) {
        let crls = in_bundle(&file).unwrap_or_default();
        return match crls.len() {
            0 => Err(CrlFileError::EmptyBundle),
            1..=MAX_CRLS_IN_FILE => Ok(crls),
            _ => Err(CrlFileError::TooMany),
        };
    }
    if is_der(&file) {
        return Ok(vec![file]);
    }
    let mut crls = Vec::new();
    for block in pem::each_block(&pem::as_utf8(&file)) {
        if block.label.ends_with("CRL") {
            crls.push(
                block
                    .der
                    .map_err(|error| CrlFileError::Pem(block.line, error))?,
            );
        } else if let Ok(der) = block.der
            && Certificate::is_bundle(&der)
        {
            crls.extend(in_bundle(&der).unwrap_or_default());
        }
        if crls.len() > MAX_CRLS_IN_FILE {
            return Err(CrlFileError::TooMany);
        }
    }
    if crls.is_empty() {
        return Err(CrlFileError::NoCrl);
    }
    Ok(crls)
}

/// The CRLs of a PKCS#7 bundle. It stops at one over the limit, so that the caller can tell.
fn in_bundle(der: &[u8]) -> der::Result<Vec<Vec<u8>>> {
    pkcs7::crls(der)?
        .take(MAX_CRLS_IN_FILE + 1)
        .map(|crl| Ok(crl?.0.to_vec()))
        .collect()
}

/// Why a file must not be replaced.
#[derive(Debug, thiserror::Error)]
pub enum ExistingCrlError {
    #[error("it holds something other than CRLs, which would be lost, so it is left alone")]
    NotCrls,
    /// With what is wrong with the CRL or its PEM block.
    #[error(
        "it has a damaged CRL, whose entries would be lost, so it is left alone ({0}); \
         mend it, or move it away"
    )]
    Damaged(String),
}

/// The DER of each CRL in a PEM or DER file that a new CRL is about to replace. Each can be parsed,
/// and none has been verified.
///
/// Unlike [`all_in`] this skips nothing, since whatever it skipped would be lost.
pub fn existing_in(file: &[u8]) -> Result<Vec<Vec<u8>>, ExistingCrlError> {
    let crls = if is_der(file) {
        vec![file.to_vec()]
    } else {
        existing_in_pem(file)?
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

fn existing_in_pem(file: &[u8]) -> Result<Vec<Vec<u8>>, ExistingCrlError> {
    let blocks = pem::blocks(file);
    let is_other_text = blocks.is_empty() && !file.trim_ascii().is_empty();
    if is_other_text || blocks.iter().any(|block| block.label != PEM_LABEL) {
        return Err(ExistingCrlError::NotCrls);
    }
    let damaged = |error: PemError| ExistingCrlError::Damaged(error.to_string());
    blocks
        .into_iter()
        .map(|block| block.der.map_err(damaged))
        .collect()
}
