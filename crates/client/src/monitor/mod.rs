//! Watches an issuer's OCSP and CRLs from outside.

mod agreement;
mod canary;
mod history;
mod shards;

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use recant_pki::text::printable;
use recant_pki::{Certificate, Reason, Serial, Status, Timestamp};
use recant_service::fetch::{Fetcher, shown};
use recant_service::metrics::NO_LABELS;
use recant_service::now;
use serde::Serialize;

pub use canary::Canary;
pub use history::Memory;

use crate::crl::{Delta, Fetched, List};
use crate::metrics::METRICS;
use crate::{chain, fetchable, ocsp};

/// How many of a CRL's entries the responder is asked about in a round.
const SAMPLE: usize = 8;
/// Between a change of status and its signing, `tryLater` is the right answer. So in a round, a
/// responder that says it is asked again this many times in all.
const RETRIES: u32 = 20;
const RETRY_PAUSE: Duration = Duration::from_millis(250);

pub struct Monitor {
    fetcher: Fetcher,
    issuer: Certificate,
    certificates: Vec<Certificate>,
    responders: Vec<String>,
    crls: Vec<String>,
    /// Seconds that a CRL may take to follow a change.
    crl_delay: i64,
}

/// For each rule that was tried, how it was broken.
#[derive(Default, Serialize)]
pub struct Round {
    pub ok: bool,
    rules: BTreeMap<&'static str, Vec<String>>,
    /// By change and source, in seconds.
    canary: BTreeMap<String, f64>,
    /// What each responder and CRL said of each certificate.
    statuses: Vec<Sighting>,
    /// Those of the CRL URLs that turned out to have deltas alone.
    #[serde(skip)]
    delta_urls: Vec<String>,
}

#[derive(Serialize)]
struct Sighting {
    serial: Serial,
    /// `ocsp` or `crl`.
    source: &'static str,
    url: String,
    /// `good`, `revoked` or `unknown`.
    status: &'static str,
    reason: Option<Reason>,
    revoked_at: Option<Timestamp>,
}

impl fmt::Display for Sighting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            serial,
            source,
            url,
            status,
            reason,
            revoked_at,
        } = self;
        let since = revoked_at
            .zip(*reason)
            .map(|(at, reason)| format!(" at {at} ({reason})"))
            .unwrap_or_default();
        write!(
            f,
            "{serial} is {status}{since}, by {source} at {}",
            printable(url)
        )
    }
}

impl Round {
    fn judge(&mut self, rule: &'static str, breach: Option<String>) {
        let breaches = self.rules.entry(rule).or_default();
        breaches.extend(breach.filter(|breach| breaches.len() < 20 && !breaches.contains(breach)));
    }

    /// A status of `None` is `unknown`.
    fn see(&mut self, serial: Serial, source: &'static str, url: &str, status: Option<Status>) {
        let revocation = status.and_then(Status::revocation);
        self.statuses.push(Sighting {
            serial,
            source,
            url: shown(url),
            status: status.map_or("unknown", Status::word),
            reason: revocation.map(|revocation| revocation.reason),
            revoked_at: revocation.map(|revocation| revocation.at),
        });
    }

    pub fn statuses(&self) -> impl Iterator<Item = String> {
        self.statuses.iter().map(ToString::to_string)
    }

    pub fn breaches(&self) -> impl Iterator<Item = String> {
        self.rules.iter().flat_map(|(rule, breaches)| {
            breaches
                .iter()
                .map(move |breach| format!("{rule}: {breach}"))
        })
    }

    /// Settles `ok`, and sets the metrics.
    pub fn close(mut self) -> Self {
        METRICS.rules.reset();
        for (rule, breaches) in &self.rules {
            METRICS
                .rules
                .with_label_values(&[rule])
                .set(breaches.is_empty().into());
        }
        METRICS
            .last_round
            .with_label_values(NO_LABELS)
            .set(now().unix() as f64);
        self.ok = self.rules.values().all(Vec::is_empty);
        self
    }
}

impl fmt::Display for Round {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.statuses()
            .try_for_each(|status| writeln!(f, "seen    {status}"))?;
        self.rules
            .iter()
            .filter(|(_, breaches)| breaches.is_empty())
            .try_for_each(|(rule, _)| writeln!(f, "ok      {rule}"))?;
        self.canary
            .iter()
            .try_for_each(|(what, seconds)| writeln!(f, "        {what}: {seconds:.2} s"))?;
        self.breaches()
            .try_for_each(|breach| writeln!(f, "FAILED  {}", printable(&breach)))
    }
}

