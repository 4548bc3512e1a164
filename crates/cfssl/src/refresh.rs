//! `ocsprefresh`. Pages are read, signed and written at the same time.

use std::sync::Arc;

use anyhow::Result;
use rayon::prelude::*;
use recant_pki::policy::OcspPolicy;
use recant_pki::{Certificate, Hash, Timestamp};
use recant_refresher::keys::Signer;
use recant_refresher::ocsp::{BatchSigner, Urgency};
use recant_service::now;
use recant_sources::cfssl::{CertDbEngine, CertificateRow, PageCursor, ResponseRow, RowDetail};
use recant_store::ToSign;
use tokio::sync::mpsc;

use crate::{Invocation, database, is_of, keys};

/// With how many rows were at fault.
fn sign(
    (ca, signer, policy): &(Certificate, Signer, OcspPolicy),
    rows: Vec<CertificateRow>,
) -> Result<(Vec<ResponseRow>, usize)> {
    let (now, identifier) = (now(), ca.key_identifier());
    let record = |row: &CertificateRow| {
        if row.expiry().is_some_and(|expiry| expiry < now) || !is_of(row, ca, &identifier)? {
            return Ok(None);
        }
        let record = ToSign {
            version: 0,
            status: row.status(now)?,
            expires_at: None,
            released_at: None,
            this_update: None,
            refresh_at: None,
        };
        Ok::<_, String>(Some((row.serial()?, record)))
    };
    let read: Vec<_> = rows.par_iter().map(record).collect();
    let (mut keys, mut records, mut faults) = (Vec::new(), Vec::new(), 0);
    for (row, read) in rows.into_iter().zip(read) {
        match read {
            Ok(None) => {}
            Ok(Some(record)) => {
                keys.push(row.key);
                records.push(record);
            }
            Err(why) => {
                tracing::error!("{row}: {why}");
                faults += 1;
            }
        }
    }
    let signed = keys.into_iter().zip(
        BatchSigner::new(ca, signer, policy, Timestamp::MAX, now)
            .sign_all(&records, Urgency::Routine)?,
    );
    let responses = signed.filter_map(|(key, (_, signed))| {
        Some(ResponseRow {
            key,
            body: signer.assemble(signed.parts[0].as_ref()?),
            expiry: signed.window.next_update,
        })
    });
    Ok((responses.collect(), faults))
}

/// On SQLite, with no foreign key to stop it, cfssl may have left a second response for a row that has
/// no key identifier. It would go on saying `good`.
const MEND_TWINS: &str = "UPDATE ocsp_responses AS twin SET body = own.body, expiry = own.expiry FROM ocsp_responses own
    WHERE own.serial_number = twin.serial_number AND own.authority_key_identifier = '' AND NOT EXISTS (
        SELECT 1 FROM certificates c WHERE c.serial_number = twin.serial_number AND c.authority_key_identifier = twin.authority_key_identifier)";

pub async fn run(asked: &Invocation) -> Result<usize> {
    let policy = OcspPolicy {
        schedule: keys::schedule(asked.seconds("interval")?),
        hashes: [Hash::Sha1].into(),
        ..OcspPolicy::default()
    };
    let ((ca, signer), mut reader, mut writer) = (
        keys::responder(asked)?,
        database(asked, false).await?,
        database(asked, true).await?,
    );
    let (shared, (pages, mut signing)) = (Arc::new((ca, signer, policy)), mpsc::channel(2));
    let reading = async move {
        let mut cursor = PageCursor::default();
        while let Some(rows) = reader.page(&mut cursor, RowDetail::Everything).await? {
            let shared = shared.clone();
            pages
                .send(tokio::task::spawn_blocking(move || sign(&shared, rows)))
                .await?;
        }
        Ok(())
    };
    let writing = async {
        let (mut signed, mut faults) = (0, 0);
        while let Some(page) = signing.recv().await {
            let (responses, more) = page.await??;
            writer.put_responses(&responses).await?;
            (signed, faults) = (signed + responses.len(), faults + more);
        }
        if writer.engine() == CertDbEngine::Sqlite {
            writer.execute(MEND_TWINS, &[]).await?;
        }
        if signed == 0 {
            tracing::warn!("no unexpired row is this CA's");
        }
        tracing::info!(signed, "refreshed the responses");
        anyhow::Ok(faults)
    };
    Ok(tokio::try_join!(reading, writing)?.1)
}
