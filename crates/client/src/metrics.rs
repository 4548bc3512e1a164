//! The metrics of `staple --watch` and `monitor --watch`.

use std::sync::LazyLock;

use prometheus::{GaugeVec, IntCounterVec};
use recant_service::metrics::{counter, gauge};

pub struct Metrics {
    pub expiry: GaugeVec,
    pub failures: IntCounterVec,
    pub revoked: GaugeVec,
    pub rules: GaugeVec,
    pub last_round: GaugeVec,
    pub canary: GaugeVec,
}

pub static METRICS: LazyLock<Metrics> = LazyLock::new(|| Metrics {
    expiry: gauge(
        "recant_staple_expiry_seconds",
        "Time until the file runs out; 0 if there is no valid one.",
        &["spec", "kind"],
    ),
    failures: counter(
        "recant_staple_failures_total",
        "Failures to read a spec, fetch, write or reload.",
        &["spec"],
    ),
    revoked: gauge(
        "recant_staple_revoked",
        "1 if the file says that the certificate is revoked.",
        &["spec", "kind"],
    ),
    rules: gauge(
        "recant_monitor_ok",
        "1 if the rule held in the last round.",
        &["rule"],
    ),
    last_round: gauge(
        "recant_monitor_last_round_timestamp_seconds",
        "When that round ended.",
        &[],
    ),
    canary: gauge(
        "recant_monitor_canary_seconds",
        "How long the canary's last change took to show.",
        &["change", "source"],
    ),
});
