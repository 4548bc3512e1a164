//! Watches a file's serials for a sign that they are decimal, where nothing has said what they are.

use super::error::TableError;

/// Few random serials of this length have no letter in hex.
const LONG_SERIAL_DIGITS: usize = 16;

/// What the serials so far suggest.
#[derive(Default, PartialEq)]
pub enum SerialBase {
    #[default]
    Undecided,
    /// One is long, and none has a letter.
    LikelyDecimal,
    Hex,
}

/// Whether a serial is long, and has only digits.
pub fn may_be_decimal(written: &str) -> bool {
    written.len() >= LONG_SERIAL_DIGITS && written.bytes().all(|byte| byte.is_ascii_digit())
}

impl SerialBase {
    pub fn observe(&mut self, written: &str) {
        if written.contains(|c: char| !c.is_ascii_digit()) {
            *self = Self::Hex;
        } else if may_be_decimal(written) && *self == Self::Undecided {
            *self = Self::LikelyDecimal;
        }
    }

    /// At the end of the file: fails if its serials, which were read as hex, are likely decimal.
    pub fn check(&self) -> Result<(), TableError> {
        match self {
            Self::LikelyDecimal => Err(TableError::SerialsMayBeDecimal),
            Self::Undecided | Self::Hex => Ok(()),
        }
    }
}
