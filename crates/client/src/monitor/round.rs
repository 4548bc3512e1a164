//! The result of one round: which rules held, and what each responder and CRL said.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use recant_pki::text::printable;
use recant_pki::{Reason, Serial, Timestamp};
use recant_service::fetch::redacted;
use recant_service::metrics::NO_LABELS;
use recant_service::now;
use serde::Serialize;

use crate::metrics::METRICS;
use crate::ocsp::ReportedStatus;

const MAX_BREACHES_PER_RULE: usize = 20;

/// Something that should be true of an issuer's responders and CRLs.
#[derive(Clone, Copy)]
pub enum MonitorRule {
    /// Each responder gives a valid response, and knows the watched certificates.
    Ocsp,
    /// No responder says `good` of a serial that was never issued.
    MadeUpSerial,
    /// Each CRL is valid, and so is its delta.
    Crl,
    /// A CRL's number never falls, and is never used twice.
    CrlNumber,
    /// No entry leaves a CRL before its certificate expires.
    EarlyExit,
    /// A shard names the URL at which it is served.
    ShardUrl,
    /// No serial is on two shards.
    ShardOverlap,
    /// The responders and the CRLs say the same.
    Agreement,
    /// A hold and its release each show in time.
    Canary,
}

impl MonitorRule {
    /// Its name in the output, and in the metrics' `rule` label.
    fn name(self) -> &'static str {
        match self {
            Self::Ocsp => "ocsp",
            Self::MadeUpSerial => "made_up_serial",
            Self::Crl => "crl",
            Self::CrlNumber => "crl_number",
            Self::EarlyExit => "early_exit",
            Self::ShardUrl => "shard_url",
            Self::ShardOverlap => "shard_overlap",
            Self::Agreement => "agreement",
            Self::Canary => "canary",
        }
    }
}

/// The result of one round. `Display` gives it as text, and `Serialize` as `--json` prints it.
#[derive(Default, Serialize)]
pub struct Round {
    /// Whether every rule held. [`Self::close`] sets it.
    pub ok: bool,
    /// For each rule that was applied, by name, the ways in which it was broken.
    rules: BTreeMap<&'static str, Vec<String>>,
    /// How many seconds each of the canary's changes took to show, such as "hold by ocsp".
    pub(super) canary: BTreeMap<String, f64>,
    statuses: Vec<ObservedStatus>,
    /// The CRL URLs that turned out to serve only deltas.
    #[serde(skip)]
    pub(super) delta_urls: Vec<String>,
}

/// What one responder or CRL said of one watched certificate.
#[derive(Serialize)]
struct ObservedStatus {
    serial: Serial,
    /// `ocsp` or `crl`.
    source: &'static str,
    url: String,
    /// `good`, `revoked` or `unknown`.
    status: &'static str,
    reason: Option<Reason>,
    revoked_at: Option<Timestamp>,
}

impl Round {
    /// Notes that the rule was applied. It counts as having held, unless it also fails.
    pub(super) fn pass(&mut self, rule: MonitorRule) {
        self.rules.entry(rule.name()).or_default();
    }

    pub(super) fn fail(&mut self, rule: MonitorRule, breach: String) {
        let breaches = self.rules.entry(rule.name()).or_default();
        if breaches.len() < MAX_BREACHES_PER_RULE && !breaches.contains(&breach) {
            breaches.push(breach);
        }
    }

    pub(super) fn is_broken(&self, rule: MonitorRule) -> bool {
        let breaches = self.rules.get(rule.name());
        breaches.is_some_and(|breaches| !breaches.is_empty())
    }

    /// Notes what a `source`, which is `ocsp` or `crl`, said of a watched certificate.
    pub(super) fn observe(
        &mut self,
        serial: Serial,
        source: &'static str,
        url: &str,
        status: ReportedStatus,
    ) {
        let revocation = status.revocation();
        self.statuses.push(ObservedStatus {
            serial,
            source,
            url: redacted(url),
            status: status.name(),
            reason: revocation.map(|revocation| revocation.reason),
            revoked_at: revocation.map(|revocation| revocation.at),
        });
    }

    /// What each responder and CRL said of each watched certificate, a line for each.
    pub fn statuses(&self) -> impl Iterator<Item = String> {
        self.statuses.iter().map(ToString::to_string)
    }

    /// Each way in which a rule was broken, as `rule: how`.
    pub fn breaches(&self) -> impl Iterator<Item = String> {
        self.rules.iter().flat_map(|(rule, breaches)| {
            breaches
                .iter()
                .map(move |breach| format!("{rule}: {breach}"))
        })
    }

    /// Ends the round: sets `ok`, and updates the metrics.
    pub fn close(mut self) -> Self {
        METRICS.monitor_ok.reset();
        for (rule, breaches) in &self.rules {
            let gauge = METRICS.monitor_ok.with_label_values(&[rule]);
            gauge.set(breaches.is_empty().into());
        }
        let last_round = METRICS.monitor_last_round.with_label_values(NO_LABELS);
        last_round.set(now().unix() as f64);
        self.ok = self.rules.values().all(Vec::is_empty);
        self
    }
}

impl Display for Round {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for status in &self.statuses {
            writeln!(f, "seen    {status}")?;
        }
        for (rule, breaches) in &self.rules {
            if breaches.is_empty() {
                writeln!(f, "ok      {rule}")?;
            }
        }
        for (change, seconds) in &self.canary {
            writeln!(f, "        {change}: {seconds:.2} s")?;
        }
        for breach in self.breaches() {
            writeln!(f, "FAILED  {}", printable(&breach))?;
        }
        Ok(())
    }
}

impl Display for ObservedStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is {}", self.serial, self.status)?;
        if let Some((at, reason)) = self.revoked_at.zip(self.reason) {
            write!(f, " at {at} ({reason})")?;
        }
        write!(f, ", by {} at {}", self.source, printable(&self.url))
    }
}
