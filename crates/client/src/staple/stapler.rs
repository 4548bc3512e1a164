//! Makes one pass over one spec: renews the files that are due, and reloads the server.

use std::path::{Path, PathBuf};
use std::{fs, io};

use recant_pki::Help;
use recant_service::fetch::Fetcher;
use recant_service::{files, now};

use super::file::{StapleKind, StapleWriteError, ValidStaple};
use super::reload::ReloadError;
use super::schedule::{FileLifetime, StapleMode, is_renewal_due};
use super::spec::{Spec, SpecError};
use super::subject::{StapleFetchError, StapleSubject, SubjectError};
use crate::metrics::METRICS;

/// Keeps the files of one spec.
pub struct Stapler {
    spec_path: PathBuf,
    /// The spec's file name without its extension, which is its label in the metrics.
    pub(super) name: String,
    fetcher: Fetcher,
    /// From the last pass.
    subject: Option<StapleSubject>,
    /// The spec, and every file that it names. A change to one calls for another pass.
    pub(super) watched: Vec<PathBuf>,
}

/// What came of one pass over a spec.
#[derive(Default)]
pub struct StapleOutcome {
    /// A line for each file that is valid now, which says what was done to it.
    pub lines: Vec<String>,
    /// A line for each thing that went wrong.
    pub failures: Vec<String>,
    /// Whether a valid file says that the certificate is revoked.
    pub is_revoked: bool,
    /// Each file that the pass reached, with its lifetime if it is valid.
    pub(super) files: Vec<(StapleKind, Option<FileLifetime>)>,
}

/// Why a pass, or the renewal of one file, failed.
#[derive(Debug, thiserror::Error)]
enum StapleError {
    #[error(transparent)]
    Spec(#[from] SpecError),
    #[error(transparent)]
    Subject(#[from] SubjectError),
    #[error(transparent)]
    Fetch(#[from] StapleFetchError),
    #[error("cannot write beside it: {0}")]
    CreateMarker(io::Error),
    #[error("cannot write it: {0}")]
    Write(StapleWriteError),
    #[error("cannot set a mode or an owner: {0}")]
    SetAccess(io::Error),
    #[error("its last reload has not worked yet")]
    ReloadPending,
    #[error("the reload failed: {0}")]
    Reload(ReloadError),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Help for StapleError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Spec(SpecError::File(error)) => error.help(),
            Self::Subject(SubjectError::File(error)) => error.help(),
            _ => None,
        }
    }
}

/// What a pass did to a file.
#[derive(Clone, Copy, PartialEq)]
enum FileAction {
    Kept,
    NothingNewer,
    Written,
}

impl Stapler {
    /// The spec at `spec_path` is not read until a pass.
    pub fn new(spec_path: PathBuf, fetcher: Fetcher) -> Self {
        let stem = spec_path.file_stem().unwrap_or_default();
        Self {
            name: stem.to_string_lossy().into_owned(),
            watched: vec![spec_path.clone()],
            spec_path,
            fetcher,
            subject: None,
        }
    }

    /// Makes one pass. Whatever goes wrong is in the outcome.
    pub async fn run_once(&mut self, mode: StapleMode) -> StapleOutcome {
        let mut outcome = StapleOutcome::default();
        if let Err(error) = self.pass(mode, &mut outcome).await {
            outcome.failures.push(match error {
                StapleError::Spec(SpecError::File(_)) => error.one_line(),
                _ => format!("{}: {}", self.spec_path.display(), error.one_line()),
            });
        }
        let failures = METRICS.staple_failures.with_label_values(&[&self.name]);
        failures.inc_by(outcome.failures.len() as u64);
        outcome
    }

    async fn pass(
        &mut self,
        mode: StapleMode,
        outcome: &mut StapleOutcome,
    ) -> Result<(), StapleError> {
        let spec = Spec::read(&self.spec_path)?;
        let kept_files: Vec<_> = spec.kept_files().collect();
        self.watched = vec![self.spec_path.clone()];
        self.watched.extend(spec.input_files().map(PathBuf::from));
        self.watched
            .extend(kept_files.iter().map(|(_, path)| path.to_path_buf()));

        let subject = StapleSubject::load(&spec, self.subject.take(), &self.fetcher).await?;
        for (kind, path) in kept_files {
            let file = KeptFile {
                stapler: self,
                spec: &spec,
                subject: &subject,
                kind,
                path,
            };
            file.maintain(mode, outcome).await?;
        }
        self.subject = Some(subject);
        reload_if_marked(&spec, mode).await
    }
}

/// One of a spec's files, during a pass.
struct KeptFile<'a> {
    stapler: &'a Stapler,
    spec: &'a Spec,
    subject: &'a StapleSubject,
    kind: StapleKind,
    path: &'a Path,
}

