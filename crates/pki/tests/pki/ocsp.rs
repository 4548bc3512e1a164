//! Reading OCSP requests, and writing and reading responses.

use proptest::prelude::*;
use rasn::types::{ObjectIdentifier, OctetString};
use rasn_ocsp::{BasicOcspResponse, CertStatus, OcspRequest, OcspResponse};
use rasn_pkix::Extension;
use recant_pki::request::{self, ParsedRequest, Rejection};
use recant_pki::response::{ParsedResponse, ResponderId, ResponseContent, assemble};
use recant_pki::{
    CertId, Hash, IssuerHash, Reason, Revocation, SignatureAlgorithm, Status, Timestamp,
};
use recant_testkit::seeded;

use crate::{any_revocation, any_serial, any_time, ca};

fn id() -> CertId {
    CertId {
        issuer: IssuerHash::of(&ca().1, Hash::Sha1),
        serial: 7.into(),
    }
}

fn altered(id: &CertId, change: impl FnOnce(&mut rasn_ocsp::TbsRequest)) -> Vec<u8> {
    let mut request: OcspRequest = rasn::der::decode(&request::encode(id)).unwrap();
    change(&mut request.tbs_request);
    rasn::der::encode(&request).unwrap()
}

/// 2 is the nonce, 4 the acceptable responses, and 99 nothing known.
fn extension(last_arc: u32, critical: bool, value: &[u8]) -> Extension {
    let extn_id = ObjectIdentifier::new(vec![1, 3, 6, 1, 5, 5, 7, 48, 1, last_arc]).unwrap();
    Extension {
        extn_id,
        critical,
        extn_value: OctetString::from(value.to_vec()),
    }
}

fn with_extensions(id: &CertId, extensions: Vec<Extension>) -> Vec<u8> {
    altered(id, |request| {
        request.request_extensions = Some(extensions.into())
    })
}

fn cert_id_in(der: &[u8]) -> Result<CertId, Rejection> {
    ParsedRequest::from_der(der).id
}

fn is_malformed(der: &[u8]) -> bool {
    matches!(cert_id_in(der), Err(Rejection::Malformed(_)))
}

#[test]
fn a_request_decodes_to_its_certificate_whatever_its_nonce() {
    let issuer = ca().1;
    let nonce = prop::collection::vec(any::<u8>(), 0..40);
    seeded(
        (
            any_serial(),
            prop::sample::select(Hash::ALL.to_vec()),
            nonce,
        ),
        |(serial, hash, nonce)| {
            let id = CertId {
                issuer: IssuerHash::of(&issuer, hash),
                serial,
            };
            let nonce = vec![extension(2, false, &nonce)];
            let spellings = [
                request::encode(&id),
                with_extensions(&id, nonce.clone()),
                altered(&id, |request| {
                    request.request_list[0].single_request_extensions = Some(nonce.into())
                }),
                altered(&id, |request| {
                    request.request_list[0].req_cert.hash_algorithm.parameters = None
                }),
            ];
            assert_eq!(spellings.map(|der| cert_id_in(&der)), [Ok(id); 4]);
        },
    );
}

#[test]
fn a_damaged_request_never_panics_and_a_cut_one_is_malformed() {
    let der = with_extensions(
        &id(),
        vec![extension(2, false, b"nonce"), extension(99, false, b"x")],
    );
    let edits = prop::collection::vec((0..der.len(), any::<u8>()), 1..4);
    seeded((edits, 0..der.len()), |(edits, cut)| {
        let mut damaged = der.clone();
        edits.into_iter().for_each(|(at, byte)| damaged[at] = byte);
        let _ = cert_id_in(&damaged);
        assert!(is_malformed(&der[..cut]));
    });
}

#[test]
fn requests_that_break_the_rfc_are_malformed() {
    let id = id();
    assert!(is_malformed(&[&request::encode(&id)[..], &[0]].concat()));
    assert!(is_malformed(&altered(&id, |request| request
        .request_list
        .clear())));
    assert!(is_malformed(
        &altered(&id, |request| request.version = 1.into())
    ));
    assert!(is_malformed(&with_extensions(
        &id,
        vec![extension(2, false, b"a"), extension(2, false, b"b")]
    )));
    assert!(is_malformed(&with_extensions(
        &id,
        vec![extension(99, true, b"")]
    )));
    let known = vec![extension(99, false, b""), extension(4, true, b"")];
    assert_eq!(cert_id_in(&with_extensions(&id, known)), Ok(id));
}

