//! Certificate serial numbers, and the ways people spell them.

use std::fmt;
use std::str::FromStr;

use num_bigint::BigInt;

use crate::text::{self, excerpt};

/// The longest magnitude taken, in bytes. RFC 5280 §4.1.2.2 stops at 20; some CAs do not.
const MAX_MAGNITUDE: usize = 32;

/// A serial number: an integer of either sign, up to 32 bytes.
///
/// It holds a length byte and then the contents of the DER INTEGER, so that byte order is
/// numeric order for all but negative serials.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Serial([u8; MAX_MAGNITUDE + 2]);

#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SerialFormat {
    #[default]
    Hex,
    Decimal,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum SerialError {
    #[error("the serial is empty")]
    Empty,
    #[error("{0:?} is not a hexadecimal serial")]
    NotHex(String),
    #[error("{0:?} is not a decimal serial")]
    NotDecimal(String),
    #[error(
        "{0:?} is a number that a spreadsheet has rounded, not a serial; export the column as text"
    )]
    Rounded(String),
    #[error("{0:?} does not give the same serial in decimal and in hex")]
    TwoValues(String),
    #[error("the serial is longer than {MAX_MAGNITUDE} bytes")]
    TooLong,
}

impl SerialError {
    pub fn is_rounded(&self) -> bool {
        matches!(self, Self::Rounded(_))
    }
}

impl Serial {
    /// From big-endian two's complement, as in a DER INTEGER. Redundant sign bytes are dropped.
    pub fn from_signed_bytes(mut bytes: &[u8]) -> Result<Self, SerialError> {
        while let [0x00, 0x00..=0x7F, ..] | [0xFF, 0x80..=0xFF, ..] = bytes {
            bytes = &bytes[1..];
        }
        match bytes.strip_prefix(&[0]).unwrap_or(bytes).len() {
            _ if bytes.is_empty() => Err(SerialError::Empty),
            magnitude if magnitude > MAX_MAGNITUDE => Err(SerialError::TooLong),
            _ => {
                let mut serial = [0; MAX_MAGNITUDE + 2];
                serial[0] = bytes.len() as u8;
                serial[1..=bytes.len()].copy_from_slice(bytes);
                Ok(Self(serial))
            }
        }
    }

    /// The contents of the DER INTEGER.
    pub fn signed_bytes(&self) -> &[u8] {
        &self.key()[1..]
    }

    /// The stored form: a length byte, then [`Self::signed_bytes`]. Keys can be concatenated.
    pub fn key(&self) -> &[u8] {
        &self.0[..=usize::from(self.0[0])]
    }

    /// The inverse of [`Self::key`].
    pub fn from_key(key: &[u8]) -> Option<Self> {
        Self::from_signed_bytes(key.get(1..)?)
            .ok()
            .filter(|serial| serial.key() == key)
    }

    /// Reads a serial as a person wrote it, or as OpenSSL, keytool, certutil or certtool prints it.
    pub fn parse(text: &str, format: SerialFormat) -> Result<Self, SerialError> {
        let visible = text::trim(text);
        let bare = without_label(visible).unwrap_or(visible);
        // OpenSSL and NSS print a short serial in both bases: `4096 (0x1000)`.
        if let Some((decimal, hex)) = bare.strip_suffix(')').and_then(|rest| rest.split_once('('))
            && hex.contains("0x")
        {
            let serial = Self::parse_digits(hex, SerialFormat::Hex, text)?;
            return match Self::parse_digits(text::trim(decimal), SerialFormat::Decimal, text) {
                Ok(same) if same == serial => Ok(serial),
                _ => Err(SerialError::TwoValues(excerpt(text))),
            };
        }
        Self::parse_digits(bare, format, text)
    }

