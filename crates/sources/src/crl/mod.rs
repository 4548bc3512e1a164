//! Reads a CA's own CRLs, whether complete, sharded or delta, from a file or a URL.
//!
//! `load` gets the CRLs, `verified` checks them, and `sequence` orders each against those already
//! applied. `import` then runs a pass for each, fed by `entries`, and `takeover` lets Recant's
//! CRLs follow on from it. `linked_delta` fetches the delta that a complete CRL links to.

mod entries;
mod error;
mod import;
mod linked_delta;
mod load;
mod sequence;
mod takeover;
mod verified;

pub use linked_delta::unavailable_deltas;
pub use load::{CrlKind, crl_kind_in};
