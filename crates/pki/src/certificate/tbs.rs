//! The fields of a certificate that x509-cert would re-encode, or cannot read.

use std::borrow::Cow;

use der::asn1::AnyRef;
use der::{Tag, Tagged};

use crate::Timestamp;
use crate::asn1::{self, IgnoredFields, Verbatim};
use crate::signature::SignedParts;

/// A TBSCertificate (RFC 5280 §4.1), split into slices of the certificate.
#[derive(der::DecodeValue)]
pub(super) struct TbsFields<'a> {
    #[asn1(context_specific = "0", optional = "true")]
    _version: Option<AnyRef<'a>>,
    _serial: Verbatim<'a>,
    _algorithm: Verbatim<'a>,
    pub issuer: Verbatim<'a>,
    pub validity: ValidityFields<'a>,
    pub subject: Verbatim<'a>,
    pub spki: Verbatim<'a>,
    _unique_ids_and_extensions: IgnoredFields,
}

impl<'a> der::Sequence<'a> for TbsFields<'a> {}

#[derive(der::Sequence)]
pub(super) struct ValidityFields<'a> {
    pub not_before: AnyRef<'a>,
    pub not_after: AnyRef<'a>,
}

impl<'a> TbsFields<'a> {
    pub fn of_certificate(der: &'a [u8]) -> der::Result<Self> {
        asn1::decode_sequence(SignedParts::of_x509(der)?.tbs())
    }

    /// The certificate that these fields are slices of, with any date before 1970 overwritten by
    /// the start of 1970. x509-cert cannot read an earlier one.
    pub fn with_dates_from_1970(&self, certificate: &'a [u8]) -> der::Result<Cow<'a, [u8]>> {
        let mut readable = Cow::Borrowed(certificate);
        for time in [self.validity.not_before, self.validity.not_after] {
            if Timestamp::from_asn1(time)?.unix() >= 0 {
                continue;
            }
            let epoch: &[u8] = match time.tag() {
                Tag::UtcTime => b"700101000000Z",
                _ => b"19700101000000Z",
            };
            let offset = time.value().as_ptr().addr() - certificate.as_ptr().addr();
            readable.to_mut()[offset..][..epoch.len()].copy_from_slice(epoch);
        }
        Ok(readable)
    }
}