impl KeptFile<'_> {
    /// Renews the file if that is due, and reports on it. A failed renewal does not end the pass.
    async fn maintain(
        &self,
        mode: StapleMode,
        outcome: &mut StapleOutcome,
    ) -> Result<(), StapleError> {
        let path = self.path.display();
        let mut current = match self.subject.read(self.kind, self.path) {
            Ok(staple) => Some(staple),
            Err(error) => {
                if mode == StapleMode::Check {
                    outcome.failures.push(format!("{path}: {error}"));
                }
                None
            }
        };
        let mut action = FileAction::Kept;
        if is_renewal_due(mode, current.as_ref().map(ValidStaple::lifetime), now()) {
            match self.renew(&mut current).await {
                Ok(done) => action = done,
                Err(error) => outcome
                    .failures
                    .push(format!("{path}: {}", error.one_line())),
            }
        }
        if mode != StapleMode::Check && action != FileAction::Written && current.is_some() {
            self.restore_access()?;
        }
        self.report(current.as_ref(), action, outcome);
        Ok(())
    }

    /// Fetches the file's contents. If they are newer, they replace the file and `current`.
    async fn renew(&self, current: &mut Option<ValidStaple>) -> Result<FileAction, StapleError> {
        let fetcher = &self.stapler.fetcher;
        let fetched = self.subject.fetch(self.kind, self.spec, fetcher).await?;
        if current
            .as_ref()
            .is_some_and(|old| !fetched.is_newer_than(old))
        {
            return Ok(FileAction::NothingNewer);
        }
        let access = self.spec.access()?;
        let marker = reload_marker(self.path);
        let needs_marker = self.spec.reload.is_configured() && marker.symlink_metadata().is_err();
        if needs_marker {
            fs::File::create_new(&marker).map_err(StapleError::CreateMarker)?;
        }
        if let Err(error) = fetched.write(self.path, access) {
            if needs_marker {
                fs::remove_file(marker)?;
            }
            return Err(StapleError::Write(error));
        }
        *current = Some(fetched);
        Ok(FileAction::Written)
    }

    /// Gives the file the spec's mode and owner, if it does not have them.
    fn restore_access(&self) -> Result<(), StapleError> {
        let access = self.spec.access()?;
        if !access.is_met_by(self.path) {
            let contents = fs::read(self.path)?;
            files::replace(self.path, &[contents], access).map_err(StapleError::SetAccess)?;
        }
        Ok(())
    }

    fn report(
        &self,
        current: Option<&ValidStaple>,
        action: FileAction,
        outcome: &mut StapleOutcome,
    ) {
        let is_revoked = current.is_some_and(ValidStaple::is_revoked);
        let labels = [&self.stapler.name, self.kind.name()];
        METRICS
            .staple_revoked
            .with_label_values(&labels)
            .set(is_revoked.into());
        outcome.is_revoked |= is_revoked;
        outcome
            .files
            .push((self.kind, current.map(ValidStaple::lifetime)));

        let Some(staple) = current else { return };
        let action = match action {
            FileAction::Kept => "kept",
            FileAction::NothingNewer => "kept, since nothing newer is served",
            FileAction::Written => "written",
        };
        let path = self.path.display();
        let mut line = format!("{path}: {action}; valid until {}", staple.valid_until);
        if is_revoked {
            line.push_str("; the certificate is REVOKED");
        }
        outcome.lines.push(line);
    }
}

/// The path of an empty file that says a reload is owed for `path`.
///
/// The marker is made before `path` is replaced, and removed once the reload has worked. So a
/// failed reload is tried again, even by another process.
fn reload_marker(path: &Path) -> PathBuf {
    let name = path.file_name().unwrap_or_default();
    path.with_file_name(format!(".{}.reload", name.display()))
}

async fn reload_if_marked(spec: &Spec, mode: StapleMode) -> Result<(), StapleError> {
    let mut markers: Vec<_> = spec
        .kept_files()
        .map(|(_, path)| reload_marker(path))
        .collect();
    markers.retain(|marker| marker.exists());
    if markers.is_empty() {
        return Ok(());
    }
    if mode == StapleMode::Check {
        return Err(StapleError::ReloadPending);
    }
    spec.reload.run().await.map_err(StapleError::Reload)?;
    for marker in markers {
        fs::remove_file(marker)?;
    }
    Ok(())
}
