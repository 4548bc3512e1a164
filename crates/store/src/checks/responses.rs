//! Finds the certificates that have no response fit to serve, and queues them to be signed.

use std::collections::HashSet;

use recant_pki::{Reason, Serial};

use super::contents::StoredResponses;
use super::faults::{ResponseCheck, ResponseFault};
use crate::db::{BatchTable, DbRow, Serials, Tx, args};
use crate::{BATCH, IssuerId, JobKind, Result, Store, jobs};

/// With this many jobs waiting, an unsigned certificate is taken to be in one of them.
const MAX_JOBS_READ: usize = 20;
/// The code of `certificateHold`.
const HOLD: u8 = Reason::CertificateHold as u8;
/// A key that follows every serial's, whose first byte is a length.
const AFTER_EVERY_SERIAL: [u8; 1] = [0xFF];

/// A certificate whose response is at fault.
#[derive(Clone, Copy, Debug)]
struct Unserved {
    serial: Serial,
    fault: ResponseFault,
    /// Whether the table `unserved` has it already.
    is_recorded: bool,
    is_revoked: bool,
    /// Whether routine re-signing is about to take it.
    is_due: bool,
}

/// What the check found in up to [`BATCH`] certificates.
#[derive(Debug, Default)]
pub struct CheckedPage {
    /// Where the next page starts, or `None` if this was the last.
    pub next: Option<Vec<u8>>,
    /// Revoked certificates that have been taken off the CRLs, and have not expired.
    pub delisted: Vec<Serial>,
    unserved: Vec<Unserved>,
    /// Recorded as unserved, and no longer so.
    mended: Vec<Serial>,
}

impl CheckedPage {
    /// The certificates that have no response fit to serve.
    pub fn faults(&self) -> impl Iterator<Item = (Serial, ResponseFault)> {
        self.unserved.iter().map(|one| (one.serial, one.fault))
    }

    /// Whether it has a fault that no earlier check recorded.
    pub fn has_new_faults(&self) -> bool {
        self.unserved.iter().any(|one| !one.is_recorded)
    }

    /// Whether [`Store::mend_responses`] would have anything to do.
    pub fn needs_mending(&self) -> bool {
        !self.unserved.is_empty() || !self.mended.is_empty()
    }
}

impl Store {
    /// Checks the page of certificates that follows the key `after`. It writes nothing.
    pub async fn check_responses(
        &self,
        check: ResponseCheck<'_>,
        after: &[u8],
    ) -> Result<CheckedPage> {
        let mut tx = self.db.read().await?;
        let page = read_page(&mut tx, check, after).await?;
        tx.commit().await?;
        Ok(page)
    }

    /// Checks the same page, records what it finds, and queues the certificates that nothing is
    /// about to sign. Returns how many it queued.
    pub async fn mend_responses(&self, check: ResponseCheck<'_>, after: &[u8]) -> Result<usize> {
        let issuer = check.issuer;
        let withholds_good = self.trust_limit(issuer).await?.has_lapsed(check.now);
        let mut tx = self.db.write().await?;
        tx.lock_exclusive(&unserved_lock(issuer)).await?;
        let page = read_page(&mut tx, check, after).await?;
        forget_unserved(&mut tx, issuer, &page.mended).await?;
        let new = page.unserved.iter().filter(|one| !one.is_recorded);
        let keys = BatchTable::keys(issuer, new.map(|one| &one.serial));
        let sql = "INSERT INTO unserved (issuer_id, serial) SELECT * FROM b";
        tx.execute_batch(keys, sql, &[]).await?;

        let mut to_sign = page.unserved;
        to_sign.retain(|one| one.fault != ResponseFault::LostRevocation);
        to_sign.retain(|one| one.is_revoked || !withholds_good);
        drop_responses_from_the_future(&mut tx, issuer, &to_sign).await?;
        to_sign.retain(|one| !one.is_due);
        drop_queued(&mut tx, issuer, &mut to_sign).await?;
        let serials: Vec<_> = to_sign.iter().map(|one| one.serial).collect();
        if !serials.is_empty() {
            jobs::add_repair(&mut tx, issuer, &serials, check.now).await?;
        }
        tx.commit().await?;
        Ok(serials.len())
    }
}

/// Storing responses shares this lock and recording faults takes it alone, so that no certificate is
/// recorded as unserved just after its response was stored.
fn unserved_lock(issuer: IssuerId) -> String {
    format!("recant unserved {issuer}")
}

pub(crate) async fn lock_unserved_shared(tx: &mut Tx<'_>, issuer: IssuerId) -> Result<()> {
    tx.lock_shared(&unserved_lock(issuer)).await
}

pub(crate) async fn forget_unserved<'a>(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    serials: impl IntoIterator<Item = &'a Serial>,
) -> Result<()> {
    let sql = "SELECT 1 FROM unserved WHERE issuer_id = $1 LIMIT 1";
    if tx.exists(sql, args![issuer]).await? {
        let sql = "DELETE FROM unserved WHERE (issuer_id, serial) IN (SELECT * FROM b)";
        let keys = BatchTable::keys(issuer, serials);
        tx.execute_batch(keys, sql, &[]).await?;
    }
    Ok(())
}

