//! Which requests are answered, and the fields of the answer (RFC 6960, and RFC 5019's profile).

use rasn::types::ObjectIdentifier;
use rasn_ocsp::{OcspRequest, TbsRequest};
use recant_e2e::{OcspAnswer, OcspOutcome, Server, Site, exchange, get, post, unix_now};
use recant_testkit::Ran;

/// OpenSSL's text of the verified answer to a request with these flags.
fn ask(site: &Site, server: &Server, flags: &str) -> Ran {
    site.sh(&format!(
        "openssl ocsp -CAfile ca.pem -issuer ca.pem {flags} -no_nonce -resp_text -url {}",
        server.url()
    ))
}

/// A responder for serials 1 and 2, which were signed before it started.
fn serve_signed(site: &Site, settings: &str) -> Server {
    site.configured(2, settings);
    site.ok("recant refresh");
    site.serve("recant-responder")
}

fn altered(request: &[u8], change: impl FnOnce(&mut TbsRequest)) -> Vec<u8> {
    let mut request: OcspRequest = rasn::der::decode(request).unwrap();
    change(&mut request.tbs_request);
    rasn::der::encode(&request).unwrap()
}

/// The counts tell an operator when no client needs SHA-1 any more (RFC 9919 §3.2.1).
#[test]
fn requests_are_counted_by_their_hash_and_sha1_can_be_turned_off() {
    let site = Site::on_sqlite();
    let server = serve_signed(&site, "");
    for hash in ["sha1", "sha256", "sha256"] {
        ask(&site, &server, &format!("-{hash} -serial 1")).says("1: good");
    }
    let count = |hash: &str| server.metric(&format!("recant_ocsp_requests_total hash=\"{hash}\""));
    assert_eq!(count("sha1"), 1.0);
    assert_eq!(count("sha256"), 2.0);

    site.configure("[issuer.ocsp]\nhashes = ['sha256']");
    site.ok("recant refresh");
    let server = site.serve("recant-responder");
    ask(&site, &server, "-sha256 -serial 1").says("1: good");
    ask(&site, &server, "-sha1 -serial 1").says("unauthorized");
    assert_eq!(
        server.metric("recant_ocsp_requests_total unauthorized hash=\"sha1\""),
        1.0
    );
}

/// RFC 6960 §4.1.1.
#[test]
fn an_issuer_must_match_by_both_its_name_and_its_key() {
    let site = Site::on_sqlite();
    let server = serve_signed(&site, "");
    site.write("same-name.pem", recant_testkit::Ca::new("ca").pem);
    site.ok("openssl req -x509 -key ca-key.pem -subj /CN=renamed -out same-key.pem");
    assert_eq!(
        site.ocsp_client("ca.pem").ask(&server, 1),
        OcspOutcome::Good
    );
    for issuer in ["same-name.pem", "same-key.pem"] {
        let outcome = site.ocsp_client(issuer).ask(&server, 1);
        assert_eq!(outcome, OcspOutcome::Unauthorized, "{issuer}");
    }
}

/// RFC 5019 §2.1.2 for the name, and §2.2.1 for the options.
#[test]
fn a_requestor_name_and_options_that_are_not_supported_change_nothing() {
    const ACCEPTABLE_RESPONSES: u32 = 4;
    const SERVICE_LOCATOR: u32 = 7;
    const PREFERRED_SIGNATURE_ALGORITHMS: u32 = 8;
    let site = Site::on_sqlite();
    let server = serve_signed(&site, "");
    let answer_to = |request: &[u8]| post(&server.address(), request).unwrap().body;
    let plain = site.ocsp_client("ca.pem").request(1);
    let stored = answer_to(&plain);
    assert_eq!(OcspAnswer::read(&stored).outcome, OcspOutcome::Good);

    // OpenSSL sends a name only with a signature, and a service locator never.
    site.ok("openssl ocsp -issuer ca.pem -serial 1 -nonce \
        -signer ca.pem -signkey ca-key.pem -reqout signed.der");
    let signed: OcspRequest = rasn::der::decode(&site.read("signed.der")).unwrap();
    let name = signed.tbs_request.requestor_name;
    assert!(name.is_some());
    let named = altered(&plain, |request| request.requestor_name = name);
    assert_eq!(answer_to(&named), stored);

    let nonce = &signed.tbs_request.request_extensions.unwrap()[0];
    let extensions = |last_arc: u32, value: &str| {
        let mut extension = nonce.clone();
        extension.extn_id =
            ObjectIdentifier::new(vec![1, 3, 6, 1, 5, 5, 7, 48, 1, last_arc]).unwrap();
        extension.extn_value = hex::decode(value).unwrap().into();
        Some(vec![extension].into())
    };
    let basic_response = "300b06092b0601050507300101";
    let ed25519_only = "30093007300506032b6570";
    let unnamed_issuer = "30023000";
    let requests = [
        altered(&plain, |request| {
            request.request_extensions = extensions(ACCEPTABLE_RESPONSES, basic_response)
        }),
        altered(&plain, |request| {
            request.request_extensions = extensions(PREFERRED_SIGNATURE_ALGORITHMS, ed25519_only)
        }),
        altered(&plain, |request| {
            request.request_list[0].single_request_extensions =
                extensions(SERVICE_LOCATOR, unnamed_issuer)
        }),
    ];
    for request in requests {
        assert_eq!(answer_to(&request), stored, "{}", hex::encode(&request));
    }
}

