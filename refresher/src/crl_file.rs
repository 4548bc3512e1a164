//! Keeps files in step with the stored CRLs, for programs such as OpenVPN and nginx.
//!
//! A file that several issuers name is a PEM bundle of their CRLs.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use recant_pki::crl::{self, Crl, CrlNumber, ReadError, Scope};
use recant_pki::pem;
use recant_service::files::{self, stamp};
use recant_store::{Store, StoreError};
use tokio::sync::Mutex;

use crate::blocking;
use crate::duty::{Assignment, Duty};
use crate::outlets::Heads;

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
    #[error(transparent)]
    Store(#[from] StoreError),
}

enum Written {
    Done(Stamp),
    /// The file has a CRL with a higher number for this issuer, and was left alone.
    Overtaken(Arc<Duty>, CrlNumber),
}

impl CrlFile {
    pub fn for_all(duties: &[Arc<Duty>]) -> Vec<Arc<Self>> {
        let mut by_path = BTreeMap::<_, Vec<_>>::new();
        for duty in duties {
            let Assignment { issuer, policy, outlets, .. } = &duty.assignment;
            let in_folder = |folder: &PathBuf| {
                let routes = issuer
                    .names()
                    .flat_map(|name| policy.crl.scopes().map(move |scope| (scope.path(name), scope)));
                routes.map(|(route, scope)| (folder.join(&route[1..]), scope)).collect::<Vec<_>>()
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
            .map(|((path, scope), duties)| Arc::new(Self { path, scope, duties, written: Mutex::default() }))
            .collect()
    }

    /// Returns false if it has to be called again, after the CRLs have been seen to.
    pub async fn sync(self: &Arc<Self>, store: &Store, current: &Heads) -> Result<bool, FileError> {
        let mut written = self.written.lock().await;
        let mut heads = Vec::new();
        for duty in &self.duties {
            heads.extend(
                current.get(&(duty.assignment.issuer.id, self.scope)).map(|head| (duty, head.clone())),
            );
        }
        let numbers: Vec<_> = heads.iter().map(|(_, head)| head.heading.number.clone()).collect();
        if heads.is_empty() || *written == Some((numbers.clone(), stamp(&self.path))) {
            return Ok(true);
        }
        let mut crls = Vec::new();
        for (duty, head) in heads {
            match store.crl_bytes(duty.assignment.issuer.id, &head).await {
                Err(StoreError::Conflict) => return Ok(false),
                der => crls.push((duty.clone(), head.heading.number, der?)),
            }
        }
        let this = self.clone();
        match blocking(move || this.replace(crls))
            .await
            .map_err(|error| FileError::Io(self.path.clone(), error))?
        {
            Written::Done(stamp) => {
                *written = Some((numbers, stamp));
                Ok(true)
            }
            // Either another refresher has just written it, or the database was restored, or the
            // CA's own tool numbers higher. In the last two cases our next CRL must go past it.
            Written::Overtaken(duty, number) => {
                let issuer = duty.assignment.issuer.id;
                if store.crl_head(issuer, self.scope).await?.is_none_or(|head| head.heading.number < number) {
                    store
                        .raise_crl_seed(issuer, &CrlNumber::next(Some(&number), None, 0).unwrap_or(number))
                        .await?;
                    duty.crl_stale.notify_one();
                }
                Ok(false)
            }
        }
    }

    fn replace(&self, crls: Vec<(Arc<Duty>, CrlNumber, Vec<u8>)>) -> io::Result<Written> {
        let path = fs::canonicalize(&self.path).or_else(|_| std::path::absolute(&self.path))?;
        let folder = path.parent().unwrap_or(Path::new("/"));
        let is_mirrored = |duty: &Arc<Duty>| {
            duty.assignment.outlets.folder.as_ref().is_some_and(|root| self.path.starts_with(root))
        };
        if self.duties.iter().any(is_mirrored) {
            fs::create_dir_all(folder)?;
        }
        let _lock = lock(folder)?;
        let before = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            other => other?,
        };
        let was_der = before.first() == Some(&0x30);
        let mut others = String::new();
        for old in existing_crls(&before, was_der)? {
            let mut ours = false;
            for (duty, number, _) in &crls {
                match Crl::verified(&old, &duty.assignment.issuer.certificate) {
                    Ok(Crl { number: Some(old), .. }) if old > *number => {
                        return Ok(Written::Overtaken(duty.clone(), old));
                    }
                    Err(ReadError::Der(_)) if was_der => return Err(not_a_crl()),
                    // A CA's old key has the same name, and another signature.
                    Err(ReadError::OtherIssuer | ReadError::Signature(_)) => {}
                    _ => ours = true,
                }
            }
            // An offline root's CRL, say, that someone has added to the bundle.
            if !ours {
                others += &crl::to_pem(&old);
            }
        }
        let contents: Vec<_> = match crls.len() {
            1 if others.is_empty() && (was_der || (before.is_empty() && files::is_named_der(&path))) => {
                crls.into_iter().map(|crl| crl.2).collect()
            }
            _ => crls
                .into_iter()
                .map(|crl| crl::to_pem(&crl.2))
                .chain([others])
                .map(String::into_bytes)
                .collect(),
        };
        if !contents.iter().flatten().eq(&before) {
            files::replace(&path, &contents, files::Access::default())?;
            for duty in &self.duties {
                crate::lock(&duty.news).written.insert(self.scope);
            }
        }
        Ok(Written::Done(stamp(&self.path)))
    }
}

fn not_a_crl() -> io::Error {
    io::Error::other("the file holds something other than CRLs, which would be lost")
}

fn existing_crls(file: &[u8], is_der: bool) -> io::Result<Vec<Vec<u8>>> {
    if is_der {
        return Ok(vec![file.to_vec()]);
    }
    let blocks = pem::blocks(file);
    if blocks.iter().any(|block| block.label != "X509 CRL")
        || (blocks.is_empty() && !file.trim_ascii().is_empty())
    {
        return Err(not_a_crl());
    }
    Ok(blocks.into_iter().filter_map(|block| block.der.ok()).collect())
}

/// Keeps two refreshers from comparing and replacing at once, which could put the older CRL last.
fn lock(folder: &Path) -> io::Result<File> {
    let (handle, began) = (File::open(folder)?, Instant::now());
    // A file system that has no locks reports an error other than WouldBlock, and goes without.
    while let Err(fs::TryLockError::WouldBlock) = handle.try_lock() {
        if began.elapsed() > Duration::from_secs(10) {
            return Err(io::Error::other("another process has held the folder's lock for 10 s"));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    Ok(handle)
}
