//! What many small issuers cost: importing a file for each, a pass with nothing due, and idling.

use std::fmt::Write;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rcgen::{CertificateRevocationListParams, KeyIdMethod, RevokedCertParams, date_time_ymd};
use recant_testkit::{Ca, free_port};

use crate::bench::figures::{FigureRecorder, with_commas};
use crate::bench::process::{BackgroundProcess, BenchServer, RESPONDER};
use crate::bench::seeded_ca::SeededCa;
use crate::bench::testbed::Testbed;
use crate::population::Population;
use crate::seed::{self, CaKeyType, RecordFormat};

const REFRESHERS: usize = 2;
const RESPONDERS: usize = 3;
/// What each issuer's index lists.
const INDEX: Population = Population {
    certificates: 10,
    revoked: 0.1,
};
/// The files in each issuer's folder that are imported, with what the manual calls them.
const FILES: [(&str, &str); 3] = [
    ("index.txt", "an index"),
    ("leaf.pem", "a certificate"),
    ("ca.crl", "a CRL"),
];
/// Postgres adds an idle session's transactions to its statistics within this time.
const STATISTICS_DELAY: Duration = Duration::from_secs(10);

pub fn measure(testbed: &Testbed, figures: &mut FigureRecorder) -> Result<()> {
    let args = testbed.args;
    figures.set_title(format!(
        "{} issuers, each following an index of {} certificates",
        with_commas(args.issuers),
        INDEX.certificates
    ));
    // Only its folder and its database are used.
    let site = testbed.seed(1, CaKeyType::P256, RecordFormat::Index)?;
    write_issuers(&site, args.issuers)?;
    for (subject, database) in [
        ("SQLite", "sqlite://recant.db"),
        ("Postgres", &site.database),
    ] {
        let time = |command: &str| {
            let line = format!("recant {command} --database {database}");
            anyhow::Ok(site.run(&line)?.seconds)
        };
        figures.add("Time to register them", subject, time("migrate")?, "s");
        for (file, what) in FILES {
            let files: Vec<_> = (0..args.issuers).map(|n| format!("{n}/{file}")).collect();
            let seconds = time(&format!("import {}", files.join(" ")))?;
            let name = format!("Time to import {what} for each");
            figures.add(&name, subject, seconds, "s").under(10.0);
        }
        figures.add("Time for the first refresh", subject, time("refresh")?, "s");
        for _ in 0..args.rounds {
            let seconds = time("refresh")?;
            let report = site.last_stdout()?;
            let is_idle = |line: &str| line.ends_with("signed 0 certificates and 0 CRLs");
            ensure!(report.lines().all(is_idle), "something was due: {report}");
            let name = "Time for a refresh with nothing due";
            figures.add(name, subject, seconds, "s").under(2.0);
        }
    }
    measure_idle_fleet(&site, Duration::from_secs(args.idle_seconds), figures)
}

/// Writes a folder for each issuer, and a `recant.toml` that has them all.
fn write_issuers(site: &SeededCa, count: u64) -> Result<()> {
    let mut config = format!("database = '{}'\n", site.database);
    for number in 0..count {
        let folder = site.dir().join(number.to_string());
        std::fs::create_dir(&folder)?;
        let ca = Ca::new(&format!("Recant Load Test CA {number}"));
        std::fs::write(folder.join("ca.pem"), &ca.pem)?;
        seed::write_private(&folder.join("ca-key.pem"), &ca.key_pem)?;
        seed::write_index(&folder, INDEX)?;
        std::fs::write(folder.join("leaf.pem"), ca.issue(1))?;
        std::fs::write(folder.join("ca.crl"), ca.crl_der(&crl_revoking(2)))?;
        writeln!(
            config,
            "[[issuer]]\nname = 'ca-{number}'\ncert = '{number}/ca.pem'\n\
             key = '{number}/ca-key.pem'\n\
             [[issuer.source]]\ntype = 'openssl-index'\npath = '{number}/index.txt'"
        )?;
    }
    Ok(std::fs::write(site.dir().join("recant.toml"), config)?)
}

fn crl_revoking(serial: u64) -> CertificateRevocationListParams {
    let issued = date_time_ymd(2025, 1, 1);
    CertificateRevocationListParams {
        this_update: issued,
        next_update: date_time_ymd(2049, 1, 1),
        crl_number: 1.into(),
        issuing_distribution_point: None,
        revoked_certs: vec![RevokedCertParams {
            serial_number: serial.into(),
            revocation_time: issued,
            reason_code: None,
            invalidity_date: None,
        }],
        key_identifier_method: KeyIdMethod::Sha256,
    }
}

fn measure_idle_fleet(
    site: &SeededCa,
    length: Duration,
    figures: &mut FigureRecorder,
) -> Result<()> {
    site.vacuum()?;
    let mut refreshers = Vec::new();
    for _ in 0..REFRESHERS {
        let mut refresher = BackgroundProcess::start(site, "recant refresh --watch")?;
        refresher.wait_until_ready()?;
        refreshers.push(refresher);
    }
    let _responders = (0..RESPONDERS)
        .map(|_| BenchServer::start_warm(site, RESPONDER))
        .collect::<Result<Vec<_>>>()?;
    let port = free_port();
    let line = format!("recant api --listen 127.0.0.1:{port}");
    let _api = BenchServer::start_on_port(site, &line, port)?;
    // The transactions of starting must not be counted.
    std::thread::sleep(STATISTICS_DELAY.min(length));

    let transactions = || {
        let sql = "SELECT xact_commit + xact_rollback FROM pg_stat_database \
                   WHERE datname = current_database()";
        anyhow::Ok(site.sql(sql)?.parse::<f64>()?)
    };
    let transactions_before = transactions()?;
    let cpu_before = refreshers[0].cpu_seconds()?;
    let began = Instant::now();
    std::thread::sleep(length);
    let seconds = began.elapsed().as_secs_f64();
    let rate = (transactions()? - transactions_before) / seconds;
    let subject = format!("{REFRESHERS} refreshers, {RESPONDERS} responders and the API");
    figures
        .add("Transactions a second when idle", &subject, rate, "/s")
        .under(50.0);
    let percent = 100.0 * (refreshers[0].cpu_seconds()? - cpu_before) / seconds;
    figures.add("Share of one core when idle", "a refresher", percent, "%");
    Ok(())
}
