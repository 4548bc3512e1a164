//! The ASN.1 of a CRL (RFC 5280 §5.1), declared so that `der` decodes it without copying.
//!
//! x509-cert's types would hold every entry as objects, and cannot read a v1 CRL or a date before
//! 1970.

use der::asn1::{AnyRef, IntRef, ObjectIdentifier, OctetStringRef, SequenceRef};
use der::{Choice, Decode, Reader, Tag, Tagged};

use crate::asn1::{self, Verbatim};

#[derive(der::DecodeValue)]
pub(super) struct TbsCertList<'a> {
    _version: Option<IntRef<'a>>,
    _algorithm: &'a SequenceRef,
    pub issuer: Verbatim<'a>,
    pub this_update: RawTime<'a>,
    pub next_update: Option<RawTime<'a>>,
    pub revoked_certificates: Option<&'a SequenceRef>,
    #[asn1(context_specific = "0", optional = "true")]
    pub extensions: Option<&'a SequenceRef>,
}

impl<'a> der::Sequence<'a> for TbsCertList<'a> {}

#[derive(der::DecodeValue)]
pub(super) struct RevokedCertificate<'a> {
    /// Not an `IntRef`, which would refuse the redundant sign bytes that some CAs write.
    pub serial: AnyRef<'a>,
    pub revocation_date: RawTime<'a>,
    pub extensions: Option<&'a SequenceRef>,
}

impl<'a> der::Sequence<'a> for RevokedCertificate<'a> {}

#[derive(der::Sequence)]
pub(super) struct RawExtension<'a> {
    pub id: ObjectIdentifier,
    #[asn1(default = "Default::default")]
    pub critical: bool,
    pub value: &'a OctetStringRef,
}

/// The elements of an optional SEQUENCE OF, one at a time.
pub(super) fn elements_of<'a, T>(
    list: Option<&'a SequenceRef>,
) -> impl Iterator<Item = der::Result<T>>
where
    T: Decode<'a, Error = der::Error>,
{
    asn1::elements(list.map_or(&[], SequenceRef::as_bytes))
}

/// A UTCTime or GeneralizedTime whose text has not been read, and may not be a time.
#[derive(Clone, Copy)]
pub(super) struct RawTime<'a>(pub AnyRef<'a>);

impl<'a> Choice<'a> for RawTime<'a> {
    fn can_decode(tag: Tag) -> bool {
        matches!(tag, Tag::UtcTime | Tag::GeneralizedTime)
    }
}

impl Tagged for RawTime<'_> {
    fn tag(&self) -> Tag {
        self.0.tag()
    }
}

impl<'a> Decode<'a> for RawTime<'a> {
    type Error = der::Error;

    fn decode<R: Reader<'a>>(reader: &mut R) -> der::Result<Self> {
        let time = AnyRef::decode(reader)?;
        if !Self::can_decode(time.tag()) {
            return Err(asn1::wrong_fields());
        }
        Ok(Self(time))
    }
}
