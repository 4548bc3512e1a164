//! Readers of other CAs' records, one file a format. Nothing here writes to what it reads.

pub mod certificate_files;
mod certificates;
pub mod cfssl;
mod crl;
mod dates;
mod detect;
pub mod export;
mod feed;
mod follow;
pub mod index;
mod lines;
mod pass;
mod source;
mod table;

use std::fmt;
use std::path::{Path, PathBuf};

pub use certificates::{IssuerMatchError, issuer_among, issuer_of};
pub use crl::{kind_in as crl_kind_in, unavailable_deltas};
pub use dates::DateOrder;
pub use detect::{Detected, detect, has_statuses};
pub use follow::Follower;
pub use pass::{PassCounts, PassError, PassMode, PassObserver};
use recant_service::files::stamp;
pub use source::{SiblingSource, Source, SourceFormat, SourceOptions};
pub use table::list;

/// A line or a file that was not taken.
#[derive(Clone, Debug, PartialEq)]
pub struct SourceProblem {
    pub path: PathBuf,
    pub line: Option<usize>,
    pub message: String,
}

impl SourceProblem {
    pub fn new(path: &Path, line: Option<usize>, message: impl ToString) -> Self {
        Self {
            path: path.to_owned(),
            line,
            message: message.to_string(),
        }
    }
}

impl fmt::Display for SourceProblem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self
            .line
            .map(|line| format!(", line {line}"))
            .unwrap_or_default();
        f.write_str(&recant_pki::text::printable(&format!(
            "{}{line}: {}",
            self.path.display(),
            self.message
        )))
    }
}

/// An issuer that is in no database, for reading a file with no store at hand.
pub fn stand_in_issuer(certificate: recant_pki::Certificate) -> recant_store::Issuer {
    recant_store::Issuer {
        id: Default::default(),
        name: "ca".parse().expect("it is a valid name"),
        former_names: Vec::new(),
        certificate,
        policy: Default::default(),
        retired: false,
    }
}

/// Stands for a piece of a source that has been applied, and need not be again.
type Digest = [u8; 8];

fn digest(bytes: &[u8]) -> Digest {
    let [a, b, c, d, e, f, g, h, ..] = recant_pki::sha256(bytes);
    [a, b, c, d, e, f, g, h]
}

// The names that other crates still use.
pub use {
    PassCounts as Tally, PassMode as Consent, PassObserver as Observer, SiblingSource as Sibling,
    SourceFormat as Format, SourceOptions as Options, SourceProblem as Problem,
};
