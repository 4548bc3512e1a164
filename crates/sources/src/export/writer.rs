//! Writes an export.

use std::io::{self, Write};

use recant_pki::crl::{CrlNumber, CrlNumberError};
use recant_pki::{Help, pem};
use recant_store::{ExportedRecord, Issuer, IssuerId, Store, StoreError};

use super::line::{AppliedCrlLine, CertificateLine, ExportLine, IssuerLine, VERSION};

/// Why an export stopped.
#[derive(Debug, thiserror::Error)]
pub enum ExportError {
    /// The output could not be written.
    #[error(transparent)]
    Output(#[from] io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    CrlNumber(#[from] CrlNumberError),
}

impl Help for ExportError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Store(error) => error.help(),
            Self::Output(_) | Self::CrlNumber(_) => None,
        }
    }
}

/// Writes the issuers and all their records. They are not one snapshot.
pub async fn write(
    store: &Store,
    issuers: &[Issuer],
    out: &mut impl Write,
) -> Result<(), ExportError> {
    let mut write_line = |line: ExportLine| writeln!(out, "{}", serde_json::to_string(&line)?);
    write_line(ExportLine::RecantExport { version: VERSION })?;
    for issuer in issuers {
        for line in issuer_lines(store, issuer).await? {
            write_line(line)?;
        }
    }
    for issuer in issuers {
        each_record(store, issuer.id, |record| {
            write_line(certificate_line(issuer, record))
        })
        .await?;
    }
    write_line(ExportLine::End)?;
    Ok(())
}

/// Visits an issuer's records in serial order. They are read a page at a time, and are not one
/// snapshot.
pub async fn each_record(
    store: &Store,
    issuer: IssuerId,
    mut visit: impl FnMut(ExportedRecord) -> io::Result<()>,
) -> Result<(), ExportError> {
    let mut after = None;
    loop {
        let page = store.export_records(issuer, after.as_ref()).await?;
        let Some(last) = page.last() else {
            return Ok(());
        };
        after = Some(last.record.serial);
        page.into_iter().try_for_each(&mut visit)?;
    }
}

/// Everything about an issuer but its records.
async fn issuer_lines(store: &Store, issuer: &Issuer) -> Result<Vec<ExportLine>, ExportError> {
    let crls = store.crl_state(&[issuer.id]).await?;
    let next_crl_number = CrlNumber::next(crls.last_number(), crls.seed.as_ref(), 0)?;
    let mut names = issuer.former_names.clone();
    names.push(issuer.name.clone());
    let mut lines = vec![ExportLine::Issuer(IssuerLine {
        names,
        certificate: issuer.certificate.to_pem(),
        policy: issuer.policy.clone(),
        retired: issuer.retired,
        next_crl_number: hex::encode(next_crl_number.to_bytes()),
    })];
    for (hash, reason) in store.blocked_keys(issuer.id).await? {
        lines.push(ExportLine::BlockedKey {
            issuer: issuer.name.clone(),
            key_hash: hex::encode(hash),
            reason,
        });
    }
    for (delegate, retired_at) in store.delegates(issuer.id).await? {
        if retired_at.is_some() {
            lines.push(ExportLine::RetiredDelegate {
                issuer: issuer.name.clone(),
                certificate: delegate.to_pem(),
            });
        }
    }
    for crl in store.source_crls(issuer.id).await? {
        lines.push(ExportLine::AppliedCrl(AppliedCrlLine {
            issuer: issuer.name.clone(),
            coverage: crl.coverage,
            is_delta: crl.is_delta,
            number: crl.number.map(|number| hex::encode(number.to_bytes())),
            this_update: crl.this_update,
            next_update: crl.next_update,
        }));
    }
    Ok(lines)
}

fn certificate_line(issuer: &Issuer, exported: ExportedRecord) -> ExportLine {
    let record = exported.record;
    let revocation = record.status_with_holds.status.revocation();
    let invalid_since = revocation.and_then(|revocation| revocation.invalid_since);
    ExportLine::Certificate(CertificateLine {
        issuer: issuer.name.clone(),
        serial: record.serial,
        status: record.status_with_holds.status.name().into(),
        reason: revocation.map(|revocation| revocation.reason.to_string()),
        revoked_at: revocation.map(|revocation| revocation.at.to_string()),
        expires_at: record.expires_at.map(|expiry| expiry.to_string()),
        invalid_since: invalid_since.map(|since| since.to_string()),
        held_by: record.status_with_holds.holders,
        in_source: exported.in_source,
        subject: record.subject,
        labels: record.labels,
        certificate: exported.der.map(|der| pem::encode("CERTIFICATE", &der)),
    })
}
