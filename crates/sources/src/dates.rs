//! Dates as other programs export them. One with no zone is taken to be UTC.

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};
use recant_pki::Timestamp;
use recant_pki::text::excerpt;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DateOrder {
    Dmy,
    Mdy,
}

impl std::str::FromStr for DateOrder {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "dmy" => Ok(Self::Dmy),
            "mdy" => Ok(Self::Mdy),
            _ => Err("it is dmy or mdy"),
        }
    }
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum DateError {
    #[error(
        "{0:?} could have its day or its month first\n  help: say which with --date-order dmy or mdy, or with date_order"
    )]
    Ambiguous(String),
    #[error(
        "{0:?} is not a time that Recant knows; write it as 2026-01-31T09:30:00Z, with all four digits of the year"
    )]
    Unknown(String),
}

const TIMES: [&str; 4] = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"];

fn in_form(text: &str, day: &str, time_of_day: NaiveTime) -> Option<Timestamp> {
    let with_time = |time: &str| {
        let zoned = DateTime::parse_from_str(text, &format!("{day} {time} %#z"))
            .map(|time| time.naive_utc());
        zoned
            .or_else(|_| NaiveDateTime::parse_from_str(text, &format!("{day} {time}")))
            .ok()
    };
    let time = TIMES.into_iter().find_map(with_time).or_else(|| {
        Some(
            NaiveDate::parse_from_str(text, day)
                .ok()?
                .and_time(time_of_day),
        )
    })?;
    Timestamp::from_unix(time.and_utc().timestamp())
}

/// Whether text that cannot be read is still plainly a date, as `20/06/26` and `28 Mai 2026` are.
pub fn resembles_date(text: &str) -> bool {
    let groups: Vec<_> = text
        .split(|c: char| !c.is_ascii_digit())
        .filter(|group| !group.is_empty())
        .collect();
    let digits = groups.concat();
    let starts_with_digit = text.starts_with(|c: char| c.is_ascii_digit());
    digits.contains(|c| c != '0')
        && digits.len() >= 4
        && (groups.len() > 1 || (starts_with_digit && digits.len() > 4))
}

/// A date alone gets `time_of_day`.
pub fn parse(
    written: &str,
    order: Option<DateOrder>,
    time_of_day: NaiveTime,
) -> Result<Timestamp, DateError> {
    let unknown = || DateError::Unknown(excerpt(written));
    let written = written.trim();
    // Windows PowerShell's JSON has Unix milliseconds in this wrapping.
    let written = written
        .strip_prefix("/Date(")
        .and_then(|rest| rest.strip_suffix(")/"))
        .unwrap_or(written);
    if let Ok(number) = written.strip_suffix(".0").unwrap_or(written).parse::<i64>() {
        let time = match number.checked_ilog10() {
            Some(7) => in_form(written, "%Y%m%d", time_of_day),
            Some(8 | 9) => Timestamp::from_unix(number),
            Some(12) => Timestamp::from_unix(number / 1000),
            Some(13) => Timestamp::from_asn1_text(&format!("{number}Z")).ok(),
            _ => None,
        };
        return time.ok_or_else(unknown);
    } else if let Some(time) = written.parse().ok().filter(|_| written.len() > 10) {
        return Ok(time);
    } else if let Ok(time) = DateTime::parse_from_rfc2822(written) {
        return Timestamp::from_unix(time.timestamp()).ok_or_else(unknown);
    }
    let mut text = ["UTC", "GMT", "Z"]
        .iter()
        .fold(written, |text, zone| text.trim_end_matches(zone).trim_end())
        .replace(',', " ");
    if text
        .as_bytes()
        .get(9..11)
        .is_some_and(|pair| pair[0].is_ascii_digit() && pair[1] == b'T')
    {
        text.replace_range(10..11, " ");
    }
    // Dots are written only where the day comes first.
    let is_dotted = text.split(' ').next().is_some_and(|day| day.contains('.'));
    text = text
        .split_whitespace()
        .enumerate()
        .map(|(index, word)| {
            if index == 0 {
                word.replace(['/', '.'], "-")
            } else {
                word.into()
            }
        })
        .collect::<Vec<_>>()
        .join(" ");
    let read = |day| in_form(&text, day, time_of_day);
    if let Some(time) = ["%Y-%m-%d", "%d %B %Y", "%d-%B-%Y", "%B %d %Y"]
        .into_iter()
        .find_map(read)
    {
        return Ok(time);
    }
    match (
        read("%d-%m-%Y"),
        read("%m-%d-%Y"),
        order.or(is_dotted.then_some(DateOrder::Dmy)),
    ) {
        (time, _, Some(DateOrder::Dmy)) | (_, time, Some(DateOrder::Mdy)) => {
            time.ok_or_else(unknown)
        }
        (Some(one), Some(other), None) if one != other => {
            Err(DateError::Ambiguous(excerpt(written)))
        }
        (one, other, None) => one.or(other).ok_or_else(unknown),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, order: Option<DateOrder>) -> Result<String, DateError> {
        parse(text, order, NaiveTime::MIN).map(|time| time.to_string())
    }

    #[test]
    fn every_spelling_of_one_time_gives_that_time() {
        let spellings = "2026-03-24T13:05:00Z|2026-03-24 15:05:00+02|2026-03-24T14:05:00+0100|2026-03-24 13:05:00.123 +0000 UTC|2026/03/24 13:05|\
            3/24/2026 1:05 PM|24/03/2026 13:05:00|24.03.2026 13:05|24 Mar 2026 13:05:00|March 24, 2026 1:05:00 pm|24-Mar-2026 13:05|\
            Tue, 24 Mar 2026 13:05:00 GMT|Mar 24 13:05:00 2026 GMT|260324130500Z|20260324130500|1774357500|1774357500000";
        for text in spellings.split('|') {
            assert_eq!(
                read(text, None).as_deref(),
                Ok("2026-03-24T13:05:00Z"),
                "{text}"
            );
        }
    }

    #[test]
    fn a_date_that_could_be_two_is_not_guessed() {
        assert!(matches!(
            read("03/04/2026", None),
            Err(DateError::Ambiguous(_))
        ));
        assert_eq!(
            read("03/04/2026", Some(DateOrder::Dmy)).unwrap(),
            "2026-04-03T00:00:00Z"
        );
        assert_eq!(
            read("03/04/2026", Some(DateOrder::Mdy)).unwrap(),
            "2026-03-04T00:00:00Z"
        );
        for text in ["03/04/26", "46105", "24/03/26", "soon"] {
            assert!(
                matches!(read(text, None), Err(DateError::Unknown(_))),
                "{text}"
            );
        }
    }
}
