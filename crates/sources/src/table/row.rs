//! One row under a header: which certificate it is about, and what it says of it.
//!
//! Where two columns could be the same thing they must agree, or the file is refused with the flag
//! that settles it.

use recant_pki::claim::{Claim, ClaimedReason, ClaimedStatus, Convention, Field};
use recant_pki::text::excerpt;
use recant_pki::{Certificate, CertificateError, Reason, Serial, SerialFormat, Timestamp};
use recant_store::Issuer;

use super::cells::{self, CellStatus};
use super::columns::{Column, Header};
use super::issuers::IssuerMatcher;
use super::{RawRow, RowFailure, fold};
use crate::{SourceOptions, dates};

pub const SAY_WHICH_BASE: &str =
    "\n  help: say which with --serial-format decimal or hex, or with serial_format";

pub struct TableRow<'a> {
    pub layout: &'a Header,
    pub record: &'a RawRow,
    pub options: &'a SourceOptions,
}

/// Watches a file's serials for a sign that they are decimal, where nothing has said what they are.
#[derive(Default, PartialEq)]
pub enum SerialBase {
    #[default]
    Undecided,
    LongAndDecimal,
    Hex,
}

impl SerialBase {
    /// Few random serials of this length have no letter in hex.
    pub fn may_be_decimal(written: &str) -> bool {
        written.len() >= 16 && written.bytes().all(|byte| byte.is_ascii_digit())
    }

    pub fn see(&mut self, written: &str) {
        if written.contains(|c: char| !c.is_ascii_digit()) {
            *self = Self::Hex;
        } else if Self::may_be_decimal(written) && *self == Self::Undecided {
            *self = Self::LongAndDecimal;
        }
    }

    pub fn check(&self) -> std::io::Result<()> {
        let message = format!(
            "its serials are long and have no letters, so they may be decimal{SAY_WHICH_BASE}"
        );
        if *self == Self::LongAndDecimal {
            Err(super::refusal(message))
        } else {
            Ok(())
        }
    }
}

/// A spreadsheet's error, such as `#N/A` or `#REF!`, where a value was meant to be.
pub fn is_spreadsheet_error(cell: &str) -> bool {
    cell.starts_with("#N/A")
        || (cell.starts_with('#') && !cell.contains(' ') && cell.ends_with(['!', '?']))
}

impl<'a> TableRow<'a> {
    /// `None` for a comment, or the header again.
    pub fn of(
        layout: &'a Header,
        record: &'a RawRow,
        options: &'a SourceOptions,
    ) -> Result<Option<Self>, RowFailure> {
        if let Some(fault) = &record.fault {
            return Err(RowFailure::OfRow(fault.clone()));
        }
        let first = record.cells.first().map_or("", String::as_str);
        let is_remark = record.text.starts_with('#') && !is_spreadsheet_error(first);
        if !layout.has_serial_in(record) {
            if is_remark && (record.filled().count() == 1 || layout.names.len() == 1)
                || layout.is_repeated_by(record)
            {
                return Ok(None);
            } else if !record.text.is_empty()
                && !record.text.contains(|c: char| c.is_ascii_digit())
                && Header::of_header(record, options).is_some_and(|(_, fit)| fit.is_exact)
            {
                let message = "a second header, with other columns, begins here\n  help: give each table a file of its own";
                return Err(RowFailure::OfFile(message.into()));
            }
        }
        // `#4711` is a ticket's number.
        if is_remark && !first[1..].starts_with(|c: char| c.is_ascii_digit()) {
            return Err(RowFailure::OfRow(
                "it begins with #, so it may be a row or a comment; if it is a row, quote that cell".into(),
            ));
        }
        let row = Self {
            layout,
            record,
            options,
        };
        let is_too_wide = record
            .cells
            .iter()
            .skip(layout.names.len())
            .any(|cell| !cell.is_empty());
        if is_too_wide || !row.reaches(&layout.of(Column::Serial)[..1]) {
            // `1,23E+47` is one cell, whatever the comma suggests.
            let rounded = cells::serial(&record.text, SerialFormat::Hex)
                .err()
                .filter(|error| error.is_rounded());
            return Err(rounded.map_or_else(
                || row.wrong_width(),
                |error| RowFailure::OfRow(error.to_string()),
            ));
        }
        Ok(Some(row))
    }

