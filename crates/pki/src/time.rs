//! Whole-second UTC times, and their text and DER forms.

use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, Timelike, Utc};
use der::asn1::AnyRef;
use der::{Tag, Tagged};

use crate::tlv;

/// The most by which two machines' clocks are assumed to differ, in seconds.
pub const CLOCK_SKEW: i64 = 300;

/// The length of `YYMMDDHHMMSSZ`.
const UTC_TIME_LEN: usize = 13;
/// The length of `YYYYMMDDHHMMSSZ`.
const GENERALIZED_TIME_LEN: usize = 15;

/// The formats without a UTC offset that are read, as UTC. The last is OpenSSL's.
const FORMATS_WITHOUT_OFFSET: [&str; 5] = [
    "%Y-%m-%dT%H:%M:%S%.f",
    "%Y-%m-%d %H:%M:%S%.f",
    "%Y-%m-%dT%H:%M",
    "%Y-%m-%d %H:%M",
    "%b %e %H:%M:%S %Y GMT",
];

/// A time that OCSP and CRLs can carry: whole seconds, in the years 1950 to 9999.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(i64);

/// The text is not a time, or is outside the range of a [`Timestamp`].
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum TimeError {
    #[error("{0:?} is not a time; write it as 2026-01-31T09:30:00Z, or as a date, 2026-01-31")]
    NotRfc3339(String),
    #[error("{0:?} is not a time of the form YYMMDDHHMMSSZ or YYYYMMDDHHMMSSZ")]
    NotAsn1(String),
}

impl Timestamp {
    /// The start of 1950, the earliest UTCTime.
    pub const MIN: Self = Self(-631_152_000);
    /// The end of 9999, the latest GeneralizedTime.
    pub const MAX: Self = Self(253_402_300_799);

    /// From seconds since 1970. `None` if that is out of range.
    pub fn from_unix(seconds: i64) -> Option<Self> {
        (Self::MIN.0..=Self::MAX.0)
            .contains(&seconds)
            .then_some(Self(seconds))
    }

    /// From seconds since 1970, stopping at the ends of the range.
    pub fn saturating_from_unix(seconds: i64) -> Self {
        Self(seconds.clamp(Self::MIN.0, Self::MAX.0))
    }

    /// Seconds since 1970.
    pub fn unix(self) -> i64 {
        self.0
    }

    /// Reads the text of a UTCTime or GeneralizedTime, as OpenSSL's index holds them.
    pub fn from_asn1_text(text: &str) -> Result<Self, TimeError> {
        asn1_seconds(text)
            .and_then(Self::from_unix)
            .ok_or_else(|| TimeError::NotAsn1(crate::text::excerpt(text)))
    }

    /// Reads a UTCTime or GeneralizedTime. One before 1950 becomes the start of 1950.
    ///
    /// `der`'s own types for these cannot hold a date before 1970.
    pub(crate) fn from_asn1(time: AnyRef) -> der::Result<Self> {
        let text = match (time.tag(), time.value().len()) {
            (Tag::UtcTime, UTC_TIME_LEN) | (Tag::GeneralizedTime, GENERALIZED_TIME_LEN) => {
                str::from_utf8(time.value()).ok()
            }
            _ => None,
        };
        let seconds = text
            .and_then(asn1_seconds)
            .ok_or(der::ErrorKind::DateTime)?;
        Ok(Self::saturating_from_unix(seconds))
    }

    pub(crate) fn to_chrono(self) -> DateTime<Utc> {
        DateTime::from_timestamp(self.0, 0).expect("chrono covers the years 1950 to 9999")
    }

    /// `YYYYMMDDHHMMSSZ`, without the cost of `format!`.
    fn generalized_text(self) -> [u8; GENERALIZED_TIME_LEN] {
        let time = self.to_chrono().naive_utc();
        let year = time.year().unsigned_abs();
        let pairs = [
            year / 100,
            year % 100,
            time.month(),
            time.day(),
            time.hour(),
            time.minute(),
            time.second(),
        ];
        let mut text = [b'Z'; GENERALIZED_TIME_LEN];
        for (digits, pair) in text.chunks_exact_mut(2).zip(pairs) {
            digits[0] = b'0' + (pair / 10) as u8;
            digits[1] = b'0' + (pair % 10) as u8;
        }
        text
    }

    /// Appends a GeneralizedTime with no fraction (RFC 5019 §2.2.4).
    pub(crate) fn put_generalized(self, out: &mut Vec<u8>) {
        tlv::put(out, tlv::GENERALIZED_TIME, &self.generalized_text());
    }

