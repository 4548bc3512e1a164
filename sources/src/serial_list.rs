//! Lists of what to revoke, as people save them: a serial a line, a spreadsheet's CSV, or PEM
//! certificates.

use std::collections::VecDeque;
use std::io::{self, Read};

use recant_pki::text::excerpt;
use recant_pki::{Certificate, Serial, SerialError, SerialFormat, pem};

use crate::lines::{DELIMITERS, Line, Lines, cells};

/// How many lines from the top are searched for a header.
const PREAMBLE: usize = 12;

#[derive(Debug)]
pub enum Entry {
    /// With the serial as it was written.
    Serial(Serial, String),
    Certificate(Box<Certificate>),
    /// A title or a header.
    Heading(String),
    Bad(String),
}

#[derive(Clone, Copy)]
struct Header {
    line: usize,
    delimiter: u8,
    column: usize,
    width: usize,
}

/// Yields each entry with its line number.
pub struct SerialList<R> {
    ahead: VecDeque<Line>,
    lines: Lines<R>,
    format: SerialFormat,
    header: Option<Header>,
    /// Whether only headings have been met so far.
    at_top: bool,
    certificates: pem::Scanner,
}

/// The line as a header: the one whose name for the serial column is the plainest wins.
fn as_header(number: usize, line: &str) -> Option<(u8, Header)> {
    let plainness = |cell: &str| {
        let name: String = cell.to_lowercase().chars().filter(char::is_ascii_alphabetic).collect();
        match &*name {
            _ if cell.contains('=') || cell.contains(|c: char| c.is_ascii_digit()) => None,
            "serial" | "serials" | "serialnumber" | "serialnumbers" | "serialno" | "sn" => Some(2),
            _ => {
                (name.contains("serial") && !name.contains("issuer") && cell.split_whitespace().count() <= 4)
                    .then_some(1)
            }
        }
    };
    let (delimiter, cells) = DELIMITERS
        .map(|delimiter| (delimiter, cells(line, delimiter)))
        .into_iter()
        .max_by_key(|(_, cells)| cells.len())?;
    let (rank, column) = cells
        .iter()
        .enumerate()
        .filter_map(|(column, cell)| Some((plainness(cell)?, std::cmp::Reverse(column))))
        .max()?;
    Some((rank, Header { line: number, delimiter, column: column.0, width: cells.len() }))
}

/// Words, and not a mistyped serial.
fn is_prose(line: &str) -> bool {
    let is_word =
        |word: &str| word.chars().filter(|c| c.is_alphabetic() && !c.is_ascii_hexdigit()).count() >= 2;
    line.split_whitespace().count() > 1 && !line.contains('=') && line.split_whitespace().any(is_word)
}

/// Whether a line that reads as a title may be a serial with a note beside it.
fn has_serial(line: &str) -> bool {
    let is_serial =
        |word: &str| word.contains(|c: char| c.is_ascii_digit()) && word.parse::<Serial>().is_ok();
    let mut words = line.split([' ', '\t', ',', ';']).enumerate();
    words.any(|(index, word)| is_serial(word) && (index == 0 || word.len() > 8))
}

fn is_empty(line: &str) -> bool {
    // `#N/A` and `#REF!` are a spreadsheet's errors, where a serial was meant to be.
    let is_error = line.starts_with("#N/A")
        || line
            .split([',', ';', '\t'])
            .next()
            .is_some_and(|cell| !cell.contains(' ') && cell.ends_with(['!', '?']));
    (line.starts_with('#') && !is_error)
        || line.chars().all(|c| c.is_whitespace() || ",;|\"\u{1a}".contains(c))
}

impl<R: Read> SerialList<R> {
    pub fn new(source: R, format: SerialFormat) -> io::Result<Self> {
        let mut lines = Lines::new(source)?;
        let ahead: VecDeque<_> = lines.by_ref().take(PREAMBLE).collect::<io::Result<_>>()?;
        let texts =
            ahead.iter().filter_map(|line| Some((line.number, line.text.as_ref().ok()?.trim_matches(' '))));
        let headers = texts
            .filter(|(_, text)| !is_empty(text))
            .take_while(|(_, text)| !text.starts_with("-----") && Serial::parse(text, format).is_err())
            .filter_map(|(number, text)| as_header(number, text));
        let header = headers.max_by_key(|(rank, header)| (*rank, header.width)).map(|(_, header)| header);
        Ok(Self { ahead, lines, format, header, at_top: true, certificates: pem::Scanner::default() })
    }

