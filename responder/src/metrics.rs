//! The responder's metrics, and the issuers' health as the database has it.
//!
//! Exporting the latter here is what lets alerts work when the refresher runs from cron.

use std::array::from_fn;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use hyper::StatusCode;
use prometheus::{GaugeVec, Histogram, IntCounter, IntCounterVec};
use recant_pki::crl::Scope;
use recant_pki::response::ErrorStatus;
use recant_pki::{Hash, Timestamp};
use recant_service::metrics::{NO_LABELS, count_error, counter, gauge, histogram};
use recant_store::{CrlHead, Health};

use crate::Responder;

#[derive(Clone, Copy)]
pub enum Outcome {
    Good,
    Revoked,
    TryLater,
    Unauthorized,
    Malformed,
    Live,
}

impl From<ErrorStatus> for Outcome {
    fn from(status: ErrorStatus) -> Self {
        match status {
            ErrorStatus::MalformedRequest => Self::Malformed,
            ErrorStatus::TryLater => Self::TryLater,
            ErrorStatus::Unauthorized => Self::Unauthorized,
        }
    }
}

#[derive(Clone, Copy)]
pub enum CacheResult {
    Hit,
    Miss,
    Recheck,
}

/// A gauge for each issuer: its name, its help, and how to read it from a `T`.
type Reading<T> = (&'static str, &'static str, fn(&T, Timestamp) -> Option<f64>);

fn time(time: Option<Timestamp>) -> Option<f64> {
    time.map(|time| time.unix() as f64)
}

const HEALTH: [Reading<Health>; 8] = [
    (
        "recant_backlog",
        "Certificates waiting to be signed.",
        |health, _| Some(health.backlog as f64),
    ),
    (
        "recant_unsigned_revocations",
        "Changes of status not yet signed.",
        |health, _| Some(health.unsigned_revocations as f64),
    ),
    (
        "recant_unsigned_revocation_age_seconds",
        "How long the oldest of those has waited.",
        |health, now| {
            Some(
                health
                    .oldest_unsigned_revocation
                    .map_or(0.0, |since| (now - since).max(0) as f64),
            )
        },
    ),
    (
        "recant_soonest_next_update_timestamp_seconds",
        "When the first stored answer runs out.",
        |health, _| time(health.soonest_next_update),
    ),
    (
        "recant_signer_expiry_timestamp_seconds",
        "When the OCSP signer expires.",
        |health, _| time(health.refresh.signer_expiry),
    ),
    (
        "recant_last_refresh_timestamp_seconds",
        "When a refresher last reported; 0 if none has.",
        |health, _| time(health.refreshed_at).or(Some(0.0)),
    ),
    (
        "recant_last_refresh_ok",
        "1 if that refresh met no problem.",
        |health, _| {
            Some(f64::from(
                health.refreshed_at.is_some() && health.refresh.problem.is_none(),
            ))
        },
    ),
    (
        "recant_failing_sources",
        "Sources whose last read met a problem.",
        |health, _| {
            Some(
                health
                    .sources
                    .iter()
                    .filter(|(_, is_failing)| *is_failing)
                    .count() as f64,
            )
        },
    ),
];

const CRL: [Reading<CrlHead>; 6] = [
    (
        "recant_crl_age_seconds",
        "Time since the served CRL's thisUpdate.",
        |crl, now| Some((now - crl.heading.this_update) as f64),
    ),
    (
        "recant_crl_next_update_timestamp_seconds",
        "When it runs out.",
        |crl, _| time(Some(crl.heading.next_update)),
    ),
    ("recant_crl_overdue", "1 if it has run out.", |crl, now| {
        Some(f64::from(now >= crl.heading.next_update))
    }),
    ("recant_crl_size_bytes", "Its size in DER.", |crl, _| {
        Some(crl.size as f64)
    }),
    (
        "recant_crl_entries",
        "The certificates it lists.",
        |crl, _| Some(crl.entries as f64),
    ),
    ("recant_crl_number", "Its CRL number.", |crl, _| {
        Some(crl.heading.number.to_f64())
    }),
];

/// The counters on the request path are looked up by label once, here.
struct Metrics {
    answers: [[[IntCounter; 3]; 2]; 6],
    cache: [IntCounter; 3],
    latency: Histogram,
    refusals: IntCounterVec,
    others: IntCounterVec,
    lookups: IntCounter,
    resets: IntCounter,
    cache_entries: GaugeVec,
    cache_bytes: GaugeVec,
    lag: GaugeVec,
    database_up: GaugeVec,
    source_failing: GaugeVec,
    health: [GaugeVec; HEALTH.len()],
    crl: [GaugeVec; CRL.len()],
}

