//! Signs OCSP responses ahead of time.

pub mod batch;
pub mod delegate;
pub mod jobs;
