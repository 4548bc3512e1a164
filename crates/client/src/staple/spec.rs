//! Finds and reads specs. A spec names a certificate, the files to keep, and what to reload.

use std::io;
use std::path::{Path, PathBuf};

use recant_service::files::FileAccess;
use recant_settings::{ConfigFile, FileError};
use serde::Deserialize;

use super::file::StapleKind;
use super::reload::{Reload, ReloadError};

/// Lists the specs at `path`: a folder's `.toml` files that are not hidden, or the one file named.
pub fn list_specs(path: &Path) -> io::Result<Vec<PathBuf>> {
    if path.is_file() {
        return Ok(vec![path.into()]);
    }
    let mut found = Vec::new();
    for entry in path.read_dir()? {
        let entry = entry?;
        let path = entry.path();
        let is_hidden = entry.file_name().as_encoded_bytes().starts_with(b".");
        if !is_hidden
            && path
                .extension()
                .is_some_and(|extension| extension == "toml")
        {
            found.push(path);
        }
    }
    found.sort();
    Ok(found)
}

/// One spec file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Spec {
    pub cert: Option<PathBuf>,
    pub issuer: Option<PathBuf>,
    /// The file in which to keep the OCSP response.
    pub ocsp: Option<PathBuf>,
    /// The file in which to keep the CRL.
    pub crl: Option<PathBuf>,
    pub ocsp_url: Option<String>,
    pub crl_url: Option<String>,
    /// The kept files' permissions, in octal.
    mode: Option<String>,
    /// The kept files' owner, as `USER`, `USER:GROUP` or `:GROUP`.
    owner: Option<String>,
    #[serde(default)]
    pub reload: Reload,
}

/// Why a spec cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum SpecError {
    /// Unlike the other messages, this one names the spec's file.
    #[error(transparent)]
    File(#[from] FileError),
    #[error("it names no file to keep; set ocsp or crl")]
    NothingToKeep,
    #[error("it needs cert; for a CRL alone, issuer and crl_url will do")]
    NoCertificate,
    #[error("each file that it keeps needs a path of its own")]
    SharedPath,
    #[error(transparent)]
    Reload(#[from] ReloadError),
    #[error("mode is in octal, such as \"640\"")]
    Mode,
    #[error("there is no user or group {0:?}")]
    UnknownOwner(String),
}

impl Spec {
    /// Reads and checks a spec. The paths in it are relative to its folder.
    pub fn read(path: &Path) -> Result<Self, SpecError> {
        let file = ConfigFile::find(Some(path))?;
        let mut spec: Self = file.parse()?;
        let paths = [
            &mut spec.cert,
            &mut spec.issuer,
            &mut spec.ocsp,
            &mut spec.crl,
        ];
        for path in paths.into_iter().flatten() {
            *path = file.folder().join(&path);
        }
        spec.reload.set_folder(file.folder());
        spec.validate()?;
        Ok(spec)
    }

    fn validate(&self) -> Result<(), SpecError> {
        if self.ocsp.is_none() && self.crl.is_none() {
            return Err(SpecError::NothingToKeep);
        }
        if self.cert.is_none() && (self.ocsp.is_some() || self.issuer.is_none()) {
            return Err(SpecError::NoCertificate);
        }
        let overwrites_input = self
            .kept_files()
            .any(|(_, kept)| self.input_files().any(|input| input == kept));
        if overwrites_input || self.ocsp == self.crl {
            return Err(SpecError::SharedPath);
        }
        self.reload.validate()?;
        self.access()?;
        Ok(())
    }

    /// The files that hold the certificate and its issuer.
    pub fn input_files(&self) -> impl Iterator<Item = &Path> {
        self.cert
            .as_deref()
            .into_iter()
            .chain(self.issuer.as_deref())
    }

    pub fn kept_files(&self) -> impl Iterator<Item = (StapleKind, &Path)> {
        let ocsp = self.ocsp.as_deref().map(|path| (StapleKind::Ocsp, path));
        let crl = self.crl.as_deref().map(|path| (StapleKind::Crl, path));
        ocsp.into_iter().chain(crl)
    }

    /// The mode and the owner that the kept files are to have.
    pub fn access(&self) -> Result<FileAccess, SpecError> {
        let owner = self.owner.as_deref().unwrap_or_default();
        let (user, group) = owner.split_once(':').unwrap_or((owner, ""));
        Ok(FileAccess {
            mode: self.mode.as_deref().map(parse_mode).transpose()?,
            user: numeric_id(user, |name| Some(uzers::get_user_by_name(name)?.uid()))?,
            group: numeric_id(group, |name| Some(uzers::get_group_by_name(name)?.gid()))?,
        })
    }
}

fn parse_mode(text: &str) -> Result<u32, SpecError> {
    match u32::from_str_radix(text, 8) {
        Ok(mode @ ..=0o777) => Ok(mode),
        _ => Err(SpecError::Mode),
    }
}

/// The id of a user or a group, which is given by number or by name; or `None` if it is not given.
fn numeric_id(name: &str, look_up: fn(&str) -> Option<u32>) -> Result<Option<u32>, SpecError> {
    if name.is_empty() {
        return Ok(None);
    }
    match name.parse().ok().or_else(|| look_up(name)) {
        Some(id) => Ok(Some(id)),
        None => Err(SpecError::UnknownOwner(name.to_owned())),
    }
}