#[test]
fn a_broken_last_element_is_not_silently_dropped() {
    let mut der = with_extensions(
        &id(),
        vec![extension(2, false, b"a"), extension(99, true, b"z")],
    );
    let tag = der.len() - 3;
    der[tag] = 0x02;
    assert!(is_malformed(&der));
}

#[test]
fn well_formed_requests_that_no_stored_answer_fits_are_told_apart() {
    let decode = |change: fn(&mut rasn_ocsp::TbsRequest)| cert_id_in(&altered(&id(), change));
    assert_eq!(
        decode(|tbs| tbs.request_list.push(tbs.request_list[0].clone())),
        Err(Rejection::Several)
    );
    assert_eq!(
        decode(|tbs| tbs.request_list[0].req_cert.issuer_key_hash = OctetString::default()),
        Err(Rejection::HashLength)
    );
}

#[test]
fn a_response_is_the_der_that_rasn_would_write() {
    let (signer, issuer) = ca();
    let (_, stranger) = ca();
    let inputs = (
        any_serial(),
        prop::option::of(any_revocation()),
        any_time(),
        any::<bool>(),
    );
    seeded(inputs, |(serial, revocation, now, delegated)| {
        let id = CertId {
            issuer: IssuerHash::of(&issuer, Hash::Sha256),
            serial,
        };
        let content = ResponseContent {
            responder: ResponderId::of(issuer.key()),
            id,
            status: revocation.map_or(Status::Good, Status::Revoked),
            produced_at: now,
            this_update: now - 60,
            next_update: now + 3600,
            archive_cutoff: delegated.then(|| now - 86_400),
        };
        let algorithm = SignatureAlgorithm::EcdsaSha256;
        let part = content.sign(algorithm, |data| signer.sign(data)).unwrap();
        let der = assemble(&part, delegated.then(|| issuer.der()));

        let Ok(ParsedResponse::Signed(ours)) = ParsedResponse::from_der(&der) else {
            panic!("it does not read back")
        };
        let expected = revocation.map(|revocation| Revocation {
            invalid_since: None,
            ..revocation
        });
        assert_eq!(ours.about(&id).unwrap().status.revocation(), expected);
        assert!(ours.verify(&issuer, now).is_ok() && ours.verify(&stranger, now).is_err());

        let response: OcspResponse = rasn::der::decode(&der).unwrap();
        assert_eq!(rasn::der::encode(&response).unwrap(), der);
        let inner = response.bytes.unwrap().response;
        let basic: BasicOcspResponse = rasn::der::decode(&inner).unwrap();
        assert_eq!(rasn::der::encode(&basic).unwrap(), *inner);
        let signed = rasn::der::encode(&basic.tbs_response_data).unwrap();
        issuer
            .key()
            .verify(
                &algorithm.identifier(),
                &signed,
                basic.signature.as_raw_slice(),
            )
            .unwrap();
        assert_eq!(basic.certs.map(|certs| certs.len()), delegated.then_some(1));

        let [single] = &basic.tbs_response_data.responses[..] else {
            panic!("not one SingleResponse")
        };
        let request: OcspRequest = rasn::der::decode(&request::encode(&id)).unwrap();
        assert_eq!(single.cert_id, request.tbs_request.request_list[0].req_cert);
        assert_eq!(
            Timestamp::from_unix(single.next_update.unwrap().timestamp()),
            Some(now + 3600)
        );
        let stated = match &single.cert_status {
            CertStatus::Revoked(info) => Some((
                info.revocation_time.timestamp(),
                info.revocation_reason.map(|reason| reason as u8),
            )),
            _ => None,
        };
        let code = |reason: Reason| Some(reason.code()).filter(|code| *code != 0);
        assert_eq!(
            stated,
            revocation.map(|revocation| (revocation.at.unix(), code(revocation.reason)))
        );
    });
}

/// A response that says `revoked`, for superseded, once `change` has been made to its ResponseData.
fn revoked_response(
    signer: &recant_testkit::Ca,
    id: CertId,
    change: impl Fn(&mut [u8]),
) -> Vec<u8> {
    let now = crate::time("2030-01-01");
    let content = ResponseContent {
        responder: ResponderId([0; 20]),
        id,
        status: Status::Revoked(Revocation::new(now, Reason::Superseded)),
        produced_at: now,
        this_update: now,
        next_update: now + 3600,
        archive_cutoff: None,
    };
    let mut part = content
        .sign(SignatureAlgorithm::EcdsaSha256, |data| signer.sign(data))
        .unwrap();
    change(&mut part);
    assemble(&part, None)
}

