//! The result of a run: how many answers were right, and how long they took.

use std::fmt;

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use super::checker::ReplyVerdict;

const PERCENTILES: [f64; 10] = [0.0, 50.0, 75.0, 90.0, 95.0, 99.0, 99.5, 99.9, 99.99, 100.0];

/// A distribution of latency: pairs of a percentile and the milliseconds there. It is empty if
/// nothing was measured.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Latency(pub Vec<(f64, f64)>);

impl Latency {
    /// Samples a histogram of microseconds at each of `PERCENTILES`.
    pub fn from_micros(micros: &Histogram<u64>) -> Self {
        if micros.is_empty() {
            return Self::default();
        }
        let millis = |percentile| micros.value_at_percentile(percentile) as f64 / 1000.0;
        let points = PERCENTILES.map(|percentile| (percentile, millis(percentile)));
        Self(points.into())
    }

    /// The milliseconds at one of `PERCENTILES`, or else NaN.
    pub fn at(&self, percentile: f64) -> f64 {
        self.0
            .iter()
            .find(|(sampled, _)| *sampled == percentile)
            .map_or(f64::NAN, |(_, millis)| *millis)
    }

    fn write_line(&self, name: &str, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return Ok(());
        }
        write!(f, "{name}, in ms: ")?;
        for percentile in [50.0, 90.0, 99.0, 99.9] {
            write!(f, "p{percentile} {}, ", self.at(percentile))?;
        }
        writeln!(f, "max {}", self.at(100.0))
    }
}

/// What `recant-loadtest run` prints. The fields' names are those of its `--json`.
#[derive(Default, Serialize, Deserialize)]
pub struct LoadSummary {
    pub seconds: f64,
    pub right: u64,
    pub wrong: u64,
    pub try_later: u64,
    /// Requests that were lost with their connection, or still waiting when the run ended.
    pub unanswered: u64,
    pub signatures_checked: u64,
    /// The first wrong answer, or else the first failure.
    pub example: Option<String>,
    /// For issued certificates. A request still waiting at the end counts for as long as it waited.
    pub latency: Latency,
    /// For serials that were never issued.
    pub unknown_latency: Latency,
    pub client_cpu_seconds: f64,
}

impl LoadSummary {
    /// Counts a reply.
    pub(super) fn count_reply(&mut self, verdict: ReplyVerdict) {
        match verdict {
            ReplyVerdict::Right => self.right += 1,
            ReplyVerdict::TryLater => self.try_later += 1,
            ReplyVerdict::Wrong(example) => {
                if self.wrong == 0 {
                    self.example = Some(example);
                }
                self.wrong += 1;
            }
        }
    }

    /// Counts a request whose connection failed.
    pub(super) fn count_failure(&mut self, error: &anyhow::Error) {
        self.unanswered += 1;
        self.example.get_or_insert_with(|| error.to_string());
    }

    /// Right answers a second.
    pub fn rate(&self) -> f64 {
        self.right as f64 / self.seconds
    }

    /// 1 if any answer was wrong or none was right, 3 if any was missing, and otherwise 0.
    pub fn exit_code(&self) -> u8 {
        if self.wrong > 0 || self.right == 0 {
            1
        } else if self.try_later > 0 || self.unanswered > 0 {
            3
        } else {
            0
        }
    }
}

impl fmt::Display for LoadSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rate = self.rate();
        let seconds = self.seconds;
        writeln!(f, "{rate:.0} right answers a second, for {seconds:.1} s")?;
        writeln!(
            f,
            "{} right, {} wrong, {} tryLater, {} unanswered; {} signatures checked",
            self.right, self.wrong, self.try_later, self.unanswered, self.signatures_checked
        )?;
        self.latency.write_line("latency", f)?;
        self.unknown_latency.write_line("of unknown serials", f)?;
        if let Some(example) = &self.example {
            writeln!(f, "for example: {example}")?;
        }
        let percent = 100.0 * self.client_cpu_seconds / seconds;
        write!(f, "this client used {percent:.0}% of a core")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_answer_or_no_right_one_fails_the_run_and_a_missing_one_is_told_apart() {
        for (right, wrong, try_later, unanswered, code) in [
            (9, 0, 0, 0, 0),
            (9, 1, 1, 1, 1),
            (0, 0, 9, 0, 1),
            (9, 0, 1, 0, 3),
            (9, 0, 0, 1, 3),
        ] {
            let summary = LoadSummary {
                right,
                wrong,
                try_later,
                unanswered,
                ..LoadSummary::default()
            };
            assert_eq!(summary.exit_code(), code, "{summary}");
        }
    }

    #[test]
    fn the_example_is_the_first_wrong_answer_even_after_a_failure() {
        let mut summary = LoadSummary::default();
        summary.count_failure(&anyhow::anyhow!("reset"));
        assert_eq!(summary.example.as_deref(), Some("reset"));
        summary.count_reply(ReplyVerdict::Wrong("first".into()));
        summary.count_reply(ReplyVerdict::Wrong("second".into()));
        summary.count_failure(&anyhow::anyhow!("refused"));
        assert_eq!(summary.example.as_deref(), Some("first"));
    }
}
