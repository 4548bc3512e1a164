//! What the `der` crate needs so that it can read and write values without re-encoding them.
//!
//! A signature covers bytes, and clients hash and compare a name as bytes. x509-cert sorts the
//! attributes of a multi-valued name as it decodes, so the structures that hold such values are
//! declared in this crate with `der`'s derives, and with [`Verbatim`] fields.

use der::asn1::AnyRef;
use der::oid::ObjectIdentifier;
use der::{
    Choice, Decode, DecodeValue, Encode, ErrorKind, Length, Reader, SliceReader, Tag, TagNumber,
    Writer,
};

/// The first byte of an encoded SEQUENCE.
const SEQUENCE_BYTE: u8 = 0x30;

/// One value of any type, with its tag and length, exactly as it was encoded.
#[derive(Clone, Copy)]
pub struct Verbatim<'a>(pub &'a [u8]);

impl<'a> Decode<'a> for Verbatim<'a> {
    type Error = der::Error;

    fn decode<R: Reader<'a>>(reader: &mut R) -> der::Result<Self> {
        reader.tlv_bytes().map(Self)
    }
}

impl Encode for Verbatim<'_> {
    fn encoded_len(&self) -> der::Result<Length> {
        self.0.len().try_into()
    }

    fn encode(&self, writer: &mut impl Writer) -> der::Result<()> {
        writer.write(self.0)
    }
}

/// Stands for the last fields of a SEQUENCE, where Recant has no use for them.
pub struct IgnoredFields;

impl<'a> Decode<'a> for IgnoredFields {
    type Error = der::Error;

    fn decode<R: Reader<'a>>(reader: &mut R) -> der::Result<Self> {
        reader.read_slice(reader.remaining_len()).map(|_| Self)
    }
}

/// Whether the bytes begin with the tag of a SEQUENCE, as every DER file that Recant reads does.
pub fn starts_sequence(bytes: &[u8]) -> bool {
    bytes.first() == Some(&SEQUENCE_BYTE)
}

/// The tag of the constructed, context-specific field `[number]`.
pub const fn field_tag(number: u32) -> Tag {
    Tag::ContextSpecific {
        constructed: true,
        number: TagNumber(number),
    }
}

/// The error for a structure that has the wrong number or kind of fields.
pub fn wrong_fields() -> der::Error {
    Tag::Sequence.value_error().into()
}

/// Decodes a SEQUENCE that is all of `der`.
pub fn decode_sequence<'a, T>(der: &'a [u8]) -> der::Result<T>
where
    T: Choice<'a> + DecodeValue<'a, Error = der::Error>,
{
    if !starts_sequence(der) {
        return Err(wrong_fields());
    }
    decode_fields(AnyRef::from_der(der)?)
}

/// Decodes a SEQUENCE that is known to be complete.
///
/// `der` calls one with too few fields "incomplete", which would tell an operator that a file of
/// the wrong kind was cut short. Missing, extra and mistyped fields all give [`wrong_fields`].
pub fn decode_fields<'a, T>(sequence: AnyRef<'a>) -> der::Result<T>
where
    T: Choice<'a> + DecodeValue<'a, Error = der::Error>,
{
    sequence
        .decode_as::<T>()
        .map_err(|error| match error.kind() {
            ErrorKind::Incomplete { .. }
            | ErrorKind::TrailingData { .. }
            | ErrorKind::TagUnexpected { .. } => wrong_fields(),
            _ => error,
        })
}

/// Decodes the contents of a SEQUENCE OF or SET OF, one element at a time, in the order written.
///
/// Unlike `der`'s own collections, this neither holds nor sorts the elements. It ends after the
/// first error.
pub fn elements<'a, T>(contents: &'a [u8]) -> impl Iterator<Item = der::Result<T>>
where
    T: Decode<'a, Error = der::Error>,
{
    let mut reader = Some(SliceReader::new(contents));
    std::iter::from_fn(move || {
        let next = match reader.as_mut()? {
            Ok(reader) if reader.is_finished() => return None,
            Ok(reader) => T::decode(reader),
            Err(too_long) => Err(*too_long),
        };
        if next.is_err() {
            reader = None;
        }
        Some(next)
    })
}

/// Encodes a value that is known to be short, such as a key or an algorithm's parameters.
pub fn encode_small(value: &impl Encode) -> Vec<u8> {
    value
        .to_der()
        .expect("der fails only on a value of gigabytes")
}

/// An OID's name for a message, or its dotted form if it has none.
pub fn oid_name(oid: &ObjectIdentifier) -> String {
    match der::oid::db::DB.by_oid(oid) {
        Some(name) => name.to_owned(),
        None => oid.to_string(),
    }
}