#[test]
fn a_response_with_a_set_in_place_of_any_sequence_is_not_read() {
    let der = revoked_response(&ca().0, id(), |_| {});
    assert!(ParsedResponse::from_der(&der).is_ok());
    // The response, its bytes, the basic response, its data, the list, the single,
    // the CertID and its algorithm.
    let mut sequences = Vec::new();
    let mut at = 0;
    while sequences.len() < 8 {
        let header = if der[at + 1] < 0x80 {
            2
        } else {
            2 + usize::from(der[at + 1] & 0x7F)
        };
        sequences.extend((der[at] == 0x30).then_some(at));
        let is_entered =
            matches!(der[at], 0x30 | 0xA0) || (der[at] == 0x04 && sequences.len() == 2);
        at += if is_entered {
            header
        } else {
            header + usize::from(der[at + 1])
        };
    }
    for at in sequences {
        let mut altered = der.clone();
        altered[at] = 0x31;
        assert!(ParsedResponse::from_der(&altered).is_err(), "byte {at}");
    }
}

#[test]
fn a_reason_that_is_not_defined_leaves_an_answer_revoked() {
    let id = id();
    for code in [7, 8, 11, 0x7F] {
        let der = revoked_response(&ca().0, id, |part| {
            let at = part
                .windows(5)
                .position(|bytes| bytes == [0xA0, 3, 0x0A, 1, 4])
                .unwrap();
            part[at + 4] = code;
        });
        let Ok(ParsedResponse::Signed(basic)) = ParsedResponse::from_der(&der) else {
            panic!("{code} is not read")
        };
        assert_eq!(
            basic
                .about(&id)
                .unwrap()
                .status
                .revocation()
                .unwrap()
                .reason,
            Reason::Unspecified
        );
    }
}

/// An unsigned response whose SingleResponse has these fields after its CertID, with these
/// bytes after the list.
fn response_with(fields: &[&[u8]], after_list: &[u8]) -> Vec<u8> {
    let nested = |tag: u8, parts: &[&[u8]]| {
        let tag = der::Decode::from_der(&[tag]).unwrap();
        der::Encode::to_der(&der::AnyRef::new(tag, &parts.concat()).unwrap()).unwrap()
    };
    let sha1 = b"\x30\x09\x06\x05\x2b\x0e\x03\x02\x1a\x05\x00";
    let hash = nested(4, &[&[0; 20]]);
    let single = nested(
        0x30,
        &[
            &nested(0x30, &[sha1, &hash, &hash, &[2, 1, 1]]),
            &fields.concat(),
        ],
    );
    let data = nested(
        0x30,
        &[
            &nested(0xA2, &[&hash]),
            NOON,
            &nested(0x30, &[&single]),
            after_list,
        ],
    );
    let basic = nested(
        0x30,
        &[&data, &SignatureAlgorithm::Ed25519.identifier(), &[3, 1, 0]],
    );
    let kind = b"\x06\x09\x2b\x06\x01\x05\x05\x07\x30\x01\x01";
    nested(
        0x30,
        &[
            &[0x0A, 1, 0],
            &nested(0xA0, &[&nested(0x30, &[kind, &nested(4, &[&basic])])]),
        ],
    )
}

const NOON: &[u8] = b"\x18\x0f20300101120000Z";

#[test]
fn a_response_is_read_only_if_each_tag_is_primitive_or_constructed_as_it_should_be() {
    let is_read = |fields: &[&[u8]], after_list: &[u8]| {
        ParsedResponse::from_der(&response_with(fields, after_list)).is_ok()
    };
    assert!(is_read(&[&[0x80, 0], NOON, &[0xA0, 17], NOON], &[]));
    assert!(!is_read(&[&[0xA0, 0], NOON], &[]));
    assert!(!is_read(&[&[0x80, 0], NOON, &[0x80, 17], NOON], &[]));
    assert!(!is_read(&[&[0x81, 17], NOON, NOON], &[]));
}

#[test]
fn an_empty_list_of_extensions_loses_no_revocation() {
    let none = [0xA1, 2, 0x30, 0];
    let Ok(ParsedResponse::Signed(basic)) =
        ParsedResponse::from_der(&response_with(&[&[0xA1, 17], NOON, NOON, &none], &none))
    else {
        panic!("it was not read")
    };
    assert!(matches!(
        basic.singles().next().unwrap().status,
        recant_pki::CertStatus::Revoked(_)
    ));
}
