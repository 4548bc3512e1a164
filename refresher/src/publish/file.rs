//! Keeps files in step with the stored CRLs, for programs such as OpenVPN and nginx.
//!
//! A file that several issuers name is a PEM bundle of their CRLs.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use recant_pki::crl::{self, Crl, CrlNumber, Scope};
use recant_service::files::{self, stamp};
use recant_settings::bounded;
use recant_store::{Store, StoreError};
use tokio::sync::Mutex;

use crate::blocking;
use crate::duty::{Assignment, Duty};
use crate::publish::Heads;
use crate::publish::takeover::TakeoverError;

pub(crate) struct CrlFile {
    path: PathBuf,
    scope: Scope,
    pub duties: Vec<Arc<Duty>>,
    /// The CRL numbers last written, and the file as that left it.
    written: Mutex<Option<(Vec<CrlNumber>, Stamp)>>,
}

type Stamp = Option<[u8; 8]>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum FileError {
    #[error("cannot write the CRL to {}: {}", .0.display(), .1)]
    Io(PathBuf, io::Error),
    #[error("cannot write the CRL to {}: {}", .0.display(), .1)]
    Takeover(PathBuf, TakeoverError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// What is in the file before it is replaced.
struct Existing {
    stamp: Stamp,
    bytes: Vec<u8>,
    /// Each CRL in it, with the one of our issuers that signed it, if any did.
    crls: Vec<(Option<Arc<Duty>>, Vec<u8>)>,
}

impl CrlFile {
    pub fn for_all(duties: &[Arc<Duty>]) -> Vec<Arc<Self>> {
        let mut by_path = BTreeMap::<_, Vec<_>>::new();
        for duty in duties {
            let Assignment {
                issuer,
                policy,
                outlets,
                ..
            } = &duty.assignment;
            let in_folder = |folder: &PathBuf| {
                let routes = issuer.names().flat_map(|name| {
                    policy
                        .crl
                        .scopes()
                        .map(move |scope| (scope.path(name), scope))
                });
                routes
                    .map(|(route, scope)| (folder.join(&route[1..]), scope))
                    .collect::<Vec<_>>()
            };
            for place in outlets
                .files
                .iter()
                .map(|path| (path.clone(), Scope::Full))
                .chain(outlets.folder.iter().flat_map(in_folder))
            {
                by_path.entry(place).or_default().push(duty.clone());
            }
        }
        by_path
            .into_iter()
            .map(|((path, scope), duties)| {
                Arc::new(Self {
                    path,
                    scope,
                    duties,
                    written: Mutex::default(),
                })
            })
            .collect()
    }

    /// Takes in what the file's CRLs have and the database lacks. Returns the file as it is, if each of
    /// them that is in `current` may be replaced by that.
    async fn take_over(
        self: &Arc<Self>,
        store: &Store,
        current: &Heads,
    ) -> Result<Option<Existing>, FileError> {
        let this = self.clone();
        let existing = blocking(move || this.read())
            .await
            .map_err(|error| FileError::Io(self.path.clone(), error))?;
        let place = self.path.display().to_string();
        let mut is_replaceable = true;
        for (duty, old) in &existing.crls {
            let Some(duty) = duty else { continue };
            let head = current.get(&(duty.assignment.issuer.id, self.scope));
            if head.is_some() || duty.assignment.crl.is_ok() {
                let may_replace = duty.may_replace(store, old, &place, head).await;
                is_replaceable &= may_replace
                    .map_err(|error| FileError::Takeover(self.path.clone(), error))?
                    || head.is_none();
            }
        }
        Ok(is_replaceable.then_some(existing))
    }

    /// For before anything is signed. A failure is left for [`Self::sync`] to meet again, and report.
    pub async fn take_in_existing(self: &Arc<Self>, store: &Store) {
        let _ = self.take_over(store, &Heads::new()).await;
    }

    /// Returns false if it has to be called again, after the CRLs have been seen to.
    pub async fn sync(self: &Arc<Self>, store: &Store, current: &Heads) -> Result<bool, FileError> {
        let mut written = self.written.lock().await;
        let mut heads = Vec::new();
        for duty in &self.duties {
            heads.extend(
                current
                    .get(&(duty.assignment.issuer.id, self.scope))
                    .map(|head| (duty, head.clone())),
            );
        }
        let numbers: Vec<_> = heads
            .iter()
            .map(|(_, head)| head.heading.number.clone())
            .collect();
        if heads.is_empty() || *written == Some((numbers.clone(), stamp(&self.path))) {
            return Ok(true);
        }
        let Some(existing) = self.take_over(store, current).await? else {
            return Ok(false);
        };
        let mut crls = Vec::new();
        for (duty, head) in heads {
            match store.crl_bytes(duty.assignment.issuer.id, &head).await {
                Err(StoreError::Conflict) => return Ok(false),
                der => crls.push((duty.clone(), der?)),
            }
        }
        let this = self.clone();
        let replaced = blocking(move || this.replace(existing, crls)).await;
        *written = replaced
            .map_err(|error| FileError::Io(self.path.clone(), error))?
            .map(|stamp| (numbers, stamp));
        Ok(written.is_some())
    }

    fn read(&self) -> io::Result<Existing> {
        let stamp = stamp(&self.path);
        let bytes = match bounded::read_up_to(&self.path, crl::MAX_FILE) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            other => other?,
        };
        let mut crls = Vec::new();
        for der in crl::existing_in(&bytes).map_err(io::Error::other)? {
            let signer = self
                .duties
                .iter()
                .find(|duty| Crl::is_signed_by(&der, &duty.assignment.issuer.certificate));
            crls.push((signer.cloned(), der));
        }
        Ok(Existing { stamp, bytes, crls })
    }

    /// Returns the file's new stamp, or `None` if it has changed since it was read, and was left alone.
    fn replace(
        &self,
        existing: Existing,
        crls: Vec<(Arc<Duty>, Vec<u8>)>,
    ) -> io::Result<Option<Stamp>> {
        let path = fs::canonicalize(&self.path).or_else(|_| std::path::absolute(&self.path))?;
        let folder = path.parent().unwrap_or(Path::new("/"));
        let is_mirrored = |duty: &Arc<Duty>| {
            duty.assignment
                .outlets
                .folder
                .as_ref()
                .is_some_and(|root| self.path.starts_with(root))
        };
        if self.duties.iter().any(is_mirrored) {
            fs::create_dir_all(folder)?;
        }
        let _lock = lock(folder)?;
        if stamp(&self.path) != existing.stamp {
            return Ok(None);
        }
        let place = self.path.display().to_string();
        if existing.crls.iter().all(|(signer, _)| signer.is_none()) {
            for (_, der) in &existing.crls {
                self.duties[0].warn_of_unverified(
                    der,
                    &place,
                    "kept, and the file is now a PEM bundle",
                );
            }
        }
        // An offline root's CRL, say, that someone has added to the bundle, or that of a CA's old key.
        let is_replaced =
            |signer: &Arc<Duty>| crls.iter().any(|(duty, _)| Arc::ptr_eq(duty, signer));
        let others = existing
            .crls
            .into_iter()
            .filter(|(signer, _)| !signer.as_ref().is_some_and(is_replaced));
        let others: String = others.map(|(_, der)| crl::to_pem(&der)).collect();
        let is_der = existing
            .bytes
            .first()
            .map_or(files::is_named_der(&path), |first| *first == 0x30);
        let ders = crls.into_iter().map(|(_, der)| der);
        let contents: Vec<_> = if is_der && ders.len() == 1 && others.is_empty() {
            ders.collect()
        } else {
            ders.map(|der| crl::to_pem(&der))
                .chain([others])
                .map(String::into_bytes)
                .collect()
        };
        if !contents.iter().flatten().eq(&existing.bytes) {
            files::replace(&path, &contents, files::Access::default())?;
            for duty in &self.duties {
                crate::lock(&duty.news).written.insert(self.scope);
                duty.note_published(&place);
            }
        }
        Ok(Some(stamp(&self.path)))
    }
}

/// Keeps two refreshers from comparing and replacing at once, which could put the older CRL last.
fn lock(folder: &Path) -> io::Result<File> {
    let (handle, began) = (File::open(folder)?, Instant::now());
    // A file system that has no locks reports an error other than WouldBlock, and goes without.
    while let Err(fs::TryLockError::WouldBlock) = handle.try_lock() {
        if began.elapsed() > Duration::from_secs(10) {
            return Err(io::Error::other(
                "another process has held the folder's lock for 10 s",
            ));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(handle)
}
