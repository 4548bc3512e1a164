//! Whether the database stops growing, and what a refresh costs a responder beside it.

use anyhow::{Result, ensure};

use crate::bench::figures::{FigureRecorder, with_commas};
use crate::bench::host::{on_client_core, on_server_core};
use crate::bench::process::{BackgroundProcess, BenchServer, RESPONDER};
use crate::bench::seeded_ca::SeededCa;
use crate::bench::testbed::Testbed;
use crate::seed::CaKeyType;

const CYCLES: usize = 10;
/// A little over the default `refresh` of a day, so that every answer falls due in each cycle.
const HOURS_PER_CYCLE: usize = 25;
/// A longer load would outlast the refresh that it is to run beside.
const MAX_LOAD_SECONDS: u64 = 3;

pub fn measure(testbed: &Testbed, figures: &mut FigureRecorder) -> Result<()> {
    let args = testbed.args;
    let ca = testbed.signed_ca(args.certificates, CaKeyType::P256)?;
    figures.set_title(format!(
        "Ten refresh cycles of {} certificates",
        with_commas(args.certificates)
    ));
    measure_latency(&ca, args.seconds.min(MAX_LOAD_SECONDS), figures)?;
    // This finishes the refresh that was interrupted.
    ca.run("recant refresh")?;
    measure_growth(&ca, figures)
}

fn measure_latency(ca: &SeededCa, seconds: u64, figures: &mut FigureRecorder) -> Result<()> {
    let responder = BenchServer::start_warm(ca, &on_server_core(RESPONDER)?)?;
    let mut measure_p99 = |subject: &str| {
        let turn = responder.load(ca, seconds, "--rate 10000 --connections 256")?;
        let latency = turn.summary.latency;
        let name = "Latency of cached answers at 10,000 a second, p99";
        figures.add(name, subject, latency.at(99.0), "ms");
        figures.keep_curve(subject, latency);
        anyhow::Ok(())
    };
    measure_p99("idle")?;
    let line = on_client_core("recant refresh --all --watch")?;
    let _refresher = BackgroundProcess::start(ca, &line)?;
    measure_p99("during a full refresh")
}

fn measure_growth(ca: &SeededCa, figures: &mut FigureRecorder) -> Result<()> {
    let certificates = ca.population.certificates;
    let bytes_per_certificate =
        |sql: &str| anyhow::Ok(ca.sql(sql)?.parse::<f64>()? / certificates as f64);
    let mut sizes = Vec::new();
    for cycle in 1..=CYCLES {
        // Autovacuum would have done this in the day that is skipped.
        ca.vacuum()?;
        ca.set_clock_ahead(HOURS_PER_CYCLE * cycle)?;
        let wal_before = ca.sql("SELECT pg_current_wal_lsn()")?;
        let usage = ca.run("recant refresh")?;
        let report = ca.last_stdout()?;
        ensure!(
            report.contains(&format!("signed {certificates} ")),
            "a cycle did not sign each certificate once: {report}"
        );
        let wal = bytes_per_certificate(&format!("SELECT pg_current_wal_lsn() - '{wal_before}'"))?;
        figures.add("Time", "one cycle", usage.seconds, "s");
        figures.add("WAL for each certificate", "one cycle", wal, "B");
        sizes.push(bytes_per_certificate(
            "SELECT pg_database_size(current_database())",
        )?);
    }
    let size_after = |cycle: usize| sizes[cycle - 1];
    for cycle in [1, 5, 10] {
        let name = "Database size for each certificate";
        let subject = format!("after cycle {cycle}");
        figures.add(name, &subject, size_after(cycle), "B");
    }
    let growth = size_after(10) / size_after(5);
    figures
        .add("Database growth", "from cycle 5 to 10", growth, "×")
        .under(1.05);
    Ok(())
}
