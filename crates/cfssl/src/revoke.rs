//! `revoke`.

use anyhow::{Result, anyhow, bail};
use recant_pki::{Change, Owner, Revocation, Serial, SerialFormat, StatusWithHolds};
use recant_service::now;
use recant_sources::cfssl::{CertificateRow, RowDetail, key_identifier};

use crate::{Invocation, Usage, database};

pub async fn run(asked: &Invocation) -> Result<()> {
    let serial = Serial::parse(asked.required("serial")?, SerialFormat::Decimal)
        .map_err(|error| Usage(format!("-serial: {error}")))?;
    let identifier = key_identifier(asked.required("aki")?)
        .ok_or_else(|| Usage("-aki is hex, with or without colons".into()))?;
    let (change, mut database) = (
        Change::Revoke(Revocation::new(now(), asked.parsed("reason")?)),
        database(asked, true).await?,
    );
    let is_meant = |row: &CertificateRow| {
        row.names(&identifier)
            || row
                .certificate()
                .is_ok_and(|whole| whole.authority_key_identifier().as_ref() == Some(&identifier))
    };
    // Until no row is left to change: another process may write between the read and the update.
    for _ in 0..10 {
        let (rows, mut is_done) = (
            database.with_serial(serial, RowDetail::Everything).await?,
            true,
        );
        if !rows.iter().any(is_meant) {
            let others = if rows.is_empty() {
                "; a serial here is decimal"
            } else {
                ", only under another"
            };
            bail!(
                "there is no certificate {} under that key identifier{others}",
                serial.to_decimal()
            );
        }
        for row in rows.iter().filter(|row| is_meant(row)) {
            let before = StatusWithHolds {
                status: row.status(now()).unwrap_or_default(),
                ..StatusWithHolds::default()
            };
            let after = before
                .after(change, &Owner::Operators, now())
                .map_err(|refusal| anyhow!("{row}: {refusal}"))?
                .status;
            let Some(Revocation { at, reason, .. }) =
                after.revocation().filter(|_| after != before.status)
            else {
                continue;
            };
            let sql = format!(
                "UPDATE certificates SET status = ?, reason = {}, revoked_at = {}
                WHERE serial_number = ? AND authority_key_identifier = ? AND status = ? AND coalesce(reason, 0) = {}",
                reason.code(), database.time(at), row.reason_code()
            );
            is_done &= database
                .execute(&sql, &[b"revoked", &row.key[0], &row.key[1], &row.status])
                .await?
                > 0;
        }
        if is_done {
            return Ok(());
        }
    }
    bail!("the row could not be updated, and is not revoked")
}
