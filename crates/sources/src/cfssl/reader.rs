//! Feeds a pass from cfssl's database.
//!
//! The table is scanned twice. The first scan leaves out the certificates, and sums the rows up in
//! groups. The second parses the rows of the groups that have changed since the last pass.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::sync::Arc;

use recant_pki::claim::Claim;
use recant_pki::{Certificate, Help, VerifyError};
use recant_store::{Issuer, StatusReport};
use tokio::runtime::Handle;

use super::database::{CertDb, PageCursor, RowDetail};
use super::row::{CfsslRow, CfsslRowError};
use crate::digest::Digest;
use crate::error::SourceError;
use crate::feed::{Feed, FeedChunk, FeedItem};
use crate::issuer_match::IssuerMatchError;
use crate::problem::SourceProblem;
use crate::source::Source;

const GROUPS: usize = 4096;

/// The rows whose serials hash alike.
#[derive(Clone, Default)]
struct RowGroup {
    /// The sum of their content hashes.
    sum: u64,
    rows: usize,
    /// Whether the second scan is to parse them.
    has_changed: bool,
    /// Whether one has a problem or a hold, so that the next pass must parse them too.
    must_be_reread: bool,
}

impl RowGroup {
    fn index_of(row: &CfsslRow) -> usize {
        hash(&row.key.serial_number) as usize % GROUPS
    }

    fn digest(&self, index: usize) -> Digest {
        hash((index, self.sum, self.rows)).to_le_bytes()
    }
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// Why a row that may be ours is not taken.
#[derive(Debug, thiserror::Error)]
enum RejectedRow {
    #[error(transparent)]
    Damaged(#[from] CfsslRowError),
    #[error(transparent)]
    IssuerUnsure(IssuerMatchError),
}

impl Help for RejectedRow {
    fn help(&self) -> Option<String> {
        match self {
            Self::Damaged(error) => error.help(),
            Self::IssuerUnsure(_) => None,
        }
    }
}

/// What a row says, if it is one of our issuers'. `None` for another CA's.
type ParsedRow = Result<Option<(FeedItem, Claim)>, RejectedRow>;

struct CertDbReader<'a> {
    path: Arc<Path>,
    feed: &'a Feed,
    /// The issuers whose rows are wanted.
    issuers: Vec<&'a Issuer>,
}

/// Reads the database that the `db-config` file at the source's path names.
pub fn read(source: &Source, feed: &Feed) -> Result<(), SourceError> {
    let path = source.path.as_path();
    let mut database = Handle::current()
        .block_on(CertDb::open(path))
        .map_err(SourceError::of_format)?;
    let mut groups = vec![RowGroup::default(); GROUPS];
    scan(&mut database, RowDetail::StatusOnly, |row| {
        let group = &mut groups[RowGroup::index_of(&row)];
        group.sum = group.sum.wrapping_add(row.content_hash());
        group.rows += 1;
        Ok(())
    })?;
    let mut chunk = FeedChunk::default();
    for (index, group) in groups.iter_mut().enumerate() {
        group.has_changed = group.rows > 0 && !feed.was_applied(&group.digest(index));
        if !group.has_changed {
            chunk.unchanged += group.rows;
        }
    }

    if groups.iter().any(|group| group.has_changed) {
        let reader = CertDbReader {
            path: path.into(),
            feed,
            issuers: feed
                .issuers
                .iter()
                .filter(|issuer| source.covers(issuer))
                .collect(),
        };
        let mut has_our_rows = chunk.unchanged > 0;
        scan(&mut database, RowDetail::WithCertificate, |row| {
            let group = &mut groups[RowGroup::index_of(&row)];
            if group.has_changed {
                let parsed = reader.parse(&row);
                has_our_rows |= matches!(parsed, Ok(Some(_)));
                let mut of_row = reader.chunk_of(&row, parsed);
                group.must_be_reread |= !of_row.may_be_skipped();
                chunk.problems.append(&mut of_row.problems);
                chunk.items.append(&mut of_row.items);
            }
            feed.send_if_full(&mut chunk)
        })?;
        if !has_our_rows {
            tracing::warn!(
                "no row of {} is this CA's; is it the right one?",
                path.display()
            );
        }
    }
    for (index, group) in groups.iter().enumerate() {
        if !group.must_be_reread {
            chunk.digests.push(group.digest(index));
        }
    }
    feed.send(chunk)
}

/// Visits every row. A reader runs on a blocking thread, so this blocks on each page.
fn scan(
    database: &mut CertDb,
    detail: RowDetail,
    mut visit: impl FnMut(CfsslRow) -> Result<(), SourceError>,
) -> Result<(), SourceError> {
    let runtime = Handle::current();
    let mut cursor = PageCursor::default();
    while let Some(page) = runtime
        .block_on(database.next_page(&mut cursor, detail))
        .map_err(SourceError::of_format)?
    {
        page.into_iter().try_for_each(&mut visit)?;
    }
    Ok(())
}

impl CertDbReader<'_> {
    /// A chunk for one row, whose problems name the row.
    fn chunk_of(&self, row: &CfsslRow, parsed: ParsedRow) -> FeedChunk {
        let mut chunk = FeedChunk::default();
        match parsed {
            Ok(None) => {}
            Ok(Some((mut item, claim))) => {
                item.extras.get_or_insert_default().labels = row.labels();
                self.feed.add(&mut chunk, item, claim);
            }
            Err(error) => {
                let problem = SourceProblem::new(&self.path, None, error.one_line());
                chunk.problems.push(problem);
            }
        }
        for problem in &mut chunk.problems {
            problem.message = format!("{row}: {}", problem.message);
        }
        chunk
    }

