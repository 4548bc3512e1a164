//! Why a table, or one row of it, is not taken.
//!
//! A field named `column` is a column as `--column` would name it, with its quotation marks.

use std::io;

use recant_pki::{Help, Serial, SerialError};

use crate::dates::DateError;
use crate::error::{SERIAL_FORMAT_HELP, SourceError};
use crate::lines::LineTooLong;

/// Why no row of a table or a list is taken. Any but `Io` is the fault of the file or of the flags.
#[derive(Debug, thiserror::Error)]
pub enum TableError {
    #[error(transparent)]
    Io(#[from] io::Error),
    /// One line shows that the others may be misread.
    #[error("line {line}: {cause}")]
    AtLine { line: usize, cause: Box<TableError> },

    #[error("it is not text, nor an .xlsx or .ods spreadsheet, so none of it was read")]
    NotText,
    #[error("it is a CRL, and not a list")]
    IsCrl,
    #[error("it is not one JSON object a line")]
    NotJsonLines,
    /// The rows after a stray quotation mark would be taken for one cell, and so be dropped unseen.
    #[error("a quotation mark is never closed")]
    UnclosedQuote,
    /// The line has a quotation mark, which may open a cell that the next lines belong to.
    #[error(transparent)]
    QuotedLineTooLong(LineTooLong),

    #[error("it is a spreadsheet that is damaged or under a password ({0})")]
    DamagedWorkbook(String),
    #[error(transparent)]
    WorkbookTooLarge(io::Error),
    #[error("it unpacks to over {limit_mib} MiB")]
    UnpacksTooLarge { limit_mib: usize },
    #[error("a sheet may span {limit} cells at most")]
    TooManyCells { limit: usize },
    #[error("it has no sheet {wanted:?}, only {sheets}")]
    NoSuchSheet { wanted: String, sheets: String },
    #[error("it has several sheets: {sheets}")]
    SeveralSheets { sheets: String },
    #[error("it has rows that are hidden or filtered out, which may or may not be meant")]
    HiddenRows,

    /// `--column` maps a field that Recant does not have.
    #[error("{field:?} is not one of the columns {known}")]
    UnknownField { field: String, known: String },
    /// `--column` names a column that the header does not have.
    #[error("it has no column {0:?}")]
    NoSuchColumn(String),
    /// `--column` names a column, and there is no header.
    #[error("it has no header with a serial column and the column {0:?}")]
    NoHeader(String),
    #[error("no column is known to be the serial")]
    NoSerialColumn,
    #[error("the column {column} may not be the serial of the certificate that is meant")]
    UnsureSerialColumn { column: String },
    #[error("no column is known to be the status")]
    NoStatusColumn,
    #[error(
        "nothing says that the column {column} is the date of a revocation, \
         and no column is known to be the status"
    )]
    UnsureDateColumn { column: String },
    #[error(
        "the columns {} and {} could each be the {field}, and they disagree: {:?} and {:?}",
        .columns[0], .columns[1], .values[0], .values[1]
    )]
    ColumnsDisagree {
        field: &'static str,
        columns: Box<[String; 2]>,
        values: Box<[String; 2]>,
    },
    #[error("a second header, with other columns, begins here")]
    SecondHeader,
    #[error("the header comes again under another title, so the rows after it may not be meant")]
    HeaderUnderNewTitle,

    #[error("the serial is a JSON number, so it may be decimal")]
    SerialIsJsonNumber,
    #[error("its serials are long and have no letters, so they may be decimal")]
    SerialsMayBeDecimal,
    #[error(transparent)]
    AmbiguousDate(DateError),
    #[error("it does not say who its issuer is")]
    NoIssuer,
    #[error("its issuer, {named:?}, could be \"{one}\" or \"{other}\"")]
    AmbiguousIssuer {
        named: String,
        one: String,
        other: String,
    },
    #[error("it names the issuer {0:?}, not ours, and nothing says which serials are that one's")]
    SerialsOfOtherIssuer(String),
}

impl TableError {
    pub(super) fn at_line(self, line: usize) -> Self {
        let cause = Box::new(self);
        Self::AtLine { line, cause }
    }

    pub(super) fn damaged_workbook(cause: impl ToString) -> Self {
        Self::DamagedWorkbook(cause.to_string())
    }
}