    fn entry(&mut self, number: usize, line: &str) -> Entry {
        let cell = match self.header {
            Some(header) if number <= header.line => return Entry::Heading(excerpt(line)),
            // "1,23E+47" under a header of one column is one cell, whatever the comma suggests.
            Some(header) if header.width > 1 => {
                let mut cells = cells(line, header.delimiter);
                if cells.len() <= header.column
                    || cells.iter().skip(header.width).any(|cell| !cell.is_empty())
                {
                    return Entry::Bad(format!(
                        "the header has {} columns, and this line {}",
                        header.width,
                        cells.len()
                    ));
                }
                cells.swap_remove(header.column)
            }
            _ => line.trim_matches(|c: char| c.is_whitespace() || ",;\"".contains(c)).to_owned(),
        };
        // What spreadsheets are told, to keep a cell as text: '0A1B or ="0A1B".
        let cell = cell.trim_start_matches(['\'', '=']).trim_matches('"');
        let entry = match Serial::parse(cell, self.format) {
            Ok(serial) => Entry::Serial(serial, cell.to_owned()),
            Err(error @ SerialError::Rounded(_)) => Entry::Bad(error.to_string()),
            Err(_)
                if self.header.is_none()
                    && DELIMITERS.iter().any(|delimiter| cell.as_bytes().contains(delimiter))
                    && !is_prose(cell) =>
            {
                Entry::Bad(format!(
                    "{:?} has several columns; add a header line that names one of them \"serial\"",
                    excerpt(line)
                ))
            }
            Err(_) if self.at_top && self.header.is_none() && is_prose(cell) && !has_serial(cell) => {
                return Entry::Heading(excerpt(line));
            }
            Err(error) => Entry::Bad(error.to_string()),
        };
        self.at_top = false;
        entry
    }

    fn read(&mut self) -> io::Result<Option<(usize, Entry)>> {
        let certificate = |block: pem::Block| {
            let entry = match Certificate::in_block(&block).as_deref() {
                Ok([certificate]) => Entry::Certificate(certificate.clone().into()),
                Ok(_) => Entry::Bad(format!("a {} is not one certificate", excerpt(&block.label))),
                Err(error) => Entry::Bad(error.to_string()),
            };
            (block.line, entry)
        };
        while let Some(Line { number, text }) =
            self.ahead.pop_front().map(Ok).or_else(|| self.lines.next()).transpose()?
        {
            let line = match &text {
                Ok(line) => line.trim_matches([' ', '\u{feff}']),
                Err(error) => return Ok(Some((number, Entry::Bad(error.to_string())))),
            };
            if self.certificates.pending() > 0 || line.starts_with("-----BEGIN ") {
                let ended = self.certificates.push(number, line);
                match ended.or_else(|| {
                    (self.certificates.pending() > 1 << 20).then(|| self.certificates.finish()).flatten()
                }) {
                    Some(block) => return Ok(Some(certificate(block))),
                    None => continue,
                }
            }
            // In a table, `#4711` is a cell.
            let in_table = self.header.is_some_and(|header| {
                number > header.line && header.width > 1 && line.contains(char::from(header.delimiter))
            });
            if !is_empty(if in_table { line.trim_start_matches('#') } else { line }) {
                return Ok(Some((number, self.entry(number, line))));
            }
        }
        Ok(self.certificates.finish().map(certificate))
    }
}

impl<R: Read> Iterator for SerialList<R> {
    type Item = io::Result<(usize, Entry)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The serials, and the complaints with their line numbers.
    fn read(text: &str) -> (Vec<String>, Vec<(usize, String)>) {
        let (mut serials, mut bad) = (Vec::new(), Vec::new());
        for item in SerialList::new(text.as_bytes(), SerialFormat::Hex).unwrap() {
            match item.unwrap() {
                (_, Entry::Serial(serial, _)) => serials.push(serial.to_string()),
                (_, Entry::Certificate(certificate)) => serials.push(certificate.serial().to_string()),
                (line, Entry::Bad(complaint)) => bad.push((line, complaint)),
                (_, Entry::Heading(_)) => {}
            }
        }
        (serials, bad)
    }

    #[test]
    fn a_list_reads_the_same_however_it_was_saved() {
        let ca = recant_testkit::Ca::new("lists");
        for text in [
            "0A1B\n2C\n",
            "\u{feff}# leaked\r\n\r\nserial=0a1b\r\n  0x2C  ",
            "Keys leaked on Friday\n\n0A:1B\n2C\n",
            "Serial Number\n\"0A1B\"\n'2C\n",
            "id,Serial,owner\n1,0A1B,\"Doe, J\"\n,,\n2,2C,x\n",
            "Serials to revoke;;\n;;\nid;serial_number;owner\n1;0A1B;a,b\n2;\"=\"\"2C\"\"\";c\n",
            "sep=;\nname;Certificate Serial Number\na;0A1B\nb;2C\n",
            "owner\tissuer serial\tserial\n\t99\t0A1B\nx\t99\t2C\n",
            &format!("{}\n2C\n", ca.issue(0x0A1B)),
        ] {
            assert_eq!(read(text), (vec!["0A1B".to_owned(), "2C".to_owned()], vec![]), "{text}");
        }
    }

    #[test]
    fn what_is_not_a_serial_is_listed_and_never_guessed_at() {
        for (text, line, complaint) in [
            ("serial\n1.23E+47\n", 2, "spreadsheet"),
            ("serial;x\n1,23E+47;a\n", 2, "spreadsheet"),
            ("1,23E+47\n", 1, "spreadsheet"),
            ("0A1G\n", 1, "not a hexadecimal"),
            ("1,0A1B\n", 1, "several columns"),
            ("owner,serial\nDoe, Ed,0A1B\n", 2, "the header has 2 columns"),
            ("owner,serial\nDoe,\n", 2, "empty"),
            ("-----BEGIN CERTIFICATE-----\nAAAA\n", 1, "no END line"),
        ] {
            let (serials, bad) = read(text);
            assert!(
                serials.is_empty()
                    && matches!(&bad[..], [(at, said)] if *at == line && said.contains(complaint)),
                "{text}: {bad:?}"
            );
        }
    }
}
