//! The metrics of `staple --watch` and `monitor --watch`.

use std::sync::LazyLock;

use prometheus::{GaugeVec, IntCounterVec};
use recant_service::metrics::{counter, gauge};

pub struct ClientMetrics {
    pub staple_expiry: GaugeVec,
    pub staple_failures: IntCounterVec,
    pub staple_revoked: GaugeVec,
    pub monitor_ok: GaugeVec,
    pub monitor_last_round: GaugeVec,
    pub monitor_canary: GaugeVec,
}

pub static METRICS: LazyLock<ClientMetrics> = LazyLock::new(|| ClientMetrics {
    staple_expiry: gauge(
        "recant_staple_expiry_seconds",
        "Time until the file runs out; 0 if there is no valid one.",
        &["spec", "kind"],
    ),
    staple_failures: counter(
        "recant_staple_failures_total",
        "Failures to read a spec, fetch, write or reload.",
        &["spec"],
    ),
    staple_revoked: gauge(
        "recant_staple_revoked",
        "1 if the file says that the certificate is revoked.",
        &["spec", "kind"],
    ),
    monitor_ok: gauge(
        "recant_monitor_ok",
        "1 if the rule held in the last round.",
        &["rule"],
    ),
    monitor_last_round: gauge(
        "recant_monitor_last_round_timestamp_seconds",
        "When that round ended.",
        &[],
    ),
    monitor_canary: gauge(
        "recant_monitor_canary_seconds",
        "How long the canary's last change took to show.",
        &["change", "source"],
    ),
});
