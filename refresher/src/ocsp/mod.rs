//! Signs OCSP responses ahead of time.
//!
//! The database holds the work as jobs, each a batch of serials. A `JobRunner` claims them and
//! hands each to its issuer's `OcspTask`, which reads the records, has `triage` say what each one
//! needs, gets the signer from `delegate`, signs with a [`BatchSigner`], and stores the result.
//! `adoption` settles whose configuration is in force when refreshers differ.

mod adoption;
mod batch;
mod delegate;
mod jobs;
mod task;
mod triage;

pub(crate) use adoption::ConfigState;
pub(crate) use batch::earliest_this_update;
pub use batch::{BatchSigner, SigningError, Urgency};
pub(crate) use jobs::{JobClass, JobRunner, max_jobs_in_flight};
pub(crate) use task::OcspTask;
