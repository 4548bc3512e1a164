//! The background tasks.

mod follower;
pub mod lookups;
