//! Times in words, as the API's responses, the console and the command line give them.

use recant_pki::Timestamp;
use recant_service::now;

/// Each unit's length in seconds and its name, longest first.
const UNITS: [(i64, &str); 4] = [
    (31_557_600, "year"),
    (86_400, "day"),
    (3600, "hour"),
    (60, "minute"),
];

/// How far a time is from now, in round figures, such as "in 3 days" or "5 minutes ago".
pub fn distance(time: Timestamp) -> String {
    describe_offset(time - now())
}

/// A time, followed by its [`distance`] in brackets.
pub fn when(time: Timestamp) -> String {
    format!("{time} ({})", distance(time))
}

/// Uses the longest unit of which there are at least two.
fn describe_offset(seconds_ahead: i64) -> String {
    let seconds = seconds_ahead.abs();
    let (length, unit) = UNITS
        .into_iter()
        .find(|(length, _)| seconds >= 2 * length)
        .unwrap_or((1, "second"));
    let count = (seconds + length / 2) / length;
    let plural = if count == 1 { "" } else { "s" };
    if seconds_ahead > 0 {
        format!("in {count} {unit}{plural}")
    } else {
        format!("{count} {unit}{plural} ago")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_unit_is_used_once_there_are_two_of_it() {
        let cases = [
            (0, "0 seconds ago"),
            (1, "in 1 second"),
            (119, "in 119 seconds"),
            (-120, "2 minutes ago"),
            (150, "in 3 minutes"),
            (86_400, "in 24 hours"),
        ];
        for (seconds, expected) in cases {
            assert_eq!(describe_offset(seconds), expected);
        }
    }
}
