//! One row under a header, and which certificate it is about. `claim` reads its status.
//!
//! Where two columns could be the same thing they must agree, or the file is refused with the flag
//! that settles it.

mod claim;

use recant_pki::claim::Field;
use recant_pki::text::excerpt;
use recant_pki::{Certificate, CertificateError, Serial, SerialFormat, Timestamp};
use recant_store::Issuer;

use super::cells::{self, fold, has_digit, is_spreadsheet_error};
use super::columns::TableColumn;
use super::error::{RowError, RowFailure, TableError};
use super::header::TableHeader;
use super::issuers::IssuerMatcher;
use super::raw_row::RawRow;
use crate::options::SourceOptions;

/// A number with more digits than this is not a table's total.
const MAX_TOTAL_DIGITS: usize = 7;

/// A row that reaches the serial's column, and is no wider than its header.
pub struct TableRow<'a> {
    pub header: &'a TableHeader,
    pub raw: &'a RawRow,
    options: &'a SourceOptions,
}

/// What a row has in its certificate column.
pub enum CertificateCell {
    Absent,
    Unreadable(CertificateError),
    Parsed(Box<Certificate>),
}

fn is_other_header(raw: &RawRow, options: &SourceOptions) -> bool {
    !raw.text.is_empty()
        && !has_digit(&raw.text)
        && TableHeader::recognise(raw, options).is_some_and(|(_, fit)| fit.has_usual_serial_name)
}

impl<'a> TableRow<'a> {
    /// `None` for a comment, or for the header again.
    pub fn new(
        header: &'a TableHeader,
        raw: &'a RawRow,
        options: &'a SourceOptions,
    ) -> Result<Option<Self>, RowFailure> {
        if let Some(error) = &raw.error {
            return Err(RowError::Unreadable(error.clone()).into());
        }
        let first_cell = raw.cells.first().map_or("", String::as_str);
        let may_be_comment = raw.text.starts_with('#') && !is_spreadsheet_error(first_cell);
        if !header.has_serial_in(raw) {
            let is_comment =
                may_be_comment && (raw.sole_cell().is_some() || header.names.len() == 1);
            if is_comment || header.is_repeated_by(raw) {
                return Ok(None);
            }
            if is_other_header(raw, options) {
                return Err(TableError::SecondHeader.into());
            }
        }
        // `#4711` is a ticket's number.
        if may_be_comment && !first_cell[1..].starts_with(|c: char| c.is_ascii_digit()) {
            return Err(RowError::MayBeComment.into());
        }
        let row = Self {
            header,
            raw,
            options,
        };
        if raw.is_wider_than(header.names.len()) || !row.reaches(header.serial_index()) {
            // `1,23E+47` is one cell, whatever the comma suggests.
            return Err(match cells::serial(&raw.text, SerialFormat::Hex) {
                Err(error) if error.is_rounded() => RowError::Serial(error).into(),
                _ => row.wrong_width().into(),
            });
        }
        Ok(Some(row))
    }

    fn reaches(&self, index: usize) -> bool {
        index < self.raw.cells.len()
    }

    fn wrong_width(&self) -> RowError {
        RowError::WrongWidth {
            header: self.header.names.len(),
            row: self.raw.cells.len(),
        }
    }

