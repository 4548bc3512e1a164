//! Certificate revocation lists (RFC 5280 §5), written and read an entry at a time.

mod number;
mod reader;
mod writer;

pub use number::{CrlNumber, CrlNumberError};
pub use reader::{Crl, ReadError};
pub use writer::{CrlWriter, Heading, WriteError};

use crate::{Revocation, Serial};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    pub serial: Serial,
    pub revocation: Revocation,
}

pub fn to_pem(der: &[u8]) -> String {
    crate::pem::encode("X509 CRL", der)
}
