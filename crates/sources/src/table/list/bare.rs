//! A list with no header: a serial a line, or PEM certificates, under any titles.

use std::io;

use recant_pki::text::{self, excerpt};
use recant_pki::{Certificate, Serial, SerialFormat, pem};

use super::ListEntry;
use crate::table::issuers::IssuerMatcher;
use crate::table::row::is_spreadsheet_error;
use crate::table::{RawRow, cells, fold, refusal};

const MAX_BLOCK: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
enum ListPart {
    /// Only titles have been met so far.
    AtTop,
    InList,
    /// In what `openssl x509 -text` prints before a certificate, from this line on. Its hex is no serial.
    InDescription(usize),
}

pub struct BareList {
    position: ListPart,
    /// Whether some line has several values. Then one with the others blank is not a serial for sure either.
    has_columns: bool,
    certificates: pem::Scanner,
    has_serials: bool,
    /// The first line that names an issuer which is not ours, as tools print one beside a serial.
    other_issuer: Option<(usize, String)>,
}

/// Words, and not a mistyped serial.
fn is_prose(line: &str) -> bool {
    let is_word = |word: &str| {
        word.chars()
            .filter(|c| c.is_alphabetic() && !c.is_ascii_hexdigit())
            .count()
            >= 2
    };
    line.split_whitespace().count() > 1
        && !line.contains('=')
        && line.split_whitespace().any(is_word)
}

pub fn is_comment(record: &RawRow) -> bool {
    let first = record.filled().next().unwrap_or_default();
    first.starts_with('#') && !is_spreadsheet_error(first)
}

fn has_several_values(record: &RawRow) -> bool {
    record.filled().count() > 1
        && !is_comment(record)
        && record.filled().any(|cell| cell.parse::<Serial>().is_ok())
}

/// Each word that could be a serial, with its position. Pairs of digits with spaces between count as one too.
fn serials_among_words(line: &str, format: SerialFormat) -> Vec<(usize, &str, Serial)> {
    let words: Vec<_> = line
        .split(|c: char| c.is_whitespace() || ",;|=\"'()[]<>".contains(c))
        .map(|word| text::trim(word).trim_matches(['.', ':', '!', '?', '#']))
        .filter(|word| !word.is_empty())
        .collect();
    // "a", "add" and "CA" are hex too.
    let is_unlike_prose = |word: &str| {
        word.contains(|c: char| c.is_ascii_digit())
            || (word.len() > 1 && word != "CA" && word == word.to_uppercase())
    };
    let alone = words
        .iter()
        .enumerate()
        .filter(|(_, word)| is_unlike_prose(word));
    let alone =
        alone.filter_map(|(index, word)| Some((index, *word, Serial::parse(word, format).ok()?)));
    let is_pair =
        |word: &&str| word.len() == 2 && word.bytes().all(|byte| byte.is_ascii_hexdigit());
    let runs = words
        .split(|word| !is_pair(word))
        .filter(|run| run.len() > 1);
    alone
        .chain(runs.filter_map(|run| {
            Some((
                usize::MAX,
                run[0],
                Serial::parse(&run.concat(), format).ok()?,
            ))
        }))
        .collect()
}

fn title(record: &RawRow, format: SerialFormat) -> ListEntry {
    let serials = serials_among_words(&record.text, format)
        .into_iter()
        .map(|(.., serial)| serial);
    ListEntry::Title {
        text: excerpt(&record.text),
        serials: serials
            .take(if is_comment(record) { 0 } else { 100 })
            .collect(),
    }
}

/// For a line above a table's header.
pub fn above_header(record: &RawRow, format: SerialFormat) -> ListEntry {
    match &record.fault {
        Some(fault) => ListEntry::Bad(fault.clone()),
        None if record.filled().count() == 1
            && record
                .filled()
                .all(|cell| cells::serial(cell, format).is_ok()) =>
        {
            ListEntry::Bad(format!(
                "{:?} could be a serial, but comes before the header",
                excerpt(&record.text)
            ))
        }
        None => title(record, format),
    }
}

fn certificate(block: pem::Block) -> (usize, ListEntry) {
    let entry = match Certificate::in_block(&block).as_deref() {
        Ok([certificate]) => ListEntry::Certificate(certificate.clone().into()),
        Ok(_) => ListEntry::Bad(format!(
            "a {} is not one certificate",
            excerpt(&block.label)
        )),
        Err(error) => ListEntry::Bad(error.to_string()),
    };
    (block.line, entry)
}

fn description_alone(line: usize) -> (usize, ListEntry) {
    (
        line,
        ListEntry::Bad("a certificate is described here, but its PEM does not follow".into()),
    )
}

