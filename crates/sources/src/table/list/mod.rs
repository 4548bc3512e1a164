//! A list of certificates to revoke, as people save one: a table with a serial column, a serial a
//! line, or PEM certificates.

mod bare;
mod sections;

use std::io::{self, Read};

use recant_pki::claim::{ClaimedReason, Field};
use recant_pki::text::excerpt;
use recant_pki::{Certificate, Reason, Serial};
use recant_store::{Issuer, IssuerId};

use super::columns::Column;
use super::issuers::IssuerMatcher;
use super::row::{SerialBase, TableRow};
use super::sheet::Sheet;
use super::{RowFailure, cells, fold, refusal};
use crate::SourceOptions;
use bare::BareList;
use sections::Sections;

#[derive(Debug)]
pub enum ListEntry {
    Serial {
        serial: Serial,
        written: String,
        /// `None` if the list does not say.
        issuer: Option<IssuerId>,
    },
    Certificate(Box<Certificate>),
    /// A line before the list proper, with the words in it that could be serials. If one of those is on
    /// record, the line may have been meant as an entry, and must be named.
    Title {
        text: String,
        serials: Vec<Serial>,
    },
    Bad(String),
}

/// What the list is for, as far as that bears on how it is read.
#[derive(Clone, Copy)]
pub struct ListPurpose {
    /// What its certificates are to be revoked for.
    pub reason: Reason,
    /// Whether a serial that is not on record is revoked too, so that no record catches a misreading.
    pub takes_unrecorded: bool,
}

/// Yields each entry with its line number. An error of the kind `InvalidData` refuses the whole list,
/// and may come last, so no entry may be acted on before the end.
pub struct ListReader<'a> {
    sheet: Sheet<'a>,
    /// For what is not a row under a header.
    bare: BareList,
    sections: Sections,
    issuers: IssuerMatcher<'a>,
    options: &'a SourceOptions,
    purpose: ListPurpose,
    digits: SerialBase,
    has_ended: bool,
}

impl<'a> ListReader<'a> {
    /// `issuers` are those whose certificates it may name.
    pub fn open(
        source: impl Read + Send + 'a,
        issuers: &'a [Issuer],
        options: &'a SourceOptions,
        purpose: ListPurpose,
    ) -> io::Result<Self> {
        let mut sheet = Sheet::open(source, options)?;
        if sheet.has_hidden_rows {
            return Err(refusal(
                "it has rows that are hidden or filtered out, which may or may not be meant\n  \
                 help: show them all, or copy those that are meant to a new file",
            ));
        }
        let sections = Sections::under(&sheet.above);
        sheet.above.reverse();
        let bare = BareList::new(sheet.ahead.iter());
        let issuers = IssuerMatcher::new(issuers.iter());
        Ok(Self {
            sheet,
            bare,
            sections,
            issuers,
            options,
            purpose,
            digits: SerialBase::default(),
            has_ended: false,
        })
    }

    fn read(&mut self) -> io::Result<Option<(usize, ListEntry)>> {
        let format = self.options.serial_format.unwrap_or_default();
        if let Some(record) = self.sheet.above.pop() {
            return Ok(Some((record.line, bare::above_header(&record, format))));
        }
        while let Some(record) = self.sheet.next()? {
            if record.text.contains('\0') {
                return Err(refusal(super::NOT_TEXT));
            }
            let found = match self
                .sheet
                .layout
                .as_ref()
                .filter(|_| !self.bare.is_of_certificate(&record))
            {
                None => self.bare.take(&record, format, &mut self.issuers)?,
                Some(layout) => {
                    self.sections.see(layout, &record)?;
                    let row = TableRow::of(layout, &record, self.options);
                    match row.and_then(|row| {
                        row.map(|row| entry(&row, &mut self.issuers, self.purpose))
                            .transpose()
                    }) {
                        Ok(entry) => entry.map(|entry| (record.line, entry)),
                        Err(fault) => Some((record.line, ListEntry::Bad(fault.at(record.line)?))),
                    }
                }
            };
            if let Some((_, ListEntry::Serial { written, .. })) = &found {
                self.digits.see(written);
            }
            if found.is_some() {
                return Ok(found);
            }
        }
        self.has_ended = true;
        self.finish()
    }

    fn finish(&mut self) -> io::Result<Option<(usize, ListEntry)>> {
        let layout = self.sheet.layout.as_ref();
        let by_header =
            layout.and_then(|layout| layout.stated_format(layout.of(Column::Serial)[0]));
        if self.purpose.takes_unrecorded && self.options.serial_format.or(by_header).is_none() {
            self.digits.check()?;
        }
        self.bare.finish()
    }
}

fn entry(
    row: &TableRow,
    issuers: &mut IssuerMatcher,
    purpose: ListPurpose,
) -> Result<ListEntry, RowFailure> {
    let issuer = row.issuer(issuers);
    let (serial, written) = row.serial()?;
    let issuer = issuer?.map(|issuer| issuer.id);
    check_is_meant(row, purpose)?;
    Ok(match row.certificate(serial)? {
        Some(Ok(whole)) => ListEntry::Certificate(whole.into()),
        _ => ListEntry::Serial {
            serial,
            written: written.into(),
            issuer,
        },
    })
}

/// Every row of a list is revoked, for one reason. A row that asks for something else is named instead.
fn check_is_meant(row: &TableRow, purpose: ListPurpose) -> Result<(), RowFailure> {
    for &place in row.layout.of(Column::Revoke) {
        let cell = row.record.cells.get(place).map_or("", String::as_str);
        let is_meant = if row.layout.is_exemption(place) {
            cells::is_absent(cell) || cells::boolean(cell) == Some(false)
        } else {
            let is_tick = matches!(cell, "x" | "X" | "\u{2713}" | "\u{2714}" | "\u{2611}");
            is_tick || cells::boolean(cell) == Some(true) || fold(cell) == "revoke"
        };
        if !is_meant {
            return Err(RowFailure::OfRow(format!(
                "it has {:?} in the column {}, so it may not be meant; to pass that column over, give --column revoke=",
                excerpt(cell),
                row.layout.spelling(place)
            )));
        }
    }
    if purpose.reason == Reason::Unspecified && row.is_called_held() {
        return Err(RowFailure::OfRow(
            "its status is a hold, and this would revoke it for good; give --reason, or --column status="
                .into(),
        ));
    }
    let is_temporary = |reason| {
        matches!(
            reason,
            Field::Value(
                ClaimedReason::RemoveFromCrl | ClaimedReason::Reason(Reason::CertificateHold)
            )
        )
    };
    if purpose.reason == Reason::Unspecified && is_temporary(row.reason()?.0) {
        return Err(RowFailure::OfRow(
            "its reason is a hold or the end of one, and this would revoke it for good; give --reason, or --column reason=".into(),
        ));
    }
    Ok(())
}

impl Iterator for ListReader<'_> {
    type Item = io::Result<(usize, ListEntry)>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = if self.has_ended {
            None
        } else {
            self.read().transpose()
        };
        self.has_ended |= matches!(next, Some(Err(_)));
        next
    }
}

#[cfg(test)]
mod tests;

// The names that other crates still use.
pub use {ListEntry as Entry, ListPurpose as Purpose, ListReader as List};
