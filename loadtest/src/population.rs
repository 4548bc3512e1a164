//! A seeded CA's certificates. Each is computed from its index, so no list of them is ever held.

use std::path::Path;

use anyhow::{Context, Result};
use recant_pki::{Certificate, Serial};

#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
pub struct Population {
    pub certificates: u64,
    /// From 0 to 1.
    pub revoked: f64,
}

/// SplitMix64's finalizer: no two inputs give the same output.
fn scatter(mut bits: u64) -> u64 {
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    bits ^ (bits >> 31)
}

impl Population {
    /// Twenty bytes in no order, as a public CA's are. An index past the last gives one never issued.
    pub fn serial(index: u64) -> Serial {
        let words = [!index, index, index ^ 1].map(|word| scatter(word).to_be_bytes());
        let mut bytes = [0; 20];
        bytes.copy_from_slice(&words.as_flattened()[..20]);
        bytes[0] = 1 + bytes[0] % 127;
        Serial::from_signed_bytes(&bytes).expect("20 bytes are within the limit")
    }

    /// The revoked are spread evenly among the rest.
    pub fn is_revoked(&self, index: u64) -> bool {
        ((index + 1) as f64 * self.revoked) as u64 > (index as f64 * self.revoked) as u64
    }
}

pub fn read_certificate(path: &Path) -> Result<Certificate> {
    let file = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    Certificate::first_in(&file).with_context(|| path.display().to_string())
}