impl BareList {
    pub fn new<'a>(mut first_records: impl Iterator<Item = &'a RawRow>) -> Self {
        Self {
            position: ListPart::AtTop,
            has_columns: first_records.any(has_several_values),
            certificates: pem::Scanner::default(),
            has_serials: false,
            other_issuer: None,
        }
    }

    /// Whether the record is a line of a certificate's PEM or description, which may follow a header too.
    pub fn is_of_certificate(&self, record: &RawRow) -> bool {
        let is_open =
            self.certificates.pending() > 0 || matches!(self.position, ListPart::InDescription(_));
        is_open
            || matches!(&record.cells[..], [only] if only.starts_with("-----BEGIN ") || only == "Certificate:")
    }

    /// The entry that this record is or ends, if any, with its line.
    pub fn take(
        &mut self,
        record: &RawRow,
        format: SerialFormat,
        issuers: &mut IssuerMatcher,
    ) -> io::Result<Option<(usize, ListEntry)>> {
        let (number, line) = (record.line, text::trim(&record.text));
        if let Some(fault) = &record.fault {
            return Ok(Some((number, ListEntry::Bad(fault.clone()))));
        } else if self.certificates.pending() > 0
            || line.trim_start_matches('"').starts_with("-----BEGIN ")
        {
            self.position = ListPart::InList;
            return Ok(self.take_pem(number, line.trim_matches('"')));
        } else if line.starts_with("Certificate Revocation List") {
            return Err(refusal(
                "it is a CRL, and not a list\n  help: `recant import` reads one, in PEM or DER",
            ));
        } else if line == "Certificate:" {
            return Ok(
                match std::mem::replace(&mut self.position, ListPart::InDescription(number)) {
                    ListPart::InDescription(before) => Some(description_alone(before)),
                    _ => None,
                },
            );
        } else if matches!(self.position, ListPart::InDescription(_)) || is_comment(record) {
            return Ok(None);
        } else if let Some((_, name)) = line
            .split_once([':', '='])
            .filter(|(label, _)| fold(label) == "issuer")
            && issuers
                .of(Some(name.trim().trim_end_matches(',').trim_matches('"')))
                .is_err()
        {
            self.other_issuer
                .get_or_insert((number, excerpt(name.trim())));
        }
        let entry = self.entry(record, format)?;
        self.has_serials |= matches!(entry, ListEntry::Serial { .. });
        if !matches!(entry, ListEntry::Title { .. }) {
            self.position = ListPart::InList;
        }
        Ok(Some((number, entry)))
    }

    /// A spreadsheet's cell may hold all the lines of a block.
    fn take_pem(&mut self, number: usize, lines: &str) -> Option<(usize, ListEntry)> {
        let mut ended: Vec<_> = lines
            .lines()
            .filter_map(|line| self.certificates.push(number, line))
            .collect();
        if self.certificates.pending() > MAX_BLOCK {
            ended.extend(self.certificates.finish());
        }
        match ended.len() {
            0 | 1 => ended.pop().map(certificate),
            _ => Some((
                number,
                ListEntry::Bad("one cell holds several certificates".into()),
            )),
        }
    }

    fn entry(&mut self, record: &RawRow, format: SerialFormat) -> io::Result<ListEntry> {
        let line = text::trim(&record.text);
        self.has_columns |= has_several_values(record);
        let sole = record
            .filled()
            .next()
            .filter(|_| record.filled().count() == 1);
        let written = cells::unguarded(sole.unwrap_or(line));
        // A title may not begin with a serial, nor have a long one anywhere.
        let is_entry_with_note = || {
            serials_among_words(line, format)
                .iter()
                .any(|(index, word, _)| *index == 0 || word.len() > 8)
        };
        let several_columns = || {
            ListEntry::Bad(format!(
                "{:?} has several columns; add a header line that names one of them \"serial\", or give --column serial=NAME",
                excerpt(line)
            ))
        };
        Ok(match Serial::parse(written, format) {
            Ok(_) if self.has_columns && record.cells.len() > 1 => several_columns(),
            Ok(serial) => ListEntry::Serial {
                serial,
                written: written.into(),
                issuer: None,
            },
            Err(error) if error.is_rounded() => ListEntry::Bad(error.to_string()),
            // With no header the delimiter is not sure, and by another this would open a cell.
            Err(_) if line.matches('"').count() % 2 == 1 => {
                return Err(refusal(format!(
                    "line {}: a quotation mark is never closed",
                    record.line
                )));
            }
            Err(_)
                if self.position == ListPart::AtTop && is_prose(line) && !is_entry_with_note() =>
            {
                title(record, format)
            }
            Err(_) if sole.is_none() || written.contains([',', ';', '\t', '|']) => {
                several_columns()
            }
            Err(error) => ListEntry::Bad(error.to_string()),
        })
    }

    /// The entry that was still open, if any.
    pub fn finish(&mut self) -> io::Result<Option<(usize, ListEntry)>> {
        match (&self.other_issuer, self.position) {
            (Some((line, name)), _) if self.has_serials => Err(refusal(format!(
                "line {line}: it names the issuer {name:?}, not ours, and nothing says which serials are that one's\n  \
                 help: list the certificates in PEM, or make a table with a serial and an issuer column"
            ))),
            (_, ListPart::InDescription(line)) => Ok(Some(description_alone(line))),
            _ => Ok(self.certificates.finish().map(certificate)),
        }
    }
}
