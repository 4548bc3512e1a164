//! Reading a whole file, which is refused unread if it is over its limit.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// For a file of certificates, keys or settings.
pub const MAX_FILE: usize = 64 << 20;

/// The error for a file that is over `limit`, which is in bytes.
pub fn too_large(limit: usize) -> io::Error {
    let limit = if limit >= 1 << 30 {
        format!("{} GiB", limit >> 30)
    } else {
        format!("{} MiB", limit >> 20)
    };
    io::Error::new(
        io::ErrorKind::FileTooLarge,
        format!("it is over the limit of {limit}"),
    )
}

/// Reads a file of up to [`MAX_FILE`] bytes.
pub fn read(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    read_up_to(path, MAX_FILE)
}

pub fn read_up_to(path: impl AsRef<Path>, limit: usize) -> io::Result<Vec<u8>> {
    read_open(&File::open(path)?, limit)
}

/// Returns the size that the file states. A pipe states 0.
pub fn check_size(file: &File, limit: usize) -> io::Result<usize> {
    usize::try_from(file.metadata()?.len())
        .ok()
        .filter(|size| *size <= limit)
        .ok_or_else(|| too_large(limit))
}

/// The same as [`read_up_to`], for a file that is open, or a pipe.
pub fn read_open(file: &File, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(check_size(file, limit)?)?;
    read_rest(file, bytes, limit)
}

/// Appends the rest of a stream to `start`.
pub fn read_rest(mut stream: impl Read, mut start: Vec<u8>, limit: usize) -> io::Result<Vec<u8>> {
    while start.len() < limit {
        let left = limit - start.len();
        // A large stream gets all that it may need at once, since each doubling takes new address space.
        let step = match start.capacity() - start.len() {
            0 if start.len() >= MAX_FILE => left,
            0 => start.len().max(8192).min(left),
            spare => spare.min(left),
        };
        let mut next = [0];
        if stream.read(&mut next)? == 0 {
            return Ok(start);
        }
        start.try_reserve_exact(step)?;
        start.push(next[0]);
        stream
            .by_ref()
            .take(step as u64 - 1)
            .read_to_end(&mut start)?;
    }
    // The byte too many is not kept, since it could double the buffer.
    if stream.read(&mut [0])? > 0 {
        Err(too_large(limit))
    } else {
        Ok(start)
    }
}

/// Standard input, as a file.
pub fn stdin() -> io::Result<File> {
    std::os::fd::AsFd::as_fd(&io::stdin())
        .try_clone_to_owned()
        .map(File::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_is_read_whole_up_to_its_limit_and_its_buffer_never_passes_that() {
        let stream: Vec<_> = (0..=u8::MAX).cycle().take(20_000).collect();
        let read = read_rest(&stream[3..], stream[..3].to_vec(), 20_000).unwrap();
        assert!(read == stream && read.capacity() == 20_000);
        assert_eq!(
            read_rest(&stream[..], Vec::new(), 19_999)
                .unwrap_err()
                .kind(),
            io::ErrorKind::FileTooLarge
        );
    }
}
