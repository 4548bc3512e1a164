//! Durations and sizes as people write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use recant_pki::serde_as_text;

/// A duration in whole seconds: `90s`, `1h30m`, `4d`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seconds(pub u32);

impl Seconds {
    pub fn duration(self) -> Duration {
        Duration::from_secs(self.0.into())
    }
}

impl FromStr for Seconds {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let duration = humantime::parse_duration(text.trim())
            .ok()
            .filter(|duration| duration.subsec_nanos() == 0);
        duration.and_then(|duration| duration.as_secs().try_into().ok()).map(Self).ok_or_else(|| {
            format!("{text:?} is not a duration in whole seconds, such as \"90s\", \"1h30m\" or \"4d\"")
        })
    }
}

impl fmt::Display for Seconds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 == 0 {
            return f.write_str("0s");
        }
        let parts = [
            (self.0 / 86_400, 'd'),
            (self.0 / 3600 % 24, 'h'),
            (self.0 / 60 % 60, 'm'),
            (self.0 % 60, 's'),
        ];
        parts
            .iter()
            .filter(|(count, _)| *count > 0)
            .try_for_each(|(count, unit)| write!(f, "{count}{unit}"))
    }
}

/// A duration, or `off`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limit(pub Option<Seconds>);

impl FromStr for Limit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            _ if text.eq_ignore_ascii_case("off") => Ok(Self(None)),
            Ok(Seconds(0)) => {
                Err("the limit must be at least \"1s\"; for no limit, write \"off\"".into())
            }
            Ok(seconds) => Ok(Self(Some(seconds))),
            Err(error) => Err(format!("{error}, or \"off\"")),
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
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let size = text.trim().parse::<bytesize::ByteSize>();
        size.map(|size| Self(size.0))
            .map_err(|_| format!("{text:?} is not a size, such as \"256MiB\""))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let exact = [(30, "GiB"), (20, "MiB"), (10, "KiB")]
            .into_iter()
            .find(|(bits, _)| self.0 > 0 && self.0.trailing_zeros() >= *bits);
        let (bits, unit) = exact.unwrap_or((0, "B"));
        write!(f, "{}{unit}", self.0 >> bits)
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
    fn a_duration_needs_a_unit_and_whole_seconds() {
        for text in ["60", "500ms", "-1h", "", "9999999999d"] {
            assert!(text.parse::<Seconds>().is_err(), "{text}");
        }
    }
}
