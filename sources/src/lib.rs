//! Readers of other CAs' records, one file a format. Nothing here writes to what it reads.

pub mod certificate_files;
mod certificates;
mod detect;
mod follow;
mod index;
mod lines;
mod pass;
pub mod serial_list;

use std::fmt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use recant_store::IssuerId;

pub use certificates::{NoIssuer, issuer_among, issuer_of};
pub use detect::{Detected, detect};
pub use follow::Follower;
pub use index::{next_crl_number, statuses};
pub use pass::{Observer, PassError, Tally};

/// In the order to read them: a certificate should not be answered `good` for the moment before
/// the index says that it is revoked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Format {
    OpensslIndex,
    Certificates,
}

impl std::str::FromStr for Format {
    type Err = serde::de::value::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        serde::Deserialize::deserialize(serde::de::value::StrDeserializer::new(text))
    }
}

#[derive(Clone, Debug)]
pub struct Source {
    /// The owner of the holds that it places.
    pub name: String,
    pub format: Format,
    pub path: PathBuf,
    /// An index needs one. Certificates find their own, and with one given must be its.
    pub issuer: Option<IssuerId>,
}

impl Source {
    /// Unless it is named, a source is known by its full path, so that `import`, `run` and the
    /// configuration all mean the same owner by one file.
    pub fn new(name: Option<String>, format: Format, path: PathBuf, issuer: Option<IssuerId>) -> Self {
        let full_path = || {
            let path = std::path::absolute(&path).unwrap_or_else(|_| path.clone());
            let within = path.parent().and_then(|folder| folder.canonicalize().ok()).zip(path.file_name());
            within.map_or(path.clone(), |(folder, file)| folder.join(file)).to_string_lossy().into_owned()
        };
        Self { name: name.unwrap_or_else(full_path), format, path, issuer }
    }
}

/// A line or a file that was not taken.
#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    pub path: PathBuf,
    pub line: Option<usize>,
    pub message: String,
}

impl Problem {
    pub fn new(path: &Path, line: Option<usize>, message: impl ToString) -> Self {
        Self { path: path.to_owned(), line, message: message.to_string() }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(", line {line}")).unwrap_or_default();
        f.write_str(&recant_pki::text::printable(&format!("{}{line}: {}", self.path.display(), self.message)))
    }
}

/// Stands for a piece of a source that has been applied, and need not be again.
type Digest = [u8; 8];

fn digest(bytes: &[u8]) -> Digest {
    let [a, b, c, d, e, f, g, h, ..] = recant_pki::sha256(bytes);
    [a, b, c, d, e, f, g, h]
}

/// Changes whenever the file does; `None` if there is no such file.
fn stamp(path: &Path) -> Option<Digest> {
    let file = std::fs::metadata(path).ok()?;
    let facts = [
        file.ino() as i64,
        file.len() as i64,
        file.mtime(),
        file.mtime_nsec(),
        file.ctime(),
        file.ctime_nsec(),
    ];
    Some(digest(facts.map(i64::to_le_bytes).as_flattened()))
}
