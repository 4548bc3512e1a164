//! Finds which issuer signed a certificate.

use recant_pki::{Certificate, IssuerName, VerifyError};
use recant_store::Issuer;

/// Why a certificate is none of the issuers'.
#[derive(Debug, thiserror::Error)]
pub enum IssuerMatchError {
    /// No issuer has this subject name.
    #[error("it was issued by {0}, which is not among the issuers")]
    Unknown(String),
    /// This issuer has the right subject name, but the signature does not verify under its key.
    #[error("it names the issuer \"{0}\", but {1}")]
    Unverified(String, VerifyError),
}

/// The issuer whose name and signature the certificate bears.
pub fn issuer_of<'a>(
    certificate: &Certificate,
    issuers: &'a [Issuer],
) -> Result<&'a Issuer, IssuerMatchError> {
    let candidates = issuers
        .iter()
        .map(|issuer| (issuer, &issuer.name, &issuer.certificate));
    issuer_among(certificate, candidates)
}

/// [`issuer_of`], for issuers of any type. Each comes with its name and its certificate.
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

/// An issuer named `ca` that is in no database, for reading a file with no store at hand.
pub fn stand_in_issuer(certificate: Certificate) -> Issuer {
    Issuer {
        id: Default::default(),
        name: "ca".parse().expect("it is a valid name"),
        former_names: Vec::new(),
        certificate,
        policy: Default::default(),
        retired: false,
    }
}
