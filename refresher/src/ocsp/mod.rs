//! Signs OCSP responses ahead of time.
//!
//! The database holds the work as jobs, each a batch of serials. A `JobRunner` claims them and
//! hands each to its issuer's `OcspTask`, which reads the records, has `triage` say what each one
//! needs, gets the signer from `delegate`, signs with a [`BatchSigner`], and stores the result.
//! `revoked_delegate` retires a delegate whose own certificate has been revoked.

mod batch;
mod delegate;
mod jobs;
mod revoked_delegate;
mod task;
mod triage;

pub(crate) use batch::earliest_this_update;
pub use batch::{BatchSigner, SigningError, Urgency};
pub(crate) use jobs::{JobClass, JobRunner, max_jobs_per_issuer};
pub(crate) use revoked_delegate::{deal_with_revoked_delegates, describe_revoked};
pub(crate) use task::OcspTask;
