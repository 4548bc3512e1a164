//! The large CRLs that are being downloaded, and the limit on how many old ones that keeps alive.
//!
//! A download must finish with the version that it began with. Slow downloads of a CRL that keeps
//! changing would so each keep a copy of their own. Past the limit, the oldest are cut off.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll};

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use foldhash::HashMap;
use hyper::body::{Body, Frame, SizeHint};
use recant_pki::crl::Scope;
use recant_store::IssuerId;

use super::crls::CrlEncoding;
use crate::lock;

/// How much of a CRL is handed to hyper at a time. One that is no larger needs no [`Download`].
pub const CHUNK_SIZE: usize = 32 * 1024;
/// Of each file, this many of the newest versions that are being downloaded are always kept.
const KEPT_VERSIONS: usize = 2;
/// Older versions of all files share this many bytes.
const MAX_OLDER_BYTES: usize = 32 << 20;

/// One CRL in one encoding, whatever its version.
pub type CrlFile = (IssuerId, Scope, CrlEncoding);

/// The bytes that the downloads of one version share. It is emptied to cut them off.
type SharedBytes = ArcSwapOption<Bytes>;

struct Version {
    file: CrlFile,
    size: usize,
    bytes: Weak<SharedBytes>,
}

/// The versions that are being downloaded, in the order in which each was first asked for.
#[derive(Default)]
pub struct Downloads(Mutex<Vec<Version>>);

impl Downloads {
    /// Begins a download of `body`, which is the current version of `file`.
    pub fn begin(&self, file: CrlFile, body: Bytes) -> Download {
        let size = body.len();
        let mut versions = lock(&self.0);
        let newest = versions.iter().rfind(|version| version.file == file);
        let is_same = |shared: &Arc<SharedBytes>| {
            let bytes = shared.load();
            bytes
                .as_ref()
                .is_some_and(|bytes| bytes.as_ptr() == body.as_ptr())
        };
        let shared = newest.and_then(|newest| newest.bytes.upgrade());
        let bytes = shared.filter(is_same).unwrap_or_else(|| {
            let shared = Arc::new(SharedBytes::from_pointee(body));
            let bytes = Arc::downgrade(&shared);
            versions.push(Version { file, size, bytes });
            cut_off_oldest(&mut versions);
            shared
        });
        Download {
            bytes,
            sent: 0,
            size,
        }
    }
}

/// Forgets the versions whose downloads have ended, and empties those that are over the limit.
fn cut_off_oldest(versions: &mut Vec<Version>) {
    let mut counts = HashMap::<CrlFile, usize>::default();
    let mut older_bytes = 0;
    for version in versions.iter_mut().rev() {
        let Some(bytes) = version.bytes.upgrade() else {
            continue;
        };
        let count = counts.entry(version.file).or_default();
        *count += 1;
        if *count <= KEPT_VERSIONS {
            continue;
        }
        if older_bytes + version.size <= MAX_OLDER_BYTES {
            older_bytes += version.size;
        } else {
            bytes.store(None);
            version.bytes = Weak::new();
        }
    }
    versions.retain(|version| version.bytes.strong_count() > 0);
}

/// The body of one download. If it is cut off it fails, and hyper closes the connection.
pub struct Download {
    bytes: Arc<SharedBytes>,
    sent: usize,
    size: usize,
}

impl Download {
    /// A copy, since a slice that waited in hyper's buffer would keep the whole CRL alive.
    fn next_chunk(&mut self) -> io::Result<Bytes> {
        let bytes = self.bytes.load();
        let Some(bytes) = bytes.as_ref() else {
            return Err(io::Error::other(
                "the CRL was replaced during a slow download",
            ));
        };
        let end = self.size.min(self.sent + CHUNK_SIZE);
        let chunk = Bytes::copy_from_slice(&bytes[self.sent..end]);
        self.sent = end;
        Ok(chunk)
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        Poll::Ready((!self.is_end_stream()).then(|| self.next_chunk().map(Frame::data)))
    }

    fn is_end_stream(&self) -> bool {
        self.sent == self.size
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact((self.size - self.sent) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(scope: Scope) -> CrlFile {
        (IssuerId::default(), scope, CrlEncoding::Der)
    }

    fn mebibytes(count: usize) -> Bytes {
        vec![0; count << 20].into()
    }

    #[test]
    fn slow_downloads_keep_only_a_few_versions_alive() {
        for (size, expected) in [(1, 20), (8, 6), (40, 2)] {
            let downloads = Downloads::default();
            let mut other = downloads.begin(file(Scope::Delta), mebibytes(size));
            let versions: Vec<_> = (0..20).map(|_| mebibytes(size)).collect();
            let begin = |version: &Bytes| downloads.begin(file(Scope::Full), version.clone());
            let mut slow: Vec<_> = versions.iter().map(begin).collect();
            for (index, download) in slow.iter_mut().enumerate() {
                let is_kept = index >= 20 - expected;
                assert_eq!(download.next_chunk().is_ok(), is_kept, "{size} {index}");
                assert_eq!(versions[index].is_unique(), !is_kept, "{size} {index}");
            }
            assert!(other.next_chunk().is_ok());
        }
    }

    #[test]
    fn downloads_that_share_a_version_or_have_ended_cut_nobody_off() {
        let downloads = Downloads::default();
        let mut slow = downloads.begin(file(Scope::Full), mebibytes(40));
        for _ in 0..5 {
            let version = mebibytes(40);
            let _quick = [(); 5].map(|()| downloads.begin(file(Scope::Full), version.clone()));
        }
        assert!(slow.next_chunk().is_ok());
    }
}
