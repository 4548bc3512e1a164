//! Fetches a CRL and its delta, and judges them (RFC 5280 §6.3.3).

use std::collections::HashMap;

use recant_pki::crl::{self, Coverage, Crl, CrlLinks, CrlNumber, ReadError};
use recant_pki::{Certificate, Revocation, Serial, Status, Timestamp};
use recant_service::fetch::Fetcher;

const MAX_CRL: usize = 256 << 20;

/// A CRL whose signature, entries and dates are all sound.
pub struct List {
    pub number: Option<CrlNumber>,
    pub this_update: Timestamp,
    pub until: Timestamp,
    pub coverage: Coverage,
    pub links: CrlLinks,
    names_delta: bool,
    point_names: Vec<Vec<u8>>,
    pub entries: HashMap<Serial, Revocation>,
    /// Of a delta.
    removed: Vec<Serial>,
    pub der: Vec<u8>,
}

/// What some URLs turned out to have, each with its URL.
#[derive(Default)]
pub struct Fetched {
    pub complete: Vec<(String, List)>,
    pub deltas: Vec<(String, List)>,
    pub failures: Vec<(String, String)>,
}

/// What came of looking for a complete CRL's delta.
pub enum Delta {
    /// None is named, and none was given.
    NotNeeded,
    Applied {
        url: String,
        grounds: String,
    },
    /// With no `url` if it is named in some other way.
    Missing {
        url: Option<String>,
        why: String,
    },
}

impl Fetched {
    pub async fn from(fetcher: &Fetcher, urls: &[String], issuer: &Certificate) -> Self {
        let mut fetched = Self::default();
        for url in urls {
            match List::fetch(fetcher, url, issuer).await {
                Err(why) => fetched.failures.push((url.clone(), why)),
                Ok(lists) => {
                    for list in lists {
                        let kind = if list.is_delta() {
                            &mut fetched.deltas
                        } else {
                            &mut fetched.complete
                        };
                        kind.push((url.clone(), list));
                    }
                }
            }
        }
        fetched
    }
}

impl List {
    fn of(der: Vec<u8>, issuer: &Certificate) -> Result<Self, String> {
        let crl = Crl::verified(&der, issuer).map_err(|error| match error {
            ReadError::Der(_) => crate::not_a("a CRL", &der),
            other => other.to_string(),
        })?;
        let (until, mut entries, mut removed) = (
            crate::check_dates(crl.this_update, crl.next_update)?,
            HashMap::new(),
            Vec::new(),
        );
        for entry in crl.entries() {
            match entry
                .map_err(|error| format!("an entry: {error}"))?
                .entry(crl.this_update)
            {
                Some(entry) if entry.removed => removed.push(entry.serial),
                Some(entry) => drop(entries.insert(entry.serial, entry.revocation)),
                None => {}
            }
        }
        let Crl {
            number,
            this_update,
            coverage,
            links,
            names_delta,
            point_names,
            ..
        } = crl;
        Ok(Self {
            number,
            this_update,
            until,
            coverage,
            links,
            names_delta,
            point_names,
            entries,
            removed,
            der,
        })
    }

    /// The sound CRLs of this issuer in a file, which may be a bundle: at least one.
    fn all_in(file: Vec<u8>, issuer: &Certificate) -> Result<Vec<Self>, String> {
        let not_a_crl = crate::not_a("a CRL", &file);
        let mut all = crl::all_in(file).map_err(|_| not_a_crl)?;
        if all.len() > 1 && all.iter().any(|der| Crl::is_signed_by(der, issuer)) {
            all.retain(|der| Crl::is_signed_by(der, issuer));
        }
        let (sound, mut unsound): (Vec<_>, Vec<_>) = all
            .into_iter()
            .map(|der| Self::of(der, issuer))
            .partition(Result::is_ok);
        if sound.is_empty() {
            unsound.swap_remove(0).map(|list| vec![list])
        } else {
            sound.into_iter().collect()
        }
    }

    /// The first of this issuer's CRLs in a file.
    pub fn judge(file: Vec<u8>, issuer: &Certificate) -> Result<Self, String> {
        Ok(Self::all_in(file, issuer)?.swap_remove(0))
    }

    async fn fetch(
        fetcher: &Fetcher,
        url: &str,
        issuer: &Certificate,
    ) -> Result<Vec<Self>, String> {
        Self::all_in(
            fetcher
                .get(url, MAX_CRL, None)
                .await
                .map_err(|error| error.to_string())?
                .body,
            issuer,
        )
    }

    pub async fn fetch_complete(
        fetcher: &Fetcher,
        url: &str,
        issuer: &Certificate,
    ) -> Result<Self, String> {
        let complete = Self::fetch(fetcher, url, issuer)
            .await?
            .into_iter()
            .find(|list| !list.is_delta());
        complete.ok_or("it is a delta, and not a complete CRL".into())
    }

