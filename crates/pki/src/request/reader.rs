//! Decides what an OCSP request asks for, or why it is rejected.

use der::oid::ObjectIdentifier;
use der::oid::db::rfc6960::ID_PKIX_OCSP_NONCE;
use rasn_ocsp::TbsRequest;

use super::validity::{Malformation, decode_well_formed};
use crate::live::{IssuerDigests, LiveRequest, Nonce};
use crate::response::ErrorStatus;
use crate::{CertId, Hash, IssuerHash, Serial, asn1, rasn_values};

/// Why no stored response can fit a request.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Rejection {
    #[error("malformed: {0}")]
    Malformed(Malformation),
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
    /// What the client is told, unless its request is signed live (RFC 5019 §2.2.3).
    pub fn status(self) -> ErrorStatus {
        match self {
            Self::Malformed(_) => ErrorStatus::MalformedRequest,
            _ => ErrorStatus::Unauthorized,
        }
    }
}

/// A request, in the two forms that a responder can answer: from the store, or by signing live.
#[derive(Debug, PartialEq)]
pub struct ParsedRequest {
    /// The certificate whose stored response fits. That response ignores any nonce
    /// (RFC 5019 §2.2.1).
    pub id: Result<CertId, Rejection>,
    /// What to ask a live signer. `None` if the stored response fits and there is no nonce, or if
    /// not even a signer could answer.
    pub live: Option<Box<LiveRequest>>,
}

impl ParsedRequest {
    /// Decodes a request, such as the body of a POST. The requestor's name and signature are
    /// ignored (RFC 5019 §2.1.2).
    pub fn from_der(der: &[u8]) -> Self {
        let request = match decode_well_formed(der) {
            Ok(request) => request,
            Err(malformation) => return Self::malformed(malformation),
        };
        let id = only_cert_id(&request);
        let nonce = nonce_of(&request);
        let live = if nonce.is_some() || id.is_err() {
            live_request(&request, nonce).map(Box::new)
        } else {
            None
        };
        Self { id, live }
    }

    pub(crate) fn malformed(malformation: Malformation) -> Self {
        Self {
            id: Err(Rejection::Malformed(malformation)),
            live: None,
        }
    }
}

fn only_cert_id(request: &TbsRequest) -> Result<CertId, Rejection> {
    let [only] = &request.request_list[..] else {
        return Err(Rejection::Several);
    };
    let id = &only.req_cert;
    let hash = Hash::used_by(id).ok_or(Rejection::OtherHash)?;
    let issuer = IssuerHash::new(hash, &id.issuer_name_hash, &id.issuer_key_hash)
        .ok_or(Rejection::HashLength)?;
    Ok(CertId {
        issuer,
        serial: serial_of(id)?,
    })
}

/// `None` if any CertID is one that a signer cannot answer.
fn live_request(request: &TbsRequest, nonce: Option<Nonce>) -> Option<LiveRequest> {
    let mut certificates = Vec::new();
    for single in &request.request_list {
        let issuer = IssuerDigests::in_cert_id(&single.req_cert)?;
        let serial = serial_of(&single.req_cert).ok()?;
        certificates.push((issuer, serial));
    }
    Some(LiveRequest {
        certificates,
        nonce,
    })
}

fn nonce_of(request: &TbsRequest) -> Option<Nonce> {
    let extensions = request.request_extensions.as_ref();
    let value = rasn_values::extension_value(extensions, ID_PKIX_OCSP_NONCE)?;
    Some(Nonce(value.to_vec()))
}

fn serial_of(id: &rasn_ocsp::CertId) -> Result<Serial, Rejection> {
    rasn_values::serial(id).map_err(|_| Rejection::LongSerial)
}

/// A CertID by any hash, for display.
pub struct AnyCertId {
    /// The name of the hash algorithm.
    pub hash: String,
    /// The issuerNameHash, and then the issuerKeyHash.
    pub digests: [Vec<u8>; 2],
    pub serial: Serial,
}

impl AnyCertId {
    fn from_rasn(id: &rasn_ocsp::CertId) -> Result<Self, Rejection> {
        let arcs = id.hash_algorithm.algorithm.iter().copied();
        let hash = match ObjectIdentifier::from_arcs(arcs) {
            Ok(oid) => asn1::oid_name(&oid),
            Err(_) => "an unknown hash".into(),
        };
        Ok(Self {
            hash,
            digests: [id.issuer_name_hash.to_vec(), id.issuer_key_hash.to_vec()],
            serial: serial_of(id)?,
        })
    }
}

/// All that a request asks, for display.
pub struct RequestContents {
    pub certificates: Vec<AnyCertId>,
    pub nonce: Option<Nonce>,
}

impl RequestContents {
    /// Decodes a request. Unlike [`ParsedRequest::from_der`], this takes any hash and any number of
    /// certificates.
    pub fn from_der(der: &[u8]) -> Result<Self, Rejection> {
        let request = decode_well_formed(der).map_err(Rejection::Malformed)?;
        let certificates = request
            .request_list
            .iter()
            .map(|single| AnyCertId::from_rasn(&single.req_cert))
            .collect::<Result<_, _>>()?;
        Ok(Self {
            certificates,
            nonce: nonce_of(&request),
        })
    }
}
