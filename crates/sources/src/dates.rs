//! Parses dates as other programs export them. One with no zone is taken to be UTC.

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};
use recant_pki::text::excerpt;
use recant_pki::{Help, Timestamp};

/// How to read a date such as `03/04/2026`.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DateOrder {
    /// The day comes first.
    Dmy,
    /// The month comes first.
    Mdy,
}

/// The text is not the name of a [`DateOrder`].
#[derive(Debug, thiserror::Error)]
#[error("it is dmy or mdy")]
pub struct DateOrderError;

impl std::str::FromStr for DateOrder {
    type Err = DateOrderError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "dmy" => Ok(Self::Dmy),
            "mdy" => Ok(Self::Mdy),
            _ => Err(DateOrderError),
        }
    }
}

/// Why a date was not read. Each variant has an excerpt of its text.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum DateError {
    #[error("{0:?} could have its day or its month first")]
    Ambiguous(String),
    #[error(
        "{0:?} is not a time that Recant knows; write it as 2026-01-31T09:30:00Z, \
         with all four digits of the year"
    )]
    Unknown(String),
}

impl Help for DateError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Ambiguous(_) => {
                Some("say which with --date-order dmy or mdy, or with date_order".into())
            }
            Self::Unknown(_) => None,
        }
    }
}

const TIME_FORMATS: [&str; 4] = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"];
/// Those in which the day cannot be taken for the month.
const UNAMBIGUOUS_DAY_FORMATS: [&str; 4] = ["%Y-%m-%d", "%d %B %Y", "%d-%B-%Y", "%B %d %Y"];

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

/// Parses a date, with or without a time. One without gets `default_time`.
pub fn parse(
    written: &str,
    order: Option<DateOrder>,
    default_time: NaiveTime,
) -> Result<Timestamp, DateError> {
    let unknown = || DateError::Unknown(excerpt(written));
    let text = written.trim();
    // Windows PowerShell's JSON has Unix milliseconds in this wrapping.
    let text = text
        .strip_prefix("/Date(")
        .and_then(|rest| rest.strip_suffix(")/"))
        .unwrap_or(text);
    if let Ok(number) = text.strip_suffix(".0").unwrap_or(text).parse() {
        return parse_number(number, text, default_time).ok_or_else(unknown);
    }
    if text.len() > "2026-01-31".len()
        && let Ok(time) = text.parse()
    {
        return Ok(time);
    }
    if let Ok(time) = DateTime::parse_from_rfc2822(text) {
        return Timestamp::from_unix(time.timestamp()).ok_or_else(unknown);
    }

    let spaced = space_out(text);
    // Dots are written only where the day comes first.
    let is_dotted = spaced
        .split(' ')
        .next()
        .is_some_and(|day| day.contains('.'));
    let normalised = with_dashes(&spaced);
    let parse_as = |day_format| parse_with_day_format(&normalised, day_format, default_time);
    if let Some(time) = UNAMBIGUOUS_DAY_FORMATS.into_iter().find_map(parse_as) {
        return Ok(time);
    }
    let day_first = parse_as("%d-%m-%Y");
    let month_first = parse_as("%m-%d-%Y");
    let time = match order {
        Some(DateOrder::Dmy) => day_first,
        Some(DateOrder::Mdy) => month_first,
        None if is_dotted => day_first,
        None if day_first.is_some() && month_first.is_some() && day_first != month_first => {
            return Err(DateError::Ambiguous(excerpt(text)));
        }
        None => day_first.or(month_first),
    };
    time.ok_or_else(unknown)
}

/// The number of digits tells a day, Unix seconds, Unix milliseconds and `YYYYMMDDhhmmss` apart.
fn parse_number(number: i64, text: &str, default_time: NaiveTime) -> Option<Timestamp> {
    let digits = number.checked_ilog10()? + 1;
    match digits {
        8 => parse_with_day_format(text, "%Y%m%d", default_time),
        9 | 10 => Timestamp::from_unix(number),
        13 => Timestamp::from_unix(number / 1000),
        14 => Timestamp::from_asn1_text(&format!("{number}Z")).ok(),
        _ => None,
    }
}

/// Drops a closing name for UTC, and puts spaces in place of commas and of ISO 8601's `T`.
fn space_out(mut text: &str) -> String {
    for zone in ["UTC", "GMT", "Z"] {
        text = text.trim_end_matches(zone).trim_end();
    }
    let mut text = text.replace(',', " ");
    if let Some([b'0'..=b'9', b'T']) = text.as_bytes().get(9..11) {
        text.replace_range(10..11, " ");
    }
    text
}

/// Puts dashes in place of the slashes or dots in the first word, and one space between words.
fn with_dashes(text: &str) -> String {
    let mut words = text.split_whitespace();
    let mut normalised = words.next().unwrap_or_default().replace(['/', '.'], "-");
    for word in words {
        normalised.push(' ');
        normalised.push_str(word);
    }
    normalised
}

/// Parses a day in this format, which may be followed by a time, and that by an offset.
fn parse_with_day_format(
    text: &str,
    day_format: &str,
    default_time: NaiveTime,
) -> Option<Timestamp> {
    let parse_with_time = |time_format: &str| {
        let format = format!("{day_format} {time_format}");
        match DateTime::parse_from_str(text, &format!("{format} %#z")) {
            Ok(with_offset) => Some(with_offset.naive_utc()),
            Err(_) => NaiveDateTime::parse_from_str(text, &format).ok(),
        }
    };
    let time = match TIME_FORMATS.into_iter().find_map(parse_with_time) {
        Some(time) => time,
        None => NaiveDate::parse_from_str(text, day_format)
            .ok()?
            .and_time(default_time),
    };
    Timestamp::from_unix(time.and_utc().timestamp())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, order: Option<DateOrder>) -> Result<String, DateError> {
        parse(text, order, NaiveTime::MIN).map(|time| time.to_string())
    }

    #[test]
    fn every_spelling_of_one_time_gives_that_time() {
        let spellings = "2026-03-24T13:05:00Z|2026-03-24 15:05:00+02|\
            2026-03-24T14:05:00+0100|2026-03-24 13:05:00.123 +0000 UTC|\
            2026/03/24 13:05|\
            3/24/2026 1:05 PM|24/03/2026 13:05:00|24.03.2026 13:05|\
            24 Mar 2026 13:05:00|March 24, 2026 1:05:00 pm|24-Mar-2026 13:05|\
            Tue, 24 Mar 2026 13:05:00 GMT|Mar 24 13:05:00 2026 GMT|\
            260324130500Z|20260324130500|1774357500|1774357500000";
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