/// RFC 5280 §4.1.2.2. In DER, 0x80 is `00 80`, and -0x80 is `80`.
#[test]
fn serials_that_are_zero_negative_or_20_bytes_long_are_told_apart() {
    let site = Site::on_sqlite();
    site.configured(0, "");
    let longest = "7F".repeat(20);
    let line = |serial: &str, revocation| {
        Site::index_line(1, revocation).replace("\t01\t", &format!("\t{serial}\t"))
    };
    let revoked = "200101000000Z";
    let lines = [
        line("00", ""),
        line("80", ""),
        line("-80", revoked),
        line(&longest, revoked),
    ];
    site.write("index.txt", lines.concat());
    site.ok("recant refresh");
    let server = site.serve("recant-responder");
    for (serial, status) in [
        ("0", "good"),
        ("0x80", "good"),
        ("-0x80", "revoked"),
        (&format!("0x{longest}"), "revoked"),
    ] {
        ask(&site, &server, &format!("-serial {serial}"))
            .says("verify OK")
            .says(&format!("{serial}: {status}"));
    }
}

/// RFC 5019 §2.2.1, §2.2.2 and §2.2.4. The CA's subject key identifier is not its key's hash.
#[test]
fn a_stored_answer_names_its_signer_by_key_and_has_whole_seconds_and_no_extension() {
    let site = Site::on_sqlite();
    let started = unix_now();
    let server = site.served("");
    let field = |text: &str, name: &str| {
        let (_, rest) = text.split_once(&format!("{name}: ")).unwrap();
        rest.lines().next().unwrap().to_owned()
    };
    let key_hash = field(
        &ask(&site, &server, "-sha1 -cert bad.pem").stdout,
        "Issuer Key Hash",
    );
    let text = ask(&site, &server, "-sha256 -cert bad.pem -respout answer.der")
        .says("verify OK")
        .never_says("Extensions")
        .never_says("BEGIN CERTIFICATE")
        .stdout;
    assert_eq!(field(&text, "Responder Id"), key_hash);

    let produced_at = site.ok(&format!("date +%s -d '{}'", field(&text, "Produced At")));
    let produced_at: i64 = produced_at.stdout.trim().parse().unwrap();
    assert!((started..=unix_now()).contains(&produced_at));
    let times = site.ok(
        "offset=$(openssl asn1parse -inform DER -in answer.der | grep 'OCTET STRING' | cut -d: -f1)
        openssl asn1parse -inform DER -in answer.der -strparse $offset |
            grep -cE 'GENERALIZEDTIME +:[0-9]{14}Z$'",
    );
    // producedAt, revocationTime, thisUpdate and nextUpdate.
    assert_eq!(times.stdout, "4\n");
}

/// A cache that comes back when `max-age` ends must find something newer (RFC 5019 §6.1).
#[test]
fn max_age_ends_when_the_replacement_is_due_and_try_later_is_never_cached() {
    let site = Site::on_sqlite();
    let server = serve_signed(
        &site,
        "[issuer.ocsp]\nrefresh = '20m'\n[issuer.crl]\nrefresh = '10m'",
    );
    let client = site.ocsp_client("ca.pem");
    recant_e2e::CrlContents::until(&server, &[]);
    let max_age = |path: &str| -> u32 {
        let reply = get(&server.address(), path).unwrap();
        let (first, _) = reply.header("cache-control").split_once(',').unwrap();
        first.strip_prefix("max-age=").unwrap().parse().unwrap()
    };
    assert!((1..=20 * 60).contains(&max_age(&format!("/{}", client.base64(1)))));
    assert!((1..=10 * 60).contains(&max_age("/crl/ca.crl")));

    site.ok("recant revoke --serial 1");
    client.until(&server, 1, OcspOutcome::TryLater);
    let reply = post(&server.address(), &client.request(1)).unwrap();
    assert_eq!(reply.status, 200);
    assert_eq!(reply.header("cache-control"), "no-store");
    assert_eq!(reply.body, [0x30, 3, 0x0A, 1, 3]);
}

/// nginx reads a staple into 16 KiB, and neither inflates nor joins chunks. An ML-DSA-87 delegate
/// gives the largest answer. The request's type is wrong too, as some clients' is.
#[test]
fn the_largest_answer_comes_whole_and_uncompressed_within_16_kib() {
    let site = Site::on_sqlite();
    site.write("ml_dsa.py", include_str!("../scripts/ml_dsa.py"));
    site.ok("python ml_dsa.py make 87");
    site.write("index.txt", Site::index_line(1, "200101000000Z"));
    site.configure("[issuer.ocsp]\ndelegate = 'auto'");
    site.ok("recant refresh");
    let server = site.serve("recant-responder");
    let request = site.ocsp_client("ca.pem").request(1);
    let head = format!(
        "POST / HTTP/1.1\r\nHost: test\r\nAccept-Encoding: gzip, br\r\n\
         Content-Type: text/plain\r\nContent-Length: {}",
        request.len()
    );
    let reply = exchange(&server.address(), &head, &request).unwrap();
    assert_eq!(reply.header("content-encoding"), "");
    assert_eq!(reply.header("transfer-encoding"), "");
    assert_eq!(OcspAnswer::read(&reply.body).outcome, OcspOutcome::Revoked);
    assert!(reply.body.len() < 15 * 1024, "the headers need room too");
}
