//! What Recant's programs need to read their configuration.
//!
//! [`ConfigFile`] finds `recant.toml` and parses it into the caller's own structs. The fields of
//! those structs, and the flags that override them, use the value types here: [`Secret`],
//! [`Seconds`], [`Limit`] and [`Size`]. Files are read through [`bounded`], which caps their size.

pub mod bounded;
mod file;
mod secret;
mod units;

pub use file::{ConfigFile, FileError};
pub use secret::{Secret, SecretError};
pub use units::{Limit, Seconds, Size, UnitError};
