//! Replacing a file in one step, and noticing that one has changed.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

/// Changes whenever the file does; `None` if there is no such file.
pub fn stamp(path: &Path) -> Option<[u8; 8]> {
    let file = fs::metadata(path).ok()?;
    let facts = [
        file.ino() as i64,
        file.len() as i64,
        file.mtime(),
        file.mtime_nsec(),
        file.ctime(),
        file.ctime_nsec(),
    ];
    recant_pki::sha256(facts.map(i64::to_le_bytes).as_flattened())
        .first_chunk()
        .copied()
}

/// What is not given is kept from the file that is replaced. A new file is readable by all, whatever
/// the umask, since its readers drop privileges.
#[derive(Clone, Copy, Default)]
pub struct Access {
    pub mode: Option<u32>,
    pub user: Option<u32>,
    pub group: Option<u32>,
}

impl Access {
    pub fn is_met_by(&self, path: &Path) -> bool {
        fs::metadata(path).is_ok_and(|file| {
            [
                (self.mode, file.mode() & 0o7777),
                (self.user, file.uid()),
                (self.group, file.gid()),
            ]
            .into_iter()
            .all(|(wanted, found)| wanted.is_none_or(|wanted| wanted == found))
        })
    }
}

/// Whoever may write to a folder could otherwise point a link there at a file that only we may write.
fn is_planted(path: &Path) -> bool {
    let (Ok(link), Ok(target)) = (fs::symlink_metadata(path), fs::metadata(path)) else {
        return false;
    };
    link.is_symlink()
        && ![0, rustix::process::geteuid().as_raw(), target.uid()].contains(&link.uid())
}

const MOUNT_POINT: &str = "the file is itself a mount point, as a bind mount of one file is, so it cannot be \
    replaced and still has its old contents; mount its folder instead";
const HARD_LINK: &str = "replacing this file broke a hard link, so its other name keeps the old contents from now on; \
    make that name a symbolic link, or have Recant write to it too";

/// Through a symbolic link, the file that it points to is replaced and the link is kept.
pub fn replace(path: &Path, contents: &[impl AsRef<[u8]>], access: Access) -> io::Result<()> {
    if is_planted(path) {
        return Err(io::Error::other(
            "it is another user's link, to a file that is not theirs",
        ));
    }
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let (folder, old) = (
        path.parent().unwrap_or(Path::new("/")),
        fs::metadata(&path).ok(),
    );
    let mut file = tempfile::Builder::new()
        .prefix(".recant-")
        .tempfile_in(folder)
        .map_err(|error| {
            io::Error::new(
                error.kind(),
                format!(
                    "cannot make a file in {}: {}",
                    folder.display(),
                    error.kind()
                ),
            )
        })?;
    contents
        .iter()
        .try_for_each(|part| file.write_all(part.as_ref()))?;
    let mode = access
        .mode
        .or(old.as_ref().map(|old| old.mode() & 0o7777))
        .unwrap_or(0o644);
    match fchown(
        &file,
        access.user.or(old.as_ref().map(MetadataExt::uid)),
        access.group.or(old.as_ref().map(MetadataExt::gid)),
    ) {
        Ok(()) => {}
        Err(error) if mode & 0o004 != 0 => {
            tracing::warn!(?path, %error, "cannot set the file's owner")
        }
        Err(error) => {
            return Err(io::Error::other(format!(
                "cannot set its owner, who could then not read it: {error}"
            )));
        }
    }
    file.as_file()
        .set_permissions(Permissions::from_mode(mode))?;
    file.as_file().sync_all()?;
    file.persist(&path)
        .map_err(|failure| match failure.error.kind() {
            io::ErrorKind::ResourceBusy => io::Error::new(io::ErrorKind::ResourceBusy, MOUNT_POINT),
            _ => failure.error,
        })?;
    if old.is_some_and(|old| old.nlink() > 1) {
        tracing::warn!("{}: {HARD_LINK}", path.display());
    }
    File::open(folder)?.sync_all()
}

/// Whether a new CRL file of this name is DER, and not PEM.
pub fn is_named_der(path: &Path) -> bool {
    path.extension()
        .is_some_and(|extension| extension == "der" || extension == "crl")
}
