//! The one reader of lists and tables, in CSV, .xlsx, .ods or JSON lines.
//!
//! `csv`, `workbook` and `json` cut a file into records. `sheet` finds the header among them, `columns`
//! says what each column is, and `row` and `cells` read a row by it. `import` takes the rows as a CA's
//! word on each certificate, and `list` as certificates to revoke.

mod cells;
mod columns;
mod csv;
mod import;
mod issuers;
mod json;
pub mod list;
mod row;
mod sheet;
mod workbook;

use std::io;

pub(crate) use import::{read_json_lines, read_sheet};
pub(crate) use sheet::has_header;

/// A row as the file has it, before anything is known of its columns.
#[derive(Clone, Default)]
pub(crate) struct RawRow {
    /// Where it starts, from 1.
    line: usize,
    /// With the spaces and invisible marks around each dropped.
    cells: Vec<String>,
    /// As it was written.
    text: String,
    /// Why it has no cells, if it could not be read.
    fault: Option<String>,
}

impl RawRow {
    fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells
            .iter()
            .map(String::as_str)
            .filter(|cell| !cell.is_empty())
    }

    /// Whether it is empty, or only a rule under a header.
    fn is_blank(&self) -> bool {
        self.fault.is_none()
            && self
                .filled()
                .flat_map(str::chars)
                .all(|c| " \t-+=:,;|\"".contains(c))
    }
}

/// Why a row was not taken.
#[derive(Debug)]
pub(crate) enum RowFailure {
    /// The row is named, and the others are taken.
    OfRow(String),
    /// Other rows may be misread with no sign of it, so none is taken.
    OfFile(String),
}

impl RowFailure {
    /// The message for the row, or else the error that ends the reading.
    fn at(self, line: usize) -> io::Result<String> {
        match self {
            Self::OfRow(message) => Ok(message),
            Self::OfFile(message) => Err(refusal(format!("line {line}: {message}"))),
        }
    }
}

/// A file that is refused whole, for what it holds. Its kind tells it from a failure to read.
fn refusal(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message.into())
}

/// A name or a word without its case, spaces and punctuation.
fn fold(text: &str) -> String {
    text.to_lowercase()
        .chars()
        .filter(|c| c.is_alphanumeric())
        .collect()
}

const NOT_TEXT: &str = "it is not text, nor an .xlsx or .ods spreadsheet, so none of it was read\n  \
    help: unpack it, or save it as CSV, .xlsx or .ods, with no password";
