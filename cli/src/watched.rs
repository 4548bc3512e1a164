//! Notices when a certificate or a key has been replaced.

use std::path::PathBuf;
use std::time::Duration;

use tokio::signal::unix::Signal;

pub struct Watched {
    files: Vec<PathBuf>,
    seen: Vec<[u8; 32]>,
}

impl Watched {
    pub fn new(files: Vec<PathBuf>) -> Self {
        let mut watched = Self {
            files,
            seen: Vec::new(),
        };
        watched.look();
        watched
    }

    fn look(&mut self) -> bool {
        let digest = |file| {
            recant_pki::sha256(&zeroize::Zeroizing::new(
                recant_settings::bounded::read(file).unwrap_or_default(),
            ))
        };
        let now: Vec<_> = self.files.iter().map(digest).collect();
        std::mem::replace(&mut self.seen, now) != self.seen
    }

    /// Returns at the next change, or the next SIGHUP.
    pub async fn changed_or(&mut self, hangups: &mut Signal) {
        while tokio::time::timeout(Duration::from_secs(1), hangups.recv())
            .await
            .is_err()
            && !self.look()
        {}
    }
}
