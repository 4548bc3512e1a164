//! A source: where it is, what format it has, and whose certificates it is about.

use std::path::{Path, PathBuf};

use recant_pki::Timestamp;
use recant_service::fetch::{self, FetchedBody};
use recant_store::{Issuer, IssuerId, SourceState, Store, StoreError};

use crate::error::{PassError, SourceError};
use crate::format::SourceFormat;
use crate::options::SourceOptions;
use crate::problem::SourceProblem;

/// A file, folder, URL or database in which a CA keeps its records.
#[derive(Clone)]
pub struct Source {
    /// Identifies its state in the store, and owns the holds that it places.
    pub name: String,
    pub format: SourceFormat,
    /// For a CRL, it may be a URL.
    pub path: PathBuf,
    /// The issuer whose records are taken. With `None`, each record must name its own.
    pub issuer: Option<IssuerId>,
    pub options: SourceOptions,
    /// The last reply from its URL, for a conditional request.
    pub(crate) fetched: Option<FetchedBody>,
    /// Whether its last CRL linked to a delta, which may change while the source does not.
    pub(crate) has_linked_delta: bool,
    /// The latest thisUpdate among the CRLs that it had at its last pass.
    pub(crate) newest_crl: Option<Timestamp>,
    /// Whether its last pass left a certificate for another source to register first.
    pub(crate) has_unlisted: bool,
}

/// The absolute path, with the symbolic links of its folder resolved.
fn full_path(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let folder = path.parent().and_then(|folder| folder.canonicalize().ok());
    match (folder, path.file_name()) {
        (Some(folder), Some(file)) => folder.join(file),
        _ => path,
    }
}

fn as_url(path: &Path) -> Option<&str> {
    path.to_str().filter(|text| fetch::is_url(text))
}

impl Source {
    /// A source with the default options.
    ///
    /// With no `name` it is known by its full path or its URL, so that `import`, `run` and the
    /// configuration all give one file's holds the same owner.
    pub fn new(
        name: Option<String>,
        format: SourceFormat,
        path: PathBuf,
        issuer: Option<IssuerId>,
    ) -> Self {
        let name = name.unwrap_or_else(|| match as_url(&path) {
            Some(url) => fetch::redacted(url),
            None => full_path(&path).to_string_lossy().into_owned(),
        });
        Self {
            name,
            format,
            path,
            issuer,
            options: SourceOptions::default(),
            fetched: None,
            has_linked_delta: false,
            newest_crl: None,
            has_unlisted: false,
        }
    }

    /// Its URL, if it is not a local path. It may have a password in it.
    pub fn url(&self) -> Option<&str> {
        as_url(&self.path)
    }

    /// Its path, or its URL without any secret, for messages.
    pub fn location(&self) -> String {
        match self.url() {
            Some(url) => fetch::redacted(url),
            None => self.path.display().to_string(),
        }
    }

    /// Whether this issuer's records are taken from it.
    pub(crate) fn covers(&self, issuer: &Issuer) -> bool {
        self.issuer.is_none_or(|only| only == issuer.id)
    }

    /// The issuer, for a format whose records do not name one.
    pub(crate) fn required_issuer(&self) -> Result<IssuerId, SourceError> {
        self.issuer.ok_or(SourceError::NoIssuer)
    }

    /// A message about the source as a whole.
    pub(crate) fn problem(&self, message: impl ToString) -> SourceProblem {
        SourceProblem::new(self.location().as_ref(), None, message)
    }

    pub(crate) fn unreadable(&self, cause: impl Into<SourceError>) -> PassError {
        PassError::Unreadable {
            location: self.location(),
            cause: cause.into(),
        }
    }

    /// Its state in the store, which is blank before its first pass.
    pub(crate) async fn stored_state(&self, store: &Store) -> Result<SourceState, StoreError> {
        let states = store.sources(self.issuer.unwrap_or_default()).await?;
        let stored = states.into_iter().find(|state| state.name == self.name);
        Ok(SourceState {
            name: self.name.clone(),
            revokes: self.format.can_revoke(),
            ..stored.unwrap_or_default()
        })
    }
}
