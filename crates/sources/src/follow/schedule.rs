//! Decides when a followed source is read again.
//!
//! Most waits grow with the time that a pass takes, so that a large source does not keep a core
//! busy.

use std::time::{Duration, Instant};

use crate::digest::Digest;
use crate::source::Source;

/// The least time between two checks of whether a source has changed.
pub const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// The least time before a file that could not be read is tried again, if it has not changed.
pub const RETRY_INTERVAL: Duration = Duration::from_secs(3);
/// The most time before a URL that could not be read is tried again.
const URL_RETRY_INTERVAL: Duration = Duration::from_secs(15);
/// An unchanged source that is not settled is still read this often, if that is quick: a refused
/// line may have become acceptable, or the database may have been restored.
const REREAD_INTERVAL: Duration = Duration::from_secs(60);
/// A source whose passes take less than this is read as soon as it changes.
const QUICK_PASS: Duration = Duration::from_secs(1);
/// The most seconds between two renewals of the trust in an unchanged source.
const MAX_RENEWAL_SECONDS: i64 = 60;

/// How often the trust in an unchanged source is renewed.
pub fn renewal_interval(source: &Source) -> Duration {
    let seconds = match source.options.max_age {
        Some(max_age) => (max_age / 3).min(MAX_RENEWAL_SECONDS),
        None => MAX_RENEWAL_SECONDS,
    };
    Duration::from_secs(seconds.unsigned_abs())
}

/// How a pass ended.
#[derive(Debug, PartialEq)]
pub enum PassOutcome {
    /// The source counts as read, though some lines may have been bad.
    Read,
    /// It was read to its end but does not count, since it has only bad lines, or has been emptied.
    Implausible,
    /// An error stopped it. This is the error as `status` shows it.
    Failed(String),
}

/// What a follower remembers of its last pass.
pub struct LastPass {
    /// The source's fingerprint before the pass.
    pub fingerprint: Option<Digest>,
    pub ended: Instant,
    /// How long the source had had that fingerprint by then.
    pub unchanged_for: Duration,
    pub took: Duration,
    /// The shorter of this pass and the one before. One long pass, such as the first, says little
    /// of the next.
    pub usually_takes: Duration,
    pub outcome: PassOutcome,
    /// Whether it left the source settled. Each renewal then checks that it still is.
    pub is_settled: bool,
}

impl LastPass {
    /// Whether to read the source, which now has this fingerprint.
    pub fn is_next_due(&self, source: &Source, fingerprint: Option<Digest>, now: Instant) -> bool {
        now.saturating_duration_since(self.ended) >= self.wait(source, fingerprint)
    }

    /// How long after this pass the next is due.
    fn wait(&self, source: &Source, fingerprint: Option<Digest>) -> Duration {
        let has_failed = matches!(self.outcome, PassOutcome::Failed(_));
        let has_changed = fingerprint != self.fingerprint;
        let is_url = source.url().is_some();
        match source.options.interval {
            Some(interval) if is_url && has_failed => interval.min(URL_RETRY_INTERVAL),
            Some(interval) if is_url => interval,
            _ if has_failed && has_changed && !is_url => Duration::ZERO,
            _ if has_failed => RETRY_INTERVAL.max(self.took * 10),
            _ if has_changed || fingerprint.is_none() => {
                self.usually_takes.saturating_sub(QUICK_PASS)
            }
            _ if self.is_settled => Duration::MAX,
            // A new certificate may be read a moment before its line of the index, so it is tried
            // again, at doubling intervals.
            _ if source.options.details_only && self.unchanged_for < REREAD_INTERVAL => {
                let backoff = self.unchanged_for.max(POLL_INTERVAL);
                backoff.max(self.usually_takes * 10)
            }
            interval if source.has_linked_delta => interval.unwrap_or(REREAD_INTERVAL),
            _ => REREAD_INTERVAL.max(self.took * 100),
        }
    }

    /// Whether the source, which now has this fingerprint, is known to be as this pass read it.
    pub fn is_still_current(&self, source: &Source, fingerprint: Option<Digest>) -> bool {
        self.outcome == PassOutcome::Read
            && source.url().is_none()
            && fingerprint.is_some()
            && fingerprint == self.fingerprint
    }
}

#[cfg(test)]
mod tests {
    use super::PassOutcome::{Failed, Implausible, Read};
    use super::*;
    use crate::format::SourceFormat;

    const FILE: &str = "ca.crl";
    const URL: &str = "http://ca.example/ca.crl";
    const SAME: Option<Digest> = Some([1; 8]);
    const CHANGED: Option<Digest> = Some([2; 8]);

    fn source(path: &str) -> Source {
        let mut source = Source::new(Some("ca".into()), SourceFormat::Crl, path.into(), None);
        source.options.interval = Some(Duration::from_secs(120));
        source
    }

    fn last_pass(outcome: PassOutcome, took_millis: u64) -> LastPass {
        LastPass {
            fingerprint: SAME,
            ended: Instant::now(),
            unchanged_for: Duration::ZERO,
            took: Duration::from_millis(took_millis),
            usually_takes: Duration::from_millis(took_millis),
            outcome,
            is_settled: false,
        }
    }

    #[test]
    fn a_change_is_read_at_once_unless_passes_are_slow_and_a_failure_is_retried_soon() {
        let failed = || Failed("no".into());
        for (case, path, outcome, took_millis, fingerprint, seconds) in [
            ("changed", FILE, Read, 10, CHANGED, 0),
            ("changed and slow", FILE, Read, 5000, CHANGED, 4),
            ("no fingerprint", FILE, Read, 10, None, 0),
            ("unchanged", FILE, Read, 10, SAME, 60),
            ("unchanged and slow", FILE, Read, 5000, SAME, 500),
            ("failed", FILE, failed(), 10, SAME, 3),
            ("failed and slow", FILE, failed(), 5000, SAME, 50),
            ("failed and mended", FILE, failed(), 5000, CHANGED, 0),
            ("a URL", URL, Read, 10, SAME, 120),
            ("a URL that failed", URL, failed(), 10, SAME, 15),
        ] {
            let wait = last_pass(outcome, took_millis).wait(&source(path), fingerprint);
            assert_eq!(wait, Duration::from_secs(seconds), "{case}");
        }
    }

    #[test]
    fn a_settled_source_waits_for_a_change() {
        let settled = LastPass {
            is_settled: true,
            ..last_pass(Read, 10)
        };
        assert_eq!(settled.wait(&source(FILE), SAME), Duration::MAX);
        assert_eq!(settled.wait(&source(FILE), CHANGED), Duration::ZERO);
    }

    #[test]
    fn only_an_unchanged_file_that_was_read_well_stays_trusted_without_a_pass() {
        for (case, path, outcome, fingerprint, expected) in [
            ("unchanged", FILE, Read, SAME, true),
            ("changed", FILE, Read, CHANGED, false),
            ("emptied", FILE, Implausible, SAME, false),
            ("a URL", URL, Read, SAME, false),
        ] {
            let is_current = last_pass(outcome, 10).is_still_current(&source(path), fingerprint);
            assert_eq!(is_current, expected, "{case}");
        }
    }
}
