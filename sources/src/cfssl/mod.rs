//! cfssl's certificate database, on Postgres, SQLite or MySQL.

mod database;
mod location;
mod responses;
mod rows;

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::path::Path;
use std::sync::Arc;

use recant_pki::{Change, Status};
use recant_store::{Issuer, IssuerId, Report};
use tokio::runtime::Handle;

pub use database::{CertDb, CertDbError, Engine};
pub use location::Location;
pub use responses::Response;
pub use rows::{Cursor, Detail, Row};

use crate::feed::{Chunk, Extras, Feed, Item};
use crate::{Digest, Problem, issuer_of};

/// Rows are summed up in so many groups, and only those of a group that has changed are parsed.
const GROUPS: usize = 4096;

/// A key identifier as it is stored, or as `certinfo` prints it, which may be without leading zeros.
pub fn key_identifier(text: &str) -> Option<Vec<u8>> {
    let groups = text.trim().trim_start_matches("keyid:").split([':', ' ']);
    hex::decode(groups.map(|group| format!("{group:0>2}")).collect::<String>())
        .ok()
        .filter(|_| !text.trim().is_empty())
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn group(row: &Row) -> usize {
    hash(&row.key[0]) as usize % GROUPS
}

/// `None` for another CA's.
fn report(
    row: &Row,
    issuers: &[&Issuer],
    all: &[Issuer],
    feed: &Feed,
) -> Result<Option<(IssuerId, Report)>, String> {
    let has_identifier = |identifier: &dyn Fn(&[u8]) -> bool| {
        issuers.iter().find(|issuer| identifier(&issuer.certificate.key_identifier()))
    };
    // A revocation counts even if its certificate is at fault, as long as a key identifier says whose it is.
    let by_serial = |issuer: &Issuer, why: String| match row.status(feed.now)? {
        Status::Good => Err(why),
        Status::Revoked(_) => {
            Ok((issuer.id, Report { expires_at: row.expiry(), ..Report::bare(row.serial()?) }))
        }
    };
    let (issuer, report) = match row.certificate() {
        Ok(whole) if !issuers.iter().any(|issuer| whole.names_issuer(&issuer.certificate)) => {
            return Ok(None);
        }
        Ok(whole) => match (
            issuer_of(&whole, all),
            has_identifier(&|own| whole.authority_key_identifier().is_some_and(|named| named == own)),
        ) {
            (Ok(own), _)
                if issuers.iter().any(|issuer| issuer.id == own.id)
                    && !own.certificate.is_same_issuer(&whole) =>
            {
                (own.id, Report::of(whole))
            }
            (Err(why), Some(issuer)) => by_serial(issuer, why.to_string())?,
            _ => return Ok(None),
        },
        Err(why) => match has_identifier(&|own| row.names(own)) {
            Some(issuer) => by_serial(issuer, why)?,
            None if row.key[1].is_empty() => return Err(why),
            None => return Ok(None),
        },
    };
    Ok(Some((
        issuer,
        Report {
            change: Some(row.status(feed.now)?.revocation().map_or(Change::Release, Change::Revoke)),
            ..report
        },
    )))
}

pub(crate) fn read(
    path: &Path,
    all: &[Issuer],
    only: Option<IssuerId>,
    feed: &Feed,
    runtime: &Handle,
) -> io::Result<()> {
    let issuers: Vec<_> = all.iter().filter(|issuer| only.is_none_or(|only| only == issuer.id)).collect();
    let mut database = runtime.block_on(CertDb::open(path, false)).map_err(io::Error::other)?;
    let mut scan = |detail, take: &mut dyn FnMut(Row) -> io::Result<()>| {
        let mut cursor = Cursor::default();
        while let Some(page) =
            runtime.block_on(database.page(&mut cursor, detail)).map_err(io::Error::other)?
        {
            page.into_iter().try_for_each(&mut *take)?;
        }
        io::Result::Ok(())
    };
    let mut sums = vec![(0_u64, 0_usize); GROUPS];
    scan(Detail::Status, &mut |row| {
        let (sum, count) = &mut sums[group(&row)];
        (*sum, *count) = (sum.wrapping_add(hash(&row)), *count + 1);
        Ok(())
    })?;
    let mut marks: Vec<Option<Digest>> =
        sums.iter().enumerate().map(|numbered| Some(hash(numbered).to_le_bytes())).collect();
    let is_new: Vec<_> = marks
        .iter()
        .zip(&sums)
        .map(|(mark, (_, count))| *count > 0 && mark.is_some_and(|mark| !feed.applied(&mark)))
        .collect();
    let unchanged =
        sums.iter().zip(&is_new).filter(|(_, is_new)| !**is_new).map(|((_, count), _)| count).sum();
    let (path, mut chunk) = (Arc::<Path>::from(path), Chunk { unchanged, ..Chunk::default() });
    let mut has_own = unchanged > 0;
    if is_new.contains(&true) {
        scan(Detail::Everything, &mut |row| {
            let mut is_settled = true;
            match is_new[group(&row)].then(|| report(&row, &issuers, all, feed)) {
                None | Some(Ok(None)) => {}
                Some(Ok(Some((issuer, report)))) => {
                    let item = Item {
                        extras: Some(Extras { owner: None, labels: row.labels() }.into()),
                        ..Item::new(issuer, &path, None, report)
                    };
                    (is_settled, has_own) = (!item.is_hold(), true);
                    chunk.items.push(item);
                }
                Some(Err(why)) => {
                    is_settled = false;
                    chunk.problems.push(Problem::new(&path, None, format!("{row}: {why}")));
                }
            }
            marks[group(&row)].take_if(|_| !is_settled);
            feed.send_if_full(&mut chunk)
        })?;
        if !has_own {
            tracing::warn!("no row of {} is this CA's; is it the right one?", path.display());
        }
    }
    chunk.digests.extend(marks.into_iter().flatten());
    feed.send(chunk)
}
