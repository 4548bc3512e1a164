//! Copies the stored CRLs to files and buckets, and then runs the operator's hook.
//!
//! Each issuer has a `Publisher`, which brings its `file`s and its `bucket` up to date and tells
//! the `Hook` what has changed. A destination may already hold a CRL with revocations that the
//! database lacks, so `takeover` records those before it is replaced. `overwrite` is the same guard
//! for `recant crl export`, which records nothing and refuses instead.

mod bucket;
mod file;
mod hook;
mod overwrite;
mod publisher;
mod takeover;

pub(crate) use bucket::Bucket;
pub(crate) use hook::{Hook, HookCommand};
pub use overwrite::{OverwriteError, check_overwrite};
pub(crate) use publisher::{CrlDestinations, Publisher, PublisherSetup};

/// How a destination stands after an attempt to update it. Of several, the greatest counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Delivery {
    /// It has the stored CRLs, or later ones of ours.
    Done,
    /// It must be tried again, perhaps after a newer CRL has been built.
    Pending,
}
