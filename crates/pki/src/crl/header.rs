//! What a CRL says besides its entries.

use super::CrlNumber;
use crate::Timestamp;

/// The number and the validity of a CRL that is to be signed.
#[derive(Clone, Debug, PartialEq)]
pub struct CrlHeader {
    pub number: CrlNumber,
    pub this_update: Timestamp,
    pub next_update: Timestamp,
}

/// How a CRL relates to its issuer's other CRLs. A lone full CRL has none of these.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CrlLinks {
    /// A shard's own URLs, in its issuing distribution point (RFC 5280 §5.2.5).
    pub own: Vec<String>,
    /// The URLs of a full CRL's delta (§5.2.6).
    pub delta: Vec<String>,
    /// The number of a delta's base CRL (§5.2.4).
    pub base: Option<CrlNumber>,
}
