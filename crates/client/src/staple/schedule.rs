//! Decides when a file is renewed, and when a failure is retried. There is no I/O here.

use recant_pki::Timestamp;

/// A file is renewed once this share of its life has passed, plus up to [`RENEWAL_JITTER`].
const RENEWAL_SHARE: f64 = 0.45;
const RENEWAL_JITTER: f64 = 0.10;
/// The longest pause between retries, in seconds, while some file is still valid.
const MAX_PAUSE_WHILE_VALID: i64 = 3600;
/// The same, when no file is valid.
const MAX_PAUSE_WHILE_INVALID: i64 = 300;

/// What a pass over a spec does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum StapleMode {
    /// Fetch what is missing, or past about half of its life.
    Renew,
    /// Fetch everything.
    Force,
    /// Change nothing, and only report on the files.
    Check,
}

/// The two times that matter for a valid file.
#[derive(Clone, Copy, Debug)]
pub struct FileLifetime {
    pub renew_at: Timestamp,
    pub valid_until: Timestamp,
}

impl FileLifetime {
    /// `jitter` is from 0 to 1. It keeps a fleet from asking the responder all at once.
    pub fn new(this_update: Timestamp, valid_until: Timestamp, jitter: f64) -> Self {
        let life = (valid_until - this_update) as f64;
        let share = RENEWAL_SHARE + jitter * RENEWAL_JITTER;
        Self {
            renew_at: this_update + (life * share) as i64,
            valid_until,
        }
    }
}

/// Whether to fetch a file now. `lifetime` is `None` if the file is missing or invalid.
pub fn is_renewal_due(mode: StapleMode, lifetime: Option<FileLifetime>, now: Timestamp) -> bool {
    match mode {
        StapleMode::Force => true,
        StapleMode::Check => false,
        StapleMode::Renew => lifetime.is_none_or(|lifetime| now >= lifetime.renew_at),
    }
}

/// When the first of the files is to be renewed; or `None` if one is invalid or already due.
pub fn next_renewal(files: &[Option<FileLifetime>], now: Timestamp) -> Option<Timestamp> {
    let renewals = files
        .iter()
        .map(|file| file.map_or(now, |file| file.renew_at));
    renewals.min().filter(|first| *first > now)
}

/// When to try again, after `attempts` passes in a row have left something undone.
///
/// The pause doubles, but always leaves several tries before a valid file expires. `jitter`, from 0
/// to 1, varies it by a quarter either way.
pub fn next_retry(
    files: &[Option<FileLifetime>],
    attempts: u32,
    jitter: f64,
    now: Timestamp,
) -> Timestamp {
    let seconds_left = files.iter().flatten().map(|file| file.valid_until - now);
    let longest = match seconds_left.filter(|left| *left > 0).min() {
        Some(left) => (left / 4).clamp(1, MAX_PAUSE_WHILE_VALID),
        None => MAX_PAUSE_WHILE_INVALID,
    };
    let pause = 2_i64.saturating_pow(attempts).min(longest);
    let varied = pause as f64 * (0.75 + jitter / 2.0);
    now + (varied as i64).max(1)
}

#[cfg(test)]
mod tests {
    use super::StapleMode::*;
    use super::*;

    fn at(seconds: i64) -> Timestamp {
        Timestamp::saturating_from_unix(seconds)
    }

    /// A file that was signed at 0, and is renewed at 45% of its life.
    fn until(seconds: i64) -> Option<FileLifetime> {
        Some(FileLifetime::new(at(0), at(seconds), 0.0))
    }

    #[test]
    fn a_file_is_renewed_about_half_way_through_its_life() {
        let latest = Some(FileLifetime::new(at(0), at(1000), 1.0));
        let cases = [
            (Renew, until(1000), 449, false),
            (Renew, until(1000), 450, true),
            (Renew, latest, 549, false),
            (Renew, latest, 550, true),
            (Renew, None, 0, true),
            (Force, until(1000), 0, true),
            (Check, None, 0, false),
        ];
        for (mode, lifetime, now, is_due) in cases {
            assert_eq!(
                is_renewal_due(mode, lifetime, at(now)),
                is_due,
                "{mode:?} at {now}"
            );
        }
    }

    #[test]
    fn there_is_a_next_renewal_only_while_every_file_is_fresh() {
        let cases: [(&[_], _, _); 4] = [
            (&[until(2000), until(1000)], 0, Some(450)),
            (&[until(2000), until(1000)], 450, None),
            (&[until(1000), None], 0, None),
            (&[], 0, None),
        ];
        for (files, now, expected) in cases {
            assert_eq!(next_renewal(files, at(now)), expected.map(at));
        }
    }

    #[test]
    fn retries_back_off_but_not_past_a_files_expiry() {
        let cases = [
            (until(1_000_000), 1, 2),
            (until(1_000_000), 5, 32),
            (until(1_000_000), 1000, 3600),
            (until(100), 1000, 25),
            (until(2), 1000, 1),
            (None, 1000, 300),
        ];
        for (file, attempts, pause) in cases {
            assert_eq!(next_retry(&[file], attempts, 0.5, at(0)), at(pause));
        }
    }
}
