//! What a run came to.

use std::fmt;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// Each is a percentile, and the latency there in milliseconds.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Latency(pub Vec<(f64, f64)>);

impl Latency {
    pub fn of(micros: &Histogram<u64>) -> Self {
        let percentiles = [0.0, 50.0, 75.0, 90.0, 95.0, 99.0, 99.5, 99.9, 99.99, 100.0].into_iter();
        let at = |percentile| {
            (
                percentile,
                micros.value_at_percentile(percentile) as f64 / 1000.0,
            )
        };
        Self(percentiles.filter(|_| !micros.is_empty()).map(at).collect())
    }

    pub fn at(&self, percentile: f64) -> f64 {
        self.0
            .iter()
            .find(|(own, _)| *own == percentile)
            .map_or(f64::NAN, |(_, millis)| *millis)
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Summary {
    pub seconds: f64,
    pub right: u64,
    pub wrong: u64,
    pub try_later: u64,
    /// Lost with their connection, or still waiting when the run ended.
    pub unanswered: u64,
    pub signatures_checked: u64,
    /// The first wrong answer, or else the first failure.
    pub example: Option<String>,
    /// For certificates, and for serials never issued. Those still waiting at the end count as long as they waited.
    pub latency: Latency,
    pub unknown_latency: Latency,
    pub client_cpu_seconds: f64,
}

impl Summary {
    /// Only right answers count.
    pub fn rate(&self) -> f64 {
        self.right as f64 / self.seconds
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            seconds,
            right,
            wrong,
            try_later,
            unanswered,
            signatures_checked,
            ..
        } = self;
        writeln!(
            f,
            "{:.0} right answers a second, for {seconds:.1} s",
            self.rate()
        )?;
        writeln!(
            f,
            "{right} right, {wrong} wrong, {try_later} tryLater, {unanswered} unanswered; {signatures_checked} signatures checked"
        )?;
        for (name, latency) in [
            ("latency", &self.latency),
            ("of unknown serials", &self.unknown_latency),
        ] {
            if !latency.0.is_empty() {
                let [p50, p90, p99, p999, max] =
                    [50.0, 90.0, 99.0, 99.9, 100.0].map(|percentile| latency.at(percentile));
                writeln!(
                    f,
                    "{name}, in ms: p50 {p50}, p90 {p90}, p99 {p99}, p99.9 {p999}, max {max}"
                )?;
            }
        }
        self.example
            .iter()
            .try_for_each(|example| writeln!(f, "for example: {example}"))?;
        write!(
            f,
            "this client used {:.0}% of a core",
            100.0 * self.client_cpu_seconds / seconds
        )
    }
}
