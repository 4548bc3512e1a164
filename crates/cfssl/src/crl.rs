//! `crl` and `gencrl`.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use recant_pki::crl::{CrlHeader, CrlLinks, CrlNumber, CrlWriter, Entry};
use recant_pki::{Reason, Revocation, Serial, SerialFormat};
use recant_refresher::keys::Signer;
use recant_service::now;
use recant_sources::cfssl::{PageCursor, RowDetail};
use recant_sources::list::{self, ListPurpose, ListReader};
use recant_sources::{SourceOptions, stand_in_issuer};

use crate::{Invocation, Usage, database, is_of, keys, print_base64};

fn print(signer: &Signer, entries: BTreeMap<Serial, Revocation>, validity: i64) -> Result<()> {
    let window = keys::schedule(validity)
        .window(now(), None, signer.expiry())
        .context("the CA has expired")?;
    let number = CrlNumber::next(
        None,
        None,
        std::time::UNIX_EPOCH.elapsed()?.as_millis() as u64,
    )?;
    let mut writer = CrlWriter::default();
    entries
        .into_iter()
        .try_for_each(|(serial, revocation)| writer.push(Entry::new(serial, revocation)))?;
    let heading = CrlHeader {
        number,
        this_update: window.this_update,
        next_update: window.next_update,
    };
    print_base64(
        &mut std::io::stdout(),
        &signer.sign_crl(writer, &heading, &CrlLinks::default())?,
    )
}

pub async fn from_database(asked: &Invocation) -> Result<usize> {
    let (signer, validity) = (
        keys::crl_signer(asked.required("ca")?, asked.required("ca-key")?)?,
        asked.seconds("expiry")?,
    );
    let (ca, identifier) = (signer.certificate(), signer.certificate().key_identifier());
    let (mut database, mut cursor, mut entries, mut faults) = (
        database(asked, false).await?,
        PageCursor::default(),
        BTreeMap::new(),
        0,
    );
    while let Some(rows) = database.page(&mut cursor, RowDetail::Everything).await? {
        // An entry must be on one CRL after its certificate has expired (RFC 5280 §3.3).
        for row in rows.iter().filter(|row| {
            row.status != b"good" && row.expiry().is_none_or(|expiry| expiry + validity >= now())
        }) {
            let entry = || {
                Ok::<_, String>(if is_of(row, ca, &identifier)? {
                    Some(row.serial()?).zip(row.status(now())?.revocation())
                } else {
                    None
                })
            };
            match entry() {
                Ok(entry) => entries.extend(entry),
                Err(why) => {
                    tracing::error!("{row} is not on the CRL: {why}");
                    faults += 1;
                }
            }
        }
    }
    print(&signer, entries, validity).map(|()| faults)
}

pub fn from_list(asked: &Invocation) -> Result<()> {
    let (input, certificate, key, seconds) = match &asked.arguments[..] {
        [input, certificate, key] => (input, certificate, key, Some(0)),
        [input, certificate, key, seconds] => {
            (input, certificate, key, seconds.parse::<u32>().ok())
        }
        _ => return Err(Usage("gencrl takes INPUT CERT KEY [SECONDS]".into()).into()),
    };
    let seconds = seconds.ok_or_else(|| Usage("SECONDS is a whole number".into()))?;
    let (revocation, mut entries) = (Revocation::new(now(), Reason::Unspecified), BTreeMap::new());
    let signer = keys::crl_signer(certificate, key)?;
    let (file, issuers) = (
        keys::read(input)?,
        [stand_in_issuer(signer.certificate().clone())],
    );
    let options = SourceOptions {
        serial_format: Some(SerialFormat::Decimal),
        ..SourceOptions::default()
    };
    let purpose = ListPurpose {
        reason: revocation.reason,
        takes_unrecorded: true,
    };
    for entry in ListReader::open(&file[..], &issuers, &options, purpose).context(input.clone())? {
        match entry.context(input.clone())? {
            (_, list::ListEntry::Title { serials, .. }) if serials.is_empty() => {}
            // There is no record to ask whether it is a serial.
            (line, list::ListEntry::Title { text, .. }) => bail!(
                "{input}, line {line}: {text:?} may hold a serial; to make it a comment, begin it with #"
            ),
            (_, list::ListEntry::Serial { serial, .. }) => drop(entries.insert(serial, revocation)),
            (line, list::ListEntry::Certificate(_)) => {
                bail!("{input}, line {line}: it is a certificate, and not a serial")
            }
            (line, list::ListEntry::Bad(why)) => bail!("{input}, line {line}: {why}"),
        }
    }
    print(
        &signer,
        entries,
        if seconds == 0 {
            7 * 86_400
        } else {
            seconds.into()
        },
    )
}
