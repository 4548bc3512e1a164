//! OCSP requests (RFC 6960 §4.1).

use std::collections::HashSet;

use rasn::types::IntegerType;
use rasn_ocsp::{OcspRequest, TbsRequest};
use rasn_pkix::Extensions;

use crate::live::{IssuerDigests, LiveRequest, Nonce};
use crate::response::ErrorStatus;
use crate::{CertId, Hash, IssuerHash, Serial, tlv};

/// Why a request has no stored response.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Rejection {
    #[error("malformed: {0}")]
    Malformed(&'static str),
    #[error("it asks about several certificates")]
    Several,
    #[error("its CertID uses a hash other than SHA-1 and SHA-256")]
    OtherHash,
    #[error("its issuer name hash or issuer key hash is empty or of the wrong length")]
    HashLength,
    #[error("its serial is longer than 32 bytes")]
    LongSerial,
}

impl Rejection {
    pub fn status(self) -> ErrorStatus {
        match self {
            Self::Malformed(_) => ErrorStatus::MalformedRequest,
            _ => ErrorStatus::Unauthorized,
        }
    }
}

/// The smallest request for a certificate.
pub fn encode(id: &CertId) -> Vec<u8> {
    fn nested(out: &mut Vec<u8>, depth: u8, id: &CertId) {
        match depth {
            0 => id.put(out),
            _ => tlv::nest(out, tlv::SEQUENCE, |out| nested(out, depth - 1, id)),
        }
    }
    let mut out = Vec::with_capacity(128);
    // OCSPRequest, TBSRequest, requestList, Request.
    nested(&mut out, 4, id);
    out
}

/// The same, with a nonce (RFC 9654 §2.1).
pub fn encode_with_nonce(id: &CertId, nonce: &[u8]) -> Vec<u8> {
    let (mut fields, mut out) = (Vec::new(), Vec::new());
    tlv::nest(&mut fields, tlv::SEQUENCE, |out| {
        tlv::nest(out, tlv::SEQUENCE, |out| id.put(out))
    });
    tlv::extensions(&mut fields, 2, |out| {
        tlv::extension(out, der::oid::db::rfc6960::ID_PKIX_OCSP_NONCE, |out| {
            tlv::put(out, tlv::OCTET_STRING, nonce)
        });
    });
    tlv::nest(&mut out, tlv::SEQUENCE, |out| {
        tlv::put(out, tlv::SEQUENCE, &fields)
    });
    out
}

/// Reads a request. Its nonce, requestor name and signature are parsed and then passed over
/// (RFC 5019 §2.1.2, §2.2.1).
pub fn decode(der: &[u8]) -> Result<CertId, Rejection> {
    read(der).id
}

/// The path of the GET for a certificate, as most clients spell it (RFC 6960 §A.1).
pub fn get_path(id: &CertId) -> String {
    let text = base64::Engine::encode(&base64::engine::general_purpose::STANDARD, encode(id));
    format!(
        "/{}",
        text.replace('+', "%2B")
            .replace('/', "%2F")
            .replace('=', "%3D")
    )
}

/// A request, as a responder that can sign live needs it.
#[derive(Debug, PartialEq)]
pub struct ParsedRequest {
    pub id: Result<CertId, Rejection>,
    /// `None` if it is plain, or has a CertID that cannot be answered at all.
    pub question: Option<Box<LiveRequest>>,
}

impl From<Result<CertId, Rejection>> for ParsedRequest {
    fn from(id: Result<CertId, Rejection>) -> Self {
        Self { id, question: None }
    }
}

pub fn read(der: &[u8]) -> ParsedRequest {
    let request = match well_formed(der) {
        Ok(request) => request,
        Err(rejection) => return Err(rejection).into(),
    };
    let (id, nonce) = (only_certificate(&request), nonce_of(&request));
    let certificate = |rasn_ocsp::Request { req_cert: id, .. }: &rasn_ocsp::Request| {
        Some((
            IssuerDigests::new(
                &id.hash_algorithm.algorithm,
                &id.issuer_name_hash,
                &id.issuer_key_hash,
            )?,
            serial_of(id).ok()?,
        ))
    };
    let certificates = (nonce.is_some() || id.is_err())
        .then(|| request.request_list.iter().map(certificate).collect());
    ParsedRequest {
        id,
        question: certificates.flatten().map(|certificates| {
            Box::new(LiveRequest {
                certificates,
                nonce,
            })
        }),
    }
}

/// A CertID by any hash.
pub struct AnyCertId {
    /// The algorithm's name.
    pub hash: String,
    /// Of the issuer's name, and of its key.
    pub digests: [Vec<u8>; 2],
    pub serial: Serial,
}

