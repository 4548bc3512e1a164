//! Which certificate a command is about, and how its record is shown.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, bail};
use recant_pki::{Certificate, IssuerName, Reason, Serial, SerialFormat, Status, Timestamp};
use recant_store::{Issuer, Record, Store};

use crate::context::the_one;
use crate::exit::usage;

#[derive(clap::Args)]
pub struct Target {
    /// The certificate, PEM or DER; of a chain, the first
    #[arg(long, value_name = "FILE", group = "target")]
    pub cert: Option<PathBuf>,
    /// Its serial: hex in either case, bare or with 0x, colons, spaces or serial=
    #[arg(long, group = "target", allow_hyphen_values = true)]
    pub serial: Option<String>,
    /// hex or decimal
    #[arg(long, value_name = "FORMAT", default_value = "hex")]
    pub serial_format: SerialFormat,
    /// Needed where a serial could be more than one issuer's
    #[arg(long, value_name = "NAME")]
    pub issuer: Option<String>,
}

pub struct Located {
    pub issuer: Issuer,
    pub serial: Serial,
    pub certificate: Option<Certificate>,
    pub record: Option<Record>,
}

pub fn read_certificate(path: &Path) -> Result<Certificate> {
    let file = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    Certificate::first_in(&file).map_err(|error| anyhow!("{}: {error}", path.display()))
}

/// If `text` is unknown as hex and on record as decimal, the words to say so.
pub async fn decimal_reading(
    store: &Store,
    issuers: &[Issuer],
    text: &str,
    format: SerialFormat,
) -> Result<Option<String>> {
    let Some(serial) =
        Serial::parse(text, SerialFormat::Decimal).ok().filter(|_| format == SerialFormat::Hex)
    else {
        return Ok(None);
    };
    for issuer in issuers {
        if store.record(issuer.id, &serial).await?.is_some() {
            return Ok(Some(format!(
                "read as decimal it is {serial}, which is on record; if that is the one, add --serial-format decimal"
            )));
        }
    }
    Ok(None)
}

impl Target {
    /// Finds the certificate among `issuers`. A serial must be on record, unless `unrecorded`.
    pub async fn locate(&self, store: &Store, issuers: &[Issuer], unrecorded: bool) -> Result<Located> {
        if let Some(path) = &self.cert {
            let certificate = read_certificate(path)?;
            let issuer = recant_sources::issuer_of(&certificate, issuers)
                .with_context(|| path.display().to_string())?;
            if issuer.certificate.is_same_issuer(&certificate) {
                bail!("{} is the certificate of the issuer \"{}\" itself", path.display(), issuer.name);
            }
            let serial = certificate.serial();
            let record = store.record(issuer.id, &serial).await?;
            return Ok(Located { issuer: issuer.clone(), serial, certificate: Some(certificate), record });
        }
        let text = self.serial.as_deref().ok_or_else(|| usage!("give --cert or --serial"))?;
        let serial = Serial::parse(text, self.serial_format).map_err(|error| usage!("{error}"))?;
        let (mut holders, mut record) = (Vec::new(), None);
        for issuer in issuers {
            if let Some(found) = store.record(issuer.id, &serial).await? {
                holders.push(issuer.clone());
                record = Some(found);
            }
        }
        let issuer = if record.is_some() {
            the_one(&holders, &format!("more than one issuer has the serial {serial}"))?
        } else if let Some(hint) = decimal_reading(store, issuers, text, self.serial_format).await? {
            bail!("the serial {serial} is not on record\n  help: {hint}");
        } else if unrecorded {
            the_one(issuers, "a serial that is not on record does not say who its issuer is")?
        } else {
            bail!(
                "the serial {serial} is not on record\n  help: check it, or import the certificate; `revoke --unrecorded` revokes it all the same"
            );
        };
        Ok(Located { issuer: issuer.clone(), serial, certificate: None, record })
    }
}

/// A certificate in JSON.
#[derive(serde::Serialize)]
pub struct Shown<'a> {
    issuer: &'a IssuerName,
    serial: Serial,
    status: &'static str,
    reason: Option<Reason>,
    revoked_at: Option<Timestamp>,
    expires_at: Option<Timestamp>,
    subject: Option<&'a str>,
}

impl<'a> Shown<'a> {
    pub fn new(issuer: &'a IssuerName, record: &'a Record) -> Self {
        let status: Status = record.standing.status;
        Self {
            issuer,
            serial: record.serial,
            status: status.word(),
            reason: status.revocation().map(|revocation| revocation.reason),
            revoked_at: status.revocation().map(|revocation| revocation.at),
            expires_at: record.expires_at,
            subject: record.subject.as_deref(),
        }
    }
}
