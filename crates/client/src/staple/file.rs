//! One kept file: whether it is valid, when to renew it, and what may replace it.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use recant_pki::crl::{self, Coverage, Crl, CrlNumber, to_pem};
use recant_pki::{Certificate, Status, Timestamp};
use recant_service::fetch::{Fetcher, shown};
use recant_service::files;
use recant_settings::bounded;

use super::spec::Spec;
use crate::crl::List;
use crate::{chain, fetchable, ocsp, read_certificates, read_chain};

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
    /// Whether it is an OCSP answer that says revoked, and not as a hold.
    is_final: bool,
    coverage: Coverage,
    der: Vec<u8>,
}

impl Held {
    /// About half-way. The jitter is the same on each run on one machine, and differs between machines.
    pub fn renewal(&self) -> Timestamp {
        let jitter = recant_pki::sha256(rustix::system::uname().nodename().to_bytes())[0];
        self.this_update
            + ((self.until - self.this_update) as f64 * (0.45 + f64::from(jitter) / 2550.0)) as i64
    }

    /// Two answers can share a second, and then `revoked` is the later. A permanent revocation is later
    /// than any `good`, whatever its signer's clock said. Each scope has its own CRL numbers.
    pub fn is_newer_than(&self, other: &Self) -> bool {
        let by_number = self
            .number
            .as_ref()
            .zip(other.number.as_ref())
            .filter(|_| self.coverage == other.coverage)
            .map_or(std::cmp::Ordering::Equal, |(own, other)| own.cmp(other));
        self.is_final
            .cmp(&other.is_final)
            .then(by_number)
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
        let own = spec
            .cert
            .as_deref()
            .map(read_chain)
            .transpose()?
            .unwrap_or_default();
        let given = spec
            .issuer
            .as_deref()
            .map(read_certificates)
            .transpose()?
            .unwrap_or_default();
        let Some(certificate) = own.first() else {
            return Ok(Self {
                certificate: None,
                issuer: given.first().context("it names no issuer")?.clone(),
            });
        };
        let issuer = match chain::issuer_among(
            certificate,
            own.iter()
                .chain(&given)
                .chain(known.iter().map(|known| &known.issuer)),
        ) {
            Some(issuer) => issuer.clone(),
            None if let Some(why) = chain::unverifiable(certificate, own.iter().chain(&given)) => {
                bail!(why)
            }
            None if !given.is_empty() => bail!("its issuer did not sign {}", certificate.subject()),
            None => {
                chain::fetch_issuer(fetcher, certificate)
                    .await
                    .map_err(|why| anyhow!("{why}; name it as issuer"))?
                    .0
            }
        };
        Ok(Self {
            certificate: Some(certificate.clone()),
            issuer,
        })
    }

    fn of_answer(answer: Result<ocsp::Word, ocsp::Fault>) -> Result<Held, String> {
        let ocsp::Word {
            status,
            this_update,
            until,
            der,
            ..
        } = answer.map_err(|fault| fault.to_string())?;
        Ok(Held {
            number: None,
            this_update,
            until,
            is_revoked: status.ok_or("the responder does not know the certificate")?
                != Status::Good,
            is_final: status
                .and_then(|status| status.revocation())
                .is_some_and(|revocation| !revocation.is_hold()),
            coverage: Coverage::default(),
            der,
        })
    }

    fn of_list(&self, list: List) -> Result<Held, String> {
        self.certificate
            .iter()
            .try_for_each(|own| list.check_scope(own))?;
        let is_revoked = self
            .certificate
            .as_ref()
            .is_some_and(|own| list.status(own.serial()) != Status::Good);
        Ok(Held {
            number: list.number,
            this_update: list.this_update,
            until: list.until,
            is_revoked,
            is_final: false,
            coverage: list.coverage,
            der: list.der,
        })
    }

    /// With no certificate to judge its scope by, one shard could be served in place of another, or of
    /// the full CRL. So a partial CRL must name its URL, or have the scope of the one that it replaces.
    fn check_swap(&self, list: &List, url: &str, spec: &Spec) -> Result<(), String> {
        if self.certificate.is_some()
            || list.coverage == Coverage::default()
            || list.links.own.iter().any(|own| own == url)
        {
            return Ok(());
        }
        let old = spec
            .crl
            .as_deref()
            .and_then(|path| crl::all_in(bounded::read_up_to(path, crl::MAX_FILE).ok()?).ok())
            .unwrap_or_default();
        match old
            .iter()
            .find_map(|der| Crl::verified(der, &self.issuer).ok())
        {
            Some(old) if old.coverage != list.coverage => Err(format!(
                "its scope is {}, and the file's is {}; delete the file if that is meant",
                list.coverage, old.coverage
            )),
            _ => Ok(()),
        }
    }

    /// Or why the file is of no use.
    pub fn held(&self, kind: Kind, path: &Path) -> Result<Held, String> {
        let file = bounded::read_up_to(path, crl::MAX_FILE).map_err(|error| error.to_string())?;
        match (kind, &self.certificate) {
            (Kind::Ocsp, Some(own)) => {
                Self::of_answer(ocsp::judge(&file, &self.issuer, own.serial()))
            }
            _ => self.of_list(List::judge(file, &self.issuer)?),
        }
    }

    pub async fn fetch(&self, kind: Kind, spec: &Spec, fetcher: &Fetcher) -> Result<Held> {
        let (given, own) = match kind {
            Kind::Ocsp => (
                &spec.ocsp_url,
                self.certificate.as_ref().map(Certificate::ocsp_urls),
            ),
            Kind::Crl => (
                &spec.crl_url,
                self.certificate.as_ref().map(Certificate::crl_urls),
            ),
        };
        let mut failure = format!(
            "there is no HTTP URL to fetch from; set {}_url",
            kind.name()
        );
        for url in given
            .clone()
            .map_or_else(|| fetchable(own.unwrap_or_default()), |url| vec![url])
        {
            let fetched = match (kind, &self.certificate) {
                (Kind::Ocsp, Some(own)) => {
                    Self::of_answer(ocsp::ask(fetcher, &url, &self.issuer, own.serial()).await)
                }
                _ => List::fetch_complete(fetcher, &url, &self.issuer)
                    .await
                    .and_then(|list| {
                        self.check_swap(&list, &url, spec)
                            .and_then(|()| self.of_list(list))
                    }),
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
    let old = match bounded::read_up_to(path, crl::MAX_FILE) {
        Err(error) if error.kind() == std::io::ErrorKind::FileTooLarge => return Err(error.into()),
        other => other.unwrap_or_default(),
    };
    let blocks = recant_pki::pem::blocks(&old);
    ensure!(
        blocks.len() < 2 && blocks.iter().all(|block| block.label == "X509 CRL"),
        "it holds other PEM blocks, which would be lost"
    );
    let is_der = kind == Kind::Ocsp
        || old
            .first()
            .map_or(files::is_named_der(path), |first| *first == 0x30);
    Ok(files::replace(
        path,
        &[if is_der {
            new.der.clone()
        } else {
            to_pem(&new.der).into()
        }],
        spec.access()?,
    )?)
}
