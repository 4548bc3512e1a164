//! Clients that hold on to a responder's connections, or to its CRLs.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use recant_e2e::{OcspOutcome, Server, Site, exchange};
use recant_testkit::until;

fn signed_site() -> Site {
    let site = Site::on_sqlite();
    site.configured(1, "");
    site.ok("recant refresh");
    site
}

/// Sends a request, and reads no more than the head of its response. `None` if it is closed.
fn head_of(stream: &mut TcpStream, method_and_path: &str) -> Option<String> {
    write!(stream, "{method_and_path} HTTP/1.1\r\nHost: test\r\n\r\n").ok()?;
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        let mut byte = [0];
        stream.read_exact(&mut byte).ok()?;
        head.extend(byte);
    }
    String::from_utf8(head).ok()
}

fn connect(server: &Server) -> TcpStream {
    let stream = TcpStream::connect(server.address()).unwrap();
    let timeout = Some(Duration::from_secs(60));
    stream.set_read_timeout(timeout).unwrap();
    stream
}

#[test]
fn busy_keep_alive_clients_are_told_to_make_room_for_a_new_one() {
    let site = signed_site();
    let responder = site.serve("recant-responder --max-connections 2");
    let ocsp_client = site.ocsp_client("ca.pem");
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for mut stream in [connect(&responder), connect(&responder)] {
            head_of(&mut stream, "HEAD /").unwrap();
            let is_done = &is_done;
            scope.spawn(move || {
                until(
                    "the new client is served, or this one is told to go",
                    || {
                        let head = head_of(&mut stream, "HEAD /").expect("it is not cut off");
                        is_done.load(SeqCst) || head.contains("Connection: close")
                    },
                );
            });
        }
        assert_eq!(responder.metric("recant_open_connections"), 2.0);
        assert_eq!(ocsp_client.ask(&responder, 1), OcspOutcome::Good);
        is_done.store(true, SeqCst);
    });
    responder.until_metric("recant_open_connections", 0.0);
}

#[test]
fn an_idle_connection_is_shed_and_a_request_in_flight_is_not() {
    let site = signed_site();
    let responder = site.serve("recant-responder --max-connections 2");
    let ocsp_client = site.ocsp_client("ca.pem");
    // It is the older, so if nothing were shed its timeout would be the first to make room.
    let mut in_flight = connect(&responder);
    let start = b"POST / HTTP/1.0\r\nContent-Length: 2\r\n\r\n1";
    in_flight.write_all(start).unwrap();
    let mut idle = connect(&responder);
    head_of(&mut idle, "HEAD /").unwrap();

    assert_eq!(ocsp_client.ask(&responder, 1), OcspOutcome::Good);
    assert_eq!(head_of(&mut idle, "HEAD /"), None);
    in_flight.write_all(b"2").unwrap();
    let mut response = Vec::new();
    in_flight.read_to_end(&mut response).unwrap();
    assert!(response.starts_with(b"HTTP/1.0 200"));
}

#[test]
fn slow_downloads_of_a_changing_crl_keep_only_a_few_versions() {
    const MEBIBYTES: usize = 20;
    let site = signed_site();
    let responder = site.serve("recant-responder");
    let slow_download = |version: usize| {
        // A responder does not parse what it serves.
        let number = format!("x'01{version:038X}'");
        let size = (MEBIBYTES << 20) + version;
        site.sql(&format!(
            "DELETE FROM crl_parts;
             INSERT INTO crl_parts SELECT 1, 0, {number}, value, zeroblob(1 << 20)
                 FROM generate_series(0, {MEBIBYTES} - 1);
             INSERT INTO crl_parts VALUES (1, 0, {number}, {MEBIBYTES}, zeroblob({version}));
             UPDATE crls SET number = {number}, size = {size};
             INSERT INTO changes (nonce, at, kind, issuer_id, serials) VALUES (0, 0, 'crl', 1, x'')"
        ));
        until("the new CRL is served", || {
            let head = exchange(&responder.address(), "HEAD /crl/ca.crl HTTP/1.0", b"");
            head.unwrap().header("content-length") == size.to_string()
        });
        let mut stream = connect(&responder);
        head_of(&mut stream, "GET /crl/ca.crl").unwrap();
        stream.take(size as u64)
    };
    let downloads: Vec<_> = (1..=5).map(slow_download).collect();
    let is_complete = |mut download: std::io::Take<TcpStream>| {
        let _ = std::io::copy(&mut download, &mut std::io::sink());
        download.limit() == 0
    };
    let completed: Vec<_> = downloads.into_iter().map(is_complete).collect();
    assert_eq!(completed, [false, false, true, true, true]);
}
