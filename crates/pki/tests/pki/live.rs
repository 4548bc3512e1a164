//! What a responder asks a live signer, and what the signer answers.

use recant_pki::live::{IssuerDigests, LiveRequest, LiveStatus, MAX_CERTIFICATES, Nonce};
use recant_pki::policy::ValidityWindow;
use recant_pki::request::ParsedRequest;
use recant_pki::response::{ParsedResponse, ResponderId, assemble};
use recant_pki::{
    CertId, CertStatus, Hash, IssuerHash, Reason, Revocation, SignatureAlgorithm, request,
};

use crate::{ca, time};

#[test]
fn only_a_request_with_a_nonce_goes_to_the_signer_and_in_unchanged_json() {
    let (_, issuer) = ca();
    let id = CertId {
        issuer: IssuerHash::of(&issuer, Hash::Sha1),
        serial: 10.into(),
    };
    assert_eq!(ParsedRequest::from_der(&request::encode(&id)).live, None);

    let parsed = ParsedRequest::from_der(&request::encode_with_nonce(&id, &[0xAB]));
    let expected = serde_json::json!({
        "certificates": [[hex::encode(id.issuer.digests().concat()), "0A"]],
        "nonce": "0401ab",
    });
    assert_eq!(serde_json::to_value(parsed.live).unwrap(), expected);
}

#[test]
fn a_signer_answers_only_for_its_own_issuer_and_within_the_limits() {
    let ours = IssuerDigests::of(&ca().1);
    let theirs = IssuerDigests::of(&ca().1);
    for (issuers, nonce, expected) in [
        (vec![&ours[0], &ours[3]], Some(vec![1]), true),
        (vec![&ours[0]; MAX_CERTIFICATES], None, true),
        (vec![&ours[0]; MAX_CERTIFICATES + 1], None, false),
        (vec![], None, false),
        (vec![&ours[0], &theirs[0]], None, false),
        (vec![&ours[0]], Some(vec![]), false),
    ] {
        let request = LiveRequest {
            certificates: issuers
                .into_iter()
                .map(|issuer| (issuer.clone(), 1.into()))
                .collect(),
            nonce: nonce.map(Nonce),
        };
        assert_eq!(request.is_for(&ours), expected, "{request:?}");
    }
}

#[test]
fn a_live_response_gives_each_status_in_order_and_repeats_the_nonce() {
    let (signer, issuer) = ca();
    let now = time("2030-01-01");
    let [sha1, sha256, _, sha512] = IssuerDigests::of(&issuer);
    let request = LiveRequest {
        certificates: vec![(sha1, 1.into()), (sha256, 2.into()), (sha512, 3.into())],
        nonce: Some(Nonce(b"bare".to_vec())),
    };
    let revocation = Revocation::new(now, Reason::KeyCompromise);
    let expected = [
        CertStatus::Good,
        CertStatus::Revoked(revocation),
        CertStatus::Unknown,
    ];
    let statuses = expected.map(|status| LiveStatus {
        status,
        window: ValidityWindow {
            this_update: now,
            next_update: now + 60,
        },
        archive_cutoff: None,
    });
    let responder = ResponderId::of(issuer.key());
    let algorithm = SignatureAlgorithm::EcdsaSha256;
    let signed_part = request
        .sign(&statuses, responder, algorithm, now, |data| {
            signer.sign(data)
        })
        .unwrap();

    let Ok(ParsedResponse::Signed(response)) =
        ParsedResponse::from_der(&assemble(&signed_part, None))
    else {
        panic!("it does not read back")
    };
    assert!(response.verify(&issuer, now).is_ok());
    assert_eq!(response.nonce(), Some(&b"bare"[..]));
    let read: Vec<_> = response.singles().map(|single| single.status).collect();
    assert_eq!(read, expected);
}
