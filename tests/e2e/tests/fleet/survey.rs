//! Asks a responder about every certificate, and fetches every CRL.

use der::Decode;
use rasn_ocsp::{BasicOcspResponse, OcspResponse};
use recant_e2e::{CrlContents, OcspAnswer, Server, get, post, unix_now};
use x509_cert::certificate::Raw;
use x509_cert::crl::CertificateList;

use crate::issuers::{IssuerKind, Issuers};
use crate::settled::{Expected, Served, ServedAnswer, ServedCrl};

/// RFC 5280 §5.2.4.
const DELTA_CRL_INDICATOR: &str = "2.5.29.27";

/// What a responder serves now for one issuer. A certificate that was sound in the `earlier`
/// survey is not asked about again.
pub fn survey(
    responder: &Server,
    issuers: &Issuers,
    issuer: IssuerKind,
    expected: &Expected,
    earlier: Option<&Served>,
) -> Served {
    let address = responder.address();
    let crl = |suffix: &str| fetch_crl(&address, issuer, suffix);
    let alert =
        |name: &str| responder.metric(&format!("{name} issuer=\"{}\"", issuer.name())) > 0.0;
    let sound = earlier
        .map(|served| served.sound_answers(expected))
        .unwrap_or_default();
    let ask = |serial: &u64| {
        if let Some(served) = sound.get(serial) {
            return Some((*serial, *served));
        }
        let reply = post(&address, &issuers.request(*serial)).ok()?;
        let served = ServedAnswer {
            answer: OcspAnswer::read(&reply.body),
            signer: signer_of(&reply.body),
        };
        Some((*serial, served))
    };
    Served {
        at: unix_now(),
        full: crl(""),
        delta: crl("/delta"),
        shards: (1..=expected.shards)
            .map(|number| crl(&format!("/{number}")))
            .collect(),
        answers: expected.registered.iter().filter_map(ask).collect(),
        alerts_of_unserved: alert("recant_unserved_certificates"),
        alerts_of_unlisted: alert("recant_unlisted_revocations"),
    }
}

/// The serial of the delegate whose certificate is in a response.
fn signer_of(der: &[u8]) -> Option<u64> {
    let response: OcspResponse = rasn::der::decode(der).unwrap();
    let basic: BasicOcspResponse = rasn::der::decode(&response.bytes?.response).unwrap();
    let certificates = basic.certs?;
    let serial = &certificates.first()?.tbs_certificate.serial_number;
    serial.to_string().parse().ok()
}

/// One of an issuer's CRLs, if it is served. `suffix` is empty for the full CRL.
pub fn fetch_crl(address: &str, issuer: IssuerKind, suffix: &str) -> Option<ServedCrl> {
    let reply = get(address, &format!("/crl/{}{suffix}.crl", issuer.name())).ok()?;
    if reply.status != 200 {
        return None;
    }
    let crl = CertificateList::<Raw>::from_der(&reply.body)
        .unwrap()
        .tbs_cert_list;
    let mut extensions = crl.crl_extensions.iter().flatten();
    let base = extensions.find(|extension| extension.extn_id.to_string() == DELTA_CRL_INDICATOR);
    Some(ServedCrl {
        contents: CrlContents::read(&reply.body),
        this_update: crl.this_update.to_unix_duration().as_secs() as i64,
        base: base.map(|base| u128::from_der(base.extn_value.as_bytes()).unwrap()),
    })
}
