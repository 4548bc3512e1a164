//! CRL numbers (RFC 5280 §5.2.3).

use std::fmt;

use num_bigint::BigUint;

const MAX_BYTES: usize = 20;
/// DER needs the top bit for the sign.
const MAX_BITS: u64 = 8 * MAX_BYTES as u64 - 1;

/// The time in milliseconds has 13 digits, until the year 2286.
const TIME_MODULUS: u64 = 10_000_000_000_000;
/// By how much the last digits of a number may be ahead of the time: a day.
const MAX_LEAD_MILLIS: u64 = 86_400_000;

/// The number of a CRL: a non-negative integer that fits in 20 bytes of DER.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CrlNumber(BigUint);

/// Why a value cannot be a CRL number.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum CrlNumberError {
    #[error("{0:?} is not a hexadecimal CRL number")]
    NotHex(String),
    #[error("a CRL number must fit in 20 bytes, with room to go on counting")]
    TooLarge,
}

impl CrlNumber {
    fn new(number: BigUint) -> Result<Self, CrlNumberError> {
        if number.bits() <= MAX_BITS {
            Ok(Self(number))
        } else {
            Err(CrlNumberError::TooLarge)
        }
    }

    /// The number for a new CRL: the greatest of `last` plus one, `seed`, and the time in
    /// milliseconds.
    ///
    /// `seed` is the next number of the tool that the CA used before. The time is what keeps
    /// numbers rising after a database restore.
    pub fn next(
        last: Option<&Self>,
        seed: Option<&Self>,
        unix_millis: u64,
    ) -> Result<Self, CrlNumberError> {
        let mut next = BigUint::from(unix_millis);
        if let Some(last) = last {
            next = next.max(&last.0 + 1u8);
        }
        if let Some(seed) = seed {
            next = next.max(seed.0.clone());
        }
        Self::new(next)
    }

    /// The least number from this one up whose last 13 digits are the time in milliseconds.
    ///
    /// Numbers that were seeded above the clock would otherwise rise by one, and a database that
    /// lost its last CRL in a failover would give that number to another. A number that is only a
    /// little ahead, as after a small step of the clock, is left for the time to catch up with.
    pub fn ending_in_time(self, unix_millis: u64) -> Result<Self, CrlNumberError> {
        let timed = &self.0 - &self.0 % TIME_MODULUS + unix_millis % TIME_MODULUS;
        if timed >= self.0 {
            Self::new(timed)
        } else if &self.0 - &timed <= MAX_LEAD_MILLIS.into() {
            Ok(self)
        } else {
            Self::new(timed + TIME_MODULUS)
        }
    }

    /// Reads the text of OpenSSL's `crlnumber` file.
    pub fn from_hex(text: &str) -> Result<Self, CrlNumberError> {
        let text = text.trim();
        let number = BigUint::parse_bytes(text.as_bytes(), 16)
            .ok_or_else(|| CrlNumberError::NotHex(crate::text::excerpt(text)))?;
        // Numbers never come down again, so one near the limit would soon stop all CRLs for good.
        Self::new(&number + u64::MAX)?;
        Self::new(number)
    }

    /// From unsigned big-endian bytes.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, CrlNumberError> {
        Self::new(BigUint::from_bytes_be(bytes))
    }

    /// The stored form: big-endian and padded, so that byte order is numeric order.
    pub fn to_bytes(&self) -> [u8; MAX_BYTES] {
        let bytes = self.0.to_bytes_be();
        let mut out = [0; MAX_BYTES];
        out[MAX_BYTES - bytes.len()..].copy_from_slice(&bytes);
        out
    }

    /// The number for a metric. It is exact up to 2^53, which covers numbers that come from the
    /// clock.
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
