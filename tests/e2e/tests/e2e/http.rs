//! What the responder puts on the wire (RFC 5019 §5, §6; RFC 9110).

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::UNIX_EPOCH;

use recant_e2e::{
    HttpReply, OcspAnswer, OcspClient, OcspOutcome, Server, Site, exchange, get, post, unix_now,
};

/// `recant run`, once it answers for a CA that has issued serials 1 to 3.
fn serving() -> (Site, Server, OcspClient) {
    let site = Site::on_sqlite();
    site.configured(3, "");
    let server = site.serve("recant run --log-level debug");
    let ocsp_client = site.ocsp_client("ca.pem");
    ocsp_client.until(&server, 1, OcspOutcome::Good);
    (site, server, ocsp_client)
}

/// A header's date, in Unix seconds.
fn date(reply: &HttpReply, header: &str) -> i64 {
    httpdate::parse_http_date(reply.header(header))
        .unwrap()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs() as i64
}

#[test]
fn a_signed_answer_carries_the_headers_that_caches_need() {
    let (site, server, ocsp_client) = serving();
    let address = server.address();
    let path = format!("/{}", ocsp_client.base64(1));
    let reply = get(&address, &path).unwrap();
    let answer = OcspAnswer::read(&reply.body);
    site.write("answer.der", &reply.body);
    let etag = format!("\"{}\"", &site.ok("sha256sum answer.der").stdout[..64]);
    let caching = "max-age=3600, public, no-transform, must-revalidate";
    for reply in [&reply, &post(&address, &ocsp_client.request(1)).unwrap()] {
        assert_eq!(reply.header("content-type"), "application/ocsp-response");
        assert_eq!(reply.header("content-length"), reply.body.len().to_string());
        assert_eq!(
            (reply.header("etag"), reply.header("cache-control")),
            (&*etag, caching)
        );
        assert_eq!(
            [date(reply, "last-modified"), date(reply, "expires")],
            [answer.this_update, answer.next_update]
        );
        assert!(date(reply, "date") > answer.this_update);
    }
    assert!(
        answer.this_update < unix_now() - 30,
        "a client 30 s behind must accept it"
    );
    assert_eq!(answer.next_update - answer.this_update, 4 * 86_400);

    let ask = |method: &str, header: &str| {
        exchange(
            &address,
            &format!("{method} {path} HTTP/1.1\r\n{header}"),
            b"",
        )
        .unwrap()
    };
    let unchanged = ask("GET", &format!("If-None-Match: \"other\", {etag}"));
    assert_eq!(
        (
            unchanged.status,
            unchanged.header("cache-control"),
            unchanged.body.len()
        ),
        (304, caching, 0)
    );
    assert_eq!(
        ask(
            "GET",
            &format!("If-Modified-Since: {}", reply.header("date"))
        )
        .status,
        200
    );
    let head = ask("HEAD", "Host: test");
    assert_eq!(
        (head.header("content-length"), head.body.len()),
        (reply.header("content-length"), 0)
    );
    let refused = ask("PUT", "Host: test");
    assert_eq!(
        (refused.status, refused.header("allow")),
        (405, "GET, HEAD, POST")
    );
}

#[test]
fn refusals_are_http_200_uncacheable_and_counted_by_outcome() {
    let (site, server, ocsp_client) = serving();
    site.ca("foreign");
    site.ok(
        "openssl ocsp -issuer ca.pem -serial 1 -serial 2 -reqout several.der
        openssl ocsp -issuer ca.pem -sha384 -serial 1 -reqout sha384.der",
    );
    let mut no_key_hash: rasn_ocsp::OcspRequest =
        rasn::der::decode(&ocsp_client.request(1)).unwrap();
    no_key_hash.tbs_request.request_list[0]
        .req_cert
        .issuer_key_hash = Default::default();
    // OCSPResponseStatus (RFC 6960 §4.2.1).
    let malformed = 1;
    let unauthorized = 6;
    let requests = [
        (ocsp_client.request(99), unauthorized, "unknown_serial"),
        (
            site.ocsp_client("foreign.pem").request(1),
            unauthorized,
            "unknown_issuer",
        ),
        (
            site.read("several.der"),
            unauthorized,
            "several_certificates",
        ),
        (site.read("sha384.der"), unauthorized, "other_hash"),
        (
            rasn::der::encode(&no_key_hash).unwrap(),
            unauthorized,
            "hash_length",
        ),
        (b"nonsense".to_vec(), malformed, "malformed"),
    ];
    for (request, status, cause) in requests {
        let reply = post(&server.address(), &request).unwrap();
        assert_eq!(
            (reply.status, reply.header("cache-control")),
            (200, "no-store")
        );
        assert_eq!(reply.body, [0x30, 3, 0x0A, 1, status], "{cause}");
        assert_eq!(
            server.metric(&format!("recant_ocsp_refusals_total {cause}")),
            1.0
        );
    }
    assert_eq!(
        server.metric("recant_ocsp_requests_total unauthorized"),
        5.0
    );
    server.until_logged("issuer key hash is empty");
}

