//! Declaring metrics in the process's one registry.
//!
//! Declaring a name twice panics, so declare each metric in a `static`.

use std::sync::LazyLock;

use prometheus::core::Collector;
use prometheus::{Gauge, GaugeVec, Histogram, HistogramOpts, IntCounterVec, Opts};

fn register<M: Collector + Clone + 'static>(metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("metric names and labels are literals, and valid");
    prometheus::register(Box::new(metric.clone()))
        .expect("each metric is declared once, in a static");
    metric
}

/// Declares a counter with these label names.
pub fn counter(name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
    register(IntCounterVec::new(Opts::new(name, help), labels))
}

/// Declares a gauge with these label names.
pub fn gauge(name: &str, help: &str, labels: &[&str]) -> GaugeVec {
    register(GaugeVec::new(Opts::new(name, help), labels))
}

/// Declares a histogram with no labels. `buckets` are the upper bounds, in rising order.
pub fn histogram(name: &str, help: &str, buckets: &[f64]) -> Histogram {
    register(Histogram::with_opts(
        HistogramOpts::new(name, help).buckets(buckets.to_vec()),
    ))
}

/// For [`GaugeVec::with_label_values`] on a metric that has no labels.
pub const NO_LABELS: &[&str] = &[];

pub(crate) static OPEN_CONNECTIONS: LazyLock<Gauge> = LazyLock::new(|| {
    let open = gauge(
        "recant_open_connections",
        "Client connections that are open, other than the admin listener's.",
        &[],
    );
    open.with_label_values(NO_LABELS)
});

static ERRORS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counter(
        "recant_errors_total",
        "Failures, by issuer (empty if none) and cause.",
        &["issuer", "cause"],
    )
});

/// Counts a failure in `recant_errors_total`. `issuer` is empty if the failure is no issuer's.
///
/// The cause is a literal, which keeps the label's values bounded.
pub fn count_error(issuer: &str, cause: &'static str) {
    ERRORS.with_label_values(&[issuer, cause]).inc();
}