impl Help for TableError {
    fn help(&self) -> Option<String> {
        let help = match self {
            Self::AtLine { cause, .. } => return cause.help(),
            Self::AmbiguousDate(error) => return error.help(),
            Self::NotText => "unpack it, or save it as CSV, .xlsx or .ods, with no password",
            Self::IsCrl => "`recant import` reads one, in PEM or DER",
            Self::NotJsonLines => "`jq -c '.[]'` makes that of an array",
            Self::UnpacksTooLarge { .. } | Self::TooManyCells { .. } => "save it as CSV",
            Self::SeveralSheets { .. } => "say which to read with --sheet NAME, or with sheet",
            Self::HiddenRows => "show them all, or copy those that are meant to a new file",
            Self::NoSerialColumn => "name it with --column serial=NAME",
            Self::UnsureSerialColumn { column } => {
                &format!("if it is, give --column serial={column}")
            }
            Self::NoStatusColumn => "name it with --column status=NAME",
            Self::UnsureDateColumn { column } => &format!(
                "if it is, give --column date={column}; \
                 or name the status with --column status=NAME"
            ),
            Self::ColumnsDisagree { field, columns, .. } => &format!(
                "say which it is with --column {field}={} or --column {field}={} \
                 (`columns` in a source or the API)",
                columns[0], columns[1]
            ),
            Self::SecondHeader => "give each table a file of its own",
            Self::HeaderUnderNewTitle => "give each list a file of its own",
            Self::SerialIsJsonNumber | Self::SerialsMayBeDecimal => SERIAL_FORMAT_HELP,
            Self::NoIssuer => "add --issuer",
            Self::AmbiguousIssuer { .. } => "say which with --issuer",
            Self::SerialsOfOtherIssuer(_) => {
                "list the certificates in PEM, or make a table with a serial and an issuer column"
            }
            Self::Io(_)
            | Self::UnclosedQuote
            | Self::QuotedLineTooLong(_)
            | Self::DamagedWorkbook(_)
            | Self::WorkbookTooLarge(_)
            | Self::NoSuchSheet { .. }
            | Self::UnknownField { .. }
            | Self::NoSuchColumn(_)
            | Self::NoHeader(_) => return None,
        };
        Some(help.into())
    }
}

impl From<TableError> for SourceError {
    fn from(error: TableError) -> Self {
        Self::of_format(error)
    }
}

/// Why a line could not be cut into cells.
#[derive(Clone, Debug, thiserror::Error)]
pub enum UnreadableLine {
    #[error(transparent)]
    TooLong(LineTooLong),
    #[error("not a JSON object: {0}")]
    NotJsonObject(String),
}

/// Why one row is not taken. The other rows are.
#[derive(Debug, thiserror::Error)]
pub enum RowError {
    #[error(transparent)]
    Unreadable(UnreadableLine),
    /// A JSON object is its own header, and this one lacks a column.
    #[error(transparent)]
    MissingMember(TableError),
    #[error("it looks like a row, but comes before the header")]
    AboveHeader,
    #[error("it begins with #, so it may be a row or a comment")]
    MayBeComment,
    #[error("the header has {header} columns, and this line {row}")]
    WrongWidth { header: usize, row: usize },
    #[error(transparent)]
    Serial(SerialError),
    #[error("{0} looks like a total, and not a serial")]
    Total(String),
    #[error("the status {0:?} is not good, revoked, hold or expired")]
    UnknownStatus(String),
    #[error("its revocation date, {0:?}, is not a date")]
    NotADate(String),
    #[error("its issuer is {0:?}, not ours")]
    OtherIssuer(String),
    #[error("it names no issuer, and the row above it that does names {0:?}, not ours")]
    UnderOtherIssuer(String),
    #[error("its certificate has the serial {in_certificate}, not {in_row}")]
    CertificateOfOtherSerial {
        in_certificate: Serial,
        in_row: Serial,
    },
    #[error("its certificate was not issued by \"{0}\"")]
    CertificateOfOtherIssuer(String),

    #[error("it has {value:?} in the column {column}, so it may not be meant")]
    NotMarkedForRevocation { value: String, column: String },
    #[error("its status is a hold, and this would revoke it for good")]
    StatusIsHold,
    #[error("its reason is a hold or the end of one, and this would revoke it for good")]
    ReasonIsHold,
}

impl Help for RowError {
    fn help(&self) -> Option<String> {
        let help = match self {
            Self::MissingMember(error) => return error.help(),
            Self::MayBeComment => "if it is a row, quote that cell",
            Self::OtherIssuer(_) | Self::UnderOtherIssuer(_) => {
                "to pass that column over, give --column issuer="
            }
            Self::NotMarkedForRevocation { .. } => {
                "to pass that column over, give --column revoke="
            }
            Self::StatusIsHold => "give --reason, or --column status=",
            Self::ReasonIsHold => "give --reason, or --column reason=",
            _ => return None,
        };
        Some(help.into())
    }
}

/// What reading one row can end in.
#[derive(Debug)]
pub enum RowFailure {
    /// The row is reported, and the others are taken.
    SkipRow(RowError),
    /// Other rows may be misread with no sign of it, so none is taken.
    RefuseFile(TableError),
}

impl From<RowError> for RowFailure {
    fn from(error: RowError) -> Self {
        Self::SkipRow(error)
    }
}

impl From<TableError> for RowFailure {
    fn from(error: TableError) -> Self {
        Self::RefuseFile(error)
    }
}

impl RowFailure {
    /// The row's problem, on one line with its help; or else the error that refuses the file.
    pub fn into_problem(self, line: usize) -> Result<String, TableError> {
        match self {
            Self::SkipRow(error) => Ok(error.one_line()),
            Self::RefuseFile(error) => Err(error.at_line(line)),
        }
    }
}
