//! Appends DER to a buffer by hand, for the two things that are encoded by the million: stored
//! responses and a CRL's entries. Everything else is encoded by a library, and nothing here reads.

use der::oid::ObjectIdentifier;

pub const INTEGER: u8 = 0x02;
pub const BIT_STRING: u8 = 0x03;
pub const OCTET_STRING: u8 = 0x04;
pub const OID: u8 = 0x06;
pub const ENUMERATED: u8 = 0x0A;
pub const UTC_TIME: u8 = 0x17;
pub const GENERALIZED_TIME: u8 = 0x18;
pub const SEQUENCE: u8 = 0x30;
/// A whole NULL, with its length.
pub const NULL: &[u8] = &[0x05, 0x00];

/// Lengths from here on take the long form, whose first byte has this bit (X.690 §8.1.3.5).
const LONG_FORM: u8 = 0x80;

/// The tag of a constructed, context-specific field.
pub const fn field(number: u8) -> u8 {
    0xA0 | number
}

/// Appends a tag and a length (X.690 §8.1.3, §10.1).
pub fn header(out: &mut Vec<u8>, tag: u8, len: usize) {
    out.push(tag);
    if len < usize::from(LONG_FORM) {
        out.push(len as u8);
    } else {
        let bytes = len.to_be_bytes();
        let bytes = significant(&bytes);
        out.push(LONG_FORM | bytes.len() as u8);
        out.extend_from_slice(bytes);
    }
}

/// Appends a value whose contents are at hand.
pub fn put(out: &mut Vec<u8>, tag: u8, value: &[u8]) {
    header(out, tag, value.len());
    out.extend_from_slice(value);
}

/// Appends a value whose contents `fill` writes.
pub fn nest(out: &mut Vec<u8>, tag: u8, fill: impl FnOnce(&mut Vec<u8>)) {
    // One byte is left for the length, and more are inserted if the contents turn out to be long.
    out.extend([tag, 0]);
    let start = out.len();
    fill(out);
    let len = out.len() - start;
    if len < usize::from(LONG_FORM) {
        out[start - 1] = len as u8;
    } else {
        let bytes = len.to_be_bytes();
        let bytes = significant(&bytes);
        out[start - 1] = LONG_FORM | bytes.len() as u8;
        out.splice(start..start, bytes.iter().copied());
    }
}

/// Appends a non-critical extension whose value `fill` writes.
pub fn extension(out: &mut Vec<u8>, oid: ObjectIdentifier, fill: impl FnOnce(&mut Vec<u8>)) {
    nest(out, SEQUENCE, |out| {
        put(out, OID, oid.as_bytes());
        nest(out, OCTET_STRING, fill);
    });
}

/// The big-endian bytes of a length, without leading zeros.
fn significant(len: &[u8]) -> &[u8] {
    let zeros = len.iter().take_while(|byte| **byte == 0).count();
    &len[zeros..]
}

#[cfg(test)]
mod tests {
    use der::asn1::OctetStringRef;

    use super::*;
    use crate::asn1;

    #[test]
    fn lengths_are_written_as_der_writes_them() {
        for len in [0, 127, 128, 255, 256, 65_535, 65_536] {
            let contents = vec![7; len];
            let expected = asn1::encode_small(&OctetStringRef::new(&contents).unwrap());

            let mut by_put = Vec::new();
            put(&mut by_put, OCTET_STRING, &contents);
            assert_eq!(by_put, expected, "{len}");

            let mut by_nest = Vec::new();
            nest(&mut by_nest, OCTET_STRING, |out| out.extend(&contents));
            assert_eq!(by_nest, expected, "{len}");
        }
    }
}
