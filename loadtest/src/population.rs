//! A seeded CA's certificates. Each is computed from its index, so no list of them is ever kept.

use std::path::Path;

use anyhow::{Context, Result};
use recant_pki::{Certificate, Reason, Revocation, Serial, Timestamp};

/// The file in a seeded folder that holds its [`Population`].
pub const POPULATION_FILE: &str = "population.json";

/// 2049-01-01.
const EXPIRY: i64 = 2_493_072_000;
/// 2025-01-01.
const REVOKED_AT: i64 = 1_735_689_600;

/// How many certificates a seeded CA has issued, and how many of them are revoked.
#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub struct Population {
    pub certificates: u64,
    /// The share that is revoked, from 0 to 1.
    pub revoked: f64,
}

impl Population {
    /// The serial of the certificate at `index`: twenty bytes in no order, as a public CA's are.
    /// An index past the last gives a serial that was never issued.
    pub fn serial(index: u64) -> Serial {
        let words = [!index, index, index ^ 1].map(|word| scatter(word).to_be_bytes());
        let mut bytes = [0; 20];
        bytes.copy_from_slice(&words.as_flattened()[..20]);
        // A first byte from 1 to 127 keeps the serial positive, and its encoding 20 bytes long.
        bytes[0] = 1 + bytes[0] % 127;
        Serial::from_signed_bytes(&bytes).expect("20 bytes are within the limit")
    }

    /// When every certificate expires.
    pub fn expiry() -> Timestamp {
        Timestamp::saturating_from_unix(EXPIRY)
    }

    /// The date and the reason of every revocation.
    pub fn revocation() -> Revocation {
        Revocation::new(
            Timestamp::saturating_from_unix(REVOKED_AT),
            Reason::KeyCompromise,
        )
    }

    /// Whether the certificate at `index` is revoked. The revoked are spread evenly among the rest.
    pub fn is_revoked(&self, index: u64) -> bool {
        let revoked_among_first = |count: u64| (count as f64 * self.revoked) as u64;
        revoked_among_first(index + 1) > revoked_among_first(index)
    }
}

/// SplitMix64's finalizer: no two inputs give the same output.
fn scatter(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    bits ^ (bits >> 31)
}

/// Parses a flag that is a share of a population.
pub fn parse_share(text: &str) -> Result<f64> {
    text.parse()
        .ok()
        .filter(|share| (0.0..=1.0).contains(share))
        .context("a share is a number from 0 to 1")
}

/// Reads the certificate of a population's CA, which is the first in the file.
pub fn read_certificate(path: &Path) -> Result<Certificate> {
    let file = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    Certificate::first_in(&file).with_context(|| path.display().to_string())
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn serials_are_distinct_positive_and_twenty_bytes_long() {
        let serials: HashSet<_> = (0..5000).map(Population::serial).collect();
        assert_eq!(serials.len(), 5000);
        for serial in serials {
            assert_eq!(serial.signed_bytes().len(), 20);
            assert!(serial.signed_bytes()[0] < 0x80);
        }
    }

    #[test]
    fn the_revoked_share_is_exact_and_evenly_spread() {
        for (revoked, expected) in [
            (0.0, vec![]),
            (0.25, vec![3, 7]),
            (1.0, (0..8).collect::<Vec<u64>>()),
        ] {
            let population = Population {
                certificates: 8,
                revoked,
            };
            let indexes: Vec<_> = (0..8).filter(|i| population.is_revoked(*i)).collect();
            assert_eq!(indexes, expected, "{revoked}");
        }
    }

    #[test]
    fn a_share_is_from_zero_to_one() {
        for text in ["0", "0.05", "1"] {
            assert!(parse_share(text).is_ok(), "{text}");
        }
        for text in ["-0.1", "5", "5%", "NaN"] {
            assert!(parse_share(text).is_err(), "{text}");
        }
    }
}