    fn parse(&self, row: &CfsslRow) -> ParsedRow {
        let error = match row.certificate() {
            Ok(certificate) => return self.parse_with_certificate(row, certificate),
            Err(error) => error,
        };
        match self.issuer_by_key(|identifier| row.is_stored_under(identifier)) {
            Some(issuer) => self.parse_without_certificate(row, issuer, error.one_line()),
            None if row.lacks_key_identifier() => Err(error.into()),
            None => Ok(None),
        }
    }

    fn parse_with_certificate(&self, row: &CfsslRow, certificate: Certificate) -> ParsedRow {
        let is_named = |issuer: &&Issuer| certificate.names_issuer(&issuer.certificate);
        if !self.issuers.iter().any(is_named) {
            return Ok(None);
        }
        let error = match self.feed.issuers.issuer_of(&certificate) {
            Ok(issuer) => {
                let is_wanted = self.issuers.iter().any(|wanted| wanted.id == issuer.id);
                if !is_wanted || issuer.certificate.is_same_issuer(&certificate) {
                    return Ok(None);
                }
                let item =
                    FeedItem::new(issuer.id, &self.path, None, StatusReport::of(certificate));
                return Ok(Some((item, row.claim()?)));
            }
            Err(error) => error,
        };
        let Some(named) = certificate.authority_key_identifier() else {
            // It may be ours, and a signature that cannot be checked does not say.
            return match error {
                IssuerMatchError::Unverified(
                    _,
                    VerifyError::Unsupported(..) | VerifyError::UnsupportedKey(_),
                ) => Err(RejectedRow::IssuerUnsure(error)),
                _ => Ok(None),
            };
        };
        match self.issuer_by_key(|identifier| named == identifier) {
            Some(issuer) => self.parse_without_certificate(row, issuer, error.to_string()),
            None => Ok(None),
        }
    }

    /// For a row that a key identifier shows to be ours, though its certificate has this flaw.
    fn parse_without_certificate(
        &self,
        row: &CfsslRow,
        issuer: &Issuer,
        flaw: String,
    ) -> ParsedRow {
        let serial = row.serial().map_err(CfsslRowError::from)?;
        let report = StatusReport {
            expires_at: row.expires_at(),
            ..StatusReport::registering(serial)
        };
        let mut claim = row.claim()?;
        claim.flaws.push(flaw);
        let item = FeedItem::new(issuer.id, &self.path, None, report);
        Ok(Some((item, claim)))
    }

    fn issuer_by_key(&self, is_match: impl Fn(&[u8]) -> bool) -> Option<&Issuer> {
        let mut issuers = self.issuers.iter().copied();
        issuers.find(|issuer| is_match(&issuer.certificate.key_identifier()))
    }
}
