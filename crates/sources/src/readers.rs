//! Picks the reader for a source's format.

use std::fs::File;
use std::io::{self, Read};
use std::sync::{Arc, mpsc};

use recant_service::now;
use recant_store::Issuer;

use crate::error::SourceError;
use crate::feed::{Feed, ReadFn};
use crate::format::SourceFormat;
use crate::known_issuers::KnownIssuers;
use crate::source::Source;
use crate::{certificates, cfssl, export, index, table};

/// Runs the source's reader. `open` gives the source's bytes, to a format that is one file.
fn read<R: Read + Send>(
    source: &Source,
    feed: &Feed,
    open: impl FnOnce() -> io::Result<R>,
) -> Result<(), SourceError> {
    match source.format {
        SourceFormat::Recant => export::read(open()?, source, feed),
        SourceFormat::OpensslIndex => index::read(open()?, source, feed),
        SourceFormat::Csv => table::read_sheet(open()?, source, feed),
        SourceFormat::JsonLines => table::read_json_lines(open()?, source, feed),
        SourceFormat::Cfssl => cfssl::read(source, feed),
        SourceFormat::Certificates => certificates::read(source, feed),
        // CRLs are verified first, and then `crl` feeds each to a pass of its own.
        SourceFormat::Crl => Err(io::Error::from(io::ErrorKind::Unsupported).into()),
    }
}

impl Source {
    /// Its reader, in the form that a pass runs.
    pub(crate) fn reader(&self) -> ReadFn {
        let source = self.clone();
        Arc::new(move |feed: &Feed| read(&source, feed, || File::open(&source.path)))
    }

    /// For fuzzing: runs the reader of a one-file format over `bytes`, with no store. Returns how
    /// many records it gave. A record that names no issuer is the first issuer's.
    pub fn count_records(
        format: SourceFormat,
        bytes: &[u8],
        issuers: &[Issuer],
    ) -> Result<usize, SourceError> {
        let (sender, counts) = mpsc::channel();
        let known = Arc::new(KnownIssuers::new(issuers.to_vec()));
        let feed = Feed::new(now(), known, &[], move |chunk| {
            sender.send(chunk.items.len()).map_err(io::Error::other)
        });
        let issuer = match format {
            SourceFormat::Recant => None,
            _ => issuers.first().map(|issuer| issuer.id),
        };
        let source = Self::new(Some("bytes".into()), format, "bytes".into(), issuer);
        read(&source, &feed, || Ok(bytes))?;
        Ok(counts.try_iter().sum())
    }
}