    fn is_delta(&self) -> bool {
        self.links.base.is_some()
    }

    /// Applies its delta: the newest that fits, of those `given` and those that it or a certificate links to.
    pub async fn apply_delta<'a>(
        &mut self,
        fetcher: &Fetcher,
        issuer: &Certificate,
        given: &[(String, Self)],
        certificates: impl IntoIterator<Item = &'a Certificate>,
    ) -> Delta {
        let certificates: Vec<_> = certificates.into_iter().collect();
        let mut urls = self.links.delta.clone();
        urls.extend(
            certificates
                .iter()
                .flat_map(|certificate| certificate.delta_urls()),
        );
        let mut outcome = match urls.first() {
            Some(url) => Delta::Missing {
                url: Some(url.clone()),
                why: "only HTTP URLs are fetched; give it with --crl-url".into(),
            },
            None if self.names_delta
                || certificates
                    .iter()
                    .any(|certificate| certificate.names_delta()) =>
            {
                Delta::Missing {
                    url: None,
                    why: "there is one, but no URL for it; give it with --crl-url".into(),
                }
            }
            None => Delta::NotNeeded,
        };
        let mut linked = Vec::new();
        let mut has_failed_link = false;
        // The links are mirrors, so the first that has something to add is enough.
        for url in crate::fetchable(urls)
            .into_iter()
            .filter(|url| given.iter().all(|(other, _)| other != url))
        {
            let fetched = Self::fetch(fetcher, &url, issuer).await;
            let delta = fetched.and_then(|lists| {
                lists
                    .into_iter()
                    .find(Self::is_delta)
                    .ok_or("it is not a delta".into())
            });
            match delta.and_then(|delta| self.check_fit(&delta).map(|()| delta)) {
                Err(why) => {
                    (outcome, has_failed_link) = (
                        Delta::Missing {
                            url: Some(url),
                            why,
                        },
                        true,
                    )
                }
                Ok(delta) => {
                    let is_enough = delta.is_newer_than(self);
                    linked.push((url, delta));
                    if is_enough {
                        break;
                    }
                }
            }
        }
        let mut fitting: Vec<_> = linked.iter().collect();
        for one @ (url, delta) in given
            .iter()
            .filter(|(_, delta)| delta.coverage == self.coverage)
        {
            match self.check_fit(delta) {
                Err(why) => {
                    outcome = Delta::Missing {
                        url: Some(url.clone()),
                        why,
                    }
                }
                // One that is older than its base says nothing of what the link would have had.
                Ok(()) if has_failed_link && !delta.is_newer_than(self) => {}
                Ok(()) => fitting.push(one),
            }
        }
        let newest = fitting
            .into_iter()
            .max_by_key(|(_, delta)| (&delta.number, delta.this_update));
        let Some((url, delta)) = newest else {
            return outcome;
        };
        if delta.is_newer_than(self) {
            self.merge(delta);
        }
        Delta::Applied {
            url: url.clone(),
            grounds: delta.grounds(),
        }
    }

    fn is_newer_than(&self, other: &Self) -> bool {
        (&self.number, self.this_update) > (&other.number, other.this_update)
    }

    /// Whether this complete CRL is one that the delta can be applied to (RFC 5280 §5.2.4).
    fn check_fit(&self, delta: &Self) -> Result<(), String> {
        let base = delta.links.base.as_ref().ok_or("it is not a delta")?;
        if delta.coverage != self.coverage {
            Err("its scope is not its base's".into())
        } else if self.number.as_ref() < Some(base) {
            Err(format!(
                "it needs the complete CRL number {base}, and an older one is served"
            ))
        } else {
            Ok(())
        }
    }

    fn merge(&mut self, delta: &Self) {
        for serial in &delta.removed {
            if self.entries.get(serial).is_some_and(Revocation::is_hold) {
                self.entries.remove(serial);
            }
        }
        self.entries.extend(&delta.entries);
    }

    /// A shard that the certificate does not name may not be its (RFC 5280 §6.3.3(b)(2)).
    pub fn check_scope(&self, certificate: &Certificate) -> Result<(), String> {
        let is_its_point = self.coverage.point.is_none()
            || certificate
                .crl_point_names()
                .iter()
                .any(|name| self.point_names.contains(name));
        (is_its_point && self.coverage.takes(certificate.is_ca()))
            .then_some(())
            .ok_or_else(|| format!("its scope is {}, which leaves this one out", self.coverage))
    }

    pub fn status(&self, serial: Serial) -> Status {
        self.entries
            .get(&serial)
            .map_or(Status::Good, |revocation| Status::Revoked(*revocation))
    }

    pub fn grounds(&self) -> String {
        let number = self
            .number
            .as_ref()
            .map(|number| format!("number {number}, "))
            .unwrap_or_default();
        format!(
            "{number}signed by the CA, for {}, valid from {} to {}",
            self.coverage, self.this_update, self.until
        )
    }
}
