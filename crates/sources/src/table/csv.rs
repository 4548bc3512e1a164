//! Cuts text into records by RFC 4180, in which a quoted cell may hold delimiters and go on over lines.

use std::io;

use csv_core::ReadFieldResult;
use recant_pki::text;

use super::{RawRow, refusal};
use crate::lines::{MAX_LINE, TextLine};

/// Where two fit a file equally well, the later is taken.
pub const DELIMITERS: [u8; 4] = *b"|\t;,";

pub(crate) struct CsvRows<L> {
    lines: L,
    parser: csv_core::Reader,
    buffer: Vec<u8>,
}

/// A stray quotation mark would have the rows after it taken for one cell, and so dropped unseen.
fn never_closed(line: usize) -> io::Error {
    refusal(format!("line {line}: a quotation mark is never closed"))
}

/// csv-core reads anything somehow. This is whether `written` is exactly the quoted form of `cell`.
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

    /// Reads the cell at `*position`, adding lines to the record while it is open. Returns whether it was the last.
    fn read_cell(&mut self, record: &mut RawRow, position: &mut usize) -> io::Result<bool> {
        // People put a space after a comma, and the quotation mark after that still opens the cell.
        let unspaced = record.text[*position..].trim_start_matches(' ');
        if unspaced.starts_with('"') {
            *position = record.text.len() - unspaced.len();
        }
        let start = *position;
        let mut filled = 0;
        let is_last = loop {
            self.buffer
                .resize(self.buffer.len().max(record.text.len()), 0);
            let input = &record.text.as_bytes()[*position..];
            let (result, read, written) = self.parser.read_field(input, &mut self.buffer[filled..]);
            *position += read;
            filled += written;
            if let ReadFieldResult::Field { record_end } = result {
                break record_end;
            }
            match self.lines.next().transpose()?.map(|line| line.text) {
                Some(Ok(more)) if record.text.len() < MAX_LINE => record.text.extend([&more, "\n"]),
                _ => return Err(never_closed(record.line)),
            }
        };
        let cell = String::from_utf8_lossy(&self.buffer[..filled]);
        if cell.contains('\n') && !is_well_quoted(&record.text[start..*position - 1], &cell) {
            return Err(never_closed(record.line));
        }
        record.cells.push(text::trim(&cell).to_owned());
        Ok(is_last)
    }

    fn read(&mut self, TextLine { number, text }: TextLine) -> io::Result<RawRow> {
        let mut record = RawRow {
            line: number,
            ..RawRow::default()
        };
        match text {
            // What was not read of it may open a cell, and the lines after would be that cell's.
            Err(error) if error.has_quote => {
                return Err(refusal(format!("line {number}: {error}")));
            }
            Err(error) => record.fault = Some(error.to_string()),
            Ok(text) if text::trim(&text).is_empty() => {}
            Ok(text) => {
                record.text = format!("{}\n", text.trim_start_matches('\u{feff}'));
                let mut position = 0;
                self.parser.reset();
                while !self.read_cell(&mut record, &mut position)? {}
                record.text.pop();
            }
        }
        Ok(record)
    }
}

impl<L: Iterator<Item = io::Result<TextLine>>> Iterator for CsvRows<L> {
    type Item = io::Result<RawRow>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.lines.next()?.and_then(|line| self.read(line)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lines::TextLines;

    fn read(text: &str) -> io::Result<Vec<(usize, Vec<String>)>> {
        let records = CsvRows::new(TextLines::new(text.as_bytes())?, b',');
        records
            .map(|record| record.map(|record| (record.line, record.cells)))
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