#[test]
fn nonces_signatures_and_odd_paths_get_the_stored_answer() {
    let (site, server, ocsp_client) = serving();
    let stored = post(&server.address(), &ocsp_client.request(2))
        .unwrap()
        .body;
    site.ok(
        "openssl ocsp -issuer ca.pem -serial 2 -nonce -signer ca.pem -signkey ca-key.pem \
        -reqout signed.der",
    );
    assert_eq!(
        post(&server.address(), &site.read("signed.der"))
            .unwrap()
            .body,
        stored
    );
    let long = site.ok("base64 -w0 signed.der").stdout;
    let plain = ocsp_client.base64(2);
    for path in [
        format!("/{long}"),
        format!("//ocsp/Main/{plain}"),
        format!("/{}", plain.replace('+', "%20")),
    ] {
        assert_eq!(
            get(&server.address(), &path).unwrap().body,
            stored,
            "{path}"
        );
    }
}

#[test]
fn documents_have_their_routes_and_types() {
    let (site, server, _) = serving();
    site.ok("recant issuer rename ca web");
    let fetch = |path| get(&server.address(), path).unwrap();
    recant_testkit::until("the new name is served", || {
        fetch("/crl/web.crl").status == 200
    });
    let crl = fetch("/crl/ca.crl");
    assert_eq!(
        (crl.header("content-type"), &crl.body),
        ("application/pkix-crl", &fetch("/crl/web.crl").body)
    );
    assert!(
        crl.header("cache-control").starts_with("max-age=3600")
            && date(&crl, "last-modified") < unix_now()
    );
    let again = format!(
        "GET /crl/ca.crl HTTP/1.1\r\nIf-None-Match: {}",
        crl.header("etag")
    );
    assert_eq!(
        exchange(&server.address(), &again, b"").unwrap().status,
        304
    );
    assert_eq!(fetch("/ca/ca.pem").body, site.read("ca.pem"));
    assert_eq!(
        fetch("/ca/ca.der").header("content-type"),
        "application/pkix-cert"
    );
    assert!(fetch("/").text().contains("OCSP"));
    assert_eq!(
        [fetch("/favicon.ico").status, fetch("/crl/other.crl").status],
        [404, 404]
    );
    assert_eq!(
        get(&server.listener("admin"), "/healthz").unwrap().status,
        200
    );
}

/// Sends `pieces` on one connection, and returns the lines of all the replies, less their dates.
fn send_raw(address: &str, pieces: &[&[u8]]) -> Vec<String> {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_nodelay(true).unwrap();
    // The server may refuse, and close, before it has read everything.
    for piece in pieces {
        let _ = stream.write_all(piece);
    }
    let _ = stream.shutdown(Shutdown::Write);
    let mut replies = Vec::new();
    let _ = stream.read_to_end(&mut replies);
    replies
        .split(|byte| *byte == b'\n')
        .filter(|line| !line.starts_with(b"Date: "))
        .map(|line| line.escape_ascii().to_string())
        .collect()
}

