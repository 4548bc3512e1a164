//! The self-check: it looks at what is stored, and not at what was queued (promise P11).
//!
//! A `Walker` goes round the issuers. In each one's turn, the database judges its responses a page
//! at a time, and `crls` compares some of its CRLs with its revocations. What is found is recorded,
//! for the metrics and for `recant status`, and is queued to be signed again. `pace` bounds the
//! cost. None of this needs a key, so `recant doctor` makes the same checks.

mod crls;
mod differences;
mod pace;
mod walker;

pub(crate) use crls::{CrlCheck, CrlFault, CrlFaultKind, PATIENCE};
pub(crate) use pace::Pace;
pub(crate) use walker::{CheckedIssuer, Walker};
