//! Fetches a CRL and its delta, and judges them (RFC 5280 §6.3.3).

use std::collections::HashMap;

use recant_pki::crl::{self, Coverage, Crl, CrlNumber, Links, ReadError};
use recant_pki::{Certificate, Revocation, Serial, Status, Timestamp};
use recant_service::fetch::Fetcher;

const MAX_CRL: usize = 256 << 20;

/// A CRL whose signature, entries and dates are all sound.
pub struct List {
    pub number: Option<CrlNumber>,
    pub this_update: Timestamp,
    pub until: Timestamp,
    pub coverage: Coverage,
    pub links: Links,
    point_names: Vec<Vec<u8>>,
    pub entries: HashMap<Serial, Revocation>,
    /// Of a delta.
    removed: Vec<Serial>,
    pub der: Vec<u8>,
}

impl List {
    pub fn judge(file: Vec<u8>, issuer: &Certificate) -> Result<Self, String> {
        let not_a_crl = crate::not_a("a CRL", &file);
        let mut all = crl::all_in(file).map_err(|_| &not_a_crl)?;
        // Of a bundle, the one that is this issuer's.
        let own =
            (all.len() > 1).then(|| all.iter().position(|der| Crl::verified(der, issuer).is_ok())).flatten();
        let der = all.swap_remove(own.unwrap_or(0));
        let crl = Crl::verified(&der, issuer).map_err(|error| {
            if matches!(error, ReadError::Der(_)) { not_a_crl } else { error.to_string() }
        })?;
        let (until, mut entries, mut removed) =
            (crate::check_dates(crl.this_update, crl.next_update)?, HashMap::new(), Vec::new());
        for entry in crl.entries() {
            match entry.map_err(|error| format!("an entry: {error}"))?.entry(crl.this_update) {
                Some(entry) if entry.removed => removed.push(entry.serial),
                Some(entry) => drop(entries.insert(entry.serial, entry.revocation)),
                None => {}
            }
        }
        let Crl { number, this_update, coverage, links, point_names, .. } = crl;
        Ok(Self { number, this_update, until, coverage, links, point_names, entries, removed, der })
    }

    async fn fetch(fetcher: &Fetcher, url: &str, issuer: &Certificate) -> Result<Self, String> {
        Self::judge(fetcher.get(url, MAX_CRL, None).await.map_err(|error| error.to_string())?.body, issuer)
    }

    pub async fn fetch_complete(fetcher: &Fetcher, url: &str, issuer: &Certificate) -> Result<Self, String> {
        Some(Self::fetch(fetcher, url, issuer).await?)
            .filter(|list| list.links.base.is_none())
            .ok_or("it is a delta, and not a complete CRL".into())
    }

    /// Applies its delta, if it or `more` names one. Returns that URL, and what came of it.
    pub async fn apply_delta(
        &mut self,
        fetcher: &Fetcher,
        issuer: &Certificate,
        more: Vec<String>,
    ) -> Option<(String, Result<String, String>)> {
        let urls = [self.links.delta.clone(), more].concat();
        let mut last = urls.first().map(|url| (url.clone(), Err("only HTTP URLs are fetched".into())));
        for url in crate::fetchable(urls) {
            match Self::fetch(fetcher, &url, issuer).await.and_then(|delta| self.merge(delta)) {
                Ok(grounds) => return Some((url, Ok(grounds))),
                failed => last = Some((url, failed)),
            }
        }
        last
    }

    fn merge(&mut self, delta: Self) -> Result<String, String> {
        let (base, grounds) = (delta.links.base.as_ref().ok_or("it is not a delta")?, delta.grounds());
        if delta.coverage != self.coverage {
            return Err("its scope is not its base's".into());
        } else if self.number.as_ref() < Some(base) {
            return Err(format!("it needs the complete CRL number {base}, and an older one is served"));
        } else if delta.number > self.number {
            for serial in &delta.removed {
                if self.entries.get(serial).is_some_and(Revocation::is_hold) {
                    self.entries.remove(serial);
                }
            }
            self.entries.extend(delta.entries);
        }
        Ok(grounds)
    }

    /// A shard that the certificate does not name may not be its (RFC 5280 §6.3.3(b)(2)).
    pub fn check_scope(&self, certificate: &Certificate) -> Result<(), String> {
        let is_its_point = self.coverage.point.is_none()
            || certificate.crl_point_names().iter().any(|name| self.point_names.contains(name));
        (is_its_point && self.coverage.takes(certificate.is_ca()))
            .then_some(())
            .ok_or_else(|| format!("its scope is {}, which leaves this one out", self.coverage))
    }

    pub fn status(&self, serial: Serial) -> Status {
        self.entries.get(&serial).map_or(Status::Good, |revocation| Status::Revoked(*revocation))
    }

    pub fn grounds(&self) -> String {
        let number = self.number.as_ref().map(|number| format!("number {number}, ")).unwrap_or_default();
        format!(
            "{number}signed by the CA, for {}, valid from {} to {}",
            self.coverage, self.this_update, self.until
        )
    }
}
