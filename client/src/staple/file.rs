//! One kept file: whether it is valid, when to renew it, and what may replace it.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use recant_pki::crl::{CrlNumber, to_pem};
use recant_pki::{Certificate, Status, Timestamp};
use recant_service::fetch::{Fetcher, shown};
use recant_service::files;

use super::spec::Spec;
use crate::crls::List;
use crate::{chain, fetchable, ocsp, read_certificates};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Ocsp,
    Crl,
}

impl Kind {
    pub fn name(self) -> &'static str {
        if self == Self::Ocsp { "ocsp" } else { "crl" }
    }
}

/// A valid response or CRL.
pub struct Held {
    number: Option<CrlNumber>,
    this_update: Timestamp,
    pub until: Timestamp,
    pub is_revoked: bool,
    der: Vec<u8>,
}

impl Held {
    /// About half-way. The jitter is the same on each run on one machine, and differs between machines.
    pub fn renewal(&self) -> Timestamp {
        let jitter = recant_pki::sha256(rustix::system::uname().nodename().to_bytes())[0];
        self.this_update
            + ((self.until - self.this_update) as f64 * (0.45 + f64::from(jitter) / 2550.0)) as i64
    }

    /// Two answers can share a second, and then `revoked` is the later.
    pub fn is_newer_than(&self, other: &Self) -> bool {
        let by_number = self
            .number
            .as_ref()
            .zip(other.number.as_ref())
            .map_or(std::cmp::Ordering::Equal, |(own, other)| own.cmp(other));
        by_number
            .then((self.this_update, self.is_revoked).cmp(&(other.this_update, other.is_revoked)))
            .is_gt()
    }
}

/// What a spec's files must be about.
pub struct Subject {
    certificate: Option<Certificate>,
    issuer: Certificate,
}

impl Subject {
    /// `known` is the issuer of the last time, which saves fetching it again.
    pub async fn of(spec: &Spec, known: Option<Self>, fetcher: &Fetcher) -> Result<Self> {
        let read = |path: &Option<std::path::PathBuf>| {
            path.as_deref().map(read_certificates).transpose().map(Option::unwrap_or_default)
        };
        let (own, given) = (read(&spec.cert)?, read(&spec.issuer)?);
        let Some(certificate) = own.first() else {
            return Ok(Self {
                certificate: None,
                issuer: given.first().context("it names no issuer")?.clone(),
            });
        };
        let issuer = match chain::issuer_among(
            certificate,
            own.iter().chain(&given).chain(known.iter().map(|known| &known.issuer)),
        ) {
            Some(issuer) => issuer.clone(),
            None => {
                chain::fetch_issuer(fetcher, certificate)
                    .await
                    .map_err(|why| anyhow!("{why}; name it as issuer"))?
                    .0
            }
        };
        Ok(Self { certificate: Some(certificate.clone()), issuer })
    }

    fn of_answer(answer: Result<ocsp::Word, ocsp::Fault>) -> Result<Held, String> {
        let ocsp::Word { status, this_update, until, der, .. } = answer.map_err(|fault| fault.to_string())?;
        Ok(Held {
            number: None,
            this_update,
            until,
            is_revoked: status.ok_or("the responder does not know the certificate")? != Status::Good,
            der,
        })
    }

    fn of_list(&self, list: List) -> Result<Held, String> {
        self.certificate.iter().try_for_each(|own| list.check_scope(own.is_ca(), &own.crl_urls()))?;
        let is_revoked =
            self.certificate.as_ref().is_some_and(|own| list.status(own.serial()) != Status::Good);
        Ok(Held {
            number: list.number,
            this_update: list.this_update,
            until: list.until,
            is_revoked,
            der: list.der,
        })
    }

    /// Or why the file is of no use.
    pub fn held(&self, kind: Kind, path: &Path) -> Result<Held, String> {
        let file = std::fs::read(path).map_err(|error| error.to_string())?;
        match (kind, &self.certificate) {
            (Kind::Ocsp, Some(own)) => Self::of_answer(ocsp::judge(&file, &self.issuer, own.serial())),
            _ => self.of_list(List::judge(file, &self.issuer)?),
        }
    }

    pub async fn fetch(&self, kind: Kind, spec: &Spec, fetcher: &Fetcher) -> Result<Held> {
        let (given, own) = match kind {
            Kind::Ocsp => (&spec.ocsp_url, self.certificate.as_ref().map(Certificate::ocsp_urls)),
            Kind::Crl => (&spec.crl_url, self.certificate.as_ref().map(Certificate::crl_urls)),
        };
        let mut failure = format!("there is no HTTP URL to fetch from; set {}_url", kind.name());
        for url in given.clone().map_or_else(|| fetchable(own.unwrap_or_default()), |url| vec![url]) {
            let fetched = match (kind, &self.certificate) {
                (Kind::Ocsp, Some(own)) => {
                    Self::of_answer(ocsp::ask(fetcher, &url, &self.issuer, own.serial()).await)
                }
                _ => List::fetch_complete(fetcher, &url, &self.issuer)
                    .await
                    .and_then(|list| self.of_list(list)),
            };
            match fetched {
                Ok(held) => return Ok(held),
                Err(why) => failure = format!("{}: {why}", shown(&url)),
            }
        }
        bail!(failure)
    }
}

pub fn write(kind: Kind, path: &Path, new: &Held, spec: &Spec) -> Result<()> {
    let old = std::fs::read(path).unwrap_or_default();
    let blocks = recant_pki::pem::blocks(&old);
    ensure!(
        blocks.len() < 2 && blocks.iter().all(|block| block.label == "X509 CRL"),
        "it holds other PEM blocks, which would be lost"
    );
    let is_der = kind == Kind::Ocsp || old.first().map_or(files::is_named_der(path), |first| *first == 0x30);
    Ok(files::replace(
        path,
        &[if is_der { new.der.clone() } else { to_pem(&new.der).into() }],
        spec.access()?,
    )?)
}
