//! Decides whether an OCSP response or a CRL is current.

use recant_pki::Timestamp;
use recant_pki::policy::CLOCK_SKEW;

/// How long something with no nextUpdate is trusted, in seconds.
const DEFAULT_LIFETIME: i64 = 3600;

/// Why an OCSP response or a CRL is not current.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum NotCurrent {
    #[error("it is dated {0}, in the future")]
    InTheFuture(Timestamp),
    #[error("it expired at {0}")]
    Expired(Timestamp),
}

/// Returns when it stops being valid, if it is valid at `now`.
pub fn valid_until(
    this_update: Timestamp,
    next_update: Option<Timestamp>,
    now: Timestamp,
) -> Result<Timestamp, NotCurrent> {
    let end = next_update.unwrap_or(this_update + DEFAULT_LIFETIME);
    if this_update > now + CLOCK_SKEW {
        Err(NotCurrent::InTheFuture(this_update))
    } else if end <= now {
        Err(NotCurrent::Expired(end))
    } else {
        Ok(end)
    }
}

#[cfg(test)]
mod tests {
    use super::NotCurrent::*;
    use super::*;

    #[test]
    fn it_is_current_from_a_little_before_this_update_until_next_update() {
        let start = Timestamp::saturating_from_unix(1_000_000);
        let end = start + 100;
        let cases = [
            (Some(end), start - CLOCK_SKEW - 1, Err(InTheFuture(start))),
            (Some(end), start - CLOCK_SKEW, Ok(end)),
            (Some(end), end - 1, Ok(end)),
            (Some(end), end, Err(Expired(end))),
            (None, start + 3599, Ok(start + 3600)),
            (None, start + 3600, Err(Expired(start + 3600))),
        ];
        for (next_update, now, expected) in cases {
            assert_eq!(valid_until(start, next_update, now), expected, "at {now}");
        }
    }
}
