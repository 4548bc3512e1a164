//! Verifies a CRL, and says which certificates it covers.

use std::collections::HashMap;

use recant_pki::crl::{self, Coverage, Crl, CrlLinks, CrlNumber, ReadError};
use recant_pki::{Certificate, Revocation, Serial, Status, Timestamp};
use recant_service::fetch::FetchError;

use crate::download::WrongContent;
use crate::validity::{NotCurrent, valid_until};

/// A CRL whose signature, entries and dates have all been checked.
pub struct ValidCrl {
    pub number: Option<CrlNumber>,
    pub this_update: Timestamp,
    pub valid_until: Timestamp,
    pub coverage: Coverage,
    pub links: CrlLinks,
    /// Whether it says that it has a delta, with or without a URL.
    pub(super) names_delta: bool,
    /// The names of its issuing distribution point, in DER.
    point_names: Vec<Vec<u8>>,
    pub entries: HashMap<Serial, Revocation>,
    /// A delta's entries with the reason removeFromCRL.
    pub(super) removed: Vec<Serial>,
    pub der: Vec<u8>,
}

/// Why a CRL cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum CrlRejection {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error(transparent)]
    Content(#[from] WrongContent),
    #[error(transparent)]
    Invalid(ReadError),
    #[error("an entry: {0}")]
    InvalidEntry(ReadError),
    #[error(transparent)]
    NotCurrent(#[from] NotCurrent),
    #[error("it is a delta, and not a complete CRL")]
    NotComplete,
    #[error("its scope is {0}, which leaves this one out")]
    OutOfScope(Coverage),
}

impl ValidCrl {
    fn verify(der: Vec<u8>, issuer: &Certificate, now: Timestamp) -> Result<Self, CrlRejection> {
        let crl = Crl::verified(&der, issuer).map_err(|error| match error {
            ReadError::Der(_) => WrongContent::new("a CRL", &der).into(),
            other => CrlRejection::Invalid(other),
        })?;
        let valid_until = valid_until(crl.this_update, crl.next_update, now)?;
        let mut entries = HashMap::new();
        let mut removed = Vec::new();
        for raw in crl.entries() {
            let raw = raw.map_err(CrlRejection::InvalidEntry)?;
            // An entry whose serial is too long can match no certificate that Recant reads.
            let Some(entry) = raw.entry(crl.this_update) else {
                continue;
            };
            if entry.removed {
                removed.push(entry.serial);
            } else {
                entries.insert(entry.serial, entry.revocation);
            }
        }
        Ok(Self {
            number: crl.number,
            this_update: crl.this_update,
            valid_until,
            coverage: crl.coverage,
            links: crl.links,
            names_delta: crl.names_delta,
            point_names: crl.point_names,
            entries,
            removed,
            der,
        })
    }

    /// This issuer's valid CRLs in a file, which may be a bundle. There is at least one; otherwise
    /// the error is that of the first CRL.
    pub fn all_in(
        file: Vec<u8>,
        issuer: &Certificate,
        now: Timestamp,
    ) -> Result<Vec<Self>, CrlRejection> {
        let not_a_crl = WrongContent::new("a CRL", &file);
        let mut ders = crl::all_in(file).map_err(|_| not_a_crl)?;
        if ders.len() > 1 && ders.iter().any(|der| Crl::is_signed_by(der, issuer)) {
            ders.retain(|der| Crl::is_signed_by(der, issuer));
        }
        let mut valid = Vec::new();
        let mut first_error = None;
        for der in ders {
            match Self::verify(der, issuer, now) {
                Ok(crl) => valid.push(crl),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        match first_error {
            Some(error) if valid.is_empty() => Err(error),
            _ => Ok(valid),
        }
    }

    /// The first of [`Self::all_in`].
    pub fn first_in(
        file: Vec<u8>,
        issuer: &Certificate,
        now: Timestamp,
    ) -> Result<Self, CrlRejection> {
        Ok(Self::all_in(file, issuer, now)?.swap_remove(0))
    }

    pub fn is_delta(&self) -> bool {
        self.links.base.is_some()
    }

    /// Whether it is the CRL of one distribution point, and not of the whole issuer.
    pub fn is_shard(&self) -> bool {
        self.coverage.point.is_some()
    }

    /// Checks that this CRL is one that would list the certificate (RFC 5280 §6.3.3(b)(2)).
    /// A shard is, only if the certificate names its distribution point.
    pub fn check_scope(&self, certificate: &Certificate) -> Result<(), CrlRejection> {
        let names_this_shard = || {
            let names = certificate.crl_point_names();
            names.iter().any(|name| self.point_names.contains(name))
        };
        if (!self.is_shard() || names_this_shard()) && self.coverage.includes(certificate.is_ca()) {
            Ok(())
        } else {
            Err(CrlRejection::OutOfScope(self.coverage.clone()))
        }
    }

    /// `Good` means only that the serial is not listed.
    pub fn status(&self, serial: Serial) -> Status {
        match self.entries.get(&serial) {
            Some(revocation) => Status::Revoked(*revocation),
            None => Status::Good,
        }
    }

    /// What was verified, in words.
    pub fn summary(&self) -> String {
        let number = match &self.number {
            Some(number) => format!("number {number}, "),
            None => String::new(),
        };
        format!(
            "{number}signed by the CA, for {}, valid from {} to {}",
            self.coverage, self.this_update, self.valid_until
        )
    }

    /// A full CRL that was never signed, for tests of decisions.
    #[cfg(test)]
    pub fn example(number: u8, this_update: Timestamp, entries: &[(u64, Revocation)]) -> Self {
        let entries = entries
            .iter()
            .map(|&(serial, entry)| (serial.into(), entry));
        Self {
            number: Some(CrlNumber::from_hex(&format!("{number:X}")).unwrap()),
            this_update,
            valid_until: Timestamp::MAX,
            coverage: Coverage::default(),
            links: CrlLinks::default(),
            names_delta: false,
            point_names: Vec::new(),
            entries: entries.collect(),
            removed: Vec::new(),
            der: this_update.to_string().into(),
        }
    }
}
