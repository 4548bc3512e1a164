//! Cached answers on one core. Recant and its peers take turns, so that drift falls on all alike.

use std::fs::File;
use std::io::{BufWriter, Write};

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use recant_testkit::free_port;

use crate::bench::figures::{FigureRecorder, with_commas};
use crate::bench::host::on_server_core;
use crate::bench::process::{BenchServer, LoadTurn, RESPONDER};
use crate::bench::seeded_ca::SeededCa;
use crate::bench::testbed::Testbed;
use crate::probe::Probe;
use crate::seed::{self, CaKeyType};

const RECANT: &str = "Recant, GET";
const NGINX: &str = "nginx, GET of a constant";

/// For cfssl, which redirects a GET that has `//` in it.
const POST: &str = "--method post";
/// For OpenSSL, which serves one connection at a time.
const NEW_CONNECTIONS: &str = "--method post --no-keep-alive --connections 4";

pub fn measure(testbed: &Testbed, figures: &mut FigureRecorder) -> Result<()> {
    let args = testbed.args;
    let ca = testbed.signed_ca(args.certificates, CaKeyType::P256)?;
    figures.set_title(format!(
        "Cached answers for {} certificates, on one core",
        with_commas(args.certificates)
    ));
    let recant = BenchServer::start_warm(&ca, &on_server_core(RESPONDER)?)?;
    let nginx = start_nginx(&ca, &recant)?;
    let cfssl = start_cfssl(testbed, &ca, &recant)?;
    let openssl = start_openssl(&ca)?;
    for _ in 0..args.rounds {
        let mut turn = |subject: &str, server: &BenchServer, flags: &str| {
            let turn = server.load(&ca, args.seconds, flags)?;
            figures.add("Requests a second", subject, turn.summary.rate(), "/s");
            let name = "Requests a second of server CPU";
            figures.add(name, subject, turn.rate_per_cpu_second(), "/s");
            anyhow::Ok(turn)
        };
        let recant_turn = turn(RECANT, &recant, "")?;
        let nginx_turn = turn(NGINX, &nginx, "--unchecked")?;
        turn("Recant, POST", &recant, POST)?;
        turn("cfssl, POST", &cfssl, POST)?;
        turn("Recant, new connections", &recant, NEW_CONNECTIONS)?;
        turn("OpenSSL, new connections", &openssl, NEW_CONNECTIONS)?;
        record_ratios(figures, &recant_turn, &nginx_turn);

        let half_rate = recant_turn.summary.rate() / 2.0;
        for (subject, server, flags) in [(RECANT, &recant, ""), (NGINX, &nginx, "--unchecked")] {
            let flags = format!("--rate {half_rate:.0} {flags}");
            let latency = server.load(&ca, args.seconds, &flags)?.summary.latency;
            let name = |percentile| format!("Latency at half of Recant's top rate, {percentile}");
            figures.add(&name("p50"), subject, latency.at(50.0), "ms");
            let p99 = figures.add(&name("p99"), subject, latency.at(99.0), "ms");
            if subject == RECANT {
                p99.under(2.0);
            }
            figures.keep_curve(subject, latency);
        }
    }
    let megabytes = recant.process.peak_megabytes()?;
    figures.add("Peak memory", "Recant", megabytes, "MB");
    Ok(())
}

fn record_ratios(figures: &mut FigureRecorder, recant: &LoadTurn, nginx: &LoadTurn) {
    let name = "Recant's rate over nginx's";
    let by_clock = recant.summary.rate() / nginx.summary.rate();
    let by_cpu = recant.rate_per_cpu_second() / nginx.rate_per_cpu_second();
    for (subject, ratio) in [("by the clock", by_clock), ("by server CPU", by_cpu)] {
        figures.add(name, subject, ratio, "×").at_least(0.9);
    }
    // Above 1, the client is the limit, and the rates understate the server.
    let ratio = recant.summary.client_cpu_seconds / recant.server_cpu_seconds;
    figures
        .add("The client's CPU over the server's", "Recant", ratio, "×")
        .about_rig()
        .under(1.0);
}

/// nginx is the ceiling: it returns a constant as long as Recant's answer, with the same headers.
fn start_nginx(ca: &SeededCa, recant: &BenchServer) -> Result<BenchServer> {
    let mut probe = Probe::connect(recant.address)?;
    let reply = probe.post_ocsp(&ca.cert_id(0))?;
    let headers: String = String::from_utf8_lossy(reply.head)
        .lines()
        .filter_map(|line| line.split_once(": "))
        .filter(|(name, _)| !is_set_by_nginx(name))
        .map(|(name, value)| format!("add_header {name} '{value}';"))
        .collect();
    let body = "x".repeat(reply.body.len());
    let temp_paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path nginx;"))
        .concat();
    let port = free_port();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid;
         events {{ worker_connections 4096; }}
         http {{
             access_log off; server_tokens off; keepalive_requests 1000000000; {temp_paths}
             types {{}} default_type application/ocsp-response;
             server {{ listen 127.0.0.1:{port}; {headers} return 200 '{body}'; }}
         }}"
    );
    std::fs::write(ca.dir().join("nginx.conf"), config)?;
    let line = on_server_core("nginx -e stderr -p . -c nginx.conf")?;
    BenchServer::start_on_port(ca, &line, port)
}

fn is_set_by_nginx(header: &str) -> bool {
    ["date", "content-length", "content-type"].contains(&header.to_lowercase().as_str())
}

/// cfssl serves Recant's own answers from a file, which is the faster of its two ways.
fn start_cfssl(testbed: &Testbed, ca: &SeededCa, recant: &BenchServer) -> Result<BenchServer> {
    let mut probe = Probe::connect(recant.address)?;
    let mut file = BufWriter::new(File::create(ca.dir().join("responses"))?);
    for index in 0..ca.population.certificates {
        let reply = probe.post_ocsp(&ca.cert_id(index))?;
        writeln!(file, "{}", BASE64.encode(reply.body))?;
    }
    file.flush()?;
    let line = format!(
        "{} ocspserve -loglevel 4 -address 127.0.0.1 -port PORT -responses responses",
        testbed.cfssl_path()?
    );
    BenchServer::start(ca, &on_server_core(&line)?)
}

/// OpenSSL signs each answer when it is asked for.
fn start_openssl(ca: &SeededCa) -> Result<BenchServer> {
    seed::index::write(ca.dir(), ca.population)?;
    let line = "openssl ocsp -index index.txt -CA ca.pem -rsigner ca.pem -rkey ca-key.pem \
                -resp_no_certs -ndays 4 -ignore_err -port PORT";
    BenchServer::start_isolated(ca, &on_server_core(line)?, "waiting for OCSP client")
}
