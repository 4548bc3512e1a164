//! Durations and sizes as people write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use bytesize::{GIB, KIB, MIB};
use recant_pki::serde_as_text;

/// Why some text is not a [`Seconds`], a [`Limit`] or a [`Size`].
///
/// serde and clap show only the message, so each message includes its own remedy.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum UnitError {
    #[error("{0:?} is not {A_DURATION}")]
    NotADuration(String),
    #[error("{0:?} is not {A_DURATION}, or \"off\"")]
    NotALimit(String),
    #[error("the limit must be at least \"1s\"; for no limit, write \"off\"")]
    ZeroLimit,
    #[error("{0:?} is not a size, such as \"256MiB\"")]
    NotASize(String),
}

const A_DURATION: &str = r#"a duration in whole seconds, such as "90s", "1h30m" or "4d""#;

/// A duration in whole seconds: `90s`, `1h30m`, `4d`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seconds(pub u32);

impl Seconds {
    /// The same length of time, for timers.
    pub fn duration(self) -> Duration {
        Duration::from_secs(self.0.into())
    }
}

impl FromStr for Seconds {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let invalid = || UnitError::NotADuration(text.into());
        let duration = humantime::parse_duration(text.trim()).map_err(|_| invalid())?;
        if duration.subsec_nanos() != 0 {
            return Err(invalid());
        }
        let seconds = duration.as_secs().try_into().map_err(|_| invalid())?;
        Ok(Self(seconds))
    }
}

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 == 0 {
            return f.write_str("0s");
        }
        let mut left = self.0;
        for (unit, seconds) in [('d', 86_400), ('h', 3600), ('m', 60), ('s', 1)] {
            if left >= seconds {
                write!(f, "{}{unit}", left / seconds)?;
            }
            left %= seconds;
        }
        Ok(())
    }
}

/// A time limit: a duration of a second or more, or `off`, which is `None`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limit(pub Option<Seconds>);

impl FromStr for Limit {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        if text.eq_ignore_ascii_case("off") {
            return Ok(Self(None));
        }
        match text.parse() {
            Ok(Seconds(0)) => Err(UnitError::ZeroLimit),
            Ok(seconds) => Ok(Self(Some(seconds))),
            Err(_) => Err(UnitError::NotALimit(text.into())),
        }
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(seconds) => seconds.fmt(f),
            None => f.write_str("off"),
        }
    }
}

/// A number of bytes: `256MiB`, `1GB`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        match text.trim().parse::<bytesize::ByteSize>() {
            Ok(size) => Ok(Self(size.0)),
            Err(_) => Err(UnitError::NotASize(text.into())),
        }
    }
}

/// Uses the largest binary unit that divides the size, so that nothing is rounded.
impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (unit, bytes) in [("GiB", GIB), ("MiB", MIB), ("KiB", KIB)] {
            if self.0 > 0 && self.0.is_multiple_of(bytes) {
                return write!(f, "{}{unit}", self.0 / bytes);
            }
        }
        write!(f, "{}B", self.0)
    }
}

serde_as_text!(Seconds);
serde_as_text!(Limit);
serde_as_text!(Size);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_print_as_they_are_written() {
        for text in ["0s", "1h30m", "4d", "400d1s"] {
            assert_eq!(text.parse::<Seconds>().unwrap().to_string(), text);
        }
        for text in ["256MiB", "1000B", "2GiB"] {
            assert_eq!(text.parse::<Size>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn a_limit_is_off_or_at_least_a_second() {
        assert_eq!("OFF".parse(), Ok(Limit(None)));
        assert_eq!("1m".parse(), Ok(Limit(Some(Seconds(60)))));
        assert_eq!("0s".parse::<Limit>(), Err(UnitError::ZeroLimit));
    }

    #[test]
    fn a_message_shows_what_to_write() {
        assert_eq!(
            "no".parse::<Limit>().unwrap_err().to_string(),
            r#""no" is not a duration in whole seconds, such as "90s", "1h30m" or "4d", or "off""#
        );
        assert_eq!(
            "big".parse::<Size>().unwrap_err().to_string(),
            r#""big" is not a size, such as "256MiB""#
        );
    }

    #[test]
    fn a_duration_needs_a_unit_and_whole_seconds() {
        for text in ["60", "500ms", "-1h", "", "9999999999d"] {
            assert!(text.parse::<Seconds>().is_err(), "{text}");
        }
    }
}
