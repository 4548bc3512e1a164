//! Notices when a certificate or a key has been replaced.

use std::path::{Path, PathBuf};
use std::time::Duration;

use recant_settings::bounded;
use tokio::signal::unix::Signal;
use zeroize::Zeroizing;

const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// Watches files by their contents, so that any way of replacing one is seen.
pub(crate) struct FileWatcher {
    files: Vec<PathBuf>,
    digests: Vec<[u8; 32]>,
}

impl FileWatcher {
    pub fn new(files: Vec<PathBuf>) -> Self {
        let digests = files.iter().map(|file| digest_of(file)).collect();
        Self { files, digests }
    }

    /// Returns at the next change to a file, or at the next of `hangups`.
    pub async fn changed_or(&mut self, hangups: &mut Signal) {
        loop {
            let hangup = tokio::time::timeout(POLL_INTERVAL, hangups.recv()).await;
            if hangup.is_ok() || self.has_changed() {
                return;
            }
        }
    }

    fn has_changed(&mut self) -> bool {
        let digests = self.files.iter().map(|file| digest_of(file)).collect();
        let previous = std::mem::replace(&mut self.digests, digests);
        previous != self.digests
    }
}

/// A file that cannot be read counts as empty.
fn digest_of(file: &Path) -> [u8; 32] {
    recant_pki::sha256(&Zeroizing::new(bounded::read(file).unwrap_or_default()))
}
