//! Cached answers on one core. Recant and its peers take turns, so that drift falls on all alike.

use std::io::{BufWriter, Write};

use anyhow::Result;
use base64::Engine;
use recant_pki::request;
use recant_testkit::free_port;

use crate::bench::figures::{Figures, Target};
use crate::bench::testbed::{Lab, Site};
use crate::bench::process::{RESPONDER, Server, on_servers_core};
use crate::probe::Probe;
use crate::seed::{KeyType, write_index};

/// The ceiling: it returns a constant of the size of our answer, with our headers.
fn nginx(site: &Site, ours: &Server) -> Result<Server> {
    let (mut probe, port) = (Probe::connect(ours.address)?, free_port());
    let reply = probe.exchange("/", &request::encode(&site.id(0)))?;
    let headers = String::from_utf8_lossy(reply.head);
    let headers = headers.lines().filter_map(|line| line.split_once(": "));
    let headers =
        headers.filter(|(name, _)| !["Date", "Content-Length", "Content-Type"].contains(name));
    let headers: String = headers
        .map(|(name, value)| format!("add_header {name} '{value}';"))
        .collect();
    let scratch: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path nginx;"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{ worker_connections 4096; }}
         http {{ access_log off; server_tokens off; keepalive_requests 1000000000; {scratch} types {{}}
           default_type application/ocsp-response; server {{ listen 127.0.0.1:{port}; {headers} return 200 '{}'; }} }}",
        "x".repeat(reply.body.len())
    );
    std::fs::write(site.dir().join("nginx.conf"), config)?;
    site.start_at(
        port,
        &on_servers_core("nginx -e stderr -p . -c nginx.conf")?,
        true,
    )
}

/// It serves our own answers, from a file, which is the faster of its two ways.
fn cfssl(lab: &Lab, site: &Site, ours: &Server) -> Result<Server> {
    let (mut probe, mut file) = (
        Probe::connect(ours.address)?,
        BufWriter::new(std::fs::File::create(site.dir().join("responses"))?),
    );
    for index in 0..site.population.certificates {
        let reply = probe.exchange("/", &request::encode(&site.id(index)))?;
        writeln!(
            file,
            "{}",
            base64::engine::general_purpose::STANDARD.encode(reply.body)
        )?;
    }
    file.flush()?;
    site.start(&on_servers_core(&format!(
        "{} ocspserve -loglevel 4 -address 127.0.0.1 -port PORT -responses responses",
        lab.cfssl()?
    ))?)
}

fn openssl(site: &Site) -> Result<Server> {
    write_index(site.dir(), site.population)?;
    let line = "openssl ocsp -index index.txt -CA ca.pem -rsigner ca.pem -rkey ca-key.pem -resp_no_certs -ndays 4 -ignore_err -port PORT";
    site.start_isolated(&on_servers_core(line)?, "waiting for OCSP client")
}

pub fn measure(lab: &Lab, figures: &mut Figures) -> Result<()> {
    let (site, seconds) = (
        lab.signed(lab.args.certificates, KeyType::P256)?,
        lab.args.seconds,
    );
    figures.begin(format!(
        "Cached answers, {} certificates, uniform, one core",
        lab.args.certificates
    ));
    let ours = site.warm(&on_servers_core(RESPONDER)?)?;
    let (nginx, cfssl, openssl) = (
        nginx(&site, &ours)?,
        cfssl(lab, &site, &ours)?,
        openssl(&site)?,
    );
    // cfssl redirects a GET that has `//` in it, and OpenSSL serves one connection at a time.
    let turns = [
        ("Recant", &ours, ""),
        ("nginx, a constant", &nginx, "--unchecked"),
        ("Recant, POST", &ours, "--method post"),
        ("cfssl, POST", &cfssl, "--method post"),
        (
            "Recant, a connection each",
            &ours,
            "--method post --no-keep-alive --connections 4",
        ),
        (
            "OpenSSL, a connection each",
            &openssl,
            "--method post --no-keep-alive --connections 4",
        ),
    ];
    for _ in 0..lab.args.rounds {
        let mut rates = Vec::new();
        for (subject, server, flags) in turns {
            let (run, cpu_seconds) = site.load(server, seconds, flags)?;
            rates.push((
                run.rate(),
                run.right as f64 / cpu_seconds,
                run.client_cpu_seconds / cpu_seconds,
            ));
            figures.add("Requests a second", subject, run.rate(), "/s");
            figures.add(
                "Requests a second of server CPU",
                subject,
                run.right as f64 / cpu_seconds,
                "/s",
            );
        }
        let [
            (rate, per_cpu, client_share),
            (ceiling, ceiling_per_cpu, _),
            ..,
        ] = rates[..]
        else {
            continue;
        };
        figures
            .add("Share of nginx", "by the clock", rate / ceiling, "×")
            .aim(Target::AtLeast(0.9));
        figures
            .add(
                "Share of nginx",
                "by server CPU",
                per_cpu / ceiling_per_cpu,
                "×",
            )
            .aim(Target::AtLeast(0.9));
        figures
            .add(
                "The client's CPU over the server's",
                "Recant",
                client_share,
                "×",
            )
            .aim(Target::Under(1.0));
        for (subject, server, flags) in &turns[..2] {
            let (run, _) = site.load(
                server,
                seconds,
                &format!("--rate {:.0} {flags}", rate / 2.0),
            )?;
            figures.add(
                "p50 at half of Recant's rate",
                subject,
                run.latency.at(50.0),
                "ms",
            );
            figures
                .add(
                    "p99 at half of Recant's rate",
                    subject,
                    run.latency.at(99.0),
                    "ms",
                )
                .target = flags.is_empty().then_some(Target::Under(2.0));
            figures.plot(subject, run.latency);
        }
    }
    figures.add("Peak memory", "Recant", ours.peak_megabytes()?, "MB");
    Ok(())
}