/// For showing a request: what it asks about, and its nonce.
pub fn contents(der: &[u8]) -> Result<(Vec<AnyCertId>, Option<Nonce>), Rejection> {
    let request = well_formed(der)?;
    let named = |rasn_ocsp::Request { req_cert: id, .. }: &rasn_ocsp::Request| {
        let hash =
            der::oid::ObjectIdentifier::from_arcs(id.hash_algorithm.algorithm.iter().copied());
        let digests = [id.issuer_name_hash.to_vec(), id.issuer_key_hash.to_vec()];
        Ok(AnyCertId {
            hash: hash.map_or("an unknown hash".into(), |oid| {
                crate::signature::name_of(&oid)
            }),
            digests,
            serial: serial_of(id)?,
        })
    };
    Ok((
        request
            .request_list
            .iter()
            .map(named)
            .collect::<Result<_, _>>()?,
        nonce_of(&request),
    ))
}

fn nonce_of(request: &TbsRequest) -> Option<Nonce> {
    let mut extensions = request
        .request_extensions
        .iter()
        .flat_map(|list| list.iter());
    Some(Nonce(
        extensions
            .find(|extension| extension.extn_id[..] == [1, 3, 6, 1, 5, 5, 7, 48, 1, 2])?
            .extn_value
            .to_vec(),
    ))
}

pub(crate) fn serial_of(id: &rasn_ocsp::CertId) -> Result<Serial, Rejection> {
    let (bytes, len) = id.serial_number.to_signed_bytes_be();
    Serial::from_signed_bytes(&bytes.as_ref()[..len]).map_err(|_| Rejection::LongSerial)
}

fn well_formed(der: &[u8]) -> Result<TbsRequest, Rejection> {
    use Rejection::Malformed;
    let (request, rest) = rasn::der::decode_with_remainder::<OcspRequest>(der)
        .map_err(|_| Malformed("not a DER OCSPRequest"))?;
    if !rest.is_empty() {
        return Err(Malformed("bytes follow the request"));
    }
    if !nothing_dropped(der, &request).unwrap_or(false) {
        return Err(Malformed("a list ends in a broken element"));
    }
    let request = request.tbs_request;
    if request.version != 0.into() {
        return Err(Malformed("the version is not 1"));
    }
    check_extensions(&request.request_extensions)?;
    for single in &request.request_list {
        check_extensions(&single.single_request_extensions)?;
    }
    if request.request_list.is_empty() {
        Err(Malformed("it asks about no certificate"))
    } else {
        Ok(request)
    }
}

fn only_certificate(request: &TbsRequest) -> Result<CertId, Rejection> {
    let [rasn_ocsp::Request { req_cert: id, .. }] = &request.request_list[..] else {
        return Err(Rejection::Several);
    };
    let named = |hash: &Hash| {
        hash.oid()
            .arcs()
            .eq(id.hash_algorithm.algorithm.iter().copied())
    };
    let hash = Hash::ALL
        .into_iter()
        .find(named)
        .ok_or(Rejection::OtherHash)?;
    let issuer = IssuerHash::new(hash, &id.issuer_name_hash, &id.issuer_key_hash)
        .ok_or(Rejection::HashLength)?;
    Ok(CertId {
        issuer,
        serial: serial_of(id)?,
    })
}

/// RFC 6960 §4.1.2: an unknown extension is ignored unless it is critical.
fn check_extensions(extensions: &Option<Extensions>) -> Result<(), Rejection> {
    let mut seen = HashSet::new();
    for extension in extensions.iter().flat_map(|list| list.iter()) {
        // Nonce, acceptable responses, service locator, preferred signature algorithms.
        let known = matches!(
            extension.extn_id[..],
            [1, 3, 6, 1, 5, 5, 7, 48, 1, 2 | 4 | 7 | 8]
        );
        if extension.critical && !known {
            return Err(Rejection::Malformed("an unknown extension is critical"));
        }
        if !seen.insert(&extension.extn_id) {
            return Err(Rejection::Malformed("an extension is repeated"));
        }
    }
    Ok(())
}

/// rasn can end a SEQUENCE OF at an element that it fails to read, and report success. A critical
/// extension or a second certificate could be lost that way, so the elements are counted again.
fn nothing_dropped(der: &[u8], request: &OcspRequest) -> der::Result<bool> {
    let same_count =
        |fields: &[&[u8]], tag: u8, decoded: &Option<Extensions>| -> der::Result<bool> {
            let Some(field) = fields.iter().find(|field| field[0] == tag) else {
                return Ok(true);
            };
            let list = tlv::contents(tag, field)?;
            Ok(Some(tlv::children(list)?.len()) == decoded.as_ref().map(|list| list.len()))
        };
    let request = &request.tbs_request;
    let fields = tlv::children(tlv::children(der)?.first().ok_or_else(tlv::misshapen)?)?;
    let list = tlv::children(
        fields
            .iter()
            .find(|field| field[0] == tlv::SEQUENCE)
            .ok_or_else(tlv::misshapen)?,
    )?;
    for (encoded, single) in list.iter().zip(&request.request_list) {
        if !same_count(
            &tlv::children(encoded)?,
            tlv::field(0),
            &single.single_request_extensions,
        )? {
            return Ok(false);
        }
    }
    Ok(list.len() == request.request_list.len()
        && same_count(&fields, tlv::field(2), &request.request_extensions)?)
}
