//! What both binaries need to read their configuration: the file, secrets, durations and sizes.

pub mod bounded;
mod file;
mod secret;
mod units;

pub use file::{ConfigFile, FileError, nearest};
pub use secret::{Secret, SecretError};
pub use units::{Limit, Seconds, Size};
