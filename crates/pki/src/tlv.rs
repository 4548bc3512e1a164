//! Framing of DER values that are already encoded, and splitting them without re-encoding.

use der::oid::ObjectIdentifier;
use der::{AnyRef, Decode, Reader, SliceReader};

pub const INTEGER: u8 = 0x02;
pub const BIT_STRING: u8 = 0x03;
pub const OCTET_STRING: u8 = 0x04;
pub const OID: u8 = 0x06;
pub const ENUMERATED: u8 = 0x0A;
pub const UTC_TIME: u8 = 0x17;
pub const GENERALIZED_TIME: u8 = 0x18;
pub const SEQUENCE: u8 = 0x30;
pub const SET: u8 = 0x31;
/// The whole encoding.
pub const NULL: &[u8] = &[0x05, 0x00];

/// The tag of a constructed, context-specific field.
pub const fn field(number: u8) -> u8 {
    0xA0 | number
}

/// Appends a tag and a length (X.690 §8.1.3, §10.1).
pub fn header(out: &mut Vec<u8>, tag: u8, len: usize) {
    out.push(tag);
    if len < 0x80 {
        out.push(len as u8);
    } else {
        let bytes = &len.to_be_bytes()[len.leading_zeros() as usize / 8..];
        out.push(0x80 | bytes.len() as u8);
        out.extend_from_slice(bytes);
    }
}

pub fn put(out: &mut Vec<u8>, tag: u8, value: &[u8]) {
    header(out, tag, value.len());
    out.extend_from_slice(value);
}

/// Appends a value whose contents `fill` writes.
pub fn nest(out: &mut Vec<u8>, tag: u8, fill: impl FnOnce(&mut Vec<u8>)) {
    out.extend([tag, 0]);
    let start = out.len();
    fill(out);
    let len = out.len() - start;
    if len < 0x80 {
        out[start - 1] = len as u8;
    } else {
        let bytes = &len.to_be_bytes()[len.leading_zeros() as usize / 8..];
        out[start - 1] = 0x80 | bytes.len() as u8;
        out.splice(start..start, bytes.iter().copied());
    }
}

#[derive(der::Sequence)]
pub struct Extension<'a> {
    pub id: ObjectIdentifier,
    #[asn1(default = "Default::default")]
    pub critical: bool,
    pub value: &'a der::asn1::OctetStringRef,
}

/// Appends a non-critical extension.
pub fn extension(out: &mut Vec<u8>, oid: ObjectIdentifier, value: impl FnOnce(&mut Vec<u8>)) {
    flagged_extension(out, oid, &[], value);
}

pub fn critical_extension(
    out: &mut Vec<u8>,
    oid: ObjectIdentifier,
    value: impl FnOnce(&mut Vec<u8>),
) {
    flagged_extension(out, oid, &[0x01, 1, 0xFF], value);
}

fn flagged_extension(
    out: &mut Vec<u8>,
    oid: ObjectIdentifier,
    flag: &[u8],
    value: impl FnOnce(&mut Vec<u8>),
) {
    nest(out, SEQUENCE, |out| {
        put(out, OID, oid.as_bytes());
        out.extend_from_slice(flag);
        nest(out, OCTET_STRING, value);
    });
}

/// Appends an explicitly tagged list of extensions.
pub fn extensions(out: &mut Vec<u8>, number: u8, list: impl FnOnce(&mut Vec<u8>)) {
    nest(out, field(number), |out| nest(out, SEQUENCE, list));
}

/// Appends the extension that names the key of `issuer`.
pub fn authority_key(out: &mut Vec<u8>, issuer: &crate::Certificate) {
    extension(
        out,
        der::oid::db::rfc5280::ID_CE_AUTHORITY_KEY_IDENTIFIER,
        |out| {
            nest(out, SEQUENCE, |out| {
                put(out, 0x80, &issuer.key_identifier())
            });
        },
    );
}

/// The contents of a value that must have this tag. Every read here goes through it.
pub fn contents(tag: u8, encoded: &[u8]) -> der::Result<&[u8]> {
    if encoded.first() != Some(&tag) {
        return Err(misshapen());
    }
    Ok(AnyRef::from_der(encoded)?.value())
}

/// The encodings of the values inside a SEQUENCE, one at a time.
pub fn elements(encoded: &[u8]) -> der::Result<impl Iterator<Item = der::Result<&[u8]>>> {
    elements_of(SEQUENCE, encoded)
}

/// The same, for a constructed value with another tag.
pub fn elements_of(
    tag: u8,
    encoded: &[u8],
) -> der::Result<impl Iterator<Item = der::Result<&[u8]>>> {
    let mut reader = SliceReader::new(contents(tag, encoded)?)?;
    let mut failed = false;
    Ok(std::iter::from_fn(move || {
        if failed || reader.is_finished() {
            return None;
        }
        let next = reader.tlv_bytes();
        failed = next.is_err();
        Some(next)
    }))
}

/// All of [`elements`]. None of the slices is empty.
pub fn children(encoded: &[u8]) -> der::Result<Vec<&[u8]>> {
    elements(encoded)?.collect()
}

/// The first of [`elements`], and empty slices for those that are absent.
pub fn first<const N: usize>(encoded: &[u8]) -> der::Result<[&[u8]; N]> {
    let mut found = [&[][..]; N];
    for (slot, element) in found.iter_mut().zip(elements(encoded)?) {
        *slot = element?;
    }
    Ok(found)
}

/// The error for a structure that has the wrong number or kind of fields.
pub fn misshapen() -> der::Error {
    der::Tag::Sequence.value_error().into()
}