    /// `text` is the whole of what was given, for the error.
    fn parse_digits(signed: &str, format: SerialFormat, text: &str) -> Result<Self, SerialError> {
        let magnitude = signed
            .strip_prefix('-')
            .or_else(|| signed.strip_prefix("(Negative)"));
        let negative = magnitude.is_some();
        let bare = magnitude.unwrap_or(signed);
        if is_rounded(bare) {
            return Err(SerialError::Rounded(excerpt(text)));
        }
        let digits: Vec<u8> = match format {
            SerialFormat::Hex => {
                // Vault writes pairs with dashes between. A date has them too, but only two.
                let is_dashed =
                    bare.split('-').count() > 3 && bare.split('-').all(|pair| pair.len() == 2);
                let is_separator = |c: char| {
                    matches!(c, ':' | ' ' | '\u{a0}' | '\u{202f}') || (is_dashed && c == '-')
                };
                let groups = strip_prefix(bare, "0x").unwrap_or(bare).split(is_separator);
                // `1:2:a` could be 01020A or 012A.
                if groups.clone().skip(1).any(|group| group.len() % 2 == 1) {
                    return Err(SerialError::NotHex(excerpt(text)));
                }
                groups.flat_map(str::bytes).collect()
            }
            SerialFormat::Decimal => bare.into(),
        };
        let radix = match format {
            _ if digits.is_empty() => return Err(SerialError::Empty),
            SerialFormat::Hex if digits.iter().all(u8::is_ascii_hexdigit) => 16,
            SerialFormat::Decimal if digits.iter().all(u8::is_ascii_digit) => 10,
            SerialFormat::Hex => return Err(SerialError::NotHex(excerpt(text))),
            SerialFormat::Decimal => return Err(SerialError::NotDecimal(excerpt(text))),
        };
        let magnitude = (digits.len() <= 8 * MAX_MAGNITUDE)
            .then(|| BigInt::parse_bytes(&digits, radix))
            .flatten()
            .ok_or(SerialError::TooLong)?;
        Self::from_signed_bytes(&if negative { -magnitude } else { magnitude }.to_signed_bytes_be())
    }

    pub fn to_decimal(self) -> String {
        BigInt::from_signed_bytes_be(self.signed_bytes()).to_string()
    }
}

/// In any letter case.
fn strip_prefix<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}

/// What follows a label such as `serial=` or `Serial Number:`.
fn without_label(text: &str) -> Option<&str> {
    const LABELS: [&str; 5] = [
        "serial",
        "serial number",
        "serialnumber",
        "cert serial number",
        "serial number (hex)",
    ];
    let (label, value) = text.split_once([':', '='])?;
    let is_label = LABELS
        .iter()
        .any(|known| label.trim_end().eq_ignore_ascii_case(known));
    let value = is_label.then(|| text::trim(value))?;
    Some(
        value
            .strip_prefix('"')
            .and_then(|quoted| quoted.strip_suffix('"'))
            .unwrap_or(value),
    )
}

/// `1.23E+47`, `1,23E+47`, `1E+47`. A plain `1E47` is valid hex.
fn is_rounded(text: &str) -> bool {
    text.contains(['+', '.', ','])
        && text.contains(['E', 'e'])
        && text.replace(',', ".").parse::<f64>().is_ok()
}

impl std::hash::Hash for Serial {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write(self.key());
    }
}

/// Upper-case hex of even length, as OpenSSL prints it.
impl fmt::Display for Serial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sign, magnitude) = BigInt::from_signed_bytes_be(self.signed_bytes()).to_bytes_be();
        let sign = if sign == num_bigint::Sign::Minus {
            "-"
        } else {
            ""
        };
        f.pad(&format!("{sign}{}", hex::encode_upper(magnitude)))
    }
}

impl fmt::Debug for Serial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Serial {
    type Err = SerialError;
    fn from_str(text: &str) -> Result<Self, SerialError> {
        Self::parse(text, SerialFormat::Hex)
    }
}

impl From<u64> for Serial {
    fn from(number: u64) -> Self {
        Self::from_signed_bytes(&i128::from(number).to_be_bytes())
            .expect("16 bytes are within the limit")
    }
}

impl FromStr for SerialFormat {
    type Err = &'static str;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "hex" => Ok(Self::Hex),
            "decimal" => Ok(Self::Decimal),
            _ => Err("a serial format is \"hex\" or \"decimal\""),
        }
    }
}

crate::serde_as_text!(Serial);
