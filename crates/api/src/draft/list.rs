//! Fills a draft from an operator's list of serials or certificates.

use std::collections::BTreeMap;
use std::io;

use recant_pki::{Certificate, Serial, SerialFormat};
use recant_sources::list::{ListEntry, ListPurpose, ListReader};
use recant_sources::{SourceOptions, TableError, issuer_of};
use recant_store::{BATCH, Issuer, IssuerId, StatusReport, UnmatchedLine};
use tempfile::NamedTempFile;

use super::{BulkDraft, Candidate};
use crate::access::only_issuer;
use crate::problem::{Problem, Result};

/// This many lines at a time are sorted by serial, so that a batch touches few pages of each index.
const WINDOW_LINES: usize = 128 * BATCH;
/// A certificate counts as one line for each this many bytes, which bounds a window's memory.
const BYTES_PER_LINE: usize = 32;

/// A list as it came in a request.
pub enum SubmittedList {
    /// Text, a table or PEM certificates.
    File(NamedTempFile),
    Serials(Vec<String>),
}

/// A list's entries, each with its line number.
type NumberedEntries<'a> =
    Box<dyn Iterator<Item = Result<(usize, ListEntry), TableError>> + Send + 'a>;

/// What one line of a list names.
enum LineMeaning<'a> {
    Certificate(&'a Issuer, Candidate),
    Title,
    /// It names nothing to revoke. The text says why.
    Unmatched(String),
}

impl<'a> BulkDraft<'a> {
    /// Adds the certificates that `list` names, and notes the lines that name none.
    pub async fn add_list(
        &mut self,
        list: SubmittedList,
        options: &SourceOptions,
        purpose: ListPurpose,
    ) -> Result<()> {
        let mut entries = open(list, self.issuers, options, purpose)?.peekable();
        while entries.peek().is_some() {
            let mut window = BTreeMap::<IssuerId, (&Issuer, Vec<Candidate>)>::new();
            let mut window_lines = 0;
            while window_lines < WINDOW_LINES
                && let Some(numbered) = entries.next()
            {
                let (line, entry) = numbered.map_err(list_problem)?;
                let line = Some(line as u64);
                window_lines += match &entry {
                    ListEntry::Certificate(certificate) => certificate.der().len() / BYTES_PER_LINE,
                    _ => 1,
                };
                match self.interpret(line, entry, purpose).await? {
                    LineMeaning::Certificate(issuer, candidate) => {
                        let (_, candidates) =
                            window.entry(issuer.id).or_insert((issuer, Vec::new()));
                        candidates.push(candidate);
                    }
                    LineMeaning::Title => {}
                    LineMeaning::Unmatched(problem) => {
                        self.unmatched.push(UnmatchedLine { line, problem });
                    }
                }
            }
            for (issuer, mut candidates) in window.into_values() {
                candidates
                    .sort_unstable_by_key(|candidate| (candidate.report.serial, candidate.line));
                for batch in candidates.chunks(BATCH) {
                    self.add_batch(issuer, batch).await?;
                }
            }
            self.store_unmatched().await?;
        }
        if self.matches.matched + self.matches.already + self.matches.unmatched == 0 {
            return Err(Problem::invalid("serials", "the list names no certificate"));
        }
        Ok(())
    }

    async fn interpret(
        &self,
        line: Option<u64>,
        entry: ListEntry,
        purpose: ListPurpose,
    ) -> Result<LineMeaning<'a>> {
        Ok(match entry {
            ListEntry::Serial {
                serial,
                written,
                issuer,
            } => {
                let issuer = match self.issuers.iter().find(|known| Some(known.id) == issuer) {
                    Some(named) => named,
                    None => only_issuer(self.issuers, "a serial does not say who its issuer is")?,
                };
                let as_decimal = Serial::parse(&written, SerialFormat::Decimal).ok();
                let candidate = Candidate {
                    line,
                    report: StatusReport {
                        register: purpose.takes_unrecorded,
                        ..StatusReport::registering(serial)
                    },
                    as_decimal: as_decimal.filter(|decimal| *decimal != serial),
                };
                LineMeaning::Certificate(issuer, candidate)
            }
            ListEntry::Certificate(certificate) => {
                interpret_certificate(line, *certificate, self.issuers)
            }
            ListEntry::Title { text, serials } => match self.first_on_record(&serials).await? {
                Some(serial) => LineMeaning::Unmatched(format!(
                    "{text:?} was taken for a title, but has {serial} in it, which is on record; \
                     if that is meant, give it a line of its own"
                )),
                None => LineMeaning::Title,
            },
            ListEntry::Bad(problem) => LineMeaning::Unmatched(problem),
        })
    }

    async fn first_on_record(&self, serials: &[Serial]) -> Result<Option<Serial>> {
        for issuer in self.issuers {
            for serial in serials {
                if self.store.record(issuer.id, serial).await?.is_some() {
                    return Ok(Some(*serial));
                }
            }
        }
        Ok(None)
    }
}

fn interpret_certificate(
    line: Option<u64>,
    certificate: Certificate,
    issuers: &[Issuer],
) -> LineMeaning<'_> {
    let issuer = match issuer_of(&certificate, issuers) {
        Ok(issuer) => issuer,
        Err(error) => return LineMeaning::Unmatched(error.to_string()),
    };
    if issuer.certificate.is_same_issuer(&certificate) {
        let why = format!(
            "it is the certificate of the issuer \"{}\" itself",
            issuer.name
        );
        return LineMeaning::Unmatched(why);
    }
    let candidate = Candidate {
        line,
        report: StatusReport::of(certificate),
        as_decimal: None,
    };
    LineMeaning::Certificate(issuer, candidate)
}

fn open<'a>(
    list: SubmittedList,
    issuers: &'a [Issuer],
    options: &'a SourceOptions,
    purpose: ListPurpose,
) -> Result<NumberedEntries<'a>> {
    match list {
        SubmittedList::File(file) => {
            let entries = ListReader::open(file.reopen()?, issuers, options, purpose);
            Ok(Box::new(entries.map_err(list_problem)?))
        }
        SubmittedList::Serials(serials) => {
            let format = options.serial_format.unwrap_or_default();
            let entries = serials
                .into_iter()
                .map(move |text| serial_entry(text, format));
            Ok(Box::new((1..).zip(entries).map(Ok)))
        }
    }
}

fn serial_entry(written: String, format: SerialFormat) -> ListEntry {
    match Serial::parse(&written, format) {
        Ok(serial) => ListEntry::Serial {
            serial,
            written,
            issuer: None,
        },
        Err(error) => ListEntry::Bad(error.to_string()),
    }
}

/// A list that is refused as a whole is the caller's mistake. Any other error is the temporary
/// file's.
fn list_problem(error: TableError) -> Problem {
    use io::ErrorKind::{FileTooLarge, InvalidData};
    match error {
        TableError::Io(error) if !matches!(error.kind(), InvalidData | FileTooLarge) => {
            error.into()
        }
        _ => Problem::invalid_with_help("list", &error),
    }
}
