//! A table as a CA's word on each of its certificates.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use recant_pki::claim::{Claim, ClaimError, Field};
use recant_pki::{Serial, SerialFormat, VerifyError};
use recant_store::{CertificateDetails, Issuer, IssuerId, StatusReport};

use super::columns::{self, Column, Header};
use super::issuers::IssuerMatcher;
use super::row::{SAY_WHICH_BASE, SerialBase, TableRow};
use super::sheet::Sheet;
use super::{RawRow, RowFailure, json, refusal};
use crate::feed::{Feed, FeedChunk, FeedItem};
use crate::lines;
use crate::{Source, SourceError, SourceOptions, SourceProblem};

const NO_SERIAL: &str =
    "no column is known to be the serial\n  help: name it with --column serial=NAME";

pub struct TableReader<'a> {
    path: Arc<Path>,
    options: &'a SourceOptions,
    feed: &'a Feed,
    issuers: IssuerMatcher<'a>,
    /// The issuer of a row that names none.
    only: Option<&'a Issuer>,
    digits: SerialBase,
    chunk: FeedChunk,
}

fn advice(error: &ClaimError) -> Option<&'static str> {
    match error {
        ClaimError::GoodWithDate => {
            Some("--column date= passes over that date, and --column status= that status")
        }
        ClaimError::ReasonAlone => Some("if that is another kind of reason, give --column reason="),
        _ => None,
    }
}

pub fn read_sheet(file: impl Read + Send, source: &Source, feed: &Feed) -> Result<(), SourceError> {
    TableReader::new(&source.path, source.issuer, &source.options, feed).read_sheet(file)
}

pub fn read_json_lines(file: impl Read, source: &Source, feed: &Feed) -> Result<(), SourceError> {
    TableReader::new(&source.path, source.issuer, &source.options, feed).read_json_lines(file)
}

impl<'a> TableReader<'a> {
    pub fn new(
        path: &Path,
        only: Option<IssuerId>,
        options: &'a SourceOptions,
        feed: &'a Feed,
    ) -> Self {
        let candidates = || {
            feed.issuers
                .iter()
                .filter(move |issuer| only.is_none_or(|only| only == issuer.id))
        };
        Self {
            path: path.into(),
            options,
            feed,
            issuers: IssuerMatcher::new(candidates()),
            only: only.and_then(|_| candidates().next()),
            digits: SerialBase::default(),
            chunk: FeedChunk::default(),
        }
    }

    /// CSV, .xlsx or .ods.
    pub fn read_sheet(mut self, file: impl Read + Send) -> Result<(), SourceError> {
        let mut sheet = Sheet::open(file, self.options)?;
        let layout = sheet.layout.take().ok_or_else(|| refusal(NO_SERIAL))?;
        layout.check_status().map_err(refusal)?;
        for record in &sheet.above {
            if layout.has_serial_in(record) && record.filled().count() > 1 {
                self.take(
                    record.line,
                    Err(RowFailure::OfRow(
                        "it looks like a row, but comes before the header".into(),
                    )),
                )?;
            }
        }
        while let Some(record) = sheet.next()? {
            let read = self.read_row(&layout, &record);
            self.take(record.line, read)?;
        }
        self.finish()
    }

    pub fn read_json_lines(mut self, file: impl Read) -> Result<(), SourceError> {
        columns::check_fields(self.options).map_err(refusal)?;
        let mut layout = Header::new(&[], self.options);
        for line in lines::of_text(file)? {
            let Some(object) = json::read(line?)? else {
                continue;
            };
            if object.names != layout.names {
                layout = Header::new(&object.names, self.options);
            }
            let read = self
                .check_object(&layout, &object)
                .and_then(|()| self.read_row(&layout, &object.record));
            self.take(object.record.line, read)?;
        }
        self.finish()
    }

    /// What [`Sheet`] checks of a header. A name that one object lacks is that row's fault alone.
    fn check_object(&self, layout: &Header, object: &json::JsonRow) -> Result<(), RowFailure> {
        let of_row = |message: &str| RowFailure::OfRow(message.replace("\n  help: ", "; "));
        if let Some(fault) = &object.record.fault {
            return Err(of_row(fault));
        }
        let serial = *layout
            .of(Column::Serial)
            .first()
            .ok_or_else(|| of_row(NO_SERIAL))?;
        layout
            .check_serial(self.options)
            .map_err(RowFailure::OfFile)?;
        if object.is_number[serial]
            && self
                .options
                .serial_format
                .or(layout.stated_format(serial))
                .is_none()
        {
            return Err(RowFailure::OfFile(format!(
                "the serial is a JSON number, so it may be decimal{SAY_WHICH_BASE}"
            )));
        }
        layout.check_status().map_err(|why| {
            if layout.bare_date.is_some() {
                RowFailure::OfFile(why)
            } else {
                of_row(&why)
            }
        })
    }

    /// `None` for a line that is no row.
    fn read_row(
        &mut self,
        layout: &Header,
        record: &RawRow,
    ) -> Result<Option<(FeedItem, Claim)>, RowFailure> {
        let Some(row) = TableRow::of(layout, record, self.options)? else {
            return Ok(None);
        };
        let issuer = row.issuer(&mut self.issuers);
        let (serial, written) = row.serial()?;
        if row.stated_format().is_none() {
            self.digits.see(written);
        }
        let unsaid =
            || RowFailure::OfFile("it does not say who its issuer is\n  help: add --issuer".into());
        let issuer = issuer?.or(self.only).ok_or_else(unsaid)?;
        let mut claim = row.claim()?;
        let mut report = StatusReport::bare(serial);
        report.details = row
            .first(Column::Subject)
            .map(|subject| CertificateDetails::Subject(subject.into()));
        match row.expiry()? {
            Field::Value(expiry) => report.expires_at = Some(expiry),
            Field::Unreadable(why) => claim.flaws.push(why),
            Field::Absent => {}
        }
        match row
            .certificate(serial)?
            .map(|whole| whole.map(|whole| (whole.verify_under(&issuer.certificate), whole)))
        {
            None => {}
            Some(Ok((Ok(()), whole))) => report = StatusReport::of(whole),
            // It is another CA's row, and the serial may be one of ours too.
            Some(Ok((Err(VerifyError::Mismatch), _))) => {
                return Err(RowFailure::OfRow(format!(
                    "its certificate was not issued by \"{}\"",
                    issuer.name
                )));
            }
            Some(Ok((Err(unsupported), _))) => {
                claim.flaws.push(format!("its certificate: {unsupported}"))
            }
            Some(Err(unreadable)) => claim.flaws.push(format!("its certificate: {unreadable}")),
        }
        let mut item = FeedItem::new(issuer.id, &self.path, Some(record.line), report);
        if row.stated_format().is_none() && SerialBase::may_be_decimal(written) {
            item.extras.get_or_insert_default().as_decimal =
                Serial::parse(written, SerialFormat::Decimal).ok();
        }
        Ok(Some((item, claim)))
    }

    fn take(
        &mut self,
        line: usize,
        read: Result<Option<(FeedItem, Claim)>, RowFailure>,
    ) -> Result<(), SourceError> {
        match read {
            Ok(None) => {}
            Ok(Some((item, claim))) => {
                self.feed
                    .add_with_help(&mut self.chunk, item, claim, advice)
            }
            Err(fault) => self.chunk.problems.push(SourceProblem::new(
                &self.path,
                Some(line),
                fault.at(line)?,
            )),
        }
        self.feed.send_if_full(&mut self.chunk)
    }

    fn finish(self) -> Result<(), SourceError> {
        self.digits.check()?;
        self.feed.send(self.chunk)
    }
}
