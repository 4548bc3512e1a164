//! `revoke`: marks a certificate's row as revoked.

use anyhow::{Result, anyhow, bail};
use recant_pki::{
    Change, Owner, RefusedChange, Revocation, Serial, SerialFormat, StatusWithHolds, Timestamp,
};
use recant_service::now;
use recant_sources::cfssl::{CfsslRow, RowDetail, key_identifier};

use crate::flags::{CfsslUsageError, Invocation};
use crate::writer::CertDbWriter;

/// Another process may change a row between the read and the update, which is then tried again.
const MAX_ATTEMPTS: usize = 10;

/// Whether the row's key, or its certificate, has this authority key identifier.
fn has_key_identifier(row: &CfsslRow, identifier: &[u8]) -> bool {
    row.is_stored_under(identifier)
        || row.certificate().is_ok_and(|certificate| {
            certificate.authority_key_identifier().as_deref() == Some(identifier)
        })
}

/// The revocation to write, by the same rules as in Recant's own store. `None` if the row has it
/// already.
fn revocation_to_write(
    row: &CfsslRow,
    requested: Revocation,
    now: Timestamp,
) -> Result<Option<Revocation>, RefusedChange> {
    let before = StatusWithHolds {
        status: row.status_at(now).unwrap_or_default(),
        ..StatusWithHolds::default()
    };
    let after = before.after(Change::Revoke(requested), &Owner::Operators, now)?;
    if after.status == before.status {
        return Ok(None);
    }
    Ok(after.status.revocation())
}

pub async fn run(invocation: &Invocation) -> Result<()> {
    let serial = Serial::parse(invocation.required("serial")?, SerialFormat::Decimal);
    let serial = serial.map_err(|error| CfsslUsageError::Unparsable {
        flag: "serial",
        cause: error.to_string(),
    })?;
    let identifier =
        key_identifier(invocation.required("aki")?).ok_or(CfsslUsageError::NotAllowed {
            flag: "aki",
            allowed: "hex, with or without colons",
        })?;
    let requested = Revocation::new(now(), invocation.parsed("reason")?);
    let mut writer = CertDbWriter::open(invocation.db_config()?).await?;
    for _ in 0..MAX_ATTEMPTS {
        let mut rows = writer
            .reader()
            .rows_with_serial(serial, RowDetail::WithCertificate)
            .await?;
        let hint = if rows.is_empty() {
            "; a serial here is decimal"
        } else {
            ", only under another"
        };
        rows.retain(|row| has_key_identifier(row, &identifier));
        if rows.is_empty() {
            let serial = serial.to_decimal();
            bail!("there is no certificate {serial} under that key identifier{hint}");
        }
        let mut is_done = true;
        for row in &rows {
            let revocation = revocation_to_write(row, requested, now())
                .map_err(|refusal| anyhow!("{row}: {refusal}"))?;
            if let Some(revocation) = revocation {
                is_done &= writer.revoke(row, revocation).await?;
            }
        }
        if is_done {
            return Ok(());
        }
    }
    bail!("the row could not be updated, and is not revoked")
}

#[cfg(test)]
mod tests {
    use recant_pki::Reason::{CertificateHold, KeyCompromise, Superseded};

    use super::*;

    #[test]
    fn a_hold_may_become_permanent_and_never_the_reverse() {
        let now = "2030-01-01".parse().unwrap();
        for (status, code, requested, written) in [
            ("good", "0", Superseded, Some(Superseded)),
            ("damaged", "0", Superseded, Some(Superseded)),
            ("revoked", "6", KeyCompromise, Some(KeyCompromise)),
            ("revoked", "4", Superseded, None),
            ("revoked", "4", CertificateHold, None),
        ] {
            let row = CfsslRow {
                status: status.into(),
                reason: code.into(),
                revoked_at: "2029-01-01 00:00:00".into(),
                ..CfsslRow::default()
            };
            let outcome = revocation_to_write(&row, Revocation::new(now, requested), now);
            let reason = outcome.ok().flatten().map(|revocation| revocation.reason);
            assert_eq!(reason, written, "{status} {code} {requested}");
        }
    }
}