impl Monitor {
    /// `responders` and `crls` take the place of the certificates' own URLs.
    pub async fn new(
        fetcher: Fetcher,
        issuers: Vec<Certificate>,
        certificates: Vec<Certificate>,
        [responders, crls]: [Vec<String>; 2],
        crl_delay: i64,
    ) -> Result<Self, String> {
        let issuer = match certificates.first() {
            Some(first) if issuers.is_empty() => {
                chain::fetch_issuer(&fetcher, first)
                    .await
                    .map_err(|why| why + "; give --issuer-cert")?
                    .0
            }
            Some(first) => chain::issuer_among(first, &issuers)
                .unwrap_or(&issuers[0])
                .clone(),
            None => issuers
                .first()
                .ok_or("give a certificate, or --issuer-cert")?
                .clone(),
        };
        if let Some(other) = certificates
            .iter()
            .find(|certificate| certificate.verify_under(&issuer).is_err())
        {
            let foreign = || {
                format!(
                    "{} was not issued by {}; a monitor watches one issuer",
                    other.subject(),
                    issuer.subject()
                )
            };
            return Err(chain::unverifiable(other, [&issuer]).unwrap_or_else(foreign));
        }
        let choose = |given: Vec<String>, own: fn(&Certificate) -> Vec<String>| {
            let all = if given.is_empty() {
                certificates
                    .iter()
                    .flat_map(|one| fetchable(own(one)))
                    .collect()
            } else {
                given
            };
            all.into_iter()
                .collect::<std::collections::BTreeSet<_>>()
                .into_iter()
                .collect::<Vec<_>>()
        };
        let (responders, crls) = (
            choose(responders, Certificate::ocsp_urls),
            choose(crls, Certificate::crl_urls),
        );
        if responders.is_empty() && crls.is_empty() {
            return Err("there is no URL to watch; give --ocsp-url or --crl-url".into());
        }
        Ok(Self {
            fetcher,
            issuer,
            certificates,
            responders,
            crls,
            crl_delay,
        })
    }

    async fn ask(&self, url: &str, serial: Serial) -> Result<ocsp::Word, ocsp::Fault> {
        ocsp::ask(&self.fetcher, url, &self.issuer, serial).await
    }