    fn reaches(&self, places: &[usize]) -> bool {
        places.iter().all(|place| *place < self.record.cells.len())
    }

    fn wrong_width(&self) -> RowFailure {
        let (header, row) = (self.layout.names.len(), self.record.cells.len());
        RowFailure::OfRow(format!(
            "the header has {header} columns, and this line {row}"
        ))
    }

    fn cell(&self, place: usize) -> Option<&'a str> {
        self.record
            .cells
            .get(place)
            .map(String::as_str)
            .filter(|cell| !cells::is_absent(cell))
    }

    /// The cells that could be this column and have a value, the likeliest first.
    fn all(&self, column: Column) -> impl Iterator<Item = (usize, &'a str)> {
        self.layout
            .of(column)
            .iter()
            .filter_map(|place| Some((*place, self.cell(*place)?)))
    }

    pub fn first(&self, column: Column) -> Option<&'a str> {
        self.all(column).next().map(|(_, cell)| cell)
    }

    fn disagreement(&self, field: &str, one: usize, other: usize) -> RowFailure {
        let [(one, one_says), (other, other_says)] = [one, other].map(|place| {
            (
                self.layout.spelling(place),
                excerpt(self.cell(place).unwrap_or_default()),
            )
        });
        RowFailure::OfFile(format!(
            "the columns {one} and {other} could each be the {field}, and they disagree: {one_says:?} and {other_says:?}\n  \
             help: say which it is with --column {field}={one} or --column {field}={other} (`columns` in a source or the API)"
        ))
    }

    /// The base that a flag or the header gives the serials.
    pub fn stated_format(&self) -> Option<SerialFormat> {
        self.options
            .serial_format
            .or_else(|| self.layout.stated_format(self.layout.of(Column::Serial)[0]))
    }

    /// With the serial as it was written.
    pub fn serial(&self) -> Result<(Serial, &'a str), RowFailure> {
        let place = self.layout.of(Column::Serial)[0];
        let written = cells::unguarded(self.cell(place).unwrap_or_default());
        let format = self.stated_format().unwrap_or_default();
        let serial = Serial::parse(written, format);
        for (rival, cell) in self
            .all(Column::Serial)
            .filter(|(rival, _)| *rival != place)
        {
            let theirs = cells::serial(cell, self.layout.stated_format(rival).unwrap_or(format));
            // "SN" is also a surname.
            let is_no_serial = theirs.is_err()
                && !cell.contains(|c: char| c.is_ascii_digit())
                && !is_spreadsheet_error(cell);
            if theirs.as_ref().ok() != serial.as_ref().ok() && !is_no_serial {
                return Err(self.disagreement("serial", place, rival));
            }
        }
        self.check_not_a_count(place, written)?;
        Ok((
            serial.map_err(|error| RowFailure::OfRow(error.to_string()))?,
            written,
        ))
    }

    /// A row's number and a total look like short serials, which a CA that counts from 1 has issued.
    fn check_not_a_count(&self, place: usize, written: &str) -> Result<(), RowFailure> {
        let others = || {
            self.record
                .cells
                .iter()
                .enumerate()
                .filter(|(other, _)| *other != place)
        };
        let could_be_serial = |cell: &str| {
            cell.contains(|c: char| c.is_ascii_digit()) && cell.parse::<Serial>().is_ok()
        };
        if written == "1"
            && self.layout.key(place) == "sn"
            && !self.options.columns.contains_key("serial")
            && let Some((rival, _)) = others()
                .find(|(other, cell)| could_be_serial(cell) && self.layout.is_unknown(*other))
        {
            return Err(self.disagreement("serial", place, rival));
        }
        let is_total = |cell: &str| {
            matches!(
                &*fold(cell),
                "total" | "grandtotal" | "subtotal" | "sum" | "count"
            )
        };
        if written.len() < 8
            && written.bytes().all(|byte| byte.is_ascii_digit())
            && others().any(|(_, cell)| is_total(cell))
        {
            return Err(RowFailure::OfRow(format!(
                "{written} looks like a total, and not a serial"
            )));
        }
        Ok(())
    }

    /// `None` if the row names none.
    pub fn issuer<'i>(
        &self,
        issuers: &mut IssuerMatcher<'i>,
    ) -> Result<Option<&'i Issuer>, RowFailure> {
        // A column named "CA" may instead say whether the certificate is one.
        let mut named = self
            .all(Column::Issuer)
            .filter(|(_, cell)| cells::boolean(cell).is_none());
        let first = named.next();
        let found = issuers.of(first.map(|(_, cell)| cell))?;
        // A key identifier leaves no doubt, whatever name is beside it.
        if let Some(((place, _), issuer)) = first.zip(found)
            && !self.layout.is_key_identifier(place)
            && let Some((rival, _)) = named.find(|(_, cell)| !issuers.is_named_by(issuer, cell))
        {
            return Err(self.disagreement("issuer", place, rival));
        }
        Ok(found)
    }

    /// The certificate in the row, if it has one. One with another serial is a fault.
    pub fn certificate(
        &self,
        serial: Serial,
    ) -> Result<Option<Result<Certificate, CertificateError>>, RowFailure> {
        let pem = self
            .first(Column::Certificate)
            .filter(|text| text.contains("-----BEGIN"));
        match pem.map(|text| Certificate::first_in(text.as_bytes())) {
            Some(Ok(whole)) if whole.serial() != serial => Err(RowFailure::OfRow(format!(
                "its certificate has the serial {}, not {serial}",
                whole.serial()
            ))),
            other => Ok(other),
        }
    }

    pub fn expiry(&self) -> Result<Field<Timestamp>, RowFailure> {
        self.first(Column::Expiry)
            .map_or(Ok(Field::Absent), |cell| {
                cells::expiry(cell, self.options.date_order)
            })
    }

    /// A word that cannot be read is a fault, unless another column says revoked; then it goes in `flaws`.
    fn status(&self, flaws: &mut Vec<String>) -> Result<ClaimedStatus, RowFailure> {
        let is_flag = |place: &usize| self.layout.of(Column::Revoked).contains(place);
        let mut words = Vec::new();
        for (place, cell) in self.all(Column::Status).chain(self.all(Column::Revoked)) {
            let key = self.layout.key(place);
            let is_date = is_flag(&place) && dates::resembles_date(cell);
            match cells::status(cell, is_flag(&place) || key.contains("revo")) {
                Some(word) => words.push((word, place)),
                None if is_date => {}
                // Beside another status, "State" may be a part of an address.
                None if key == "state" && self.layout.of(Column::Status).len() > 1 => {}
                None => flaws.push(format!(
                    "the status {:?} is not good, revoked, hold or expired",
                    excerpt(cell)
                )),
            }
        }
        let strongest = words
            .iter()
            .copied()
            .max()
            .unwrap_or((CellStatus::Expired, 0));
        // A certificate on hold is not revoked, to those who keep the two apart.
        let contradicts = |(word, place): &(CellStatus, usize)| {
            *word == CellStatus::Good && !(strongest.0 == CellStatus::Held && is_flag(place))
        };
        let word = match words.iter().copied().find(contradicts) {
            Some(good) if strongest.0 > CellStatus::Good => self.chosen_of([good, strongest])?,
            _ => strongest.0,
        };
        match word {
            CellStatus::Held => Ok(ClaimedStatus::Held),
            CellStatus::Revoked => Ok(ClaimedStatus::Revoked),
            _ if !flaws.is_empty() => Err(RowFailure::OfRow(flaws.swap_remove(0))),
            CellStatus::Good | CellStatus::Issued => Ok(ClaimedStatus::Good),
            CellStatus::Expired => Ok(ClaimedStatus::Unstated),
        }
    }

    /// Of two statuses that disagree, the one whose column alone a flag has chosen.
    fn chosen_of(&self, both: [(CellStatus, usize); 2]) -> Result<CellStatus, RowFailure> {
        let is_chosen = |(_, place): &(CellStatus, usize)| self.layout.is_chosen_status(*place);
        match both.iter().filter(|one| is_chosen(one)).collect::<Vec<_>>()[..] {
            [(word, _)] => Ok(*word),
            _ => Err(self.disagreement("status", both[0].1, both[1].1)),
        }
    }

    /// With whether certutil wrote it. A code wins over text, and a known name over other text.
    pub fn reason(&self) -> Result<(Field<ClaimedReason>, bool), RowFailure> {
        let mut read: Vec<_> = self
            .all(Column::Reason)
            .map(|(place, cell)| (place, cells::reason(cell)))
            .collect();
        let is_coded = |place: usize, cell: &cells::ReasonCell| {
            matches!(cell.reason, Field::Value(_)) && self.layout.key(place).ends_with("code")
                || cell.is_code
        };
        read.sort_by_key(|(place, cell)| {
            (
                !is_coded(*place, cell),
                !matches!(cell.reason, Field::Value(_)),
            )
        });
        let Some((place, best)) = read.first() else {
            let in_status = self
                .all(Column::Status)
                .find_map(|(_, cell)| cells::reason_in_status(cell));
            return Ok((in_status.map(ClaimedReason::Reason).into(), false));
        };
        let can_be_undone = |reason: &Field<ClaimedReason>| {
            matches!(
                reason,
                Field::Value(
                    ClaimedReason::RemoveFromCrl | ClaimedReason::Reason(Reason::CertificateHold)
                )
            )
        };
        let rival = read.iter().find(|(other, cell)| {
            is_coded(*other, cell) == is_coded(*place, best)
                && matches!(cell.reason, Field::Value(_))
                && can_be_undone(&cell.reason) != can_be_undone(&best.reason)
        });
        match rival {
            Some((rival, _)) => Err(self.disagreement("reason", *place, *rival)),
            None => Ok((best.reason.clone(), best.is_from_certutil)),
        }
    }

    fn date(&self, status: ClaimedStatus) -> Result<Field<Timestamp>, RowFailure> {
        let is_revoked = matches!(status, ClaimedStatus::Revoked | ClaimedStatus::Held);
        let in_flag = self
            .all(Column::Revoked)
            .filter(|(_, cell)| dates::resembles_date(cell));
        let mut unreadable = None;
        for (_, cell) in self.all(Column::Date).chain(in_flag) {
            match cells::revocation_date(cell, self.options.date_order)? {
                Field::Absent => {}
                Field::Value(at) => return Ok(Field::Value(at)),
                // Where the date alone decides, "pending" must not pass for one.
                Field::Unreadable(why) if !is_revoked && !dates::resembles_date(cell) => {
                    return Err(RowFailure::OfRow(why));
                }
                Field::Unreadable(why) => unreadable = Some(why),
            }
        }
        let missing = match self.layout.bare_date {
            _ if status != ClaimedStatus::Revoked => None,
            Some(place) => Some(format!(
                "it has no revocation date; if that is in the column {0}, give --column date={0}",
                self.layout.spelling(place)
            )),
            None => self
                .layout
                .of(Column::Date)
                .first()
                .map(|_| "it has no revocation date".into()),
        };
        Ok(unreadable
            .or(missing)
            .map_or(Field::Absent, Field::Unreadable))
    }

    /// Whether a status column says that it is on hold.
    pub fn is_called_held(&self) -> bool {
        self.all(Column::Status)
            .any(|(_, cell)| cells::status(cell, false) == Some(CellStatus::Held))
    }

    /// What the row says of the certificate's status.
    pub fn claim(&self) -> Result<Claim, RowFailure> {
        // A row that was cut short may have lost its revocation.
        let statuses = [
            self.layout.of(Column::Status),
            self.layout.of(Column::Revoked),
        ]
        .concat();
        let deciding = if statuses.is_empty() {
            [self.layout.of(Column::Date), self.layout.of(Column::Reason)].concat()
        } else {
            statuses
        };
        if !self.reaches(&deciding) {
            return Err(self.wrong_width());
        }
        let mut flaws = Vec::new();
        let status = self.status(&mut flaws)?;
        let (reason, is_from_certutil) = self.reason()?;
        let convention = if is_from_certutil {
            Convention::AdCs
        } else {
            self.layout.convention
        };
        Ok(Claim {
            status,
            date: self.date(status)?,
            reason,
            invalid_since: Field::Absent,
            flaws,
            convention,
        })
    }
}
