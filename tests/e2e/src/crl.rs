//! CRLs as x509-cert reads them, with none of Recant's own code.

use std::collections::BTreeMap;

use der::Decode;
use recant_testkit::eventually;
use x509_cert::certificate::Raw;
use x509_cert::crl::CertificateList;
use x509_cert::ext::Extensions;

use crate::{Server, get};

// The extensions' OIDs (RFC 5280 §5.2.3, §5.3.1).
const CRL_NUMBER: &str = "2.5.29.20";
const REASON_CODE: &str = "2.5.29.21";

/// What a CRL says. Of a long serial, only the last 8 bytes are kept.
#[derive(Clone, Debug, PartialEq)]
pub struct CrlContents {
    pub number: u128,
    pub next_update: i64,
    /// By serial, the time of the revocation and its reason code.
    pub entries: BTreeMap<u64, (i64, u8)>,
}

impl CrlContents {
    /// Parses a CRL, without checking its signature.
    pub fn read(der: &[u8]) -> Self {
        let crl = CertificateList::<Raw>::from_der(der).unwrap().tbs_cert_list;
        let entries = crl.revoked_certificates.iter().flatten().map(|entry| {
            let serial = big_endian(entry.serial_number.as_bytes()) as u64;
            let at = entry.revocation_date.to_unix_duration().as_secs() as i64;
            let reason = integer_extension(&entry.crl_entry_extensions, REASON_CODE) as u8;
            (serial, (at, reason))
        });
        Self {
            number: integer_extension(&crl.crl_extensions, CRL_NUMBER),
            next_update: crl.next_update.unwrap().to_unix_duration().as_secs() as i64,
            entries: entries.collect(),
        }
    }

    /// Fetches the full CRL of the issuer `ca`, if it is being served.
    pub fn fetch(address: &str) -> Option<Self> {
        Self::fetch_path(address, "/crl/ca.crl")
    }

    fn fetch_path(address: &str, path: &str) -> Option<Self> {
        let reply = get(address, path).ok()?;
        (reply.status == 200).then(|| Self::read(&reply.body))
    }

    /// Fetches the CRL at `path` until `is_wanted` accepts it.
    #[track_caller]
    pub fn fetched(server: &Server, path: &str, is_wanted: impl Fn(&Self) -> bool) -> Self {
        eventually(&format!("{path} is as expected"), || {
            Self::fetch_path(&server.address(), path).filter(&is_wanted)
        })
    }

    /// Waits until the full CRL of the issuer `ca` lists exactly these serials.
    #[track_caller]
    pub fn until(server: &Server, serials: &[u64]) -> Self {
        Self::fetched(server, "/crl/ca.crl", |crl| crl.entries.keys().eq(serials))
    }
}

fn big_endian(bytes: &[u8]) -> u128 {
    bytes
        .iter()
        .fold(0, |sum, byte| sum << 8 | u128::from(*byte))
}

/// The value of an extension that holds a short INTEGER or ENUMERATED, or 0 if it is absent.
fn integer_extension(extensions: &Option<Extensions>, oid: &str) -> u128 {
    const TAG_AND_LENGTH: usize = 2;
    let mut extensions = extensions.iter().flatten();
    match extensions.find(|extension| extension.extn_id.to_string() == oid) {
        Some(found) => big_endian(&found.extn_value.as_bytes()[TAG_AND_LENGTH..]),
        None => 0,
    }
}
