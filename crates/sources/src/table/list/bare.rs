//! Reads a list with no header: one serial to a line, or PEM certificates, under any titles.

use recant_pki::text::{self, excerpt};
use recant_pki::{Certificate, Help, Serial, SerialFormat, pem};

use super::{ListEntry, NumberedEntry};
use crate::table::cells::{self, fold, has_digit, is_spreadsheet_error};
use crate::table::error::TableError;
use crate::table::issuers::IssuerMatcher;
use crate::table::raw_row::RawRow;

/// The limit on one PEM block.
const MAX_BLOCK: usize = 1 << 20;
/// How many of the possible serials in a title are reported.
const MAX_SERIALS_IN_TITLE: usize = 100;
/// A longer word that could be a serial is not a number in a sentence.
const MAX_NUMBER_IN_TITLE: usize = 8;

/// Which part of the list is being read.
#[derive(Clone, Copy, PartialEq)]
enum ListPart {
    /// There have been only titles so far.
    Titles,
    Entries,
    /// What `openssl x509 -text` prints before a certificate. The hex in it is no serial.
    Description {
        first_line: usize,
    },
}

pub struct BareList {
    part: ListPart,
    /// Whether some line has several values. Then a line with one value and blanks may lack its
    /// serial.
    has_columns: bool,
    certificates: pem::Scanner,
    has_serials: bool,
    /// The first line that names an issuer which is not ours, as tools print one beside a serial,
    /// and that name.
    other_issuer: Option<(usize, String)>,
}

/// Whether a line is words, and not a mistyped serial.
fn is_prose(line: &str) -> bool {
    let is_beyond_hex = |c: &char| c.is_alphabetic() && !c.is_ascii_hexdigit();
    let is_word = |word: &str| word.chars().filter(is_beyond_hex).count() >= 2;
    line.split_whitespace().count() > 1
        && !line.contains('=')
        && line.split_whitespace().any(is_word)
}

pub fn is_comment(raw: &RawRow) -> bool {
    let first = raw.filled().next().unwrap_or_default();
    first.starts_with('#') && !is_spreadsheet_error(first)
}

fn has_several_values(raw: &RawRow) -> bool {
    raw.filled().count() > 1
        && !is_comment(raw)
        && raw.filled().any(|cell| cell.parse::<Serial>().is_ok())
}

/// The words of a line, without the punctuation around them.
fn words_in(line: &str) -> Vec<&str> {
    line.split(|c: char| c.is_whitespace() || ",;|=\"'()[]<>".contains(c))
        .map(|word| text::trim(word).trim_matches(['.', ':', '!', '?', '#']))
        .filter(|word| !word.is_empty())
        .collect()
}

/// A word as a serial, unless it is more likely prose: "a", "add" and "CA" are hex too.
fn word_as_serial(word: &str, format: SerialFormat) -> Option<Serial> {
    let is_capitals = word.len() > 1 && word != "CA" && word == word.to_uppercase();
    if !has_digit(word) && !is_capitals {
        return None;
    }
    Serial::parse(word, format).ok()
}

/// The words that could be serials, and then the runs of pairs such as `0A 1B` that could.
fn possible_serials(line: &str, format: SerialFormat) -> Vec<Serial> {
    let words = words_in(line);
    let mut serials: Vec<_> = words
        .iter()
        .filter_map(|word| word_as_serial(word, format))
        .collect();
    let is_pair = |word: &str| word.len() == 2 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
    for pairs in words.split(|word| !is_pair(word)) {
        if pairs.len() > 1 {
            serials.extend(Serial::parse(&pairs.concat(), format));
        }
    }
    serials
}

/// A title is prose that does not begin with a serial, and has no long one anywhere.
fn is_title(line: &str, format: SerialFormat) -> bool {
    let is_entry = |(index, word): (usize, &str)| {
        (index == 0 || word.len() > MAX_NUMBER_IN_TITLE) && word_as_serial(word, format).is_some()
    };
    is_prose(line) && !words_in(line).into_iter().enumerate().any(is_entry)
}

fn title_entry(raw: &RawRow, format: SerialFormat) -> ListEntry {
    let mut serials = Vec::new();
    if !is_comment(raw) {
        serials = possible_serials(&raw.text, format);
        serials.truncate(MAX_SERIALS_IN_TITLE);
    }
    ListEntry::Title {
        text: excerpt(&raw.text),
        serials,
    }
}

/// The entry for a row above a table's header.
pub fn entry_above_header(raw: &RawRow, format: SerialFormat) -> ListEntry {
    if let Some(error) = &raw.error {
        return ListEntry::Bad(error.to_string());
    }
    if raw
        .sole_cell()
        .is_some_and(|cell| cells::serial(cell, format).is_ok())
    {
        let text = excerpt(&raw.text);
        return ListEntry::Bad(format!(
            "{text:?} could be a serial, but comes before the header"
        ));
    }
    title_entry(raw, format)
}

fn certificate_entry(block: pem::Block) -> NumberedEntry {
    let entry = match Certificate::in_block(&block).as_deref() {
        Ok([certificate]) => ListEntry::Certificate(certificate.clone().into()),
        Ok(_) => ListEntry::Bad(format!(
            "a {} is not one certificate",
            excerpt(&block.label)
        )),
        Err(error) => ListEntry::Bad(error.one_line()),
    };
    (block.line, entry)
}

