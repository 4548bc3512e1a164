//! Verifies the CRLs in a file against the issuers.

use std::io;
use std::sync::Arc;

use recant_pki::crl::{self, Crl, CrlLinks, ReadError};
use recant_pki::policy::CLOCK_SKEW;
use recant_pki::{Certificate, Timestamp};
use recant_store::{Issuer, IssuerId, SourceCrl};

use super::error::CrlSourceError;
use crate::known_issuers::KnownIssuers;

/// A CRL whose signature and every entry have been checked.
pub struct VerifiedCrl {
    pub issuer: IssuerId,
    pub der: Vec<u8>,
    /// Its scope, number and dates, as the store keeps them.
    pub summary: SourceCrl,
    pub links: CrlLinks,
    /// Whether it says that it has a delta, at a URL or anywhere else.
    pub names_delta: bool,
    pub entry_count: u64,
}

/// Whose CRLs are taken from a file.
pub enum CrlSigners {
    Only(IssuerId, Box<Certificate>),
    AnyOf(Arc<KnownIssuers>),
}

impl CrlSigners {
    pub fn only(issuer: IssuerId, certificate: &Certificate) -> Self {
        Self::Only(issuer, Box::new(certificate.clone()))
    }

    /// [`verify_under_any`], for a CRL that gives `issuer_name` as its issuer.
    fn verify<'a>(
        &self,
        der: &'a [u8],
        issuer_name: &str,
    ) -> Result<Option<(IssuerId, Crl<'a>)>, ReadError> {
        fn candidate(issuer: &Issuer) -> (IssuerId, &Certificate) {
            (issuer.id, &issuer.certificate)
        }
        match self {
            Self::Only(id, certificate) => {
                verify_under_any(der, [(*id, &**certificate)].into_iter())
            }
            Self::AnyOf(issuers) => {
                match verify_under_any(der, issuers.with_subject(issuer_name).map(candidate)) {
                    found @ Ok(Some(_)) => found,
                    // The CRL may spell its issuer's name in another way.
                    _ => verify_under_any(der, issuers.iter().map(candidate)),
                }
            }
        }
    }
}

/// The CRLs in a file that are of one of `signers`, in the order to apply them. There is at least
/// one.
///
/// A large CRL takes seconds, so the work is done on a thread that may block.
pub async fn verify_file(
    file: Vec<u8>,
    signers: CrlSigners,
    now: Timestamp,
) -> Result<Vec<VerifiedCrl>, CrlSourceError> {
    let task = tokio::task::spawn_blocking(move || verify_all(file, &signers, now));
    task.await.map_err(io::Error::other)?
}

fn verify_all(
    file: Vec<u8>,
    signers: &CrlSigners,
    now: Timestamp,
) -> Result<Vec<VerifiedCrl>, CrlSourceError> {
    let mut verified = Vec::new();
    let mut unknown_issuers = Vec::new();
    for der in crl::all_in(file)? {
        let issuer_name = Crl::unverified(&der)?.issuer_name();
        let Some((issuer, crl)) = signers.verify(&der, &issuer_name)? else {
            unknown_issuers.push(issuer_name);
            continue;
        };
        let mut entry_count = 0;
        for entry in crl.entries() {
            entry_count += 1;
            entry.map_err(|cause| CrlSourceError::Entry {
                position: entry_count,
                cause,
            })?;
        }
        if crl.this_update > now + CLOCK_SKEW {
            return Err(CrlSourceError::InTheFuture(crl.this_update));
        }
        verified.push(VerifiedCrl {
            issuer,
            summary: SourceCrl {
                coverage: crl.coverage,
                is_delta: crl.links.base.is_some(),
                number: crl.number,
                this_update: crl.this_update,
                next_update: crl.next_update,
            },
            links: crl.links,
            names_delta: crl.names_delta,
            entry_count,
            der,
        });
    }
    if verified.is_empty() {
        return Err(CrlSourceError::UnknownIssuers(unknown_issuers));
    }
    verified.sort_by_key(|VerifiedCrl { summary, .. }| {
        (
            summary.is_delta,
            summary.number.clone(),
            summary.this_update,
        )
    });
    Ok(verified)
}

/// The CRL, and the issuer that signed it. `None` if no issuer has its issuer's name.
fn verify_under_any<'a, 'i>(
    der: &'a [u8],
    issuers: impl DoubleEndedIterator<Item = (IssuerId, &'i Certificate)>,
) -> Result<Option<(IssuerId, Crl<'a>)>, ReadError> {
    // A CA may have two keys under one name. A bad signature counts only if it is bad under both.
    let mut bad_signature = None;
    for (id, certificate) in issuers.rev() {
        match Crl::verified(der, certificate) {
            Ok(crl) => return Ok(Some((id, crl))),
            Err(ReadError::OtherIssuer) => {}
            Err(error @ ReadError::Signature(_)) => bad_signature = bad_signature.or(Some(error)),
            Err(error) => return Err(error),
        }
    }
    bad_signature.map_or(Ok(None), Err)
}

impl VerifiedCrl {
    /// Fails if its nextUpdate has passed.
    pub fn check_unexpired(&self, now: Timestamp) -> Result<(), CrlSourceError> {
        match self.summary.next_update {
            Some(next_update) if next_update <= now => Err(CrlSourceError::Expired(next_update)),
            _ => Ok(()),
        }
    }

    /// Whether it is a delta of the same issuer and scope as `base`.
    pub fn is_delta_of(&self, base: &Self) -> bool {
        self.summary.is_delta
            && self.issuer == base.issuer
            && self.summary.coverage == base.summary.coverage
    }
}
