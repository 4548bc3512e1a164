//! cfssl's certificate database, on Postgres, SQLite or MySQL.

mod database;
mod location;
mod responses;
mod rows;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::path::Path;
use std::sync::Arc;

use recant_pki::VerifyError;
use recant_pki::claim::Claim;
use recant_store::{Issuer, IssuerId, StatusReport};
use tokio::runtime::Handle;

pub use database::{CertDb, CertDbEngine, CertDbError};
pub use location::DbConfig;
pub use responses::ResponseRow;
pub use rows::{CertificateRow, PageCursor, RowDetail};

use crate::feed::{Feed, FeedChunk, FeedItem, ItemExtras};
use crate::{Digest, IssuerMatchError, SourceProblem, issuer_of};

/// Rows are summed up in so many groups, and only those of a group that has changed are parsed.
const GROUPS: usize = 4096;

/// A key identifier as it is stored, or as `certinfo` prints it, which may be without leading zeros.
pub fn key_identifier(text: &str) -> Option<Vec<u8>> {
    let groups = text.trim().trim_start_matches("keyid:").split([':', ' ']);
    hex::decode(
        groups
            .map(|group| format!("{group:0>2}"))
            .collect::<String>(),
    )
    .ok()
    .filter(|_| !text.trim().is_empty())
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn group(row: &CertificateRow) -> usize {
    hash(&row.key[0]) as usize % GROUPS
}

/// `None` for another CA's.
fn record(
    row: &CertificateRow,
    issuers: &[&Issuer],
    all: &[Issuer],
) -> Result<Option<(IssuerId, StatusReport, Claim)>, String> {
    let has_identifier = |identifier: &dyn Fn(&[u8]) -> bool| {
        issuers
            .iter()
            .find(|issuer| identifier(&issuer.certificate.key_identifier()))
    };
    // A row whose certificate is at fault is still ours if a key identifier says so.
    let by_serial = |issuer: &Issuer, flaw: String| {
        let report = StatusReport {
            expires_at: row.expiry(),
            ..StatusReport::bare(row.serial()?)
        };
        Ok(Some((
            issuer.id,
            report,
            Claim {
                flaws: vec![flaw],
                ..row.claim()?
            },
        )))
    };
    match row.certificate() {
        Ok(whole)
            if !issuers
                .iter()
                .any(|issuer| whole.names_issuer(&issuer.certificate)) =>
        {
            Ok(None)
        }
        Ok(whole) => match (
            issuer_of(&whole, all),
            has_identifier(&|own| {
                whole
                    .authority_key_identifier()
                    .is_some_and(|named| named == own)
            }),
        ) {
            (Ok(own), _)
                if issuers.iter().any(|issuer| issuer.id == own.id)
                    && !own.certificate.is_same_issuer(&whole) =>
            {
                Ok(Some((own.id, StatusReport::of(whole), row.claim()?)))
            }
            (Err(why), Some(issuer)) => by_serial(issuer, why.to_string()),
            // With no key identifier it may be ours, and a signature that cannot be checked does not say.
            (
                Err(
                    why @ IssuerMatchError::Unverified(
                        _,
                        VerifyError::Unsupported(..) | VerifyError::UnsupportedKey(_),
                    ),
                ),
                None,
            ) if whole.authority_key_identifier().is_none() => Err(why.to_string()),
            _ => Ok(None),
        },
        Err(why) => match has_identifier(&|own| row.names(own)) {
            Some(issuer) => by_serial(issuer, why),
            None if row.key[1].is_empty() => Err(why),
            None => Ok(None),
        },
    }
}

pub(crate) fn read(
    path: &Path,
    only: Option<IssuerId>,
    feed: &Feed,
    runtime: &Handle,
) -> io::Result<()> {
    let all = &feed.issuers;
    let issuers: Vec<_> = all
        .iter()
        .filter(|issuer| only.is_none_or(|only| only == issuer.id))
        .collect();
    let mut database = runtime
        .block_on(CertDb::open(path, false))
        .map_err(io::Error::other)?;
    let mut scan = |detail, take: &mut dyn FnMut(CertificateRow) -> io::Result<()>| {
        let mut cursor = PageCursor::default();
        while let Some(page) = runtime
            .block_on(database.page(&mut cursor, detail))
            .map_err(io::Error::other)?
        {
            page.into_iter().try_for_each(&mut *take)?;
        }
        io::Result::Ok(())
    };
    let mut sums = vec![(0_u64, 0_usize); GROUPS];
    scan(RowDetail::Status, &mut |row| {
        let (sum, count) = &mut sums[group(&row)];
        (*sum, *count) = (sum.wrapping_add(hash(&row)), *count + 1);
        Ok(())
    })?;
    let mut marks: Vec<Option<Digest>> = sums
        .iter()
        .enumerate()
        .map(|numbered| Some(hash(numbered).to_le_bytes()))
        .collect();
    let is_new: Vec<_> = marks
        .iter()
        .zip(&sums)
        .map(|(mark, (_, count))| *count > 0 && mark.is_some_and(|mark| !feed.applied(&mark)))
        .collect();
    let unchanged = sums
        .iter()
        .zip(&is_new)
        .filter(|(_, is_new)| !**is_new)
        .map(|((_, count), _)| count)
        .sum();
    let (path, mut chunk) = (
        Arc::<Path>::from(path),
        FeedChunk {
            unchanged,
            ..FeedChunk::default()
        },
    );
    let mut has_own = unchanged > 0;
    if is_new.contains(&true) {
        scan(RowDetail::Everything, &mut |row| {
            let mut of_row = FeedChunk::default();
            match is_new[group(&row)].then(|| record(&row, &issuers, all)) {
                None | Some(Ok(None)) => {}
                Some(Ok(Some((issuer, report, claim)))) => {
                    let extras = ItemExtras {
                        labels: row.labels(),
                        ..ItemExtras::default()
                    };
                    let item = FeedItem {
                        extras: Some(extras.into()),
                        ..FeedItem::new(issuer, &path, None, report)
                    };
                    feed.take(&mut of_row, item, claim);
                    has_own = true;
                }
                Some(Err(why)) => of_row.problems.push(SourceProblem::new(&path, None, why)),
            }
            marks[group(&row)].take_if(|_| !of_row.is_settled());
            // cfssl knows a row by its serial in decimal.
            let named = |problem: SourceProblem| SourceProblem {
                message: format!("{row}: {}", problem.message),
                ..problem
            };
            chunk
                .problems
                .extend(of_row.problems.into_iter().map(named));
            chunk.items.append(&mut of_row.items);
            feed.send_if_full(&mut chunk)
        })?;
        if !has_own {
            tracing::warn!(
                "no row of {} is this CA's; is it the right one?",
                path.display()
            );
        }
    }
    chunk.digests.extend(marks.into_iter().flatten());
    feed.send(chunk)
}

// The name that other crates still use.
pub use DbConfig as Location;
