//! Encodes OCSP requests.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use der::oid::db::rfc6960::ID_PKIX_OCSP_NONCE;
use rasn::types::OctetString;
use rasn_ocsp::{OcspRequest, Request, TbsRequest};
use rasn_pkix::Extensions;

use crate::{CertId, rasn_values};

/// The DER of the smallest request for a certificate: unsigned, and with no extensions.
pub fn encode(id: &CertId) -> Vec<u8> {
    encode_with_extensions(id, None)
}

/// The DER of a request for a certificate, with a nonce (RFC 9654 §2.1).
pub fn encode_with_nonce(id: &CertId, nonce: &[u8]) -> Vec<u8> {
    let wrapped = rasn_values::encode(&OctetString::from(nonce.to_vec()));
    let extensions = rasn_values::one_extension(ID_PKIX_OCSP_NONCE, wrapped);
    encode_with_extensions(id, Some(extensions))
}

fn encode_with_extensions(id: &CertId, request_extensions: Option<Extensions>) -> Vec<u8> {
    let request = Request {
        req_cert: id.to_rasn(),
        single_request_extensions: None,
    };
    rasn_values::encode(&OcspRequest {
        tbs_request: TbsRequest {
            version: Default::default(),
            requestor_name: None,
            request_list: vec![request],
            request_extensions,
        },
        optional_signature: None,
    })
}

/// The path of the GET for a certificate, escaped as most clients do it (RFC 6960 §A.1).
pub fn get_path(id: &CertId) -> String {
    let escaped = STANDARD
        .encode(encode(id))
        .replace('+', "%2B")
        .replace('/', "%2F")
        .replace('=', "%3D");
    format!("/{escaped}")
}
