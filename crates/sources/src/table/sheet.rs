//! Opens a list or a table by its contents, whatever it is named, and finds its delimiter and
//! header.

use std::collections::VecDeque;
use std::io::{self, Cursor, Read};

use recant_pki::Serial;
use recant_settings::bounded;

use super::csv::{CsvRows, DELIMITERS};
use super::error::TableError;
use super::header::{HeaderFit, TableHeader};
use super::raw_row::RawRow;
use super::{columns, workbook};
use crate::lines::{TextLine, TextLines};
use crate::options::SourceOptions;
use crate::sniff;

/// How many rows from the top are searched for a header.
const SEARCHED_ROWS: usize = 50;
/// How many lines are read to find the delimiter. A quoted cell may take several.
const SEARCHED_LINES: usize = 4 * SEARCHED_ROWS;

/// A file's rows that are not blank, with its header set apart.
pub struct Sheet<'a> {
    /// Titles, and whatever else comes before the header.
    pub above_header: VecDeque<RawRow>,
    pub header: Option<TableHeader>,
    pub has_hidden_rows: bool,
    /// The first rows after the header, which were read in the search for it.
    pub lookahead: VecDeque<RawRow>,
    rest: Box<dyn Iterator<Item = Result<RawRow, TableError>> + Send + 'a>,
}

struct FoundHeader {
    /// Its position among the rows that were searched.
    index: usize,
    header: TableHeader,
    fit: HeaderFit,
}

/// The header among a file's first rows. A later one replaces an earlier only if the earlier has no
/// row under it, and so was a title.
fn find_header(rows: &[RawRow], options: &SourceOptions) -> Option<FoundHeader> {
    let mut best: Option<FoundHeader> = None;
    let mut has_seen_bare_serial = false;
    for (index, raw) in rows.iter().enumerate() {
        let is_certificate =
            raw.text.starts_with("-----BEGIN") || raw.text.trim_end() == "Certificate:";
        let is_row_of_best = best
            .as_ref()
            .is_some_and(|best| best.header.has_serial_in(raw));
        if is_certificate || is_row_of_best {
            break;
        }
        let sole_cell = raw.sole_cell();
        if let Some((header, fit)) = TableHeader::recognise(raw, options)
            && !(sole_cell.is_some() && has_seen_bare_serial)
            && best.as_ref().is_none_or(|best| fit > best.fit)
        {
            best = Some(FoundHeader { index, header, fit });
        }
        has_seen_bare_serial |= sole_cell.is_some_and(|cell| cell.parse::<Serial>().is_ok());
    }
    best
}

/// How well a delimiter suits a file. The fields are compared in order, and the greater is the
/// better.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct DelimiterScore {
    has_usual_serial_name: bool,
    rows_with_serial: usize,
    header_fit: Option<HeaderFit>,
    delimiters_seen: usize,
}

fn score_delimiter(delimiter: u8, lines: &[TextLine], options: &SourceOptions) -> DelimiterScore {
    let rows = CsvRows::new(lines.iter().cloned().map(Ok), delimiter);
    let rows: Vec<_> = rows.map_while(Result::ok).collect();
    let mut score = DelimiterScore {
        delimiters_seen: rows
            .iter()
            .map(|raw| raw.cells.len().saturating_sub(1))
            .sum(),
        ..DelimiterScore::default()
    };
    if let Some(FoundHeader { index, header, fit }) = find_header(&rows, options) {
        score.has_usual_serial_name = fit.has_usual_serial_name;
        score.rows_with_serial = rows[index..]
            .iter()
            .filter(|raw| header.has_serial_in(raw))
            .count();
        score.header_fit = Some(fit);
    }
    score
}

/// Whether text that begins so has a header that plainly names a serial column.
pub fn has_header(start: &[u8]) -> bool {
    let Ok(lines) = TextLines::new(start) else {
        return false;
    };
    let lines: Vec<_> = lines.take(SEARCHED_ROWS).map_while(Result::ok).collect();
    let options = SourceOptions::default();
    DELIMITERS
        .into_iter()
        .any(|delimiter| score_delimiter(delimiter, &lines, &options).has_usual_serial_name)
}

impl<'a> Sheet<'a> {
    /// Opens CSV, .xlsx or .ods. It fails if `options` name a column or a sheet that is not there.
    pub fn open(
        mut file: impl Read + Send + 'a,
        options: &SourceOptions,
    ) -> Result<Self, TableError> {
        let start = sniff::read_start(&mut file)?;
        if sniff::is_zip(&start) {
            let bytes = bounded::read_rest(file, start, workbook::MAX_BYTES);
            let bytes = bytes.map_err(|error| match error.kind() {
                io::ErrorKind::FileTooLarge => TableError::WorkbookTooLarge(error),
                _ => TableError::Io(error),
            })?;
            let worksheet = workbook::read(&bytes, options.sheet.as_deref())?;
            let mut sheet = Self::from_rows(worksheet.rows.into_iter().map(Ok), options)?;
            sheet.has_hidden_rows = worksheet.has_hidden_rows;
            return Ok(sheet);
        }
        if sniff::is_binary(&start) {
            return Err(TableError::NotText);
        }
        let mut lines = TextLines::new(Cursor::new(start).chain(file))?;
        let first_lines: Vec<_> = lines
            .by_ref()
            .take(SEARCHED_LINES)
            .collect::<io::Result<_>>()?;
        let delimiter = DELIMITERS
            .into_iter()
            .max_by_key(|delimiter| score_delimiter(*delimiter, &first_lines, options))
            .unwrap_or(b',');
        let all_lines = first_lines.into_iter().map(Ok).chain(lines);
        Self::from_rows(CsvRows::new(all_lines, delimiter), options)
    }

    fn from_rows(
        rows: impl Iterator<Item = Result<RawRow, TableError>> + Send + 'a,
        options: &SourceOptions,
    ) -> Result<Self, TableError> {
        let mut rest = rows.filter(|row| !row.as_ref().is_ok_and(RawRow::is_blank));
        let lookahead = rest
            .by_ref()
            .take(SEARCHED_ROWS)
            .collect::<Result<_, _>>()?;
        let mut sheet = Self {
            above_header: VecDeque::new(),
            header: None,
            has_hidden_rows: false,
            lookahead,
            rest: Box::new(rest),
        };
        columns::check_fields(options)?;
        match find_header(sheet.lookahead.make_contiguous(), options) {
            Some(FoundHeader { index, header, .. }) => {
                header.check_mapped_columns(options)?;
                header.check_serial_column(options)?;
                sheet.above_header = sheet.lookahead.drain(..index).collect();
                sheet.lookahead.pop_front();
                sheet.header = Some(header);
            }
            None => columns::check_none_mapped(options)?,
        }
        Ok(sheet)
    }

    /// The next row after the header.
    pub fn next_row(&mut self) -> Result<Option<RawRow>, TableError> {
        match self.lookahead.pop_front() {
            Some(row) => Ok(Some(row)),
            None => self.rest.next().transpose(),
        }
    }
}