static METRICS: LazyLock<Metrics> = LazyLock::new(|| {
    let answers = counter(
        "recant_ocsp_requests_total",
        "OCSP requests answered.",
        &["outcome", "method", "hash"],
    );
    let outcomes = [
        "good",
        "revoked",
        "try_later",
        "unauthorized",
        "malformed",
        "live",
    ];
    let (methods, hashes) = (
        ["GET", "POST"],
        [Hash::Sha1.name(), Hash::Sha256.name(), "other"],
    );
    let cache = counter(
        "recant_cache_requests_total",
        "Looks in the answer cache.",
        &["result"],
    );
    let buckets = [
        0.0001, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5,
    ];
    Metrics {
        answers: outcomes.map(|o| {
            from_fn(|m| from_fn(|h| answers.with_label_values(&[o, methods[m], hashes[h]])))
        }),
        cache: ["hit", "miss", "recheck"].map(|result| cache.with_label_values(&[result])),
        latency: histogram(
            "recant_ocsp_duration_seconds",
            "From a request received to its answer ready.",
            &buckets,
        ),
        refusals: counter(
            "recant_ocsp_refusals_total",
            "Why requests got no signed answer.",
            &["cause"],
        ),
        others: counter(
            "recant_http_requests_total",
            "Requests that were not OCSP.",
            &["code"],
        ),
        lookups: counter("recant_database_lookups_total", "Queries for answers.", &[])
            .with_label_values(NO_LABELS),
        resets: counter(
            "recant_cache_resets_total",
            "Times the cache was emptied.",
            &[],
        )
        .with_label_values(NO_LABELS),
        cache_entries: gauge("recant_cache_entries", "Certificates in the cache.", &[]),
        cache_bytes: gauge(
            "recant_cache_bytes",
            "Their size, as counted against cache_size.",
            &[],
        ),
        lag: gauge(
            "recant_change_log_lag_seconds",
            "Time since this responder was last known to be current.",
            &[],
        ),
        database_up: gauge(
            "recant_database_up",
            "1 if the change log can be read.",
            &[],
        ),
        source_failing: gauge(
            "recant_source_failing",
            "1 if its last read met a problem.",
            &["issuer", "source"],
        ),
        health: HEALTH.map(|(name, help, _)| gauge(name, help, &["issuer"])),
        crl: CRL.map(|(name, help, _)| gauge(name, help, &["issuer"])),
    }
});

pub fn start() {
    LazyLock::force(&METRICS);
}

pub fn count_answer(outcome: Outcome, posted: bool, hash: Option<Hash>, took: Duration) {
    METRICS.answers[outcome as usize][usize::from(posted)][hash.map_or(2, |hash| hash as usize)]
        .inc();
    METRICS.latency.observe(took.as_secs_f64());
}

pub fn count_cache(result: CacheResult) {
    METRICS.cache[result as usize].inc();
}

pub fn count_refusal(cause: &'static str) {
    METRICS.refusals.with_label_values(&[cause]).inc();
}

pub fn count_other(status: StatusCode) {
    METRICS.others.with_label_values(&[status.as_str()]).inc();
}

pub fn count_lookup() {
    METRICS.lookups.inc();
}

pub fn count_cache_reset() {
    METRICS.resets.inc();
}

fn export<T>(gauges: &[GaugeVec], readings: &[Reading<T>], issuer: &str, subject: Option<&T>) {
    for (gauge, (_, _, read)) in gauges.iter().zip(readings) {
        match subject.and_then(|subject| read(subject, recant_service::now())) {
            Some(value) => gauge.with_label_values(&[issuer]).set(value),
            None => drop(gauge.remove_label_values(&[issuer])),
        }
    }
}

impl Responder {
    pub(crate) fn export_state(&self) {
        let (entries, bytes) = self.cache.usage();
        let up = self.freshness.ever_confirmed() && !self.freshness.is_away();
        METRICS
            .cache_entries
            .with_label_values(NO_LABELS)
            .set(entries as f64);
        METRICS
            .cache_bytes
            .with_label_values(NO_LABELS)
            .set(bytes as f64);
        METRICS
            .lag
            .with_label_values(NO_LABELS)
            .set(self.freshness.staleness(self.freshness.now()).as_secs_f64());
        METRICS
            .database_up
            .with_label_values(NO_LABELS)
            .set(f64::from(up));
        for issuer in &self.catalog.load().issuers {
            let mut full = self
                .crls
                .get(issuer, Scope::Full)
                .map(|crl| crl.head.clone());
            // A shard that runs out locks its clients out just as well.
            for shard in (1..=issuer.policy.crl.shards)
                .filter_map(|shard| self.crls.get(issuer, Scope::Shard(shard)))
            {
                full.iter_mut().for_each(|full| {
                    full.heading.next_update =
                        full.heading.next_update.min(shard.head.heading.next_update)
                });
            }
            export(&METRICS.crl, &CRL, issuer.name.as_str(), full.as_ref());
        }
    }

    pub(crate) async fn export_health(self: Arc<Self>) {
        let mut exported: Vec<String> = Vec::new();
        loop {
            let catalog = self.catalog.load_full();
            let names: Vec<_> = catalog
                .issuers
                .iter()
                .map(|issuer| issuer.name.to_string())
                .collect();
            for gone in exported.iter().filter(|name| !names.contains(name)) {
                export(&METRICS.health, &HEALTH, gone, None);
                export(&METRICS.crl, &CRL, gone, None);
            }
            let mut sources = Vec::new();
            for issuer in catalog.issuers.iter().filter(|_| !self.freshness.is_away()) {
                match self.store.health(issuer.id, recant_service::now()).await {
                    Ok(health) => {
                        export(
                            &METRICS.health,
                            &HEALTH,
                            issuer.name.as_str(),
                            Some(&health),
                        );
                        sources.extend(
                            health
                                .sources
                                .into_iter()
                                .map(|source| (issuer.name.as_str(), source)),
                        );
                    }
                    Err(error) => {
                        count_error(issuer.name.as_str(), "database");
                        tracing::debug!(%error, "cannot read an issuer's health");
                    }
                }
            }
            METRICS.source_failing.reset();
            for (issuer, (source, is_failing)) in sources {
                METRICS
                    .source_failing
                    .with_label_values(&[issuer, &source])
                    .set(is_failing.into());
            }
            tokio::time::sleep(Duration::from_millis(if names.is_empty() {
                200
            } else {
                5000
            }))
            .await;
            exported = names;
        }
    }
}
