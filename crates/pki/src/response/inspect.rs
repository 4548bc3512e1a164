//! Looks into a signed part that has been stored, without verifying it.

use super::reader::ParsedResponse;
use super::writer::{assemble, basic_response};
use crate::signature::SignedParts;
use crate::{CertStatus, Serial};

/// Whether the bytes are a ResponseData, an algorithm and a signature, each of its stated length.
/// It decodes nothing within them, and so is cheap enough for millions.
pub fn is_well_framed(signed_part: &[u8]) -> bool {
    SignedParts::of_basic_response(&basic_response(signed_part, None)).is_ok()
}

/// What the signed part says about a serial. `None` if it says nothing, or cannot be decoded.
pub fn stated_status(signed_part: &[u8], serial: &Serial) -> Option<CertStatus> {
    match ParsedResponse::from_der(&assemble(signed_part, None)).ok()? {
        ParsedResponse::Signed(response) => response
            .singles()
            .find(|single| single.serial == *serial)
            .map(|single| single.status),
        ParsedResponse::Refused(_) => None,
    }
}
