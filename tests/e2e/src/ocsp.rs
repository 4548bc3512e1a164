//! An OCSP client that reads answers with rasn, and none of Recant's own code.

use std::io;

use base64::Engine;
use rasn_ocsp::{BasicOcspResponse, CertStatus, OcspRequest, OcspResponse, OcspResponseStatus};
use recant_testkit::eventually;

use crate::{Server, post};

/// What an OCSP response comes to: the certificate's status, or an error status.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OcspOutcome {
    Good,
    Revoked,
    TryLater,
    Unauthorized,
    Malformed,
}

/// What an OCSP response says of its first certificate. Times are Unix times.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct OcspAnswer {
    pub outcome: OcspOutcome,
    /// The time of the revocation, and its reason code. The code is 0 if none is given.
    pub revocation: Option<(i64, u8)>,
    pub this_update: i64,
    pub next_update: i64,
}

impl OcspAnswer {
    /// An answer with only an outcome, which never expires.
    pub fn with_outcome(outcome: OcspOutcome) -> Self {
        Self {
            outcome,
            revocation: None,
            this_update: 0,
            next_update: i64::MAX,
        }
    }

    /// Parses a response, without checking its signature.
    pub fn read(der: &[u8]) -> Self {
        let response: OcspResponse = rasn::der::decode(der).unwrap();
        let basic: BasicOcspResponse = match response.status {
            OcspResponseStatus::Successful => {
                rasn::der::decode(&response.bytes.unwrap().response).unwrap()
            }
            OcspResponseStatus::TryLater => return Self::with_outcome(OcspOutcome::TryLater),
            OcspResponseStatus::Unauthorized => {
                return Self::with_outcome(OcspOutcome::Unauthorized);
            }
            OcspResponseStatus::MalformedRequest => {
                return Self::with_outcome(OcspOutcome::Malformed);
            }
            other => panic!("{other:?}"),
        };
        let single = &basic.tbs_response_data.responses[0];
        let revocation = match &single.cert_status {
            CertStatus::Good => None,
            CertStatus::Revoked(info) => Some((
                info.revocation_time.timestamp(),
                info.revocation_reason.map_or(0, |code| code as u8),
            )),
            other => panic!("{other:?}"),
        };
        Self {
            outcome: if revocation.is_some() {
                OcspOutcome::Revoked
            } else {
                OcspOutcome::Good
            },
            revocation,
            this_update: single.this_update.timestamp(),
            next_update: single.next_update.unwrap().timestamp(),
        }
    }
}

/// An OCSP client for one issuer's certificates.
#[derive(Clone)]
pub struct OcspClient(OcspRequest);

impl OcspClient {
    /// A client whose requests are copies of this one, with another serial.
    pub fn like(request: &[u8]) -> Self {
        Self(rasn::der::decode(request).unwrap())
    }

    /// The DER of a request about `serial`.
    pub fn request(&self, serial: u64) -> Vec<u8> {
        let mut request = self.0.clone();
        request.tbs_request.request_list[0].req_cert.serial_number = serial.into();
        rasn::der::encode(&request).unwrap()
    }

    /// That request as the path of a GET has it, unescaped.
    pub fn base64(&self, serial: u64) -> String {
        base64::engine::general_purpose::STANDARD.encode(self.request(serial))
    }

    /// Posts a request to an address where there may be no responder.
    pub fn ask_at(&self, address: &str, serial: u64) -> io::Result<OcspAnswer> {
        post(address, &self.request(serial)).map(|reply| OcspAnswer::read(&reply.body))
    }

    /// Posts a request to a server that must answer.
    pub fn ask(&self, server: &Server, serial: u64) -> OcspOutcome {
        self.ask_at(&server.address(), serial).unwrap().outcome
    }

    /// Asks until the outcome is the one given, and returns that answer.
    #[track_caller]
    pub fn until(&self, server: &Server, serial: u64, outcome: OcspOutcome) -> OcspAnswer {
        let what = format!("serial {serial} is {outcome:?}");
        let address = server.address();
        eventually(&what, || {
            self.ask_at(&address, serial)
                .ok()
                .filter(|answer| answer.outcome == outcome)
        })
    }
}
