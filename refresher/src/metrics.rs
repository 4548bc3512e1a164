//! The refresher's own metrics. The state of its work is in the database, and responders export it.

use std::sync::LazyLock;

use prometheus::{GaugeVec, IntCounterVec};
use recant_service::metrics::{counter, gauge};

struct Metrics {
    signed: IntCounterVec,
    crls: IntCounterVec,
    live: IntCounterVec,
    config_conflict: GaugeVec,
    next_update_capped: GaugeVec,
}

static METRICS: LazyLock<Metrics> = LazyLock::new(|| Metrics {
    signed: counter(
        "recant_signed_certificates_total",
        "Certificates whose answers this refresher signed.",
        &["issuer"],
    ),
    crls: counter(
        "recant_signed_crls_total",
        "CRLs that this refresher published.",
        &["issuer"],
    ),
    live: counter(
        "recant_signed_live_total",
        "Requests that were answered live.",
        &["issuer"],
    ),
    config_conflict: gauge(
        "recant_config_conflict",
        "1 if another refresher's differing configuration is in force.",
        &["issuer"],
    ),
    next_update_capped: gauge(
        "recant_next_update_capped",
        "1 if the signer's expiry cuts answers short.",
        &["issuer"],
    ),
});

pub fn count_signed(issuer: &str, certificates: usize) {
    METRICS
        .signed
        .with_label_values(&[issuer])
        .inc_by(certificates as u64);
}

pub fn count_live(issuer: &str, answers: usize) {
    METRICS
        .live
        .with_label_values(&[issuer])
        .inc_by(answers as u64);
}

pub fn count_crl(issuer: &str) {
    METRICS.crls.with_label_values(&[issuer]).inc();
}

/// Sets whether another refresher's differing configuration is in force.
pub fn set_config_conflict(issuer: &str, is_outranked: bool) {
    let gauge = METRICS.config_conflict.with_label_values(&[issuer]);
    gauge.set(f64::from(is_outranked));
}

/// Sets whether the signer's expiry cuts responses short.
pub fn set_next_update_capped(issuer: &str, is_capped: bool) {
    let gauge = METRICS.next_update_capped.with_label_values(&[issuer]);
    gauge.set(f64::from(is_capped));
}
