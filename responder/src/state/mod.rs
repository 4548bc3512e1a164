//! What the responder keeps in memory.

pub mod cache;
pub mod catalog;
pub mod entry;
pub mod freshness;
