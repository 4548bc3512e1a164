//! A key together with its certificate, checked before anything is signed.

use recant_pki::crl::{CrlHeader, CrlLinks, CrlWriter, WriteError};
use recant_pki::live::{LiveRequest, LiveStatus};
use recant_pki::response::{ResponderId, assemble};
use recant_pki::{Certificate, DelegateError, KeyKind, PssRestriction, Timestamp};

use crate::keys::{Key, SignError};

pub struct Signer {
    pub(crate) certificate: Certificate,
    pub(crate) key: Key,
    pub(crate) is_delegate: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum SignerError {
    #[error("the certificate's key is {certificate}; this key is {}{key}", if certificate == key { "another " } else { "" })]
    OtherKey { certificate: KeyKind, key: KeyKind },
    #[error(
        "its key is restricted to {0}, which Recant does not support\n  help: Recant takes SHA-256, SHA-384 or SHA-512 \
         with a mask over the same hash; re-issue the certificate for the same key with such parameters, or with none"
    )]
    Restricted(String),
    #[error("it expired at {0}")]
    Expired(Timestamp),
    #[error("it is not valid until {0}")]
    NotYetValid(Timestamp),
    #[error(transparent)]
    Delegate(#[from] DelegateError),
    #[error(transparent)]
    Sign(#[from] SignError),
}

/// The first of the certificates that one of the keys belongs to, with that key. Failing that, the first
/// of each, so that [`Signer`] says how they differ. Neither list may be empty.
pub fn pair_up(mut certificates: Vec<Certificate>, mut keys: Vec<Key>) -> (Certificate, Key) {
    let key_of =
        |certificate: &Certificate| keys.iter().position(|key| key.belongs_to(certificate));
    let found = certificates
        .iter()
        .enumerate()
        .find_map(|(index, one)| Some((index, key_of(one)?)));
    let (certificate, key) = found.unwrap_or_default();
    (certificates.swap_remove(certificate), keys.swap_remove(key))
}

impl Signer {
    /// The CA itself.
    pub fn ca(certificate: Certificate, key: Key, now: Timestamp) -> Result<Self, SignerError> {
        let restriction = certificate.key().pss_restriction();
        if let PssRestriction::Unsupported(parameters) = restriction {
            return Err(SignerError::Restricted(parameters));
        }
        let key = key.within(&restriction);
        // A signature that verifies is the one proof that holds for every kind of key.
        if !key.signs_for(certificate.key())? {
            return Err(SignerError::OtherKey {
                certificate: certificate.key().kind,
                key: key.kind(),
            });
        }
        if now >= certificate.not_after() {
            return Err(SignerError::Expired(certificate.not_after()));
        }
        Ok(Self {
            certificate,
            key,
            is_delegate: false,
        })
    }

    /// A certificate that `issuer` gave leave to sign its OCSP responses.
    pub fn delegate(
        issuer: &Certificate,
        certificate: Certificate,
        key: Key,
        now: Timestamp,
    ) -> Result<Self, SignerError> {
        // The CA's own certificate, named as the signer, needs no leave and must not be embedded.
        if certificate.is_same_issuer(issuer) {
            return Self::ca(certificate, key, now);
        }
        certificate.check_delegate_of(issuer)?;
        if now < certificate.not_before() {
            return Err(SignerError::NotYetValid(certificate.not_before()));
        }
        Ok(Self {
            is_delegate: true,
            ..Self::ca(certificate, key, now)?
        })
    }

    /// The DER OCSPResponse to a question, with a finding for each of its certificates.
    pub fn answer(
        &self,
        question: &LiveRequest,
        findings: &[LiveStatus],
        now: Timestamp,
    ) -> Result<Vec<u8>, SignError> {
        let by = (
            ResponderId::of(self.certificate.key()),
            self.key.algorithm(),
        );
        Ok(self.assemble(&question.answer(findings, by, now, |data| self.key.sign(data))?))
    }

    /// The DER OCSPResponse for a part that it has signed.
    pub fn assemble(&self, signed_part: &[u8]) -> Vec<u8> {
        assemble(
            signed_part,
            self.is_delegate.then(|| self.certificate.der()),
        )
    }

    pub fn sign_crl(
        &self,
        entries: CrlWriter,
        heading: &CrlHeader,
        links: &CrlLinks,
    ) -> Result<Vec<u8>, WriteError> {
        entries.finish(
            &self.certificate,
            heading,
            links,
            self.key.algorithm(),
            |data| self.key.sign(data),
        )
    }

    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    pub(crate) fn delegate_id(&self) -> Option<recant_store::DelegateId> {
        self.is_delegate
            .then(|| recant_store::DelegateId::of(&self.certificate))
    }

    pub fn is_delegate(&self) -> bool {
        self.is_delegate
    }

    pub fn expiry(&self) -> Timestamp {
        self.certificate.not_after()
    }
}
