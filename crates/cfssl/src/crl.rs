//! `crl` and `gencrl`: print a CRL made from the database, or from a list of serials.

use std::collections::BTreeMap;
use std::io::Write;

use anyhow::{Context, Result, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use recant_pki::crl::{CrlHeader, CrlLinks, CrlNumber, CrlWriter, Entry};
use recant_pki::{Help, Reason, Revocation, Serial, SerialFormat, Timestamp};
use recant_refresher::keys::Signer;
use recant_service::now;
use recant_sources::cfssl::{CertDb, CfsslRow, CfsslRowError, PageCursor, RowDetail};
use recant_sources::list::{ListEntry, ListPurpose, ListReader};
use recant_sources::{SourceOptions, TableError, stand_in_issuer};

use crate::flags::{CfsslUsageError, Invocation};
use crate::issuer::RowIssuer;
use crate::keys;

/// In seconds, when `gencrl` is given no validity, or 0.
const DEFAULT_VALIDITY: i64 = 7 * 86_400;

/// Signs a CRL that is valid for `validity` seconds, and prints it in base64.
fn print_crl(signer: &Signer, entries: BTreeMap<Serial, Revocation>, validity: i64) -> Result<()> {
    let window = keys::schedule(validity)
        .window(now(), None, signer.expiry())
        .context("the CA has expired")?;
    let unix_millis = std::time::UNIX_EPOCH.elapsed()?.as_millis() as u64;
    let header = CrlHeader {
        number: CrlNumber::next(None, None, unix_millis)?,
        this_update: window.this_update,
        next_update: window.next_update,
    };
    let mut writer = CrlWriter::default();
    for (serial, revocation) in entries {
        writer.push(Entry::new(serial, revocation))?;
    }
    let der = signer.sign_crl(writer, &header, &CrlLinks::default())?;
    writeln!(std::io::stdout(), "{}", BASE64_STANDARD.encode(der))?;
    Ok(())
}

/// Whether the row may belong on a CRL that is valid for `validity` seconds.
///
/// An entry must appear on one CRL after its certificate has expired (RFC 5280 §3.3).
fn may_be_listed(row: &CfsslRow, validity: i64, now: Timestamp) -> bool {
    !row.is_good()
        && row
            .expires_at()
            .is_none_or(|expiry| expiry + validity >= now)
}

/// `None` if the row is another CA's, or is not revoked.
fn entry_of(
    row: &CfsslRow,
    issuer: &RowIssuer,
    now: Timestamp,
) -> Result<Option<(Serial, Revocation)>, CfsslRowError> {
    if !issuer.has_issued(row)? {
        return Ok(None);
    }
    let serial = row.serial()?;
    let revocation = row.status_at(now)?.revocation();
    Ok(revocation.map(|revocation| (serial, revocation)))
}

/// `crl`. Returns how many damaged rows were left off.
pub async fn from_database(invocation: &Invocation) -> Result<usize> {
    let signer = keys::crl_signer(invocation.required("ca")?, invocation.required("ca-key")?)?;
    let validity = invocation.seconds("expiry")?;
    let issuer = RowIssuer::new(signer.certificate());
    let mut database = CertDb::open(invocation.db_config()?).await?;
    let mut cursor = PageCursor::default();
    let mut entries = BTreeMap::new();
    let mut damaged_rows = 0;
    while let Some(rows) = database
        .next_page(&mut cursor, RowDetail::WithCertificate)
        .await?
    {
        let now = now();
        for row in rows.iter().filter(|row| may_be_listed(row, validity, now)) {
            match entry_of(row, &issuer, now) {
                Ok(entry) => entries.extend(entry),
                Err(error) => {
                    tracing::error!("{row} is not on the CRL: {}", error.one_line());
                    damaged_rows += 1;
                }
            }
        }
    }
    print_crl(&signer, entries, validity)?;
    Ok(damaged_rows)
}

/// `gencrl`, whose input lists serials in decimal.
pub fn from_list(invocation: &Invocation) -> Result<()> {
    let [input, certificate, key, rest @ ..] = &invocation.arguments[..] else {
        bail!(CfsslUsageError::GenCrlArguments);
    };
    let validity = match rest {
        [] => DEFAULT_VALIDITY,
        [seconds] => match seconds.parse::<u32>() {
            Ok(0) => DEFAULT_VALIDITY,
            Ok(seconds) => seconds.into(),
            Err(_) => bail!(CfsslUsageError::GenCrlSeconds),
        },
        _ => bail!(CfsslUsageError::GenCrlArguments),
    };
    let revocation = Revocation::new(now(), Reason::Unspecified);
    let signer = keys::crl_signer(certificate, key)?;
    let file = keys::read_bytes(input)?;
    let issuers = [stand_in_issuer(signer.certificate().clone())];
    let options = SourceOptions {
        serial_format: Some(SerialFormat::Decimal),
        ..SourceOptions::default()
    };
    let purpose = ListPurpose {
        reason: revocation.reason,
        takes_unrecorded: true,
    };
    let refused = |error: TableError| error.diagnostic().about(input);
    let mut entries = BTreeMap::new();
    for item in ListReader::open(&file[..], &issuers, &options, purpose).map_err(refused)? {
        let (line, entry) = item.map_err(refused)?;
        match entry {
            ListEntry::Serial { serial, .. } => {
                entries.insert(serial, revocation);
            }
            ListEntry::Title { serials, .. } if serials.is_empty() => {}
            // With no store, there is no record to show whether it is a serial.
            ListEntry::Title { text, .. } => bail!(
                "{input}, line {line}: {text:?} may hold a serial; \
                 to make it a comment, begin it with #"
            ),
            ListEntry::Certificate(_) => {
                bail!("{input}, line {line}: it is a certificate, and not a serial")
            }
            ListEntry::Bad(problem) => bail!("{input}, line {line}: {problem}"),
        }
    }
    print_crl(&signer, entries, validity)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_revoked_row_stays_on_crls_for_one_validity_after_it_expires() {
        let now = "2030-01-08".parse().unwrap();
        for (status, expiry, expected) in [
            ("revoked", "2031-01-01 00:00:00", true),
            ("revoked", "2030-01-01 00:00:00", true),
            ("revoked", "2029-12-31 23:59:59", false),
            ("revoked", "0001-01-01 00:00:00", true),
            ("damaged", "2031-01-01 00:00:00", true),
            ("good", "2031-01-01 00:00:00", false),
        ] {
            let row = CfsslRow {
                status: status.into(),
                expiry: expiry.into(),
                ..CfsslRow::default()
            };
            let is_listed = may_be_listed(&row, DEFAULT_VALIDITY, now);
            assert_eq!(is_listed, expected, "{status} {expiry}");
        }
    }
}
