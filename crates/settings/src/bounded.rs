//! Reads a file or a stream into memory, up to a limit on its size.
//!
//! Limits are in bytes. Going over one is an error of the kind [`io::ErrorKind::FileTooLarge`].

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

const MIB: usize = 1 << 20;
const GIB: usize = 1 << 30;

/// The least by which a buffer grows.
const MIN_GROWTH: usize = 8192;

/// The limit for a file of certificates, keys or settings.
pub const MAX_FILE: usize = 64 * MIB;

/// The error for a file that is over `limit`.
pub fn too_large(limit: usize) -> io::Error {
    let limit = if limit >= GIB {
        format!("{} GiB", limit / GIB)
    } else {
        format!("{} MiB", limit / MIB)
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

/// Reads a file of up to `limit` bytes. A larger one is refused before any of it is read.
pub fn read_up_to(path: impl AsRef<Path>, limit: usize) -> io::Result<Vec<u8>> {
    read_open(&File::open(path)?, limit)
}

/// Returns the file's size, or fails if that is over `limit`. A pipe's size is 0, so it passes.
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

/// Appends the rest of a stream to `buffer`, which holds what has been read of it so far.
///
/// The buffer's capacity is never grown past `limit`.
pub fn read_rest(mut stream: impl Read, mut buffer: Vec<u8>, limit: usize) -> io::Result<Vec<u8>> {
    while buffer.len() < limit {
        // One byte is read first, so that the buffer does not grow for a stream that has ended.
        let mut next = [0];
        if stream.read(&mut next)? == 0 {
            return Ok(buffer);
        }
        let step = next_step(buffer.len(), buffer.capacity(), limit);
        buffer.try_reserve_exact(step)?;
        buffer.push(next[0]);
        let mut rest_of_step = stream.by_ref().take(step as u64 - 1);
        rest_of_step.read_to_end(&mut buffer)?;
    }
    // A byte over the limit is not kept, since it could double the buffer.
    if stream.read(&mut [0])? > 0 {
        return Err(too_large(limit));
    }
    Ok(buffer)
}

/// How many bytes to read next, into a buffer of this length and capacity.
fn next_step(len: usize, capacity: usize, limit: usize) -> usize {
    let left = limit - len;
    if capacity > len {
        left.min(capacity - len)
    } else if len >= MAX_FILE {
        // Each doubling takes new address space, so a large stream gets all it may need at once.
        left
    } else {
        left.min(len.max(MIN_GROWTH))
    }
}

/// Standard input as a file, for [`read_open`] and [`check_size`].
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
