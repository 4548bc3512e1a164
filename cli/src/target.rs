//! Which certificate a command is about.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail};
use recant_api::Problem;
use recant_api::wire::{self, Issuer};
use recant_pki::{Certificate, IssuerName, Serial, SerialFormat};
use recant_sources::issuer_among;

use crate::client::{Client, NO_QUERY};
use crate::context::the_one;
use crate::exit::usage;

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

pub struct Located {
    pub issuer: IssuerName,
    pub serial: Serial,
    pub certificate: Option<Certificate>,
    pub record: Option<wire::Certificate>,
}

pub fn read_certificate(path: &Path) -> Result<Certificate> {
    Ok(recant_client::read_chain(path)?.swap_remove(0))
}

pub fn route(issuer: &IssuerName, serial: Serial) -> String {
    format!("/v1/issuers/{issuer}/certificates/{serial}")
}

/// Those of `issuers` that have this serial on record, and their records.
async fn holders(
    client: &Client,
    issuers: &[Issuer],
    serial: Serial,
) -> Result<(Vec<Issuer>, Vec<wire::Certificate>)> {
    let mut found = Vec::new();
    for issuer in issuers {
        match client.get(&route(&issuer.name, serial), NO_QUERY).await {
            Err(error)
                if error
                    .downcast_ref()
                    .is_some_and(|problem: &Problem| problem.status == 404) => {}
            record => found.push((issuer.clone(), record?)),
        }
    }
    Ok(found.into_iter().unzip())
}

impl Target {
    /// Finds the certificate. A serial must be on record, unless `unrecorded`.
    pub async fn locate(&self, client: &Client, unrecorded: bool) -> Result<Located> {
        let issuers = client.issuers(self.issuer.as_deref()).await?;
        if let Some(path) = &self.cert {
            let certificate = read_certificate(path)?;
            let cas = issuers
                .iter()
                .map(|issuer| Certificate::first_in(issuer.certificate.as_bytes()));
            let cas = cas.collect::<Result<Vec<_>, _>>()?;
            let candidates = issuers
                .iter()
                .zip(&cas)
                .map(|(issuer, ca)| ((issuer, ca), &issuer.name, ca));
            let (issuer, ca) = issuer_among(&certificate, candidates)
                .with_context(|| path.display().to_string())?;
            if ca.is_same_issuer(&certificate) {
                bail!(
                    "{} is the certificate of the issuer \"{}\" itself",
                    path.display(),
                    issuer.name
                );
            }
            let serial = certificate.serial();
            let record = holders(client, std::slice::from_ref(issuer), serial)
                .await?
                .1
                .pop();
            return Ok(Located {
                issuer: issuer.name.clone(),
                serial,
                certificate: Some(certificate),
                record,
            });
        }
        let text = self
            .serial
            .as_deref()
            .ok_or_else(|| usage!("give --cert or --serial"))?;
        let serial = Serial::parse(text, self.serial_format.unwrap_or_default())
            .map_err(|error| usage!("{error}"))?;
        let (found, mut records) = holders(client, &issuers, serial).await?;
        let issuer = if !found.is_empty() {
            the_one(
                &found,
                &format!("more than one issuer has the serial {serial}"),
            )?
        } else if let Ok(decimal) = Serial::parse(text, SerialFormat::Decimal)
            && !holders(client, &issuers, decimal).await?.0.is_empty()
        {
            bail!(
                "the serial {serial} is not on record\n  help: read as decimal it is {decimal}, which is on record; if that is the one, add --serial-format decimal"
            );
        } else if unrecorded {
            the_one(
                &issuers,
                "a serial that is not on record does not say who its issuer is",
            )?
        } else {
            bail!(
                "the serial {serial} is not on record\n  help: check it, or import the certificate; `revoke --unrecorded` revokes it all the same"
            );
        };
        Ok(Located {
            issuer: issuer.name.clone(),
            serial,
            certificate: None,
            record: records.pop(),
        })
    }
}
