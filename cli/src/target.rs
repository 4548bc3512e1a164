//! Finds the one certificate that a command is about, from `--cert` or `--serial`.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail};
use recant_api::Problem;
use recant_api::wire::{self, IssuerView};
use recant_pki::{Certificate, IssuerName, Serial, SerialFormat};
use recant_sources::issuer_among;

use crate::api_client::{ApiClient, NO_QUERY};
use crate::exit::{failure, usage};
use crate::issuers::only_issuer;

#[derive(clap::Args)]
pub struct Target {
    /// The certificate, PEM or DER; of a chain, the leaf
    #[arg(long, value_name = "FILE", group = "target")]
    pub cert: Option<PathBuf>,
    /// Its serial: hex in either case, bare or with 0x, colons, spaces or serial=
    #[arg(long, group = "target", allow_hyphen_values = true)]
    pub serial: Option<String>,
    /// hex or decimal [default: hex]
    #[arg(long, value_name = "FORMAT")]
    pub serial_format: Option<SerialFormat>,
    /// Needed where a serial could be more than one issuer's
    #[arg(long, value_name = "NAME")]
    pub issuer: Option<String>,
}

/// What to do with a `--serial` that is not on record, which is most often a typing mistake.
#[derive(Clone, Copy, PartialEq)]
pub enum Unrecorded {
    Refuse,
    Allow,
}

/// A certificate whose issuer is known.
pub struct Located {
    pub issuer: IssuerName,
    pub serial: Serial,
    /// The certificate itself, if it was given as a file.
    pub certificate: Option<Certificate>,
    /// What the database has for it, if anything.
    pub record: Option<wire::CertificateView>,
}

impl Located {
    /// Its path in the API.
    pub fn route(&self) -> String {
        route(&self.issuer, self.serial)
    }
}

impl Target {
    pub fn is_given(&self) -> bool {
        self.cert.is_some() || self.serial.is_some()
    }

    pub async fn locate(&self, client: &ApiClient, unrecorded: Unrecorded) -> Result<Located> {
        let issuers = client.issuers(self.issuer.as_deref()).await?;
        match (&self.cert, &self.serial) {
            (Some(path), _) => locate_file(client, &issuers, path).await,
            (None, Some(text)) => self.locate_serial(client, &issuers, text, unrecorded).await,
            (None, None) => bail!(usage!("give --cert or --serial")),
        }
    }

    async fn locate_serial(
        &self,
        client: &ApiClient,
        issuers: &[IssuerView],
        text: &str,
        unrecorded: Unrecorded,
    ) -> Result<Located> {
        let serial = Serial::parse(text, self.serial_format.unwrap_or_default())
            .map_err(|error| usage!("{error}"))?;
        let (having_it, mut records) = find_records(client, issuers, serial).await?;
        let not_on_record = failure!("the serial {serial} is not on record");
        let issuer = if !having_it.is_empty() {
            let why = format!("more than one issuer has the serial {serial}");
            only_issuer(&having_it, &why)?
        } else if let Some(decimal) = on_record_as_decimal(client, issuers, text).await? {
            bail!(not_on_record.with_help(format!(
                "read as decimal it is {decimal}, which is on record; if that is the one, add \
                 --serial-format decimal"
            )));
        } else if unrecorded == Unrecorded::Allow {
            let why = "a serial that is not on record does not say who its issuer is";
            only_issuer(issuers, why)?
        } else {
            bail!(not_on_record.with_help(
                "check it, or import the certificate; `revoke --unrecorded` revokes it all the same"
            ));
        };
        Ok(Located {
            issuer: issuer.name.clone(),
            serial,
            certificate: None,
            record: records.pop(),
        })
    }
}

/// The certificate in a file, or the leaf of a chain.
pub fn read_certificate(path: &Path) -> Result<Certificate> {
    Ok(recant_client::read_chain(path)?.swap_remove(0))
}

/// Finds which of `issuers` signed the certificate in a file. It need not be on record.
pub async fn locate_file(
    client: &ApiClient,
    issuers: &[IssuerView],
    path: &Path,
) -> Result<Located> {
    let certificate = read_certificate(path)?;
    let mut cas = Vec::new();
    for issuer in issuers {
        cas.push((
            issuer,
            Certificate::first_in(issuer.certificate.as_bytes())?,
        ));
    }
    let candidates = cas
        .iter()
        .map(|(issuer, ca)| ((*issuer, ca), &issuer.name, ca));
    let (issuer, ca) =
        issuer_among(&certificate, candidates).with_context(|| path.display().to_string())?;
    if ca.is_same_issuer(&certificate) {
        bail!(
            "{} is the certificate of the issuer \"{}\" itself",
            path.display(),
            issuer.name
        );
    }
    let serial = certificate.serial();
    Ok(Located {
        issuer: issuer.name.clone(),
        serial,
        certificate: Some(certificate),
        record: find_record(client, issuer, serial).await?,
    })
}

fn route(issuer: &IssuerName, serial: Serial) -> String {
    format!("/v1/issuers/{issuer}/certificates/{serial}")
}

async fn find_record(
    client: &ApiClient,
    issuer: &IssuerView,
    serial: Serial,
) -> Result<Option<wire::CertificateView>> {
    let is_not_found = |problem: &Problem| problem.status == 404;
    match client.get(&route(&issuer.name, serial), NO_QUERY).await {
        Ok(record) => Ok(Some(record)),
        Err(error) if error.downcast_ref().is_some_and(is_not_found) => Ok(None),
        Err(error) => Err(error),
    }
}

/// Those of `issuers` that have this serial on record, and their records.
async fn find_records(
    client: &ApiClient,
    issuers: &[IssuerView],
    serial: Serial,
) -> Result<(Vec<IssuerView>, Vec<wire::CertificateView>)> {
    let mut found = Vec::new();
    for issuer in issuers {
        if let Some(record) = find_record(client, issuer, serial).await? {
            found.push((issuer.clone(), record));
        }
    }
    Ok(found.into_iter().unzip())
}

/// The serial that `text` is in decimal, if that one is on record.
async fn on_record_as_decimal(
    client: &ApiClient,
    issuers: &[IssuerView],
    text: &str,
) -> Result<Option<Serial>> {
    let Ok(serial) = Serial::parse(text, SerialFormat::Decimal) else {
        return Ok(None);
    };
    let (having_it, _) = find_records(client, issuers, serial).await?;
    Ok((!having_it.is_empty()).then_some(serial))
}