    /// `None` if the cell has no value.
    fn value_at(&self, index: usize) -> Option<&'a str> {
        let cell = self.raw.cells.get(index)?;
        (!cells::is_absent(cell)).then_some(cell)
    }

    /// The index and the value of each candidate for this column that has a value, the likeliest
    /// first.
    fn values(&self, column: TableColumn) -> impl Iterator<Item = (usize, &'a str)> {
        let candidates = self.header.candidates(column).iter();
        candidates.filter_map(|index| Some((*index, self.value_at(*index)?)))
    }

    /// The value in the likeliest candidate for this column that has one.
    pub fn value(&self, column: TableColumn) -> Option<&'a str> {
        self.values(column).next().map(|(_, cell)| cell)
    }

    fn disagreement(&self, column: TableColumn, one: usize, other: usize) -> TableError {
        let value = |index| excerpt(self.value_at(index).unwrap_or_default());
        TableError::ColumnsDisagree {
            field: column.field(),
            columns: Box::new([self.header.flag_value(one), self.header.flag_value(other)]),
            values: Box::new([value(one), value(other)]),
        }
    }

    /// The base that a flag or the header gives the serials.
    pub fn stated_format(&self) -> Option<SerialFormat> {
        let by_header = || self.header.stated_format(self.header.serial_index());
        self.options.serial_format.or_else(by_header)
    }

    /// The serial, and its text.
    pub fn serial(&self) -> Result<(Serial, &'a str), RowFailure> {
        let index = self.header.serial_index();
        let written = cells::unguarded(self.value_at(index).unwrap_or_default());
        let format = self.stated_format().unwrap_or_default();
        let serial = Serial::parse(written, format);
        for (other_index, cell) in self.values(TableColumn::Serial) {
            if other_index == index {
                continue;
            }
            let other_format = self.header.stated_format(other_index).unwrap_or(format);
            let other = cells::serial(cell, other_format).ok();
            // "SN" is also a surname.
            let is_no_serial = other.is_none() && !has_digit(cell) && !is_spreadsheet_error(cell);
            if other.as_ref() != serial.as_ref().ok() && !is_no_serial {
                return Err(self
                    .disagreement(TableColumn::Serial, index, other_index)
                    .into());
            }
        }
        self.check_not_a_count(index, written)?;
        Ok((serial.map_err(RowError::Serial)?, written))
    }

    /// A row's number and a total look like the short serials of a CA that counts from 1.
    fn check_not_a_count(&self, index: usize, written: &str) -> Result<(), RowFailure> {
        let other_cells = || {
            let cells = self.raw.cells.iter().enumerate();
            cells.filter(|(other, _)| *other != index)
        };
        // "S/N" also heads a column of row numbers.
        let may_be_row_number = written == "1"
            && self.header.key(index) == "sn"
            && !self.options.columns.contains_key("serial");
        if may_be_row_number {
            for (other, cell) in other_cells() {
                if cells::looks_like_serial(cell) && self.header.is_unknown(other) {
                    return Err(self.disagreement(TableColumn::Serial, index, other).into());
                }
            }
        }
        let says_total = |cell: &str| {
            matches!(
                &*fold(cell),
                "total" | "grandtotal" | "subtotal" | "sum" | "count"
            )
        };
        if written.len() <= MAX_TOTAL_DIGITS
            && written.bytes().all(|byte| byte.is_ascii_digit())
            && other_cells().any(|(_, cell)| says_total(cell))
        {
            return Err(RowError::Total(written.into()).into());
        }
        Ok(())
    }

    /// The issuer that the row names, if it names one.
    pub fn issuer<'i>(
        &self,
        issuers: &mut IssuerMatcher<'i>,
    ) -> Result<Option<&'i Issuer>, RowFailure> {
        // A column named "CA" may instead say whether the certificate is one.
        let mut names = self
            .values(TableColumn::Issuer)
            .filter(|(_, cell)| cells::boolean(cell).is_none());
        let Some((index, name)) = names.next() else {
            issuers.check_unnamed()?;
            return Ok(None);
        };
        let issuer = issuers.find(name)?;
        // A key identifier leaves no doubt, whatever name is beside it.
        if !self.header.is_key_identifier(index)
            && let Some((other, _)) = names.find(|(_, name)| !issuers.is_named_by(issuer, name))
        {
            return Err(self.disagreement(TableColumn::Issuer, index, other).into());
        }
        Ok(Some(issuer))
    }

    /// The certificate in the row. It is an error if that has another serial than `serial`.
    pub fn certificate(&self, serial: Serial) -> Result<CertificateCell, RowError> {
        let cell = self.value(TableColumn::Certificate);
        let Some(pem) = cell.filter(|text| text.contains("-----BEGIN")) else {
            return Ok(CertificateCell::Absent);
        };
        match Certificate::first_in(pem.as_bytes()) {
            Ok(certificate) if certificate.serial() != serial => {
                Err(RowError::CertificateOfOtherSerial {
                    in_certificate: certificate.serial(),
                    in_row: serial,
                })
            }
            Ok(certificate) => Ok(CertificateCell::Parsed(certificate.into())),
            Err(error) => Ok(CertificateCell::Unreadable(error)),
        }
    }

    pub fn expiry(&self) -> Result<Field<Timestamp>, TableError> {
        match self.value(TableColumn::Expiry) {
            Some(cell) => cells::expiry(cell, self.options.date_order),
            None => Ok(Field::Absent),
        }
    }
}
