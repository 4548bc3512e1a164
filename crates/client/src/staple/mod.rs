//! Keeps OCSP staple files and CRL files fresh, from a folder of specs.
//!
//! A `spec` names a certificate, the files to keep, and how to `reload` the server. A [`Stapler`]
//! makes one pass over a spec: `subject` reads each file or fetches a new one, `file` decides which
//! is newer and writes it, and `schedule` decides when that is due. [`watch()`] repeats the passes.

mod file;
mod reload;
mod schedule;
mod spec;
mod stapler;
mod subject;
mod watch;

pub use schedule::StapleMode;
pub use spec::list_specs;
pub use stapler::{StapleOutcome, Stapler};
pub use watch::watch;
