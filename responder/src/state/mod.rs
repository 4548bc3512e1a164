//! What the responder keeps in memory. Nothing here does I/O.

pub mod cache;
pub mod catalog;
pub mod clock;
pub mod crls;
pub mod delegates;
pub mod downloads;
pub mod entry;
pub mod freshness;
pub mod lookup_queue;
