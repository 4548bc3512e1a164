//! OCSP answers and CRLs as rasn and x509-cert read them, with none of Recant's own code.

use std::collections::BTreeMap;
use std::io;

use base64::Engine;
use der::Decode;
use rasn_ocsp::{BasicOcspResponse, CertStatus, OcspRequest, OcspResponse, OcspResponseStatus};
use recant_testkit::eventually;
use x509_cert::certificate::Raw;
use x509_cert::crl::CertificateList;

use crate::{Server, get, post};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Said {
    Good,
    Revoked,
    TryLater,
    Unauthorized,
    Malformed,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Answer {
    pub said: Said,
    /// The time and the reason's code.
    pub revocation: Option<(i64, u8)>,
    pub this_update: i64,
    pub next_update: i64,
}

impl Answer {
    pub fn saying(said: Said) -> Self {
        Self {
            said,
            revocation: None,
            this_update: 0,
            next_update: i64::MAX,
        }
    }

    pub fn read(der: &[u8]) -> Self {
        let response: OcspResponse = rasn::der::decode(der).unwrap();
        let basic: BasicOcspResponse = match response.status {
            OcspResponseStatus::Successful => {
                rasn::der::decode(&response.bytes.unwrap().response).unwrap()
            }
            OcspResponseStatus::TryLater => return Self::saying(Said::TryLater),
            OcspResponseStatus::Unauthorized => return Self::saying(Said::Unauthorized),
            OcspResponseStatus::MalformedRequest => return Self::saying(Said::Malformed),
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
            said: if revocation.is_some() {
                Said::Revoked
            } else {
                Said::Good
            },
            revocation,
            this_update: single.this_update.timestamp(),
            next_update: single.next_update.unwrap().timestamp(),
        }
    }
}

#[derive(Clone)]
pub struct Asker(OcspRequest);

impl Asker {
    /// Asks as this request does, about any serial.
    pub fn like(request: &[u8]) -> Self {
        Self(rasn::der::decode(request).unwrap())
    }

    pub fn request(&self, serial: u64) -> Vec<u8> {
        let mut request = self.0.clone();
        request.tbs_request.request_list[0].req_cert.serial_number = serial.into();
        rasn::der::encode(&request).unwrap()
    }

    pub fn base64(&self, serial: u64) -> String {
        base64::engine::general_purpose::STANDARD.encode(self.request(serial))
    }

    pub fn ask_at(&self, address: &str, serial: u64) -> io::Result<Answer> {
        post(address, &self.request(serial)).map(|reply| Answer::read(&reply.body))
    }

    pub fn ask(&self, server: &Server, serial: u64) -> Said {
        self.ask_at(&server.address(), serial).unwrap().said
    }

    #[track_caller]
    pub fn until(&self, server: &Server, serial: u64, said: Said) -> Answer {
        let (what, address) = (format!("serial {serial} is {said:?}"), server.address());
        eventually(&what, || {
            self.ask_at(&address, serial)
                .ok()
                .filter(|answer| answer.said == said)
        })
    }
}

/// What a CRL says. Of a long serial, only the last 8 bytes are kept.
#[derive(Clone, Debug, PartialEq)]
pub struct Listing {
    pub number: u128,
    pub next_update: i64,
    /// By serial, the time and the reason's code.
    pub entries: BTreeMap<u64, (i64, u8)>,
}

impl Listing {
    pub fn read(der: &[u8]) -> Self {
        let crl = CertificateList::<Raw>::from_der(der).unwrap().tbs_cert_list;
        let integer = |bytes: &[u8]| {
            bytes
                .iter()
                .fold(0_u128, |sum, byte| sum << 8 | u128::from(*byte))
        };
        let extension = |list: &Option<x509_cert::ext::Extensions>, id: &str| {
            let found = list
                .iter()
                .flatten()
                .find(|one| one.extn_id.to_string() == id);
            found.map_or(0, |one| integer(&one.extn_value.as_bytes()[2..]))
        };
        let entries = crl.revoked_certificates.iter().flatten().map(|entry| {
            let at = entry.revocation_date.to_unix_duration().as_secs() as i64;
            let reason = extension(&entry.crl_entry_extensions, "2.5.29.21") as u8;
            (integer(entry.serial_number.as_bytes()) as u64, (at, reason))
        });
        Self {
            number: extension(&crl.crl_extensions, "2.5.29.20"),
            next_update: crl.next_update.unwrap().to_unix_duration().as_secs() as i64,
            entries: entries.collect(),
        }
    }

    /// The CRL of the issuer `ca`, if it is being served.
    pub fn fetch(address: &str) -> Option<Self> {
        get(address, "/crl/ca.crl")
            .ok()
            .filter(|reply| reply.status == 200)
            .map(|reply| Self::read(&reply.body))
    }

    /// Waits for the CRL at `path` to be one of which `holds`.
    #[track_caller]
    pub fn fetched(server: &Server, path: &str, holds: impl Fn(&Self) -> bool) -> Self {
        eventually(&format!("{path} is as expected"), || {
            let reply = get(&server.address(), path)
                .ok()
                .filter(|reply| reply.status == 200)?;
            Some(Self::read(&reply.body)).filter(&holds)
        })
    }

    #[track_caller]
    pub fn until(server: &Server, serials: &[u64]) -> Self {
        Self::fetched(server, "/crl/ca.crl", |crl| crl.entries.keys().eq(serials))
    }
}
