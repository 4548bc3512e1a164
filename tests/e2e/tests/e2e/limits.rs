//! Each stated limit, at its edge and just past it, under a cap on memory and time.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use recant_e2e::{OcspAnswer, OcspOutcome, Site, exchange, get, post};

/// A prefix that runs a command with at most 400 MB of memory and a minute of CPU time.
pub const CAPPED: &str = "prlimit --data=400000000 --cpu=60";

#[test]
fn oversized_requests_are_refused() {
    let site = Site::on_sqlite();
    site.configured(1, "");
    let server = site.serve(&format!("{CAPPED} recant run --threads 2"));
    let ocsp_client = site.ocsp_client("ca.pem");
    let address = server.address();
    assert_eq!(
        OcspAnswer::read(&post(&address, &[0; 65_536]).unwrap().body).outcome,
        OcspOutcome::Malformed
    );
    assert_eq!(post(&address, &[0; 65_537]).unwrap().status, 413);
    let promised = "POST / HTTP/1.1\r\nContent-Length: 999999999999";
    assert_eq!(exchange(&address, promised, b"").unwrap().status, 413);
    let chunk = [b"10001\r\n", &[0; 65_537][..], b"\r\n0\r\n\r\n"].concat();
    assert_eq!(
        exchange(
            &address,
            "POST / HTTP/1.1\r\nTransfer-Encoding: chunked",
            &chunk
        )
        .unwrap()
        .status,
        413
    );

    ocsp_client.until(&server, 1, OcspOutcome::Good);
    let request = ocsp_client.base64(1);
    let padded =
        |length: usize| get(&address, &("/".repeat(length - request.len()) + &request)).unwrap();
    assert_eq!(
        OcspAnswer::read(&padded(8192).body).outcome,
        OcspOutcome::Good
    );
    assert_eq!(padded(8193).status, 414);
}

#[test]
fn silent_and_slow_clients_are_dropped_while_others_are_served() {
    let site = Site::on_sqlite();
    site.configured(1, "");
    let server = site.serve(&format!("{CAPPED} recant run --threads 2"));
    let connect = || TcpStream::connect(server.address()).unwrap();
    drop(connect());
    let mut silent = connect();
    let mut slow = connect();
    site.ocsp_client("ca.pem")
        .until(&server, 1, OcspOutcome::Good);
    slow.write_all(b"GET /").unwrap();
    recant_testkit::until("the slow client is dropped", || {
        slow.write_all(b"A").is_err()
    });
    silent
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    assert_eq!(silent.read(&mut [0]).unwrap(), 0);
}

#[test]
fn an_overlong_line_or_serial_is_refused_alone() {
    let site = Site::on_sqlite();
    site.configured(0, "");
    let padded = |serial, length: usize| {
        let line = Site::index_line(serial, "");
        format!(
            "{}{}\n",
            line.trim_end(),
            "x".repeat(length + 1 - line.len())
        )
    };
    let with_serial =
        |serial: String| Site::index_line(3, "").replace("\t03\t", &format!("\t{serial}\t"));
    let lines = [
        padded(1, 65_536),
        padded(2, 65_537),
        with_serial("FF".repeat(32)),
        with_serial("01".repeat(33)),
    ];
    site.write("long.txt", lines.concat());
    // A last line larger than the memory that the process may have.
    site.sh(&format!(
        "truncate -s 410M long.txt; {CAPPED} recant import long.txt"
    ))
    .exits(3)
    .says("line 2: the line is longer than 64 KiB")
    .says("line 4: the serial is longer than 32 bytes")
    .says("line 5: the line is longer than 64 KiB")
    .says("2 new");
}

#[test]
fn a_file_over_its_limit_is_refused_before_it_is_read() {
    let site = Site::on_sqlite();
    site.configured(1, "");
    site.ok("recant import index.txt; truncate -s $((2**30 + 1)) huge.crl");
    for (command, limit) in [
        ("inspect huge.crl", "1 GiB"),
        ("inspect - < huge.crl", "1 GiB"),
        ("import huge.crl", "1 GiB"),
        ("check huge.crl", "64 MiB"),
        ("revoke --cert huge.crl", "64 MiB"),
        ("revoke --public-key huge.crl", "64 MiB"),
        ("revoke --from-file huge.crl", "256 MiB"),
        ("run --ca ca.pem --key huge.crl", "64 MiB"),
        ("config check --config huge.crl", "64 MiB"),
    ] {
        let ran = site
            .sh(&format!("{CAPPED} recant {command}"))
            .says(&format!("over the limit of {limit}"));
        assert!(matches!(ran.code, Some(1 | 2)), "{command}");
    }
}
