//! Cuts text into rows by RFC 4180, in which a quoted cell may hold delimiters and go on over
//! lines.

use std::io;

use csv_core::ReadFieldResult;
use recant_pki::text;

use super::error::{TableError, UnreadableLine};
use super::raw_row::RawRow;
use crate::lines::{MAX_LINE, TextLine};

/// Where two fit a file equally well, the later is taken.
pub const DELIMITERS: [u8; 4] = *b"|\t;,";

/// An iterator over the rows in some lines.
pub struct CsvRows<L> {
    lines: L,
    parser: csv_core::Reader,
    buffer: Vec<u8>,
}

/// Whether `written` is exactly the quoted form of `cell`. csv-core itself accepts any input.
fn is_well_quoted(written: &str, cell: &str) -> bool {
    written.trim_end() == format!("\"{}\"", cell.trim_end_matches(' ').replace('"', "\"\""))
        || written == format!("\"{}\"", cell.replace('"', "\"\""))
}

impl<L: Iterator<Item = io::Result<TextLine>>> CsvRows<L> {
    pub fn new(lines: L, delimiter: u8) -> Self {
        Self {
            lines,
            parser: csv_core::ReaderBuilder::new().delimiter(delimiter).build(),
            buffer: Vec::new(),
        }
    }

    /// Reads the cell at `*position`, adding lines to the row while the cell is open.
    /// Returns whether it was the row's last.
    fn read_cell(&mut self, raw: &mut RawRow, position: &mut usize) -> Result<bool, TableError> {
        // People put a space after a comma, and the quotation mark after that still opens the cell.
        let unspaced = raw.text[*position..].trim_start_matches(' ');
        if unspaced.starts_with('"') {
            *position = raw.text.len() - unspaced.len();
        }
        let start = *position;
        let mut filled = 0;
        let is_last = loop {
            self.buffer.resize(self.buffer.len().max(raw.text.len()), 0);
            let input = &raw.text.as_bytes()[*position..];
            let (result, read, written) = self.parser.read_field(input, &mut self.buffer[filled..]);
            *position += read;
            filled += written;
            if let ReadFieldResult::Field { record_end } = result {
                break record_end;
            }
            match self.lines.next().transpose()?.map(|line| line.text) {
                Some(Ok(more)) if raw.text.len() < MAX_LINE => raw.text.extend([&more, "\n"]),
                _ => return Err(TableError::UnclosedQuote.at_line(raw.line)),
            }
        };
        let cell = String::from_utf8_lossy(&self.buffer[..filled]);
        if cell.contains('\n') && !is_well_quoted(&raw.text[start..*position - 1], &cell) {
            return Err(TableError::UnclosedQuote.at_line(raw.line));
        }
        raw.cells.push(text::trim(&cell).to_owned());
        Ok(is_last)
    }

    fn read(&mut self, TextLine { number, text }: TextLine) -> Result<RawRow, TableError> {
        let mut raw = RawRow::at(number);
        match text {
            Err(error) if error.has_quote => {
                return Err(TableError::QuotedLineTooLong(error).at_line(number));
            }
            Err(error) => raw.error = Some(UnreadableLine::TooLong(error)),
            Ok(text) if text::trim(&text).is_empty() => {}
            Ok(text) => {
                raw.text = format!("{}\n", text.trim_start_matches('\u{feff}'));
                let mut position = 0;
                self.parser.reset();
                while !self.read_cell(&mut raw, &mut position)? {}
                raw.text.pop();
            }
        }
        Ok(raw)
    }
}

impl<L: Iterator<Item = io::Result<TextLine>>> Iterator for CsvRows<L> {
    type Item = Result<RawRow, TableError>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(match self.lines.next()? {
            Ok(line) => self.read(line),
            Err(error) => Err(error.into()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lines::TextLines;

    fn read(text: &str) -> Result<Vec<(usize, Vec<String>)>, TableError> {
        let records = CsvRows::new(TextLines::new(text.as_bytes())?, b',');
        records
            .map(|raw| raw.map(|raw| (raw.line, raw.cells)))
            .collect()
    }

    #[test]
    fn a_quoted_cell_holds_delimiters_quotes_and_lines() {
        let cells = |cells: &[&str]| cells.iter().map(ToString::to_string).collect::<Vec<_>>();
        assert_eq!(
            read("a, \"b,\r\n\n\"\"c\"\"\" ,\n5\" disk,x").unwrap(),
            [
                (1, cells(&["a", "b,\n\n\"c\"", ""])),
                (4, cells(&["5\" disk", "x"]))
            ]
        );
    }

    #[test]
    fn a_stray_quotation_mark_cannot_swallow_rows() {
        for text in [
            "a\nb,\"c\nd,e\n",
            "a\nb,\"c\nd,e\nf,\"g\"\n",
            "a\nb,\"c\nd,e\n\"f\",g\n",
        ] {
            assert_eq!(
                read(text).unwrap_err().to_string(),
                "line 2: a quotation mark is never closed"
            );
        }
    }
}