    /// Appends a UTCTime through 2049, and a GeneralizedTime after (RFC 5280 §5.1.2.4).
    pub(crate) fn put_x509(self, out: &mut Vec<u8>) {
        let text = self.generalized_text();
        if &text[..4] < b"2050".as_slice() {
            tlv::put(out, tlv::UTC_TIME, &text[2..]);
        } else {
            tlv::put(out, tlv::GENERALIZED_TIME, &text);
        }
    }
}

/// The Unix time in the text of a UTCTime or GeneralizedTime.
fn asn1_seconds(text: &str) -> Option<i64> {
    let digits = text.strip_suffix(['Z', 'z'])?;
    if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let year_len = match digits.len() {
        14 => 4,
        // A UTCTime may leave out its seconds.
        10 | 12 => 2,
        _ => return None,
    };
    let (year, rest) = digits.split_at(year_len);
    let mut year: i32 = year.parse().ok()?;
    if year_len == 2 {
        // RFC 5280 §4.1.2.5.1: two-digit years from 50 are 19xx.
        year += if year < 50 { 2000 } else { 1900 };
    }
    let pair = |at: usize| match rest.get(at..at + 2) {
        Some(two_digits) => two_digits.parse().ok(),
        None => Some(0),
    };
    let date = NaiveDate::from_ymd_opt(year, pair(0)?, pair(2)?)?;
    let time = date.and_hms_opt(pair(4)?, pair(6)?, pair(8)?)?;
    Some(time.and_utc().timestamp())
}

/// The Unix time in RFC 3339, in one of [`FORMATS_WITHOUT_OFFSET`], or in a date alone.
fn calendar_seconds(text: &str) -> Option<i64> {
    if let Ok(time) = DateTime::parse_from_rfc3339(text) {
        return Some(time.timestamp());
    }
    for format in FORMATS_WITHOUT_OFFSET {
        if let Ok(time) = NaiveDateTime::parse_from_str(text, format) {
            return Some(time.and_utc().timestamp());
        }
    }
    let date = NaiveDate::parse_from_str(text, "%Y-%m-%d").ok()?;
    Some(date.and_hms_opt(0, 0, 0)?.and_utc().timestamp())
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        Self::saturating_from_unix(DateTime::<Utc>::from(time).timestamp())
    }
}

impl From<Timestamp> for SystemTime {
    /// Times before 1970 become the epoch.
    fn from(time: Timestamp) -> Self {
        UNIX_EPOCH + Duration::from_secs(time.0.max(0).unsigned_abs())
    }
}

/// Adds seconds, stopping at the ends of the range.
impl Add<i64> for Timestamp {
    type Output = Self;
    fn add(self, seconds: i64) -> Self {
        Self::saturating_from_unix(self.0.saturating_add(seconds))
    }
}

impl Sub<i64> for Timestamp {
    type Output = Self;
    fn sub(self, seconds: i64) -> Self {
        Self::saturating_from_unix(self.0.saturating_sub(seconds))
    }
}

/// The difference in seconds.
impl Sub for Timestamp {
    type Output = i64;
    fn sub(self, earlier: Self) -> i64 {
        self.0 - earlier.0
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = self.to_chrono();
        f.pad(&time.to_rfc3339_opts(chrono::SecondsFormat::Secs, true))
    }
}

impl fmt::Debug for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// RFC 3339; or, read as UTC, the same with no offset, a date alone, or as OpenSSL writes it.
impl FromStr for Timestamp {
    type Err = TimeError;

    fn from_str(text: &str) -> Result<Self, TimeError> {
        let text = text.trim();
        calendar_seconds(text)
            .and_then(Self::from_unix)
            .or_else(|| Self::from_asn1_text(text).ok())
            .ok_or_else(|| TimeError::NotRfc3339(crate::text::excerpt(text)))
    }
}

crate::serde_as_text!(Timestamp);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_of_a_time_is_read_as_utc() {
        for (text, expected) in [
            ("2030-01-02T03:04:05.9+01:00", Some("2030-01-02T02:04:05Z")),
            ("2030-01-02 03:04", Some("2030-01-02T03:04:00Z")),
            ("2030-01-02", Some("2030-01-02T00:00:00Z")),
            ("Jan  2 03:04:05 2030 GMT", Some("2030-01-02T03:04:05Z")),
            ("20300102030405Z", Some("2030-01-02T03:04:05Z")),
            ("4901020304Z", Some("2049-01-02T03:04:00Z")),
            ("500102030405Z", Some("1950-01-02T03:04:05Z")),
            ("1949-12-31", None),
            ("300230000000Z", None),
        ] {
            let read = text.parse::<Timestamp>().ok().map(|time| time.to_string());
            assert_eq!(read.as_deref(), expected, "{text}");
        }
    }
}
