//! Recant's own export: JSON lines that carry issuers and their records to another database.
//!
//! `line` defines the format, and `writer` writes it. An import goes over the file twice: `restore`
//! registers the issuers, and then `reader` feeds the certificates to a pass.

mod line;
mod reader;
mod restore;
mod writer;

pub(crate) use reader::read;
pub(crate) use restore::restore_issuers;
pub use writer::{ExportError, each_record, write};
