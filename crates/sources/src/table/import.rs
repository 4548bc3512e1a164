//! Feeds a pass from a table, as a CA's record of each certificate's status.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use recant_pki::claim::{Claim, ClaimError, Field};
use recant_pki::{Help, Serial, SerialFormat, VerifyError};
use recant_store::{CertificateDetails, Issuer, StatusReport};

use super::columns::{self, TableColumn};
use super::error::{RowError, RowFailure, TableError};
use super::header::TableHeader;
use super::issuers::IssuerMatcher;
use super::json::{self, JsonRow};
use super::raw_row::RawRow;
use super::row::{CertificateCell, TableRow};
use super::serial_base::{SerialBase, may_be_decimal};
use super::sheet::Sheet;
use crate::error::SourceError;
use crate::feed::{Feed, FeedChunk, FeedItem};
use crate::lines;
use crate::options::SourceOptions;
use crate::problem::SourceProblem;
use crate::source::Source;

/// Reads CSV, .xlsx or .ods.
pub fn read_sheet(file: impl Read + Send, source: &Source, feed: &Feed) -> Result<(), SourceError> {
    let mut reader = TableReader::new(source, feed);
    let mut sheet = Sheet::open(file, &source.options)?;
    let header = sheet.header.take().ok_or(TableError::NoSerialColumn)?;
    header.check_status_column()?;
    for raw in &sheet.above_header {
        if header.has_serial_in(raw) && raw.filled().count() > 1 {
            reader.finish_row(raw, Err(RowError::AboveHeader.into()))?;
        }
    }
    while let Some(raw) = sheet.next_row()? {
        let result = reader.add_row(&header, &raw);
        reader.finish_row(&raw, result)?;
    }
    reader.finish()
}

/// Reads one JSON object to a line.
pub fn read_json_lines(file: impl Read, source: &Source, feed: &Feed) -> Result<(), SourceError> {
    let mut reader = TableReader::new(source, feed);
    let options = &source.options;
    columns::check_fields(options)?;
    let mut header = TableHeader::new(&[], options);
    for line in lines::of_text(file)? {
        let Some(row) = json::parse_line(line?)? else {
            continue;
        };
        if row.names != header.names {
            header = TableHeader::new(&row.names, options);
        }
        let result =
            check_members(&header, &row, options).and_then(|()| reader.add_row(&header, &row.raw));
        reader.finish_row(&row.raw, result)?;
    }
    reader.finish()
}

/// Checks an object's names as a header's are checked. A name that it lacks is that row's fault
/// alone.
fn check_members(
    header: &TableHeader,
    row: &JsonRow,
    options: &SourceOptions,
) -> Result<(), RowFailure> {
    if let Some(error) = &row.raw.error {
        return Err(RowError::Unreadable(error.clone()).into());
    }
    if !header.has(TableColumn::Serial) {
        return Err(RowError::MissingMember(TableError::NoSerialColumn).into());
    }
    header.check_serial_column(options)?;
    let serial = header.serial_index();
    if row.is_number[serial]
        && options.serial_format.is_none()
        && header.stated_format(serial).is_none()
    {
        return Err(TableError::SerialIsJsonNumber.into());
    }
    header.check_status_column().map_err(|error| match error {
        TableError::NoStatusColumn => RowError::MissingMember(error).into(),
        _ => error.into(),
    })
}

/// The flags that can mend a row whose claim is refused.
fn claim_help(error: &ClaimError) -> Option<&'static str> {
    match error {
        ClaimError::GoodWithDate => {
            Some("--column date= passes over that date, and --column status= that status")
        }
        ClaimError::ReasonAlone => Some("if that is another kind of reason, give --column reason="),
        _ => None,
    }
}

struct TableReader<'a> {
    path: Arc<Path>,
    options: &'a SourceOptions,
    feed: &'a Feed,
    issuers: IssuerMatcher<'a>,
    /// The issuer of a row that names none.
    default_issuer: Option<&'a Issuer>,
    serial_base: SerialBase,
    chunk: FeedChunk,
}

impl<'a> TableReader<'a> {
    fn new(source: &'a Source, feed: &'a Feed) -> Self {
        let issuers = &feed.issuers;
        Self {
            path: source.path.as_path().into(),
            options: &source.options,
            feed,
            issuers: IssuerMatcher::new(issuers.iter().filter(|issuer| source.covers(issuer))),
            default_issuer: issuers
                .iter()
                .find(|issuer| Some(issuer.id) == source.issuer),
            serial_base: SerialBase::default(),
            chunk: FeedChunk::default(),
        }
    }

    fn add_row(&mut self, header: &TableHeader, raw: &RawRow) -> Result<(), RowFailure> {
        let Some(row) = TableRow::new(header, raw, self.options)? else {
            return Ok(());
        };
        // The matcher must see every row's issuer, but a bad serial is the error to report first.
        let issuer = row.issuer(&mut self.issuers);
        let (serial, written) = row.serial()?;
        let is_base_assumed = row.stated_format().is_none();
        if is_base_assumed {
            self.serial_base.observe(written);
        }
        let issuer = issuer?
            .or(self.default_issuer)
            .ok_or(TableError::NoIssuer)?;
        let mut claim = row.claim()?;
        let report = report_of(&row, serial, issuer, &mut claim)?;
        let mut item = FeedItem::new(issuer.id, &self.path, Some(raw.line), report);
        if is_base_assumed && may_be_decimal(written) {
            item.extras.get_or_insert_default().as_decimal =
                Serial::parse(written, SerialFormat::Decimal).ok();
        }
        self.feed
            .add_with_help(&mut self.chunk, item, claim, claim_help);
        Ok(())
    }

    /// Reports the row if it was skipped, and fails if it refuses the file.
    fn finish_row(
        &mut self,
        raw: &RawRow,
        result: Result<(), RowFailure>,
    ) -> Result<(), SourceError> {
        if let Err(failure) = result {
            let message = failure.into_problem(raw.line)?;
            let problem = SourceProblem::new(&self.path, Some(raw.line), message);
            self.chunk.problems.push(problem);
        }
        self.feed.send_if_full(&mut self.chunk)
    }

    fn finish(self) -> Result<(), SourceError> {
        self.serial_base.check()?;
        self.feed.send(self.chunk)
    }
}

/// The row's subject, expiry and certificate. One that cannot be used becomes a flaw of the claim.
fn report_of(
    row: &TableRow,
    serial: Serial,
    issuer: &Issuer,
    claim: &mut Claim,
) -> Result<StatusReport, RowFailure> {
    let mut report = StatusReport::registering(serial);
    if let Some(subject) = row.value(TableColumn::Subject) {
        report.details = Some(CertificateDetails::Subject(subject.into()));
    }
    match row.expiry()? {
        Field::Absent => {}
        Field::Value(expiry) => report.expires_at = Some(expiry),
        Field::Unreadable(flaw) => claim.flaws.push(flaw),
    }
    let flaw = match row.certificate(serial)? {
        CertificateCell::Absent => return Ok(report),
        CertificateCell::Unreadable(error) => error.one_line(),
        CertificateCell::Parsed(certificate) => match certificate.verify_under(&issuer.certificate)
        {
            Ok(()) => return Ok(StatusReport::of(*certificate)),
            // It is another CA's row, and one of ours may have the same serial.
            Err(VerifyError::Mismatch) => {
                return Err(RowError::CertificateOfOtherIssuer(issuer.name.to_string()).into());
            }
            Err(unsupported) => unsupported.to_string(),
        },
    };
    claim.flaws.push(format!("its certificate: {flaw}"));
    Ok(report)
}
