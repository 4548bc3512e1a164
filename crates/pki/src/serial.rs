//! Certificate serial numbers, and the ways that people and tools spell them.

use std::fmt;
use std::str::FromStr;

use num_bigint::BigInt;

use crate::text::{self, excerpt};

/// The longest magnitude taken, in bytes. RFC 5280 §4.1.2.2 stops at 20; some CAs do not.
const MAX_MAGNITUDE: usize = 32;

/// The most digits that are converted, leading zeros included. This bounds the work.
const MAX_DIGITS: usize = 8 * MAX_MAGNITUDE;

/// A serial number: an integer of either sign, up to 32 bytes.
///
/// It holds a length byte and then the contents of the DER INTEGER, which may need one more byte
/// for the sign. Byte order is therefore numeric order, for all but negative serials.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Serial([u8; MAX_MAGNITUDE + 2]);

/// The base in which serials are written. Digits alone do not tell, so it is never guessed.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SerialFormat {
    #[default]
    Hex,
    Decimal,
}

/// Why text or bytes are not a serial. Each variant quotes the start of the text.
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
    /// Whether a spreadsheet has rounded the serial.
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
        if bytes.is_empty() {
            return Err(SerialError::Empty);
        }
        let magnitude = bytes.strip_prefix(&[0]).unwrap_or(bytes);
        if magnitude.len() > MAX_MAGNITUDE {
            return Err(SerialError::TooLong);
        }
        let mut serial = [0; MAX_MAGNITUDE + 2];
        serial[0] = bytes.len() as u8;
        serial[1..=bytes.len()].copy_from_slice(bytes);
        Ok(Self(serial))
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
            let serial = Self::parse_number(hex, SerialFormat::Hex, text)?;
            return match Self::parse_number(text::trim(decimal), SerialFormat::Decimal, text) {
                Ok(same) if same == serial => Ok(serial),
                _ => Err(SerialError::TwoValues(excerpt(text))),
            };
        }
        Self::parse_number(bare, format, text)
    }

    /// Reads one number, with its sign. `text` is all that was given, for the error.
    fn parse_number(number: &str, format: SerialFormat, text: &str) -> Result<Self, SerialError> {
        let after_minus = number
            .strip_prefix('-')
            .or_else(|| number.strip_prefix("(Negative)"));
        let unsigned = after_minus.unwrap_or(number);
        if is_scientific_notation(unsigned) {
            return Err(SerialError::Rounded(excerpt(text)));
        }
        let digits = match format {
            SerialFormat::Hex => {
                hex_digits(unsigned).ok_or_else(|| SerialError::NotHex(excerpt(text)))?
            }
            SerialFormat::Decimal => {
                decimal_digits(unsigned).ok_or_else(|| SerialError::NotDecimal(excerpt(text)))?
            }
        };
        if digits.is_empty() {
            return Err(SerialError::Empty);
        }
        if digits.len() > MAX_DIGITS {
            return Err(SerialError::TooLong);
        }
        let magnitude = BigInt::parse_bytes(&digits, format.radix()).ok_or(SerialError::TooLong)?;
        let value = if after_minus.is_some() {
            -magnitude
        } else {
            magnitude
        };
        Self::from_signed_bytes(&value.to_signed_bytes_be())
    }

    /// The serial in decimal. `Display` gives hex.
    pub fn to_decimal(self) -> String {
        BigInt::from_signed_bytes_be(self.signed_bytes()).to_string()
    }
}

/// The digits of a hex number, without `0x` and separators. `None` if it has anything else, or is
/// ambiguous.
fn hex_digits(number: &str) -> Option<Vec<u8>> {
    // Vault writes pairs with dashes between. A date has dashes too, but only two.
    let is_dashed = number.split('-').count() > 3 && number.split('-').all(|pair| pair.len() == 2);
    let is_separator =
        |c: char| matches!(c, ':' | ' ' | '\u{a0}' | '\u{202f}') || (is_dashed && c == '-');
    let unprefixed = strip_prefix_in_any_case(number, "0x").unwrap_or(number);
    let groups = unprefixed.split(is_separator);
    // `1:2:a` could be 01020A or 012A.
    if groups.clone().skip(1).any(|group| group.len() % 2 == 1) {
        return None;
    }
    let digits: Vec<u8> = groups.flat_map(str::bytes).collect();
    digits.iter().all(u8::is_ascii_hexdigit).then_some(digits)
}

fn decimal_digits(number: &str) -> Option<Vec<u8>> {
    let is_decimal = number.bytes().all(|byte| byte.is_ascii_digit());
    is_decimal.then(|| number.into())
}

fn strip_prefix_in_any_case<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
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
    if !is_label {
        return None;
    }
    let value = text::trim(value);
    let unquoted = value
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    Some(unquoted.unwrap_or(value))
}

/// Whether it is like `1.23E+47`, `1,23E+47` or `1E+47`. A plain `1E47` is valid hex.
fn is_scientific_notation(text: &str) -> bool {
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

/// Reads hex, as [`Serial::parse`] does.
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

impl SerialFormat {
    fn radix(self) -> u32 {
        match self {
            Self::Hex => 16,
            Self::Decimal => 10,
        }
    }
}

/// The text does not name a [`SerialFormat`].
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("a serial format is \"hex\" or \"decimal\"")]
pub struct SerialFormatError;

impl FromStr for SerialFormat {
    type Err = SerialFormatError;

    fn from_str(text: &str) -> Result<Self, SerialFormatError> {
        match text {
            "hex" => Ok(Self::Hex),
            "decimal" => Ok(Self::Decimal),
            _ => Err(SerialFormatError),
        }
    }
}

crate::serde_as_text!(Serial);
