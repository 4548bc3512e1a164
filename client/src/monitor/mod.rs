//! Watches an issuer's OCSP and CRLs from outside.

mod agreement;
mod canary;
mod memory;
mod shards;

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use recant_pki::text::printable;
use recant_pki::{Certificate, Serial, Status};
use recant_service::fetch::{Fetcher, is_url, shown};
use recant_service::metrics::NO_LABELS;
use recant_service::now;
use serde::Serialize;

pub use canary::Canary;
pub use memory::Memory;

use crate::crls::List;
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
}

impl Round {
    fn judge(&mut self, rule: &'static str, breach: Option<String>) {
        let breaches = self.rules.entry(rule).or_default();
        breaches.extend(breach.filter(|breach| breaches.len() < 20 && !breaches.contains(breach)));
    }

    pub fn breaches(&self) -> impl Iterator<Item = String> {
        self.rules
            .iter()
            .flat_map(|(rule, breaches)| breaches.iter().map(move |breach| format!("{rule}: {breach}")))
    }

    /// Settles `ok`, and sets the metrics.
    pub fn close(mut self) -> Self {
        METRICS.rules.reset();
        for (rule, breaches) in &self.rules {
            METRICS.rules.with_label_values(&[rule]).set(breaches.is_empty().into());
        }
        METRICS.last_round.with_label_values(NO_LABELS).set(now().unix() as f64);
        self.ok = self.rules.values().all(Vec::is_empty);
        self
    }
}

impl fmt::Display for Round {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.rules
            .iter()
            .filter(|(_, breaches)| breaches.is_empty())
            .try_for_each(|(rule, _)| writeln!(f, "ok      {rule}"))?;
        self.canary.iter().try_for_each(|(what, seconds)| writeln!(f, "        {what}: {seconds:.2} s"))?;
        self.breaches().try_for_each(|breach| writeln!(f, "FAILED  {}", printable(&breach)))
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
                chain::fetch_issuer(&fetcher, first).await.map_err(|why| why + "; give --issuer-cert")?.0
            }
            Some(first) => chain::issuer_among(first, &issuers).unwrap_or(&issuers[0]).clone(),
            None => issuers.first().ok_or("give a certificate, or --issuer-cert")?.clone(),
        };
        if let Some(other) =
            certificates.iter().find(|certificate| certificate.verify_under(&issuer).is_err())
        {
            return Err(format!(
                "{} was not issued by {}; a monitor watches one issuer",
                other.subject(),
                issuer.subject()
            ));
        }
        let choose = |given: Vec<String>, own: fn(&Certificate) -> Vec<String>| {
            let all = if given.is_empty() {
                certificates.iter().flat_map(|one| fetchable(own(one))).collect()
            } else {
                given
            };
            all.into_iter().collect::<std::collections::BTreeSet<_>>().into_iter().collect::<Vec<_>>()
        };
        let (responders, crls) =
            (choose(responders, Certificate::ocsp_urls), choose(crls, Certificate::crl_urls));
        if responders.is_empty() && crls.is_empty() {
            return Err("there is no URL to watch; give --ocsp-url or --crl-url".into());
        }
        Ok(Self { fetcher, issuer, certificates, responders, crls, crl_delay })
    }

    async fn ask(&self, url: &str, serial: Serial) -> Result<ocsp::Word, ocsp::Fault> {
        ocsp::ask(&self.fetcher, url, &self.issuer, serial).await
    }

    async fn insist(&self, url: &str, serial: Serial, retries: &mut u32) -> Result<ocsp::Word, ocsp::Fault> {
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
        self.certificates.iter().filter(move |one| one.crl_urls().iter().any(|own| own == url))
    }

    /// With its delta applied.
    async fn list(&self, url: &str) -> Result<List, String> {
        let fault = |url: &str, why| format!("{}: {why}", shown(url));
        let mut list =
            List::fetch_complete(&self.fetcher, url, &self.issuer).await.map_err(|why| fault(url, why))?;
        for certificate in self.naming(url) {
            list.check_scope(certificate)
                .map_err(|why| fault(url, format!("{}: {why}", certificate.subject())))?;
        }
        let deltas = self.naming(url).flat_map(Certificate::delta_urls).collect();
        match list.apply_delta(&self.fetcher, &self.issuer, deltas).await {
            Some((url, Err(why))) if is_url(&url) => Err(fault(&url, why)),
            _ => Ok(list),
        }
    }

    async fn judge_responder(
        &self,
        url: &str,
        lists: &[(&String, List)],
        memory: &mut Memory,
        round: &mut Round,
    ) {
        let fault = |serial: Serial, why: &dyn fmt::Display| format!("{}, about {serial}: {why}", shown(url));
        let retries = &mut { RETRIES };
        for certificate in &self.certificates {
            let serial = certificate.serial();
            let answer = self.insist(url, serial, retries).await;
            let why = match &answer {
                Ok(word) => word.status.is_none().then(|| "the responder does not know it".into()),
                Err(why) => Some(why.to_string()),
            };
            let has_expired = certificate.not_after() < now();
            round.judge(
                "ocsp",
                why.map(|why| {
                    fault(
                        serial,
                        &if has_expired { format!("{why}; it has expired, so watch another") } else { why },
                    )
                }),
            );
            let own = lists.iter().filter(|(_, list)| list.check_scope(certificate).is_ok());
            // A full CRL follows its shards later.
            if let (Ok(word), Some((_, list)), false) =
                (answer, own.max_by_key(|(_, list)| list.coverage.point.is_some()), has_expired)
            {
                round.judge("agreement", self.disagreement(serial, &word, list.status(serial), memory));
            }
        }
        let entries: Vec<_> = lists.iter().flat_map(|(_, list)| &list.entries).collect();
        for (serial, entry) in fastrand::choose_multiple(entries, SAMPLE) {
            match self.insist(url, *serial, retries).await {
                Ok(word) => round
                    .judge("agreement", self.disagreement(*serial, &word, Status::Revoked(*entry), memory)),
                // It may have expired, and been purged.
                Err(why) if why.is_disowned() => {}
                Err(why) => round.judge("ocsp", Some(fault(*serial, &why))),
            }
        }
        let made_up = Serial::from(fastrand::u64(1 << 62..));
        match self.insist(url, made_up, retries).await {
            Err(why) if !why.is_disowned() => {
                round.judge("ocsp", Some(format!("{}, about a made-up serial: {why}", shown(url))))
            }
            answer => round.judge(
                "made_up_serial",
                answer
                    .is_ok_and(|word| word.status == Some(Status::Good))
                    .then(|| fault(made_up, &"it is good")),
            ),
        }
    }

    pub async fn round(&self, memory: &mut Memory) -> Round {
        let (mut round, mut lists) = (Round::default(), Vec::new());
        for url in &self.crls {
            let list = self.list(url).await;
            round.judge("crl", list.as_ref().err().cloned());
            lists.extend(list.map(|list| (url, list)));
        }
        self.judge_shards(&lists, &mut round);
        if lists.len() == self.crls.len() {
            memory.lags.retain(|serial, _| lists.iter().any(|(_, list)| list.entries.contains_key(serial)));
        }
        for (url, list) in &lists {
            self.compare(url, list, memory, &mut round).await;
        }
        for url in &self.responders {
            self.judge_responder(url, &lists, memory, &mut round).await;
        }
        round
    }
}
