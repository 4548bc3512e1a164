//! Bulk revocations.
//!
//! [`create`] turns a request into a draft, with [`selection`] for a request that has no list.
//! [`jobs`] has the routes for one that exists: show, start, approve and cancel.

pub mod create;
pub mod jobs;
mod selection;
