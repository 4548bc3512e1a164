//! Reads a list of certificates to revoke, as people save one: a table with a serial column, one
//! serial to a line, or certificates in PEM.

mod bare;
mod sections;

use std::io::Read;

use recant_pki::text::excerpt;
use recant_pki::{Certificate, Reason, Serial};
use recant_store::{Issuer, IssuerId};

use super::cells;
use super::columns::TableColumn;
use super::error::{RowError, RowFailure, TableError};
use super::issuers::IssuerMatcher;
use super::raw_row::RawRow;
use super::row::{CertificateCell, TableRow};
use super::serial_base::SerialBase;
use super::sheet::Sheet;
use crate::options::SourceOptions;
use bare::BareList;
use sections::Sections;

/// What one line of a list, or one PEM block, turned out to be.
#[derive(Debug)]
pub enum ListEntry {
    Serial {
        serial: Serial,
        /// Its text, so that the caller can try it in another base.
        written: String,
        /// `None` if the list does not say.
        issuer: Option<IssuerId>,
    },
    Certificate(Box<Certificate>),
    /// A line before the list proper. If one of its `serials` is on record, the line may have been
    /// meant as an entry, and the caller must report it.
    Title {
        text: String,
        /// The words in it that could be serials.
        serials: Vec<Serial>,
    },
    /// A line that names no certificate. This says why, on one line, with any help after a
    /// semicolon.
    Bad(String),
}

/// An entry, after its line number.
type NumberedEntry = (usize, ListEntry);

/// What the list is for, as far as that bears on how it is read.
#[derive(Clone, Copy)]
pub struct ListPurpose {
    /// What its certificates are to be revoked for.
    pub reason: Reason,
    /// Whether a serial that is not on record is revoked too, so that no record catches a
    /// misreading.
    pub takes_unrecorded: bool,
}

/// An iterator over a list's entries, each after its line number.
///
/// An error refuses the whole list, and may come last. So act on no entry before the end.
pub struct ListReader<'a> {
    sheet: Sheet<'a>,
    /// Reads whatever is not a row under a header.
    bare: BareList,
    sections: Sections,
    issuers: IssuerMatcher<'a>,
    options: &'a SourceOptions,
    purpose: ListPurpose,
    serial_base: SerialBase,
    has_ended: bool,
}

impl<'a> ListReader<'a> {
    /// Opens text, .xlsx or .ods. `issuers` are those whose certificates it may name.
    pub fn open(
        file: impl Read + Send + 'a,
        issuers: &'a [Issuer],
        options: &'a SourceOptions,
        purpose: ListPurpose,
    ) -> Result<Self, TableError> {
        let sheet = Sheet::open(file, options)?;
        if sheet.has_hidden_rows {
            return Err(TableError::HiddenRows);
        }
        Ok(Self {
            bare: BareList::new(sheet.lookahead.iter()),
            sections: Sections::new(sheet.above_header.iter()),
            sheet,
            issuers: IssuerMatcher::new(issuers.iter()),
            options,
            purpose,
            serial_base: SerialBase::default(),
            has_ended: false,
        })
    }

    fn next_entry(&mut self) -> Result<Option<NumberedEntry>, TableError> {
        if let Some(raw) = self.sheet.above_header.pop_front() {
            let format = self.options.serial_format.unwrap_or_default();
            return Ok(Some((raw.line, bare::entry_above_header(&raw, format))));
        }
        while let Some(raw) = self.sheet.next_row()? {
            if let Some((line, entry)) = self.read_row(&raw)? {
                if let ListEntry::Serial { written, .. } = &entry {
                    self.serial_base.observe(written);
                }
                return Ok(Some((line, entry)));
            }
        }
        self.has_ended = true;
        self.finish()
    }

    /// The entry that this row is, or completes.
    fn read_row(&mut self, raw: &RawRow) -> Result<Option<NumberedEntry>, TableError> {
        if raw.text.contains('\0') {
            return Err(TableError::NotText);
        }
        let header = match &self.sheet.header {
            Some(header) if !self.bare.is_part_of_certificate(raw) => header,
            _ => {
                let format = self.options.serial_format.unwrap_or_default();
                return self.bare.read_row(raw, format, &mut self.issuers);
            }
        };
        self.sections.check_row(header, raw)?;
        let entry = match TableRow::new(header, raw, self.options) {
            Ok(None) => return Ok(None),
            Ok(Some(row)) => entry_of(&row, &mut self.issuers, self.purpose),
            Err(failure) => Err(failure),
        };
        let entry = entry.or_else(|failure| failure.into_problem(raw.line).map(ListEntry::Bad))?;
        Ok(Some((raw.line, entry)))
    }

    /// Makes the checks that need the whole list. Returns the entry that was still open, if any.
    fn finish(&mut self) -> Result<Option<NumberedEntry>, TableError> {
        let header = self.sheet.header.as_ref();
        let by_header = header.and_then(|header| header.stated_format(header.serial_index()));
        let is_base_assumed = self.options.serial_format.or(by_header).is_none();
        if self.purpose.takes_unrecorded && is_base_assumed {
            self.serial_base.check()?;
        }
        self.bare.finish()
    }
}

impl Iterator for ListReader<'_> {
    type Item = Result<(usize, ListEntry), TableError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.has_ended {
            return None;
        }
        let next = self.next_entry();
        self.has_ended |= next.is_err();
        next.transpose()
    }
}

fn entry_of(
    row: &TableRow,
    issuers: &mut IssuerMatcher,
    purpose: ListPurpose,
) -> Result<ListEntry, RowFailure> {
    // The matcher must see every row's issuer, but a bad serial is the error to report first.
    let issuer = row.issuer(issuers);
    let (serial, written) = row.serial()?;
    let issuer = issuer?.map(|issuer| issuer.id);
    check_is_marked(row)?;
    // With no reason given, the operator may expect the list's own holds to be honoured.
    if purpose.reason == Reason::Unspecified {
        if row.has_hold_status() {
            return Err(RowError::StatusIsHold.into());
        }
        if cells::is_about_hold(&row.reason()?.reason) {
            return Err(RowError::ReasonIsHold.into());
        }
    }
    Ok(match row.certificate(serial)? {
        CertificateCell::Parsed(certificate) => ListEntry::Certificate(certificate),
        CertificateCell::Absent | CertificateCell::Unreadable(_) => ListEntry::Serial {
            serial,
            written: written.into(),
            issuer,
        },
    })
}

/// Fails if a column such as "Revoke?" or "Keep" does not plainly say that the row is to be
/// revoked.
fn check_is_marked(row: &TableRow) -> Result<(), RowError> {
    for &index in row.header.candidates(TableColumn::Revoke) {
        let cell = row.raw.cells.get(index).map_or("", String::as_str);
        let is_marked = if row.header.is_exemption(index) {
            cells::is_absent(cell) || cells::boolean(cell) == Some(false)
        } else {
            let is_tick = matches!(cell, "x" | "X" | "\u{2713}" | "\u{2714}" | "\u{2611}");
            is_tick || cells::boolean(cell) == Some(true) || cells::fold(cell) == "revoke"
        };
        if !is_marked {
            return Err(RowError::NotMarkedForRevocation {
                value: excerpt(cell),
                column: row.header.flag_value(index),
            });
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests;