fn several_columns_entry(line: &str) -> ListEntry {
    ListEntry::Bad(format!(
        "{:?} has several columns; add a header line that names one of them \"serial\", \
         or give --column serial=NAME",
        excerpt(line)
    ))
}

impl BareList {
    pub fn new<'a>(mut first_rows: impl Iterator<Item = &'a RawRow>) -> Self {
        Self {
            part: ListPart::Titles,
            has_columns: first_rows.any(has_several_values),
            certificates: pem::Scanner::default(),
            has_serials: false,
            other_issuer: None,
        }
    }

    /// Whether the row is a line of a certificate's PEM or description, which may follow a header
    /// too.
    pub fn is_part_of_certificate(&self, raw: &RawRow) -> bool {
        let begins_one = match &raw.cells[..] {
            [only] => only.starts_with("-----BEGIN ") || only == "Certificate:",
            _ => false,
        };
        begins_one || self.is_in_pem() || self.is_in_description()
    }

    fn is_in_pem(&self) -> bool {
        self.certificates.pending() > 0
    }

    fn is_in_description(&self) -> bool {
        matches!(self.part, ListPart::Description { .. })
    }

    /// The entry that this row is, or completes.
    pub fn read_row(
        &mut self,
        raw: &RawRow,
        format: SerialFormat,
        issuers: &mut IssuerMatcher,
    ) -> Result<Option<NumberedEntry>, TableError> {
        if let Some(error) = &raw.error {
            return Ok(Some((raw.line, ListEntry::Bad(error.to_string()))));
        }
        let line = text::trim(&raw.text);
        if self.is_in_pem() || line.trim_start_matches('"').starts_with("-----BEGIN ") {
            self.part = ListPart::Entries;
            return Ok(self.read_pem(raw.line, line.trim_matches('"')));
        }
        if line.starts_with("Certificate Revocation List") {
            return Err(TableError::IsCrl);
        }
        if line == "Certificate:" {
            let unfinished = self.unfinished_description();
            self.part = ListPart::Description {
                first_line: raw.line,
            };
            return Ok(unfinished);
        }
        if self.is_in_description() || is_comment(raw) {
            return Ok(None);
        }
        if let Some((label, name)) = line.split_once([':', '='])
            && fold(label) == "issuer"
        {
            let name = name.trim();
            let unquoted = name.trim_end_matches(',').trim_matches('"');
            if issuers.find(unquoted).is_err() {
                self.other_issuer.get_or_insert((raw.line, excerpt(name)));
            }
        }
        let entry = self.read_serial_or_title(raw, format)?;
        self.has_serials |= matches!(entry, ListEntry::Serial { .. });
        if !matches!(entry, ListEntry::Title { .. }) {
            self.part = ListPart::Entries;
        }
        Ok(Some((raw.line, entry)))
    }

    /// The entry for a description that is still waiting for its PEM, if there is one.
    fn unfinished_description(&self) -> Option<NumberedEntry> {
        let ListPart::Description { first_line } = self.part else {
            return None;
        };
        let problem = "a certificate is described here, but its PEM does not follow";
        Some((first_line, ListEntry::Bad(problem.into())))
    }

    /// `text` may be many lines, since a spreadsheet's cell may hold a whole block.
    fn read_pem(&mut self, number: usize, text: &str) -> Option<NumberedEntry> {
        let mut ended: Vec<_> = text
            .lines()
            .filter_map(|line| self.certificates.push(number, line))
            .collect();
        if self.certificates.pending() > MAX_BLOCK {
            ended.extend(self.certificates.finish());
        }
        if ended.len() > 1 {
            let problem = "one cell holds several certificates";
            return Some((number, ListEntry::Bad(problem.into())));
        }
        ended.pop().map(certificate_entry)
    }

    fn read_serial_or_title(
        &mut self,
        raw: &RawRow,
        format: SerialFormat,
    ) -> Result<ListEntry, TableError> {
        let line = text::trim(&raw.text);
        self.has_columns |= has_several_values(raw);
        let sole_cell = raw.sole_cell();
        let written = cells::unguarded(sole_cell.unwrap_or(line));
        Ok(match Serial::parse(written, format) {
            Ok(_) if self.has_columns && raw.cells.len() > 1 => several_columns_entry(line),
            Ok(serial) => ListEntry::Serial {
                serial,
                written: written.into(),
                issuer: None,
            },
            Err(error) if error.is_rounded() => ListEntry::Bad(error.to_string()),
            // With no header the delimiter is a guess, and under another this would open a cell.
            Err(_) if line.matches('"').count() % 2 == 1 => {
                return Err(TableError::UnclosedQuote.at_line(raw.line));
            }
            Err(_) if self.part == ListPart::Titles && is_title(line, format) => {
                title_entry(raw, format)
            }
            Err(_) if sole_cell.is_none() || written.contains([',', ';', '\t', '|']) => {
                several_columns_entry(line)
            }
            Err(error) => ListEntry::Bad(error.to_string()),
        })
    }

    /// At the end of the list: the entry that was still open, if any.
    pub fn finish(&mut self) -> Result<Option<NumberedEntry>, TableError> {
        if let Some((line, name)) = self.other_issuer.take()
            && self.has_serials
        {
            return Err(TableError::SerialsOfOtherIssuer(name).at_line(line));
        }
        if self.is_in_description() {
            return Ok(self.unfinished_description());
        }
        Ok(self.certificates.finish().map(certificate_entry))
    }
}
