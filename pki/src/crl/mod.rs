//! Certificate revocation lists (RFC 5280 §5), written and read an entry at a time.

mod number;
mod reader;
mod scope;
mod writer;

pub use number::{CrlNumber, CrlNumberError};
pub(crate) use reader::urls_of;
pub use reader::{Coverage, Crl, ReadError};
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
