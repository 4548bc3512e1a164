//! Whole-second UTC times, and their text and DER forms.

use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, Timelike, Utc};

use crate::tlv;

/// A time that OCSP and CRLs can carry: whole seconds, in the years 1950 to 9999.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(i64);

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum TimeError {
    #[error("{0:?} is not a time; write it as 2026-01-31T09:30:00Z, or as a date, 2026-01-31")]
    NotRfc3339(String),
    #[error("{0:?} is not a time of the form YYMMDDHHMMSSZ or YYYYMMDDHHMMSSZ")]
    NotAsn1(String),
}

impl Timestamp {
    pub const MIN: Self = Self(-631_152_000);
    pub const MAX: Self = Self(253_402_300_799);

    pub fn from_unix(seconds: i64) -> Option<Self> {
        (Self::MIN.0..=Self::MAX.0)
            .contains(&seconds)
            .then_some(Self(seconds))
    }

    pub fn saturating_from_unix(seconds: i64) -> Self {
        Self(seconds.clamp(Self::MIN.0, Self::MAX.0))
    }

    pub fn unix(self) -> i64 {
        self.0
    }

    /// Reads the text of a UTCTime or GeneralizedTime, as OpenSSL's index holds them.
    pub fn from_asn1_text(text: &str) -> Result<Self, TimeError> {
        asn1_seconds(text)
            .and_then(Self::from_unix)
            .ok_or_else(|| TimeError::NotAsn1(crate::text::excerpt(text)))
    }

    /// Reads an encoded UTCTime or GeneralizedTime. One before 1950 becomes the start of 1950.
    pub(crate) fn from_der(encoded: &[u8]) -> der::Result<Self> {
        match encoded {
            [tlv::UTC_TIME, 13, text @ ..] | [tlv::GENERALIZED_TIME, 15, text @ ..] => {
                str::from_utf8(text)
                    .ok()
                    .and_then(asn1_seconds)
                    .map(Self::saturating_from_unix)
            }
            _ => None,
        }
        .ok_or_else(|| der::ErrorKind::DateTime.into())
    }

    fn civil(self) -> DateTime<Utc> {
        DateTime::from_timestamp(self.0, 0).expect("chrono covers the years 1950 to 9999")
    }

    fn digits(self) -> [u8; 15] {
        let t = self.civil().naive_utc();
        let year = t.year().unsigned_abs();
        let mut out = [b'Z'; 15];
        let pairs = [
            year / 100,
            year % 100,
            t.month(),
            t.day(),
            t.hour(),
            t.minute(),
            t.second(),
        ];
        for (slot, pair) in out.chunks_exact_mut(2).zip(pairs) {
            slot.copy_from_slice(&[b'0' + (pair / 10) as u8, b'0' + (pair % 10) as u8]);
        }
        out
    }

    /// GeneralizedTime with no fraction (RFC 5019 §2.2.4).
    pub(crate) fn put_generalized(self, out: &mut Vec<u8>) {
        tlv::put(out, tlv::GENERALIZED_TIME, &self.digits());
    }

    /// UTCTime through 2049, GeneralizedTime after (RFC 5280 §5.1.2.4).
    pub(crate) fn put_x509(self, out: &mut Vec<u8>) {
        let digits = self.digits();
        if &digits[..4] < b"2050".as_slice() {
            tlv::put(out, tlv::UTC_TIME, &digits[2..]);
        } else {
            tlv::put(out, tlv::GENERALIZED_TIME, &digits);
        }
    }
}

/// The Unix time in the text of a UTCTime or GeneralizedTime.
fn asn1_seconds(text: &str) -> Option<i64> {
    let digits = text
        .strip_suffix(['Z', 'z'])
        .filter(|d| d.bytes().all(|b| b.is_ascii_digit()))?;
    let (year, rest) = match digits.len() {
        14 => (digits[..4].parse().ok()?, &digits[4..]),
        // RFC 5280 §4.1.2.5.1: two-digit years from 50 are 19xx.
        10 | 12 => {
            let year: i32 = digits[..2].parse().ok()?;
            (
                if year < 50 { 2000 + year } else { 1900 + year },
                &digits[2..],
            )
        }
        _ => return None,
    };
    let part = |at: usize| rest.get(at..at + 2).map_or(Some(0), |two| two.parse().ok());
    let date = NaiveDate::from_ymd_opt(year, part(0)?, part(2)?)?;
    Some(
        date.and_hms_opt(part(4)?, part(6)?, part(8)?)?
            .and_utc()
            .timestamp(),
    )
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
        f.pad(
            &self
                .civil()
                .to_rfc3339_opts(chrono::SecondsFormat::Secs, true),
        )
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
        let without_offset = || {
            [
                "%Y-%m-%dT%H:%M:%S%.f",
                "%Y-%m-%d %H:%M:%S%.f",
                "%Y-%m-%dT%H:%M",
                "%Y-%m-%d %H:%M",
                "%b %e %H:%M:%S %Y GMT",
            ]
            .iter()
            .find_map(|format| NaiveDateTime::parse_from_str(text, format).ok())
            .or_else(|| {
                NaiveDate::parse_from_str(text, "%Y-%m-%d")
                    .ok()?
                    .and_hms_opt(0, 0, 0)
            })
        };
        let seconds = match DateTime::parse_from_rfc3339(text) {
            Ok(time) => Some(time.timestamp()),
            Err(_) => without_offset().map(|time| time.and_utc().timestamp()),
        };
        seconds
            .and_then(Self::from_unix)
            .or_else(|| Self::from_asn1_text(text).ok())
            .ok_or_else(|| TimeError::NotRfc3339(crate::text::excerpt(text)))
    }
}

crate::serde_as_text!(Timestamp);