/// The head, less its blank line, and the body of a request that may be valid or not.
fn random_request(random: &mut fastrand::Rng, ocsp_client: &OcspClient) -> (String, Vec<u8>) {
    let headers = [
        "Host: a",
        "Connection: close",
        "connection: Keep-Alive",
        "Accept: */*",
        "Content-Length: 0",
        "Content-Length: +3",
        "Upgrade: h2c",
    ];
    let serial = random.u64(1..5);
    let version = random.choice(["1.0", "1.1", "1.1"]).unwrap();
    let by_get = |path: &str| (format!("GET {path} HTTP/{version}"), Vec::new());
    let by_post = |body: &[u8]| {
        let length = body.len();
        let head = format!("POST /ocsp HTTP/{version}\r\nContent-Length: {length}");
        (head, body.to_vec())
    };
    let (mut head, body) = match random.u8(..6) {
        0 | 1 => by_get(&format!("/{}", ocsp_client.base64(serial))),
        2 => by_get(random.choice(["/", "/x", "/crl/ca.crl", "/M?a"]).unwrap()),
        3 => by_post(&ocsp_client.request(serial)[1..]),
        _ => by_post(&ocsp_client.request(serial)),
    };
    for _ in 0..random.usize(..3) {
        head += "\r\n";
        head += random.choice(headers).unwrap();
    }
    (head, body)
}

#[test]
fn an_etag_that_does_not_match_changes_no_byte_of_the_reply() {
    let (_site, server, ocsp_client) = serving();
    let mut random = fastrand::Rng::with_seed(2);
    let address = server.address();
    for _ in 0..400 {
        let mut plain = Vec::new();
        let mut conditional = Vec::new();
        for _ in 0..random.usize(1..3) {
            let (head, body) = random_request(&mut random, &ocsp_client);
            plain.extend(format!("{head}\r\n\r\n").bytes());
            plain.extend(&body);
            conditional.extend(format!("{head}\r\nIf-None-Match: \"x\"\r\n\r\n").bytes());
            conditional.extend(&body);
        }
        // Each goes in one piece. A server that closed with bytes unread would send a reset.
        assert_eq!(
            send_raw(&address, &[&plain]),
            send_raw(&address, &[&conditional]),
            "{}",
            plain.escape_ascii()
        );
    }
}

#[test]
fn a_post_that_arrives_in_pieces_gets_the_same_reply() {
    let (_site, server, ocsp_client) = serving();
    let address = server.address();
    let body = ocsp_client.request(1);
    let head = format!("POST / HTTP/1.1\r\nContent-Length: {}\r\n\r\n", body.len());
    let pieces = [head.as_bytes(), &body[..9], &body[9..]];
    let reply = send_raw(&address, &pieces);
    assert!(reply[0].starts_with("HTTP/1.1 200"));
    assert_eq!(reply, send_raw(&address, &[&pieces.concat()]));
}

#[test]
fn a_truncated_post_gets_408_and_no_ocsp_response() {
    let (_site, server, ocsp_client) = serving();
    let request = ocsp_client.request(1);
    let answered_before = server.metric("recant_ocsp_requests_total POST");
    // The last case is a complete OCSP request, in a body that was promised to be longer.
    let promised = request.len() + 1;
    for sent in [0, 9, request.len()] {
        let head = format!("POST / HTTP/1.1\r\nContent-Length: {promised}");
        let reply = exchange(&server.address(), &head, &request[..sent]).unwrap();
        assert_eq!(reply.status, 408, "{sent} bytes");
        assert_eq!(reply.header("cache-control"), "no-store");
        assert_eq!(reply.text(), "the request did not arrive whole\n");
    }
    assert_eq!(server.metric("recant_http_requests_total 408"), 3.0);
    assert_eq!(
        server.metric("recant_ocsp_requests_total POST"),
        answered_before
    );
    assert_eq!(ocsp_client.ask(&server, 1), OcspOutcome::Good);
}

#[test]
fn damaged_requests_never_bring_the_responder_down() {
    let (_site, server, ocsp_client) = serving();
    let mut random = fastrand::Rng::with_seed(1);
    let address = server.address();
    for _ in 0..500 {
        let mut request = ocsp_client.request(1);
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..request.len());
            request[at] = random.u8(..);
        }
        assert_eq!(post(&address, &request).unwrap().status, 200);
        let _ = exchange(
            &address,
            &format!("GET /{} HTTP/1.1", String::from_utf8_lossy(&request)),
            b"",
        );
    }
    assert_eq!(ocsp_client.ask(&server, 1), OcspOutcome::Good);
    assert!(!server.log().contains("panicked"));
}
