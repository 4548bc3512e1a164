//! Reads other CAs' records into Recant's store. Nothing here writes to what it reads.
//!
//! A [`Source`] is a file, folder, URL or database of some [`SourceFormat`]. Reading it once is a
//! *pass*. [`Source::import`] makes one pass, and [`Followers`] make one whenever a configured
//! source changes.
//!
//! ```text
//! import, follow ──► readers ──► index, table, cfssl, ... ──► feed ──► pass ──► the store
//! ```
//!
//! - A *reader* parses one format: [`index`], `table`, [`cfssl`], `certificates`, [`export`]. It
//!   reports what it finds, readable or not, and decides nothing. `readers` picks the one to run.
//! - `feed` turns each record's claim into a change, by one rule for every format.
//! - `pass` writes the changes, and gives every format dry runs, limits and the rules for holds.
//! - `crl` runs a pass of its own for each CRL, since one source may bring several.
//!
//! To add a format, write its reader, add a variant in `format.rs`, and add an arm in `readers.rs`.

pub mod certificate_files;
mod certificates;
pub mod cfssl;
mod crl;
mod dates;
mod detect;
mod digest;
mod error;
pub mod export;
mod feed;
mod follow;
mod format;
mod import;
mod importer;
pub mod index;
mod issuer_match;
mod known_issuers;
mod lines;
mod options;
mod pass;
mod problem;
mod readers;
mod sniff;
mod source;
mod table;

pub use crl::{CrlKind, crl_kind_in, unavailable_deltas};
pub use dates::{DateOrder, DateOrderError};
pub use detect::{Detected, detect, has_statuses};
pub use error::{ConfirmationReason, PassError, SourceError};
pub use follow::{Followers, SourceProgress};
pub use format::SourceFormat;
pub use importer::Importer;
pub use issuer_match::{IssuerMatchError, issuer_among, issuer_of, stand_in_issuer};
pub use known_issuers::{IssuerCache, KnownIssuers};
pub use options::{SiblingSource, SourceOptions};
pub use pass::{PassCounts, PassMode, PassObserver};
pub use problem::SourceProblem;
pub use source::Source;
pub use table::{TableError, list};
