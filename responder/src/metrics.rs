//! The counters of requests and lookups. The gauges are in `tasks/gauge_metrics.rs`.

use std::sync::LazyLock;
use std::time::Duration;

use hyper::StatusCode;
use prometheus::{Histogram, IntCounter, IntCounterVec};
use recant_pki::Hash;
use recant_pki::response::ErrorStatus;
use recant_service::metrics::{NO_LABELS, counter, histogram};

/// What an OCSP request was told.
#[derive(Clone, Copy)]
pub enum OutcomeLabel {
    Good,
    Revoked,
    TryLater,
    Unauthorized,
    Malformed,
    Live,
}

impl From<ErrorStatus> for OutcomeLabel {
    fn from(status: ErrorStatus) -> Self {
        match status {
            ErrorStatus::MalformedRequest => Self::Malformed,
            ErrorStatus::TryLater => Self::TryLater,
            ErrorStatus::Unauthorized => Self::Unauthorized,
        }
    }
}

/// How an OCSP request was sent. A HEAD counts as a GET.
#[derive(Clone, Copy)]
pub enum MethodLabel {
    Get,
    Post,
}

/// What a request found in the cache.
#[derive(Clone, Copy)]
pub enum CacheLabel {
    Hit,
    Miss,
    /// A response that was due to be read again.
    Recheck,
}

// Each label's values, in the order of its enum's variants.
const OUTCOMES: [&str; 6] = [
    "good",
    "revoked",
    "try_later",
    "unauthorized",
    "malformed",
    "live",
];
const METHODS: [&str; 2] = ["GET", "POST"];
const CACHE_RESULTS: [&str; 3] = ["hit", "miss", "recheck"];
/// The index of the hash `other`, which follows those of [`Hash::ALL`].
const OTHER_HASH: usize = Hash::ALL.len();

const LATENCY_BUCKETS: [f64; 11] = [
    0.0001, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5,
];

/// The counters that every request touches are found by their labels once, and kept in arrays.
struct ResponderCounters {
    /// By outcome, method and hash.
    ocsp_requests: [[[IntCounter; OTHER_HASH + 1]; METHODS.len()]; OUTCOMES.len()],
    cache_requests: [IntCounter; CACHE_RESULTS.len()],
    latency: Histogram,
    refusals: IntCounterVec,
    non_ocsp_requests: IntCounterVec,
    lookups: IntCounter,
    cache_resets: IntCounter,
}

static COUNTERS: LazyLock<ResponderCounters> = LazyLock::new(|| {
    let ocsp_requests = counter(
        "recant_ocsp_requests_total",
        "OCSP requests answered.",
        &["outcome", "method", "hash"],
    );
    let hashes = [Hash::Sha1.name(), Hash::Sha256.name(), "other"];
    let by_hash = |outcome, method| {
        hashes.map(|hash| ocsp_requests.with_label_values(&[outcome, method, hash]))
    };
    let cache_requests = counter(
        "recant_cache_requests_total",
        "Looks in the answer cache.",
        &["result"],
    );
    let unlabelled = |name, help| counter(name, help, &[]).with_label_values(NO_LABELS);
    ResponderCounters {
        ocsp_requests: OUTCOMES.map(|outcome| METHODS.map(|method| by_hash(outcome, method))),
        cache_requests: CACHE_RESULTS.map(|result| cache_requests.with_label_values(&[result])),
        latency: histogram(
            "recant_ocsp_duration_seconds",
            "From a request received to its answer ready.",
            &LATENCY_BUCKETS,
        ),
        refusals: counter(
            "recant_ocsp_refusals_total",
            "Why requests got no signed answer.",
            &["cause"],
        ),
        non_ocsp_requests: counter(
            "recant_http_requests_total",
            "Requests that were not OCSP.",
            &["code"],
        ),
        lookups: unlabelled("recant_database_lookups_total", "Queries for answers."),
        cache_resets: unlabelled("recant_cache_resets_total", "Times the cache was emptied."),
    }
});

/// Makes the counters appear, at zero, before the first request.
pub fn register() {
    LazyLock::force(&COUNTERS);
}

/// `hash` is the CertID's, if it is one for which responses are stored. Counting by it lets an
/// operator tell when SHA-1 can be turned off (RFC 9919 §3.2.1).
pub fn count_ocsp_request(
    outcome: OutcomeLabel,
    method: MethodLabel,
    hash: Option<Hash>,
    latency: Duration,
) {
    let hash = hash.map_or(OTHER_HASH, |hash| hash as usize);
    COUNTERS.ocsp_requests[outcome as usize][method as usize][hash].inc();
    COUNTERS.latency.observe(latency.as_secs_f64());
}

pub fn count_cache_request(result: CacheLabel) {
    COUNTERS.cache_requests[result as usize].inc();
}

pub fn count_refusal(cause: &'static str) {
    COUNTERS.refusals.with_label_values(&[cause]).inc();
}

pub fn count_non_ocsp_request(status: StatusCode) {
    let by_code = &COUNTERS.non_ocsp_requests;
    by_code.with_label_values(&[status.as_str()]).inc();
}

pub fn count_lookup() {
    COUNTERS.lookups.inc();
}

pub fn count_cache_reset() {
    COUNTERS.cache_resets.inc();
}

#[cfg(test)]
mod tests {
    use super::MethodLabel::{Get, Post};
    use super::OutcomeLabel::{Good, Live, Malformed, Revoked, TryLater, Unauthorized};
    use super::*;

    #[test]
    fn requests_are_counted_by_hash_method_and_outcome() {
        let sha1 = Some(Hash::Sha1);
        let sha256 = Some(Hash::Sha256);
        for (hash, method, outcome, labels) in [
            (sha1, Get, Good, "sha1 GET good"),
            (sha256, Get, Revoked, "sha256 GET revoked"),
            (sha1, Post, TryLater, "sha1 POST try_later"),
            (sha256, Post, Unauthorized, "sha256 POST unauthorized"),
            (None, Get, Malformed, "other GET malformed"),
            (None, Post, Live, "other POST live"),
        ] {
            count_ocsp_request(outcome, method, hash, Duration::ZERO);
            let encoder = prometheus::TextEncoder::new();
            let page = encoder.encode_to_string(&prometheus::gather()).unwrap();
            let has_labels = |line: &&str| {
                let mut values = labels.split(' ');
                values.all(|value| line.contains(&format!("\"{value}\"")))
            };
            let line = page.lines().find(has_labels).unwrap();
            assert!(line.ends_with("} 1"), "{line}");
        }
    }
}
