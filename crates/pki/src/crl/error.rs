//! Why a CRL cannot be read, or must not be relied on.

use der::oid::ObjectIdentifier;

use super::CrlNumberError;
use crate::VerifyError;

/// Why a CRL cannot be read, or must not be relied on (RFC 5280 §6.3.3).
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("not a CRL ({0})")]
    Der(#[from] der::Error),
    #[error("it names another issuer")]
    OtherIssuer,
    #[error("its issuer's certificate lacks the key usage cRLSign")]
    NotForCrls,
    #[error("it is an indirect CRL, or one of attribute certificates")]
    Indirect,
    #[error("it has the unknown critical extension {0}")]
    Critical(ObjectIdentifier),
    #[error(transparent)]
    Signature(#[from] VerifyError),
    #[error(transparent)]
    Number(#[from] CrlNumberError),
}
