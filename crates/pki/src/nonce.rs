//! The nonce that binds an OCSP response to one request (RFC 9654).

use der::Decode;
use der::asn1::OctetStringRef;
use serde::{Deserialize, Serialize};

/// The longest nonce that is answered, in bytes (RFC 9654 §2.1).
const MAX_LEN: usize = 128;

/// The value of a request's nonce extension, which the response repeats unchanged.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Nonce(#[serde(with = "hex")] pub Vec<u8>);

impl Nonce {
    /// The nonce itself, without the OCTET STRING that wraps it.
    pub fn inner(&self) -> &[u8] {
        unwrap(&self.0)
    }

    /// Whether it has from 1 to 128 bytes (RFC 9654 §2.1).
    pub fn is_valid(&self) -> bool {
        (1..=MAX_LEN).contains(&self.inner().len())
    }
}

/// The nonce in an extension's value. RFC 9654 §2.1 wraps it in an OCTET STRING, but old clients
/// send it bare.
pub(crate) fn unwrap(value: &[u8]) -> &[u8] {
    match <&OctetStringRef>::from_der(value) {
        Ok(wrapped) => wrapped.as_bytes(),
        Err(_) => value,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::asn1;

    #[test]
    fn the_limits_apply_to_the_nonce_and_not_to_its_wrapping() {
        for (len, is_valid) in [(0, false), (1, true), (128, true), (129, false)] {
            let bare = vec![0xAA; len];
            let wrapped = asn1::encode_small(&OctetStringRef::new(&bare).unwrap());
            assert_eq!(Nonce(wrapped).is_valid(), is_valid, "{len} wrapped");
            assert_eq!(Nonce(bare).is_valid(), is_valid, "{len} bare");
        }
    }
}
