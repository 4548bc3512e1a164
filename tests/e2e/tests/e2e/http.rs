//! What the responder puts on the wire (RFC 5019 §5, §6; RFC 9110).

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::UNIX_EPOCH;

use recant_e2e::{Answer, Asker, Reply, Said, Server, Site, exchange, get, post, unix_now};

fn serving() -> (Site, Server, Asker) {
    let site = Site::on_sqlite();
    site.configured(3, "");
    let (server, asker) = (
        site.serve("recant run --log-level debug"),
        site.asker("ca.pem"),
    );
    asker.until(&server, 1, Said::Good);
    (site, server, asker)
}

fn date(reply: &Reply, header: &str) -> i64 {
    httpdate::parse_http_date(reply.header(header))
        .unwrap()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs() as i64
}

#[test]
fn a_signed_answer_carries_the_headers_that_caches_need() {
    let (site, server, asker) = serving();
    let (address, path) = (server.address(), format!("/{}", asker.base64(1)));
    let reply = get(&address, &path).unwrap();
    let answer = Answer::read(&reply.body);
    site.write("answer.der", &reply.body);
    let etag = format!("\"{}\"", &site.ok("sha256sum answer.der").stdout[..64]);
    let caching = "max-age=3600, public, no-transform, must-revalidate";
    for reply in [&reply, &post(&address, &asker.request(1)).unwrap()] {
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
    let (site, server, asker) = serving();
    site.ca("foreign");
    site.ok(
        "openssl ocsp -issuer ca.pem -serial 1 -serial 2 -reqout several.der
        openssl ocsp -issuer ca.pem -sha384 -serial 1 -reqout sha384.der",
    );
    let mut no_key_hash: rasn_ocsp::OcspRequest = rasn::der::decode(&asker.request(1)).unwrap();
    no_key_hash.tbs_request.request_list[0]
        .req_cert
        .issuer_key_hash = Default::default();
    let requests = [
        (asker.request(99), 6, "unknown_serial"),
        (site.asker("foreign.pem").request(1), 6, "unknown_issuer"),
        (site.read("several.der"), 6, "several_certificates"),
        (site.read("sha384.der"), 6, "other_hash"),
        (rasn::der::encode(&no_key_hash).unwrap(), 6, "hash_length"),
        (b"nonsense".to_vec(), 1, "malformed"),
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
    let (site, server, asker) = serving();
    let stored = post(&server.address(), &asker.request(2)).unwrap().body;
    site.ok(
        "openssl ocsp -issuer ca.pem -serial 2 -nonce -signer ca.pem -signkey ca-key.pem -reqout signed.der",
    );
    assert_eq!(
        post(&server.address(), &site.read("signed.der"))
            .unwrap()
            .body,
        stored
    );
    let long = site.ok("base64 -w0 signed.der").stdout;
    let plain = asker.base64(2);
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

#[test]
fn an_etag_that_does_not_match_changes_no_byte_of_the_reply() {
    let (_site, server, asker) = serving();
    let (mut random, address) = (fastrand::Rng::with_seed(2), server.address());
    let send = |pieces: &[Vec<u8>]| {
        let (mut stream, mut reply) = (TcpStream::connect(&address).unwrap(), Vec::new());
        stream.set_nodelay(true).unwrap();
        pieces
            .iter()
            .for_each(|piece| drop(stream.write_all(piece)));
        let _ = stream
            .shutdown(Shutdown::Write)
            .and_then(|()| stream.read_to_end(&mut reply));
        let lines = reply
            .split(|byte| *byte == b'\n')
            .filter(|line| !line.starts_with(b"Date: "));
        lines
            .map(|line| line.escape_ascii().to_string())
            .collect::<Vec<_>>()
    };
    let headers = [
        "Host: a",
        "Connection: close",
        "connection: Keep-Alive",
        "Accept: */*",
        "Content-Length: 0",
        "Content-Length: +3",
        "Upgrade: h2c",
    ];
    for _ in 0..400 {
        let (mut plain, mut forced) = (Vec::new(), Vec::new());
        for _ in 0..random.usize(1..3) {
            let (serial, version) = (
                random.u64(1..5),
                random.choice(["1.0", "1.1", "1.1"]).unwrap(),
            );
            let (start, body) = match random.u8(..6) {
                0 | 1 => (
                    format!("GET /{} HTTP/{version}", asker.base64(serial)),
                    Vec::new(),
                ),
                2 => (
                    format!(
                        "GET {} HTTP/{version}",
                        random.choice(["/", "/x", "/crl/ca.crl", "/M?a"]).unwrap()
                    ),
                    Vec::new(),
                ),
                kind => {
                    let body = asker.request(serial)[usize::from(kind == 3)..].to_vec();
                    (
                        format!(
                            "POST /ocsp HTTP/{version}\r\nContent-Length: {}",
                            body.len()
                        ),
                        body,
                    )
                }
            };
            let more: String = (0..random.usize(..3))
                .map(|_| format!("\r\n{}", random.choice(headers).unwrap()))
                .collect();
            plain.extend([format!("{start}{more}\r\n\r\n").into_bytes(), body.clone()]);
            forced.extend([
                format!("{start}{more}\r\nIf-None-Match: \"x\"\r\n\r\n").into_bytes(),
                body,
            ]);
        }
        // Sent whole, so that a server that closes early has no unread bytes to answer with a reset.
        assert_eq!(
            send(&[plain.concat()]),
            send(&[forced.concat()]),
            "{}",
            plain.concat().escape_ascii()
        );
    }
    let request = asker.request(1);
    let head = format!(
        "POST / HTTP/1.1\r\nContent-Length: {}\r\n\r\n",
        request.len()
    )
    .into_bytes();
    assert_eq!(
        send(&[head.clone(), request[..9].to_vec(), request[9..].to_vec()]),
        send(&[[head, request].concat()])
    );
}

#[test]
fn a_truncated_post_gets_408_and_no_ocsp_response() {
    let (_site, server, asker) = serving();
    let request = asker.request(1);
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
    assert_eq!(asker.ask(&server, 1), Said::Good);
}

#[test]
fn damaged_requests_never_bring_the_responder_down() {
    let (_site, server, asker) = serving();
    let (mut random, address) = (fastrand::Rng::with_seed(1), server.address());
    for _ in 0..500 {
        let mut request = asker.request(1);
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
    assert_eq!(asker.ask(&server, 1), Said::Good);
    assert!(!server.log().contains("panicked"));
}
