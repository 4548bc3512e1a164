//! `ocsprefresh`: signs a new response for each of a CA's unexpired rows.
//!
//! While one page of rows is signed, the next is read and the one before is written.

use std::sync::Arc;

use anyhow::Result;
use rayon::prelude::*;
use recant_pki::policy::OcspPolicy;
use recant_pki::{Hash, Help, Serial, Timestamp};
use recant_refresher::ocsp::{BatchSigner, Urgency};
use recant_service::now;
use recant_sources::cfssl::{CertDb, CfsslRow, CfsslRowError, PageCursor, RowDetail};
use recant_store::ToSign;
use tokio::sync::mpsc;

use crate::flags::Invocation;
use crate::issuer::RowIssuer;
use crate::keys::{self, OcspKeys};
use crate::writer::{CertDbWriter, ResponseRow};

/// How many pages may wait to be written.
const PAGES_IN_FLIGHT: usize = 2;

struct SignedPage {
    responses: Vec<ResponseRow>,
    damaged_rows: usize,
}

/// What to sign for a row. `None` if it has expired, or is another CA's.
fn due_response(
    row: &CfsslRow,
    issuer: &RowIssuer,
    now: Timestamp,
) -> Result<Option<(Serial, ToSign)>, CfsslRowError> {
    let has_expired = row.expires_at().is_some_and(|expiry| expiry < now);
    if has_expired || !issuer.has_issued(row)? {
        return Ok(None);
    }
    let record = ToSign {
        version: 0,
        status: row.status_at(now)?,
        expires_at: None,
        released_at: None,
        this_update: None,
        refresh_at: None,
    };
    Ok(Some((row.serial()?, record)))
}

fn sign_page(keys: &OcspKeys, policy: &OcspPolicy, rows: Vec<CfsslRow>) -> Result<SignedPage> {
    let now = now();
    let issuer = RowIssuer::new(&keys.ca);
    let due: Vec<_> = rows
        .par_iter()
        .map(|row| due_response(row, &issuer, now))
        .collect();
    let mut row_keys = Vec::new();
    let mut records = Vec::new();
    let mut damaged_rows = 0;
    for (row, due) in rows.into_iter().zip(due) {
        match due {
            Ok(None) => {}
            Ok(Some(record)) => {
                row_keys.push(row.key);
                records.push(record);
            }
            Err(error) => {
                tracing::error!("{row}: {}", error.one_line());
                damaged_rows += 1;
            }
        }
    }

    let batch_signer = BatchSigner::new(&keys.ca, &keys.signer, policy, Timestamp::MAX, now);
    let all_signed = batch_signer.sign_all(&records, Urgency::Routine)?;
    let mut responses = Vec::new();
    for (key, (_, signed)) in row_keys.into_iter().zip(all_signed) {
        if let Some(sha1_part) = &signed.parts[0] {
            responses.push(ResponseRow {
                key,
                body: keys.signer.assemble(sha1_part),
                expiry: signed.window.next_update,
            });
        }
    }
    Ok(SignedPage {
        responses,
        damaged_rows,
    })
}

/// Returns how many damaged rows got no response.
pub async fn run(invocation: &Invocation) -> Result<usize> {
    let policy = Arc::new(OcspPolicy {
        schedule: keys::schedule(invocation.seconds("interval")?),
        hashes: [Hash::Sha1].into(),
        ..OcspPolicy::default()
    });
    let keys = Arc::new(keys::ocsp_keys(invocation)?);
    let mut reader = CertDb::open(invocation.db_config()?).await?;
    let mut writer = CertDbWriter::open(invocation.db_config()?).await?;
    let (sender, mut signing_tasks) = mpsc::channel(PAGES_IN_FLIGHT);
    let reading = async move {
        let mut cursor = PageCursor::default();
        while let Some(rows) = reader
            .next_page(&mut cursor, RowDetail::WithCertificate)
            .await?
        {
            let keys = keys.clone();
            let policy = policy.clone();
            let task = tokio::task::spawn_blocking(move || sign_page(&keys, &policy, rows));
            sender.send(task).await?;
        }
        Ok(())
    };
    let writing = async {
        let mut signed = 0;
        let mut damaged_rows = 0;
        while let Some(task) = signing_tasks.recv().await {
            let page = task.await??;
            writer.put_responses(&page.responses).await?;
            signed += page.responses.len();
            damaged_rows += page.damaged_rows;
        }
        writer.update_duplicate_responses().await?;
        if signed == 0 {
            tracing::warn!("no unexpired row is this CA's");
        }
        tracing::info!(signed, "refreshed the responses");
        anyhow::Ok(damaged_rows)
    };
    let ((), damaged_rows) = tokio::try_join!(reading, writing)?;
    Ok(damaged_rows)
}

#[cfg(test)]
mod tests {
    use recant_pki::{Certificate, Status};
    use recant_testkit::Ca;

    use super::*;

    #[test]
    fn a_response_is_due_until_its_certificate_expires_and_a_damaged_row_is_never_good() {
        let now = "2030-01-01".parse().unwrap();
        let ca = Ca::new("CA");
        let certificate = Certificate::from_der(&ca.der).unwrap();
        let issuer = RowIssuer::new(&certificate);
        for (status, expiry, expected) in [
            ("good", "2030-01-01 00:00:00", "good"),
            ("good", "2029-12-31 23:59:59", "not due"),
            ("good", "", "good"),
            ("revoked", "2031-01-01 00:00:00", "revoked"),
            ("pending", "2031-01-01 00:00:00", "damaged"),
        ] {
            let mut row = CfsslRow {
                status: status.into(),
                expiry: expiry.into(),
                pem: ca.issue(7).into(),
                ..CfsslRow::default()
            };
            row.key.serial_number = "7".into();
            let outcome = match due_response(&row, &issuer, now) {
                Ok(Some((_, record))) if record.status == Status::Good => "good",
                Ok(Some(_)) => "revoked",
                Ok(None) => "not due",
                Err(_) => "damaged",
            };
            assert_eq!(outcome, expected, "{status} {expiry}");
        }
    }
}
