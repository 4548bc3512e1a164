//! Makes rasn-ocsp accept the same responses as OpenSSL, where it is laxer or stricter.

use der::asn1::{Any, AnyRef};
use der::{Decode, Encode, Tag, TagNumber, Tagged};

use crate::asn1::{self, field_tag};

// The choices of CertStatus.
const GOOD: TagNumber = TagNumber(0);
const REVOKED: Tag = field_tag(1);
const UNKNOWN: TagNumber = TagNumber(2);

/// Both responseExtensions and singleExtensions have this tag.
const EXTENSIONS: Tag = field_tag(1);
const EMPTY_SEQUENCE: &[u8] = &[0x30, 0];
/// What precedes the code in a revocationReason: `[0] EXPLICIT`, then an ENUMERATED of one byte.
const REASON_HEADER: &[u8] = &[0xA0, 3, 0x0A, 1];

/// Checks that each context-specific tag is primitive or constructed as it should be.
///
/// rasn takes either form, and OpenSSL does not. In a response, only the statuses `good` and
/// `unknown` are primitive, and only they are empty.
pub(super) fn check_tag_forms(der: &[u8]) -> der::Result<()> {
    let mut pending = vec![AnyRef::from_der(der)?];
    while let Some(value) = pending.pop() {
        if let Tag::ContextSpecific {
            constructed,
            number,
        } = value.tag()
        {
            let is_empty = value.value().is_empty();
            let is_allowed = if constructed {
                !is_empty
            } else {
                is_empty && matches!(number, GOOD | UNKNOWN)
            };
            if !is_allowed {
                return Err(asn1::wrong_fields());
            }
        }
        let has_elements = matches!(
            value.tag(),
            Tag::Sequence
                | Tag::Set
                | Tag::ContextSpecific {
                    constructed: true,
                    ..
                }
        );
        if has_elements {
            for element in asn1::elements(value.value()) {
                pending.push(element?);
            }
        }
    }
    Ok(())
}

/// The same ResponseData with no empty list of extensions, and with each reason code that
/// RFC 5280 does not define changed to `unspecified`.
///
/// rasn-ocsp refuses both and OpenSSL takes both, and a `revoked` must not be lost for either.
pub(super) fn normalize_response_data(der: &[u8]) -> der::Result<Vec<u8>> {
    let mut fields = Vec::new();
    for field in asn1::decode_sequence::<Vec<Any>>(der)? {
        // As the first field, the same tag is a responderID by name.
        if is_empty_extensions(&field) && !fields.is_empty() {
            continue;
        }
        if field.tag() == Tag::Sequence {
            fields.push(normalize_responses(&field)?);
        } else {
            fields.push(field);
        }
    }
    fields.to_der()
}

fn normalize_responses(responses: &Any) -> der::Result<Any> {
    let mut singles: Vec<Vec<Any>> = responses.decode_as()?;
    for fields in &mut singles {
        fields.pop_if(|last| is_empty_extensions(last));
        if let [_cert_id, status, ..] = &mut fields[..] {
            normalize_reason(status)?;
        }
    }
    Any::encode_from(&singles)
}

fn normalize_reason(status: &mut Any) -> der::Result<()> {
    if status.tag() == REVOKED
        && let [before_code @ .., 7 | 11..] = status.value()
        && before_code.ends_with(REASON_HEADER)
    {
        let unspecified = [before_code, &[0]].concat();
        *status = Any::new(REVOKED, unspecified)?;
    }
    Ok(())
}

fn is_empty_extensions(field: &Any) -> bool {
    field.tag() == EXTENSIONS && field.value() == EMPTY_SEQUENCE
}
