//! CRL numbers (RFC 5280 §5.2.3).

use std::fmt;

use num_bigint::BigUint;

/// A non-negative integer that fits in 20 octets of DER.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CrlNumber(BigUint);

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum CrlNumberError {
    #[error("{0:?} is not a hexadecimal CRL number")]
    NotHex(String),
    #[error("a CRL number must fit in 20 bytes, with room to go on counting")]
    TooLarge,
}

impl CrlNumber {
    fn new(number: BigUint) -> Result<Self, CrlNumberError> {
        if number.bits() < 160 {
            Ok(Self(number))
        } else {
            Err(CrlNumberError::TooLarge)
        }
    }

    /// The greatest of the last number plus one, a former CA tool's next number, and the time in
    /// milliseconds. The time is what keeps numbers rising after a database restore.
    pub fn next(
        last: Option<&Self>,
        seed: Option<&Self>,
        unix_millis: u64,
    ) -> Result<Self, CrlNumberError> {
        let floors = last
            .map(|last| &last.0 + 1u8)
            .into_iter()
            .chain(seed.map(|seed| seed.0.clone()));
        Self::new(floors.fold(unix_millis.into(), Ord::max))
    }

    /// Reads the text of OpenSSL's `crlnumber` file.
    pub fn from_hex(text: &str) -> Result<Self, CrlNumberError> {
        let number = BigUint::parse_bytes(text.trim().as_bytes(), 16);
        let number =
            number.ok_or_else(|| CrlNumberError::NotHex(crate::text::excerpt(text.trim())))?;
        // Numbers never come down again, so one near the limit would soon stop all CRLs for good.
        Self::new(&number + u64::MAX).and(Self::new(number))
    }

    /// From unsigned big-endian bytes.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, CrlNumberError> {
        Self::new(BigUint::from_bytes_be(bytes))
    }

    /// Big-endian and padded, so that byte order is numeric order.
    pub fn to_bytes(&self) -> [u8; 20] {
        let bytes = self.0.to_bytes_be();
        let mut out = [0; 20];
        out[20 - bytes.len()..].copy_from_slice(&bytes);
        out
    }

    /// Exact up to 2^53, which covers numbers that come from the clock.
    pub fn to_f64(&self) -> f64 {
        self.to_bytes()
            .iter()
            .fold(0.0, |sum, byte| sum * 256.0 + f64::from(*byte))
    }
}

/// Decimal.
impl fmt::Display for CrlNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
