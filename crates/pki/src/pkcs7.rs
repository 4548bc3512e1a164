//! PKCS#7 files (RFC 5652): recognising them, and taking the certificates and CRLs out of a bundle.

use der::asn1::AnyRef;
use der::oid::db::rfc5911::{ID_DATA, ID_SIGNED_DATA};
use der::{Tag, Tagged};

use crate::asn1::{self, IgnoredFields, Verbatim, field_tag};

// The fields of a SignedData (RFC 5652 §5.1).
const SIGNED_DATA_FIELDS: usize = 6;
const CERTIFICATES: Tag = field_tag(0);
const CRLS: Tag = field_tag(1);

/// A PKCS#12 file's version, INTEGER 3, and the tag of the ContentInfo that follows it.
const PKCS12_VERSION: &[u8] = &[0x02, 1, 3, 0x30];

/// The longest tag and length that a SEQUENCE can have in a file of under 4 GiB.
const MAX_HEADER: usize = 6;
/// The tag and length of an OID.
const OID_HEADER: usize = 2;

#[derive(der::DecodeValue)]
struct ContentInfo<'a> {
    _content_type: AnyRef<'a>,
    content: AnyRef<'a>,
    _rest: IgnoredFields,
}

impl<'a> der::Sequence<'a> for ContentInfo<'a> {}

/// Whether these bytes are the start of a SignedData, in DER or BER.
pub fn is_signed_data(start: &[u8]) -> bool {
    asn1::starts_sequence(start)
        && occurs_by(start, ID_SIGNED_DATA.as_bytes(), MAX_HEADER + OID_HEADER)
}

/// Whether these bytes are the start of a PKCS#12 file, in DER or BER: version 3, and then PKCS#7
/// data (RFC 7292 §4).
pub fn is_pkcs12(start: &[u8]) -> bool {
    let version_len = PKCS12_VERSION.len() - 1;
    let last_oid_offset = MAX_HEADER + version_len + MAX_HEADER + OID_HEADER;
    asn1::starts_sequence(start)
        && occurs_by(start, PKCS12_VERSION, MAX_HEADER)
        && occurs_by(start, ID_DATA.as_bytes(), last_oid_offset)
}

/// Whether `pattern` begins in `bytes` at `last_offset` or before.
fn occurs_by(bytes: &[u8], pattern: &[u8], last_offset: usize) -> bool {
    bytes
        .windows(pattern.len())
        .take(last_offset + 1)
        .any(|window| window == pattern)
}

/// The certificates in a DER SignedData, in the order written.
pub fn certificates(der: &[u8]) -> der::Result<impl Iterator<Item = der::Result<Verbatim<'_>>>> {
    Ok(asn1::elements(field_contents(der, CERTIFICATES)?))
}

/// The CRLs in a DER SignedData, in the order written.
pub fn crls(der: &[u8]) -> der::Result<impl Iterator<Item = der::Result<Verbatim<'_>>>> {
    Ok(asn1::elements(field_contents(der, CRLS)?))
}

/// The contents of one field of a SignedData, which are empty if the field is absent.
fn field_contents(der: &[u8], tag: Tag) -> der::Result<&[u8]> {
    let info: ContentInfo = asn1::decode_sequence(der)?;
    if info.content.tag() != field_tag(0) {
        return Err(asn1::wrong_fields());
    }
    let signed_data: &der::asn1::SequenceRef = asn1::decode_sequence(info.content.value())?;
    let fields: Vec<AnyRef> = asn1::elements(signed_data.as_bytes())
        .take(SIGNED_DATA_FIELDS)
        .collect::<der::Result<_>>()?;
    let field = fields.into_iter().find(|field| field.tag() == tag);
    Ok(field.map_or(&[], AnyRef::value))
}
