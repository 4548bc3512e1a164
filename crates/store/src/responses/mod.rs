//! Signed OCSP responses.
//!
//! A refresher reads what it is to sign (`to_sign`) and stores the result (`write`). A responder
//! reads that back (`lookup`).

mod lookup;
mod to_sign;
mod write;

use recant_pki::policy::ValidityWindow;
use recant_pki::{Serial, Timestamp};

pub use lookup::{Lookup, StoredResponse};
pub use to_sign::ToSign;
pub use write::JobOutput;

use crate::db::BatchTable;
use crate::{DelegateId, IssuerId};

/// The responses for one certificate, one for each hash that a CertID may use.
#[derive(Clone, Debug, PartialEq)]
pub struct SignedResponses {
    /// The version of the record that was signed.
    pub version: i64,
    /// Their thisUpdate and nextUpdate.
    pub window: ValidityWindow,
    /// When they are due to be signed again.
    pub refresh_at: Timestamp,
    /// The delegate that signed them, or `None` for the CA's own key.
    pub delegate: Option<DelegateId>,
    /// The signed part for each hash, in the order of [`recant_pki::Hash::ALL`].
    pub parts: [Option<Vec<u8>>; 2],
}

/// The certificates, each with its index in `keys` as `n`, since rows may come back in any order.
fn numbered(keys: &[(IssuerId, Serial)]) -> BatchTable<'_> {
    let rows = keys
        .iter()
        .enumerate()
        .map(|(n, (issuer, serial))| [n.into(), (*issuer).into(), serial.into()]);
    BatchTable::new("n, issuer_id, serial", rows)
}
