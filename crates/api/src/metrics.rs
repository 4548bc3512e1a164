//! The API's metrics.

use std::sync::LazyLock;

use hyper::StatusCode;
use prometheus::IntCounterVec;
use recant_service::metrics::counter;

static REQUESTS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counter(
        "recant_api_requests_total",
        "API and console requests.",
        &["code"],
    )
});
static AUTH_FAILURES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counter(
        "recant_api_auth_failures_total",
        "Callers turned away.",
        &["cause"],
    )
});

pub fn count_request(status: StatusCode) {
    REQUESTS.with_label_values(&[status.as_str()]).inc();
}

pub fn count_auth_failure(cause: &'static str) {
    AUTH_FAILURES.with_label_values(&[cause]).inc();
}
