//! The refresher's own metrics. The state of its work is in the database, and responders export it.

use std::sync::LazyLock;

use prometheus::{GaugeVec, IntCounterVec};
use recant_service::metrics::{counter, gauge};

struct Metrics {
    signed: IntCounterVec,
    crls: IntCounterVec,
    live: IntCounterVec,
    outranked: GaugeVec,
    capped: GaugeVec,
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
    outranked: gauge(
        "recant_config_conflict",
        "1 if another refresher's differing configuration is in force.",
        &["issuer"],
    ),
    capped: gauge(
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

pub fn set_standing(issuer: &str, in_force: bool, capped: bool) {
    count_signed(issuer, 0);
    METRICS
        .outranked
        .with_label_values(&[issuer])
        .set(f64::from(!in_force));
    METRICS
        .capped
        .with_label_values(&[issuer])
        .set(f64::from(capped));
}