async fn read_page(tx: &mut Tx<'_>, check: ResponseCheck<'_>, after: &[u8]) -> Result<CheckedPage> {
    let issuer = check.issuer;
    let sql = "
        SELECT serial FROM certificates WHERE issuer_id = $1 AND serial > $2
        ORDER BY serial LIMIT 1 OFFSET $3";
    let last = tx
        .fetch_optional(sql, args![issuer, after, BATCH - 1])
        .await?;
    let mut page = CheckedPage {
        next: last.map(|row| row.get("serial")).transpose()?,
        ..CheckedPage::default()
    };

    let conditions = check.sql_conditions();
    let cases: String = (0..)
        .zip(&conditions)
        .map(|(index, (_, condition))| format!(" WHEN {condition} THEN {index}"))
        .collect();
    let sql = format!(
        "SELECT * FROM (
             SELECT c.serial, c.reason IS NOT NULL AS is_revoked,
                    coalesce(c.reason = {HOLD}, FALSE) AS is_held,
                    coalesce(c.expires_at < $4, FALSE) AS is_expired,
                    r.sha1, r.sha256, coalesce(r.version > c.version, FALSE) AS is_ahead,
                    u.serial IS NOT NULL AS is_recorded,
                    coalesce(r.refresh_at <= $5, FALSE) AS is_due,
                    (c.reason IS NOT NULL AND NOT c.on_crl) AS is_delisted,
                    CAST(CASE{cases} END AS BIGINT) AS fault
             FROM certificates c
             LEFT JOIN responses r ON r.issuer_id = c.issuer_id AND r.serial = c.serial
             LEFT JOIN delegates d ON d.id = r.delegate_id
             LEFT JOIN unserved u ON u.issuer_id = c.issuer_id AND u.serial = c.serial
             WHERE c.issuer_id = $1 AND c.serial > $2 AND c.serial <= $3
         ) page
         WHERE NOT is_expired OR is_recorded"
    );
    let upto = page.next.as_deref().unwrap_or(&AFTER_EVERY_SERIAL);
    let answered_from = check.now - check.policy.retention;
    let args = args![issuer, after, upto, answered_from, check.now];
    let rows = tx.fetch_all(&sql, args).await?;
    let has_fault = |row: &DbRow| row.get_or_none::<usize>("fault").is_some();
    let is_sweeping = rows.iter().any(has_fault) && jobs::is_sweeping(tx, issuer).await?;
    for row in rows {
        // No request can name a serial that cannot be read.
        let Some(serial) = row.get_or_none("serial") else {
            continue;
        };
        // An expired certificate is read only if it is recorded as unserved.
        if row.get("is_expired")? {
            page.mended.push(serial);
            continue;
        }
        if row.get("is_delisted")? {
            page.delisted.push(serial);
        }
        let index: Option<usize> = row.get_optional("fault")?;
        let found_by_sql = index.map(|index| conditions[index].0);
        let fault = StoredResponses::in_row(&row, serial)?.fault(found_by_sql);
        let is_recorded = row.get("is_recorded")?;
        match fault.filter(|fault| !(is_sweeping && *fault == ResponseFault::Superseded)) {
            Some(fault) => page.unserved.push(Unserved {
                serial,
                fault,
                is_recorded,
                is_revoked: row.get("is_revoked")?,
                is_due: row.get("is_due")?,
            }),
            None if is_recorded => page.mended.push(serial),
            None => {}
        }
    }
    page.unserved.sort_unstable_by_key(|one| one.serial);
    Ok(page)
}

/// Deletes the responses that are for a later version than their record has, as after a restore of
/// only some tables. Nothing else would ever replace them.
async fn drop_responses_from_the_future(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    unserved: &[Unserved],
) -> Result<()> {
    let sql = "
        DELETE FROM responses WHERE (issuer_id, serial) IN (
            SELECT b.issuer_id, b.serial FROM b CROSS JOIN certificates c CROSS JOIN responses r
            WHERE c.issuer_id = b.issuer_id AND c.serial = b.serial
              AND r.issuer_id = b.issuer_id AND r.serial = b.serial AND r.version > c.version)";
    let of_other_status = unserved
        .iter()
        .filter(|one| one.fault == ResponseFault::OtherStatus);
    let keys = BatchTable::keys(issuer, of_other_status.map(|one| &one.serial));
    tx.execute_batch(keys, sql, &[]).await?;
    Ok(())
}

/// Takes out of `unserved`, which is in order, the certificates that a waiting job has or probably
/// has. If a job turns out not to, the next walk queues them.
async fn drop_queued(
    tx: &mut Tx<'_>,
    issuer: IssuerId,
    unserved: &mut Vec<Unserved>,
) -> Result<()> {
    let (Some(first), Some(last)) = (unserved.first(), unserved.last()) else {
        return Ok(());
    };
    // Repairs may be very many, but each has one page. So only those that end among these serials,
    // and the first that ends after them, need be read.
    let sql = format!(
        "SELECT serials FROM jobs
         WHERE issuer_id = $1 AND kind <> $2
           AND (kind <> $3 OR upto_serial BETWEEN $4 AND $5
                OR upto_serial = (SELECT later.upto_serial FROM jobs later
                                  WHERE later.kind = $3 AND later.issuer_id = $1
                                    AND later.upto_serial > $5
                                  ORDER BY later.upto_serial LIMIT 1))
         LIMIT {MAX_JOBS_READ}"
    );
    let due = JobKind::Due.code();
    let repair = JobKind::Repair.code();
    let args = args![issuer, due, repair, &first.serial, &last.serial];
    let jobs = tx.fetch_all(&sql, args).await?;
    if jobs.len() == MAX_JOBS_READ || jobs::is_sweeping(tx, issuer).await? {
        unserved.clear();
        return Ok(());
    }
    let queued: HashSet<_> = jobs
        .iter()
        .filter_map(|job| job.get_or_none("serials"))
        .flat_map(|Serials(serials)| serials)
        .collect();
    unserved.retain(|one| !queued.contains(&one.serial));
    Ok(())
}