    async fn insist(
        &self,
        url: &str,
        serial: Serial,
        retries: &mut u32,
    ) -> Result<ocsp::Word, ocsp::Fault> {
        loop {
            match self.ask(url, serial).await {
                Err(why) if why.is_try_later() && *retries > 0 => *retries -= 1,
                answer => return answer,
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    /// The certificates whose own CRL URL this is.
    fn naming(&self, url: &str) -> impl Iterator<Item = &Certificate> {
        self.certificates
            .iter()
            .filter(move |one| one.crl_urls().iter().any(|own| own == url))
    }

    /// The complete CRLs at these URLs, each with its delta applied. Faults go into `round`.
    async fn lists(&self, urls: &[String], round: &mut Round) -> Vec<(String, List)> {
        let Fetched {
            complete,
            deltas,
            mut failures,
        } = Fetched::from(&self.fetcher, urls, &self.issuer).await;
        for (url, delta) in &deltas {
            if !complete
                .iter()
                .any(|(_, list)| list.coverage == delta.coverage)
            {
                failures.push((
                    url.clone(),
                    "it is a delta, and no complete CRL of its scope was read".into(),
                ));
            } else if !complete.iter().any(|(other, _)| other == url) {
                round.delta_urls.push(url.clone());
            }
        }
        let mut lists = Vec::new();
        for (url, mut list) in complete {
            let out_of_scope = |one: &Certificate| {
                Some(format!(
                    "{}: {}",
                    one.subject(),
                    list.check_scope(one).err()?
                ))
            };
            let stranded = self.naming(&url).find_map(out_of_scope);
            match (
                stranded,
                list.apply_delta(&self.fetcher, &self.issuer, &deltas, self.naming(&url))
                    .await,
            ) {
                (Some(why), _) => failures.push((url, why)),
                (None, Delta::Missing { url: link, why }) => {
                    failures.push((link.unwrap_or(url), format!("the delta: {why}")))
                }
                _ => lists.push((url, list)),
            }
        }
        self.compare_deltas(&deltas, &lists, round);
        if !urls.is_empty() {
            round.judge("crl", None);
        }
        failures
            .iter()
            .for_each(|(url, why)| round.judge("crl", Some(format!("{}: {why}", shown(url)))));
        lists
    }

    /// A permanent revocation on any delta must be on its base too, once the newest delta has been applied.
    fn compare_deltas(
        &self,
        deltas: &[(String, List)],
        lists: &[(String, List)],
        round: &mut Round,
    ) {
        for (delta_url, delta) in deltas {
            let is_revoked = |serial: &Serial| {
                delta
                    .entries
                    .get(serial)
                    .is_some_and(|entry| !entry.is_hold())
            };
            let unexpired = self
                .certificates
                .iter()
                .filter(|certificate| certificate.not_after() >= now());
            for serial in unexpired.map(Certificate::serial).filter(is_revoked) {
                let lacking = lists.iter().find(|(_, list)| {
                    list.coverage == delta.coverage && list.status(serial) == Status::Good
                });
                let breach = |(url, _): &(String, List)| {
                    format!(
                        "{serial} is revoked by {}, and not by {} with its newest delta",
                        shown(delta_url),
                        shown(url)
                    )
                };
                round.judge("agreement", lacking.map(breach));
            }
        }
    }

    /// Returns what it said of each certificate that it knows.
    async fn judge_responder(
        &self,
        url: &str,
        lists: &[(String, List)],
        memory: &mut Memory,
        round: &mut Round,
    ) -> Vec<(Serial, Status)> {
        let mut said = Vec::new();
        let fault = |serial: Serial, why: &dyn fmt::Display| {
            format!("{}, about {serial}: {why}", shown(url))
        };
        let retries = &mut { RETRIES };
        for certificate in &self.certificates {
            let serial = certificate.serial();
            let answer = self.insist(url, serial, retries).await;
            let why = match &answer {
                Ok(word) => word
                    .status
                    .is_none()
                    .then(|| "the responder does not know it".into()),
                Err(why) => Some(why.to_string()),
            };
            let has_expired = certificate.not_after() < now();
            round.judge(
                "ocsp",
                why.map(|why| {
                    fault(
                        serial,
                        &if has_expired {
                            format!("{why}; it has expired, so watch another")
                        } else {
                            why
                        },
                    )
                }),
            );
            let Ok(word) = answer else { continue };
            round.see(serial, "ocsp", url, word.status);
            said.extend(word.status.map(|status| (serial, status)));
            for (crl_url, list) in agreement::speaking_for(certificate, lists) {
                let breach = self.disagreement(serial, &word, list.status(serial), memory);
                round.judge(
                    "agreement",
                    breach
                        .map(|breach| format!("{breach} ({} and {})", shown(url), shown(crl_url))),
                );
            }
        }
        let entries: Vec<_> = lists.iter().flat_map(|(_, list)| &list.entries).collect();
        for (serial, entry) in fastrand::choose_multiple(entries, SAMPLE) {
            match self.insist(url, *serial, retries).await {
                Ok(word) => round.judge(
                    "agreement",
                    self.disagreement(*serial, &word, Status::Revoked(*entry), memory),
                ),
                // It may have expired, and been purged.
                Err(why) if why.is_disowned() => {}
                Err(why) => round.judge("ocsp", Some(fault(*serial, &why))),
            }
        }
        let made_up = Serial::from(fastrand::u64(1 << 62..));
        match self.insist(url, made_up, retries).await {
            Err(why) if !why.is_disowned() => round.judge(
                "ocsp",
                Some(format!("{}, about a made-up serial: {why}", shown(url))),
            ),
            answer => round.judge(
                "made_up_serial",
                answer
                    .is_ok_and(|word| word.status == Some(Status::Good))
                    .then(|| fault(made_up, &"it is good")),
            ),
        }
        said
    }

    pub async fn round(&self, memory: &mut Memory) -> Round {
        let mut round = Round::default();
        let lists = self.lists(&self.crls, &mut round).await;
        self.judge_shards(&lists, &mut round);
        if round.rules.get("crl").is_none_or(Vec::is_empty) {
            memory.lags.retain(|serial, _| {
                lists
                    .iter()
                    .any(|(_, list)| list.entries.contains_key(serial))
            });
        }
        // A bundle is remembered by its first CRL.
        for at_one_url in lists.chunk_by(|(one, _), (other, _)| one == other) {
            let (url, list) = &at_one_url[0];
            self.compare(url, list, memory, &mut round).await;
        }
        self.compare_crls(&lists, &mut round);
        let mut said = Vec::new();
        for url in &self.responders {
            let statuses = self.judge_responder(url, &lists, memory, &mut round).await;
            said.extend(
                statuses
                    .into_iter()
                    .map(|(serial, status)| (url.as_str(), serial, status)),
            );
        }
        self.compare_responders(&said, &mut round).await;
        round
    }
}
