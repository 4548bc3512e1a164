//! OCSP responses (RFC 6960 §4.2).

mod reader;
mod writer;

pub use reader::{
    ParsedResponse, ResponseSignerError, SingleStatus, UnverifiedResponse, refusal_name,
};
pub use writer::{ErrorStatus, ResponderId, ResponseContent, assemble};
pub(crate) use writer::{put_single, seal};
