//! The contents of a kept file: which of two is newer, and how one is written.

use std::cmp::Ordering;
use std::io;
use std::path::Path;

use recant_pki::crl::{self, Coverage, CrlNumber, to_pem};
use recant_pki::{Status, Timestamp, pem};
use recant_service::files::{self, FileAccess};
use recant_settings::bounded;

use super::schedule::FileLifetime;

/// The first byte of anything in DER that Recant reads.
const DER_SEQUENCE: u8 = 0x30;

/// What a kept file holds.
#[derive(Clone, Copy, PartialEq)]
pub enum StapleKind {
    Ocsp,
    Crl,
}

impl StapleKind {
    pub const ALL: [Self; 2] = [Self::Ocsp, Self::Crl];

    /// Its key in a spec, and its `kind` label in the metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ocsp => "ocsp",
            Self::Crl => "crl",
        }
    }
}

/// A verified OCSP response or CRL, from a kept file or for one.
pub struct ValidStaple {
    pub form: StapleForm,
    /// What it says of the spec's certificate. It is `Good` if the spec has none.
    pub status: Status,
    pub this_update: Timestamp,
    pub valid_until: Timestamp,
    pub der: Vec<u8>,
}

pub enum StapleForm {
    Ocsp,
    Crl {
        number: Option<CrlNumber>,
        coverage: Coverage,
    },
}

/// Why a file could not be replaced.
#[derive(Debug, thiserror::Error)]
pub enum StapleWriteError {
    #[error("it holds other PEM blocks, which would be lost")]
    OtherPemBlocks,
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl ValidStaple {
    pub fn is_revoked(&self) -> bool {
        self.status != Status::Good
    }

    /// Its jitter is the same on every run on one machine, and differs between machines.
    pub fn lifetime(&self) -> FileLifetime {
        let host_digest = recant_pki::sha256(rustix::system::uname().nodename().to_bytes());
        let jitter = f64::from(host_digest[0]) / f64::from(u8::MAX);
        FileLifetime::new(self.this_update, self.valid_until, jitter)
    }

    /// Whether this should replace `other`. The first of these that tells them apart decides:
    ///
    /// 1. An OCSP response with a permanent revocation is later than one without, whatever its
    ///    signer's clock said.
    /// 2. A higher CRL number is later, within one scope. Each scope has its own numbers.
    /// 3. A later thisUpdate is later.
    /// 4. Of two from the same second, `revoked` is later.
    pub fn is_newer_than(&self, other: &Self) -> bool {
        self.is_final()
            .cmp(&other.is_final())
            .then(self.compare_crl_numbers(other))
            .then(self.this_update.cmp(&other.this_update))
            .then(self.is_revoked().cmp(&other.is_revoked()))
            .is_gt()
    }

    fn is_final(&self) -> bool {
        let revocation = self.status.revocation();
        matches!(self.form, StapleForm::Ocsp) && revocation.is_some_and(|one| !one.is_hold())
    }

    fn compare_crl_numbers(&self, other: &Self) -> Ordering {
        match (self.numbering(), other.numbering()) {
            (Some((scope, number)), Some((other_scope, other_number))) if scope == other_scope => {
                number.cmp(other_number)
            }
            _ => Ordering::Equal,
        }
    }

    fn numbering(&self) -> Option<(&Coverage, &CrlNumber)> {
        match &self.form {
            StapleForm::Ocsp => None,
            StapleForm::Crl { number, coverage } => Some((coverage, number.as_ref()?)),
        }
    }

    /// Replaces the file atomically.
    ///
    /// An OCSP response is written in DER. A CRL keeps the old file's encoding, or in a new file,
    /// takes the one that the file's name suggests.
    pub fn write(&self, path: &Path, access: FileAccess) -> Result<(), StapleWriteError> {
        let old = match bounded::read_up_to(path, crl::MAX_FILE) {
            Ok(old) => old,
            Err(error) if error.kind() == io::ErrorKind::FileTooLarge => return Err(error.into()),
            Err(_) => Vec::new(),
        };
        let blocks = pem::blocks(&old);
        if blocks.len() > 1 || blocks.iter().any(|block| block.label != "X509 CRL") {
            return Err(StapleWriteError::OtherPemBlocks);
        }
        let is_der = match (&self.form, old.first()) {
            (StapleForm::Ocsp, _) => true,
            (StapleForm::Crl { .. }, Some(first_byte)) => *first_byte == DER_SEQUENCE,
            (StapleForm::Crl { .. }, None) => files::is_named_der(path),
        };
        if is_der {
            Ok(files::replace(path, &[&self.der], access)?)
        } else {
            Ok(files::replace(path, &[to_pem(&self.der)], access)?)
        }
    }
}

#[cfg(test)]
mod tests {
    use recant_pki::Reason::{self, CertificateHold, KeyCompromise};
    use recant_pki::Revocation;

    use super::*;

    fn ocsp(this_update: i64, reason: Option<Reason>) -> ValidStaple {
        let revocation = reason.map(|reason| Revocation::new(Timestamp::MIN, reason));
        ValidStaple {
            form: StapleForm::Ocsp,
            status: revocation.map_or(Status::Good, Status::Revoked),
            this_update: Timestamp::saturating_from_unix(this_update),
            valid_until: Timestamp::MAX,
            der: Vec::new(),
        }
    }

    fn crl(this_update: i64, number: &str, point: &str) -> ValidStaple {
        let form = StapleForm::Crl {
            number: Some(CrlNumber::from_hex(number).unwrap()),
            coverage: Coverage {
                point: Some(point.into()),
                ..Coverage::default()
            },
        };
        ValidStaple {
            form,
            ..ocsp(this_update, None)
        }
    }

    #[test]
    fn a_file_is_never_rolled_back() {
        // In each pair, the second replaces the first, and never the reverse.
        let cases = [
            (ocsp(1, None), ocsp(2, None)),
            (ocsp(2, None), ocsp(1, Some(KeyCompromise))),
            (ocsp(1, None), ocsp(1, Some(CertificateHold))),
            (ocsp(1, Some(CertificateHold)), ocsp(2, None)),
            (crl(2, "1", "a"), crl(1, "2", "a")),
            (crl(1, "2", "a"), crl(2, "1", "b")),
        ];
        for (case, (older, newer)) in cases.iter().enumerate() {
            assert!(newer.is_newer_than(older), "case {case}");
            assert!(!older.is_newer_than(newer), "case {case}");
            assert!(!newer.is_newer_than(newer), "case {case}");
        }
    }
}
