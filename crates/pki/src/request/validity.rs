//! Decodes a request with rasn-ocsp, and checks the rules that rasn does not.

use std::collections::HashSet;

use der::asn1::AnyRef;
use der::oid::ObjectIdentifier;
use der::oid::db::rfc6960 as oid;
use der::{Tag, Tagged};
use rasn_ocsp::{OcspRequest, TbsRequest};
use rasn_pkix::Extensions;

use crate::{asn1, rasn_values};

/// The extensions that a request may mark critical (RFC 6960 §4.4).
const KNOWN_EXTENSIONS: [ObjectIdentifier; 4] = [
    oid::ID_PKIX_OCSP_NONCE,
    oid::ID_PKIX_OCSP_RESPONSE,
    oid::ID_PKIX_OCSP_SERVICE_LOCATOR,
    oid::ID_PKIX_OCSP_PREF_SIG_ALGS,
];

const REQUEST_EXTENSIONS: Tag = asn1::field_tag(2);
const SINGLE_REQUEST_EXTENSIONS: Tag = asn1::field_tag(0);

/// Why a request is answered with `malformedRequest`.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Malformation {
    #[error("the path holds no base64 request")]
    NotInPath,
    #[error("not a DER OCSPRequest")]
    NotDer,
    #[error("bytes follow the request")]
    TrailingBytes,
    #[error("a list ends in a broken element")]
    BrokenList,
    #[error("the version is not 1")]
    Version,
    #[error("an unknown extension is critical")]
    UnknownCriticalExtension,
    #[error("an extension is repeated")]
    RepeatedExtension,
    #[error("it asks about no certificate")]
    NoCertificate,
    /// The responder checks this, and only where it would sign live. Elsewhere a nonce is ignored.
    #[error("the nonce is empty, or longer than 128 bytes")]
    NonceLength,
}

/// Decodes a request that is well formed. Its signature, if it has one, is decoded and then
/// ignored (RFC 5019 §2.1.2).
pub(super) fn decode_well_formed(der: &[u8]) -> Result<TbsRequest, Malformation> {
    let (request, rest) =
        rasn::der::decode_with_remainder::<OcspRequest>(der).map_err(|_| Malformation::NotDer)?;
    let request = request.tbs_request;
    if !rest.is_empty() {
        return Err(Malformation::TrailingBytes);
    }
    check_nothing_dropped(der, &request).map_err(|_| Malformation::BrokenList)?;
    if request.version != 0.into() {
        return Err(Malformation::Version);
    }
    check_extensions(request.request_extensions.as_ref())?;
    for single in &request.request_list {
        check_extensions(single.single_request_extensions.as_ref())?;
    }
    if request.request_list.is_empty() {
        return Err(Malformation::NoCertificate);
    }
    Ok(request)
}

/// An unknown extension is ignored unless it is critical (RFC 6960 §4.1.2).
fn check_extensions(extensions: Option<&Extensions>) -> Result<(), Malformation> {
    let Some(extensions) = extensions else {
        return Ok(());
    };
    let mut seen = HashSet::new();
    for extension in extensions.iter() {
        let has_id = |known| rasn_values::is_oid(&extension.extn_id, known);
        if extension.critical && !KNOWN_EXTENSIONS.into_iter().any(has_id) {
            return Err(Malformation::UnknownCriticalExtension);
        }
        if !seen.insert(&extension.extn_id) {
            return Err(Malformation::RepeatedExtension);
        }
    }
    Ok(())
}

/// Counts the elements of each list again, with `der`.
///
/// rasn can end a SEQUENCE OF at an element that it fails to read, and report success. A critical
/// extension or a second certificate could be lost that way.
fn check_nothing_dropped(der: &[u8], decoded: &TbsRequest) -> der::Result<()> {
    let request_fields: Vec<AnyRef> = asn1::decode_sequence(der)?;
    let tbs_request = request_fields.first().ok_or_else(asn1::wrong_fields)?;
    let tbs_fields: Vec<AnyRef> = tbs_request.decode_as()?;

    let request_list = find_field(&tbs_fields, Tag::Sequence).ok_or_else(asn1::wrong_fields)?;
    let singles: Vec<Vec<AnyRef>> = request_list.decode_as()?;
    if singles.len() != decoded.request_list.len() {
        return Err(asn1::wrong_fields());
    }
    for (fields, single) in singles.iter().zip(&decoded.request_list) {
        check_extension_count(
            find_field(fields, SINGLE_REQUEST_EXTENSIONS),
            single.single_request_extensions.as_ref(),
        )?;
    }
    check_extension_count(
        find_field(&tbs_fields, REQUEST_EXTENSIONS),
        decoded.request_extensions.as_ref(),
    )
}

fn find_field<'a>(fields: &[AnyRef<'a>], tag: Tag) -> Option<AnyRef<'a>> {
    fields.iter().copied().find(|field| field.tag() == tag)
}

fn check_extension_count(field: Option<AnyRef>, decoded: Option<&Extensions>) -> der::Result<()> {
    let Some(field) = field else {
        return Ok(());
    };
    let encoded: Vec<AnyRef> = asn1::decode_sequence(field.value())?;
    match decoded {
        Some(decoded) if decoded.len() == encoded.len() => Ok(()),
        _ => Err(asn1::wrong_fields()),
    }
}
