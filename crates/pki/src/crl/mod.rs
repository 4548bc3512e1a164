//! Certificate revocation lists (RFC 5280 §5), written and read an entry at a time.

mod coverage;
mod entries;
mod existing;
mod number;
mod reader;
mod scope;
mod writer;

pub use coverage::Coverage;
pub use entries::RawEntry;
pub use existing::{ExistingCrlError, existing_in};
pub use number::{CrlNumber, CrlNumberError};
pub use reader::{Crl, ReadError};
pub(crate) use reader::{names_in, urls_of};
pub use scope::{Scope, ShardKey};
pub use writer::{CrlHeader, CrlLinks, CrlWriter, WriteError};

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
        Self {
            serial,
            revocation,
            removed: false,
        }
    }

    pub fn removal(serial: Serial, at: Timestamp) -> Self {
        Self {
            serial,
            revocation: Revocation::new(at, Reason::Unspecified),
            removed: true,
        }
    }
}

/// The reason code removeFromCRL.
const REMOVED: u8 = 8;
/// The largest CRL file that is read.
pub const MAX_FILE: usize = 1 << 30;
const MAX_IN_FILE: usize = 65_536;

pub fn to_pem(der: &[u8]) -> String {
    crate::pem::encode("X509 CRL", der)
}

/// Text may begin with "0", which is also the tag of a SEQUENCE.
fn is_der(file: &[u8]) -> bool {
    file.first() == Some(&crate::tlv::SEQUENCE) && !file.get(1).is_some_and(u8::is_ascii_graphic)
}

/// The DER of each CRL in a PEM or DER file.
pub fn all_in(file: Vec<u8>) -> Result<Vec<Vec<u8>>, String> {
    let too_many = || format!("it holds over {MAX_IN_FILE} CRLs");
    if crate::Certificate::is_bundle(&file) {
        return match in_bundle(&file).unwrap_or_default() {
            found if found.is_empty() => Err("the bundle holds no CRL".into()),
            found if found.len() > MAX_IN_FILE => Err(too_many()),
            found => Ok(found),
        };
    } else if is_der(&file) {
        return Ok(vec![file]);
    }
    let mut found = Vec::new();
    for block in crate::pem::each_block(&crate::pem::as_utf8(&file)) {
        match block.der {
            der if block.label.ends_with("CRL") => {
                found.push(der.map_err(|error| format!("line {}: {error}", block.line))?)
            }
            Ok(der) if crate::Certificate::is_bundle(&der) => {
                found.extend(in_bundle(&der).into_iter().flatten())
            }
            _ => {}
        }
        if found.len() > MAX_IN_FILE {
            return Err(too_many());
        }
    }
    Some(found)
        .filter(|found| !found.is_empty())
        .ok_or("it holds no CRL, in PEM or DER".into())
}

fn in_bundle(der: &[u8]) -> Option<Vec<Vec<u8>>> {
    let list = crate::certificate::bundle_field(der, 1).ok()??;
    let crls = crate::tlv::elements_of(crate::tlv::field(1), list).ok()?;
    crls.take(MAX_IN_FILE + 1)
        .map(|crl| Some(crl.ok()?.to_vec()))
        .collect()
}
