//! Fetches CRLs, verifies them, and applies their deltas (RFC 5280 §6.3.3).

mod delta;
mod fetch;
mod verified;

#[cfg(test)]
pub use delta::UnusableDelta;
pub use delta::{DeltaOutcome, apply_newest_delta};
pub use fetch::{CrlAtUrl, FetchedCrls, fetch_complete};
pub use verified::{CrlRejection, ValidCrl};
