//! Opens a list or a table by what it holds, whatever it is named, and finds its delimiter and its header.

use std::collections::VecDeque;
use std::io::{self, Cursor, Read};

use recant_settings::bounded;

use super::columns::{Header, HeaderFit};
use super::csv::{CsvRows, DELIMITERS};
use super::{RawRow, refusal, workbook};
use crate::SourceOptions;
use crate::lines::{TextLine, TextLines};
use crate::sniff;

/// How many lines from the top are searched for a header.
const PREAMBLE: usize = 50;

/// A file's records that are not blank, with its header set apart.
pub struct Sheet<'a> {
    /// Titles, and whatever else comes before the header.
    pub above: Vec<RawRow>,
    pub layout: Option<Header>,
    pub has_hidden_rows: bool,
    /// The first records after the header, which have been read already.
    pub ahead: VecDeque<RawRow>,
    rest: Box<dyn Iterator<Item = io::Result<RawRow>> + Send + 'a>,
}

/// The header among a file's first records: its index, and how well it fits. A later one takes the
/// place of an earlier only if that had no row under it, and so was a title.
fn find_header(records: &[RawRow], options: &SourceOptions) -> Option<(usize, Header, HeaderFit)> {
    let mut best: Option<(usize, Header, HeaderFit)> = None;
    let mut has_seen_serial = false;
    for (index, record) in records.iter().enumerate() {
        let is_certificate =
            record.text.starts_with("-----BEGIN") || record.text.trim_end() == "Certificate:";
        if is_certificate
            || best
                .as_ref()
                .is_some_and(|(_, layout, _)| layout.has_serial_in(record))
        {
            break;
        }
        let is_one_cell = record.filled().count() == 1;
        if let Some((layout, fit)) = Header::of_header(record, options)
            && !(is_one_cell && has_seen_serial)
            && best.as_ref().is_none_or(|(.., best)| fit > *best)
        {
            best = Some((index, layout, fit));
        }
        has_seen_serial |= is_one_cell
            && record
                .filled()
                .all(|cell| cell.parse::<recant_pki::Serial>().is_ok());
    }
    best
}

/// The delimiter that gives the best header and the most rows that fit it; with no header, the most cells.
fn find_delimiter(lines: &[TextLine], options: &SourceOptions) -> (u8, bool) {
    let merit = |delimiter| {
        let records: Vec<_> = CsvRows::new(lines.iter().cloned().map(Ok), delimiter)
            .map_while(Result::ok)
            .collect();
        let header = find_header(&records, options).map(|(index, layout, fit)| {
            let fitting = records[index..]
                .iter()
                .filter(|record| layout.has_serial_in(record))
                .count();
            (fit.is_exact, fitting, fit)
        });
        (
            header,
            records
                .iter()
                .map(|record| record.cells.len().saturating_sub(1))
                .sum::<usize>(),
            delimiter,
        )
    };
    let best = DELIMITERS
        .map(merit)
        .into_iter()
        .max_by_key(|(header, cells, _)| (*header, *cells));
    best.map_or((b',', false), |(header, _, delimiter)| {
        (delimiter, header.is_some_and(|(is_exact, ..)| is_exact))
    })
}

/// Whether text that begins so has a header that plainly names a serial column.
pub fn has_header(start: &[u8]) -> bool {
    let lines = TextLines::new(start)
        .into_iter()
        .flatten()
        .take(PREAMBLE)
        .map_while(Result::ok);
    find_delimiter(&lines.collect::<Vec<_>>(), &SourceOptions::default()).1
}

impl<'a> Sheet<'a> {
    pub fn open(mut source: impl Read + Send + 'a, options: &SourceOptions) -> io::Result<Self> {
        let start = sniff::read_start(&mut source)?;
        if sniff::is_zip(&start) {
            let file = bounded::read_rest(source, start, workbook::MAX_BYTES)?;
            let worksheet = workbook::read(&file, options.sheet.as_deref())?;
            let sheet = Self::of(worksheet.records.into_iter().map(Ok), options)?;
            return Ok(Self {
                has_hidden_rows: worksheet.has_hidden_rows,
                ..sheet
            });
        } else if sniff::is_binary(&start) {
            return Err(refusal(super::NOT_TEXT));
        }
        let mut lines = TextLines::new(Cursor::new(start).chain(source))?;
        // Quoted cells may take many lines each.
        let ahead: Vec<_> = lines
            .by_ref()
            .take(4 * PREAMBLE)
            .collect::<io::Result<_>>()?;
        let (delimiter, _) = find_delimiter(&ahead, options);
        Self::of(
            CsvRows::new(ahead.into_iter().map(Ok).chain(lines), delimiter),
            options,
        )
    }

    fn of(
        records: impl Iterator<Item = io::Result<RawRow>> + Send + 'a,
        options: &SourceOptions,
    ) -> io::Result<Self> {
        let mut rest = records.filter(|record| !record.as_ref().is_ok_and(RawRow::is_blank));
        let mut ahead: VecDeque<_> = rest.by_ref().take(PREAMBLE).collect::<io::Result<_>>()?;
        let (above, layout) = match find_header(ahead.make_contiguous(), options) {
            Some((index, layout, _)) => {
                let above = ahead.drain(..=index).take(index).collect();
                layout.check(options).map_err(refusal)?;
                (above, Some(layout))
            }
            None => {
                Header::check_missing(options).map_err(refusal)?;
                (Vec::new(), None)
            }
        };
        Ok(Self {
            above,
            layout,
            has_hidden_rows: false,
            ahead,
            rest: Box::new(rest),
        })
    }

    /// The next record after the header.
    pub fn next(&mut self) -> io::Result<Option<RawRow>> {
        self.ahead
            .pop_front()
            .map(Ok)
            .or_else(|| self.rest.next())
            .transpose()
    }
}
