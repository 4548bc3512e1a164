//! Certificate revocation lists (RFC 5280 §5), written and read an entry at a time.

mod coverage;
mod number;
mod reader;
mod scope;
mod writer;

pub use coverage::Coverage;
pub use number::{CrlNumber, CrlNumberError};
pub(crate) use reader::urls_of;
pub use reader::{Crl, ReadError};
pub use scope::{Place, Scope};
pub use writer::{CrlWriter, Heading, Links, WriteError};

use crate::{Reason, Revocation, Serial, Timestamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    pub serial: Serial,
    pub revocation: Revocation,
    /// In a delta: its hold has been released, and the revocation is only a date.
    pub removed: bool,
}

impl Entry {
    pub fn new(serial: Serial, revocation: Revocation) -> Self {
        Self { serial, revocation, removed: false }
    }

    pub fn removal(serial: Serial, at: Timestamp) -> Self {
        Self { serial, revocation: Revocation::new(at, Reason::Unspecified), removed: true }
    }
}

/// The reason code removeFromCRL.
const REMOVED: u8 = 8;

pub fn to_pem(der: &[u8]) -> String {
    crate::pem::encode("X509 CRL", der)
}

/// The DER of each CRL in a PEM or DER file.
pub fn all_in(file: Vec<u8>) -> Result<Vec<Vec<u8>>, String> {
    if file.first() == Some(&crate::tlv::SEQUENCE) && !file.get(1).is_some_and(u8::is_ascii_graphic) {
        return Ok(vec![file]);
    }
    let blocks = crate::pem::blocks(&file).into_iter().filter(|block| block.label.ends_with("CRL"));
    let found = blocks.map(|block| block.der.map_err(|error| format!("line {}: {error}", block.line)));
    Some(found.collect::<Result<Vec<_>, _>>()?)
        .filter(|found| !found.is_empty())
        .ok_or("it holds no CRL, in PEM or DER".into())
}
