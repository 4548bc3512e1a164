//! Reads OpenSSL's and easy-rsa's `index.txt`, and the files beside it.
//!
//! `parse` reads one line. `format` makes one, for `recant export`.

mod format;
mod parse;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use recant_pki::crl::CrlNumber;
use recant_pki::{Change, Serial, Timestamp};
use recant_store::BATCH;

use crate::digest::digest;
use crate::error::SourceError;
use crate::feed::{Feed, FeedChunk, FeedItem};
use crate::lines::{self, TextLine, TextLines};
use crate::problem::SourceProblem;
use crate::source::Source;
pub use format::{format_line, format_time};
use parse::{IndexLineError, is_blank, parse_and_settle, parse_line};

/// A run of lines ends at this size, if it has not reached a batch of lines first.
const MAX_RUN_BYTES: usize = 1 << 20;

pub(crate) fn crl_number_file(index: &Path) -> PathBuf {
    index.with_file_name("crlnumber")
}

/// The readable folders beside an index in which `openssl ca` and easy-rsa keep what they issue.
///
/// An index has no public keys or alternative names, and the certificates there do.
pub fn certificate_folders(index: &Path) -> Vec<PathBuf> {
    ["issued", "newcerts", "certs_by_serial", "renewed"]
        .into_iter()
        .map(|name| index.with_file_name(name))
        .filter(|folder| folder.read_dir().is_ok())
        .collect()
}

/// The number that the CA's own tool would give its next CRL, from the `crlnumber` beside an index.
pub fn next_crl_number(index: &Path) -> Result<Option<CrlNumber>, SourceProblem> {
    let path = crl_number_file(index);
    match recant_settings::bounded::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(SourceProblem::new(&path, None, error)),
        Ok(bytes) if bytes.trim_ascii().is_empty() => Ok(None),
        Ok(bytes) => CrlNumber::from_hex(&recant_pki::text::decode(&bytes))
            .map(Some)
            .map_err(|error| SourceProblem::new(&path, Some(1), error)),
    }
}

/// Feeds a pass from an index, a run of lines at a time.
///
/// The CA changes lines in place and adds them at the end. So most runs are as they were at the
/// last pass, and are skipped unparsed.
pub(crate) fn read(file: impl Read, source: &Source, feed: &Feed) -> Result<(), SourceError> {
    let issuer = source.required_issuer()?;
    let path: Arc<Path> = source.path.as_path().into();
    let mut lines = lines::of_text(file)?;
    let mut bytes_read = 0;
    loop {
        let (run, bytes) = next_run(&mut lines)?;
        if bytes.is_empty() {
            return Ok(());
        }
        bytes_read += bytes.len() as u64;
        let mut chunk = FeedChunk {
            bytes_read,
            ..FeedChunk::default()
        };
        let run_digest = digest(&bytes);
        if feed.was_applied(&run_digest) {
            chunk.unchanged = run.len();
        } else {
            for TextLine { number, text } in run {
                let text = text.map_err(IndexLineError::from);
                match text.and_then(|text| parse_line(&text)) {
                    Ok((report, claim)) => {
                        let item = FeedItem::new(issuer, &path, Some(number), report);
                        feed.add(&mut chunk, item, claim);
                    }
                    Err(error) => {
                        let problem = SourceProblem::new(&path, Some(number), error);
                        chunk.problems.push(problem);
                    }
                }
            }
        }
        if chunk.may_be_skipped() {
            chunk.digests.push(run_digest);
        }
        feed.send(chunk)?;
    }
}

/// The next run's lines that are not blank, and the bytes of all its lines, to make its digest
/// from.
fn next_run(lines: &mut TextLines<impl Read>) -> io::Result<(Vec<TextLine>, Vec<u8>)> {
    let mut run = Vec::new();
    let mut bytes = Vec::new();
    for line in lines.take(BATCH) {
        let line = line?;
        // A NUL stands for a line that is too long.
        let text = line.text.as_deref().unwrap_or("\0");
        bytes.extend_from_slice(text.as_bytes());
        bytes.push(b'\n');
        if !is_blank(text) {
            run.push(line);
        }
        if bytes.len() >= MAX_RUN_BYTES {
            break;
        }
    }
    Ok((run, bytes))
}

/// The serial of each unexpired certificate in an index, and whether it is revoked.
///
/// This needs no store, and fails at the first bad line.
pub fn unexpired_statuses(
    path: &Path,
    now: Timestamp,
) -> Result<Vec<(Serial, bool)>, SourceProblem> {
    let unreadable = |error| SourceProblem::new(path, None, error);
    let mut statuses = Vec::new();
    for line in File::open(path)
        .and_then(TextLines::new)
        .map_err(unreadable)?
    {
        let TextLine { number, text } = line.map_err(unreadable)?;
        let text = text.map_err(|error| SourceProblem::new(path, Some(number), error))?;
        if is_blank(&text) {
            continue;
        }
        let report = parse_and_settle(&text, now)
            .map_err(|error| SourceProblem::new(path, Some(number), error))?;
        if report.expires_at > Some(now) {
            let is_revoked = matches!(report.change, Some(Change::Revoke(_)));
            statuses.push((report.serial, is_revoked));
        }
    }
    Ok(statuses)
}
