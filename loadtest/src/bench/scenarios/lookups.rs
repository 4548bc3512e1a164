//! Answers that have to come from the database, and what they cost those that are cached.

use anyhow::Result;

use crate::bench::args::Args;
use crate::bench::figures::{FigureRecorder, with_commas};
use crate::bench::host::on_server_core;
use crate::bench::process::{BenchServer, RESPONDER};
use crate::bench::seeded_ca::SeededCa;
use crate::bench::testbed::Testbed;

/// Asks about few enough certificates that they all fit in the cache.
const CACHED_ONLY: &str = "--first 1000";
const WARM_UP_SECONDS: u64 = 2;

pub fn measure(testbed: &Testbed, figures: &mut FigureRecorder) -> Result<()> {
    let ca = testbed.large_ca()?;
    figures.set_title(format!(
        "A cache of 8 MiB for {} certificates, on one core",
        with_commas(testbed.args.large)
    ));
    measure_misses(ca, testbed.args, figures)?;
    measure_flood(ca, testbed.args, figures)
}

fn start_responder(ca: &SeededCa) -> Result<BenchServer> {
    let line = on_server_core(&format!("{RESPONDER} --cache-size 8MiB"))?;
    BenchServer::start_warm(ca, &line)
}

fn measure_misses(ca: &SeededCa, args: &Args, figures: &mut FigureRecorder) -> Result<()> {
    let responder = start_responder(ca)?;
    let subject = "nearly all are cache misses";
    for _ in 0..args.rounds {
        let turn = responder.load(ca, args.seconds, "--connections 256")?;
        figures
            .add("Requests a second", subject, turn.summary.rate(), "/s")
            .at_least(10_000.0);
        let name = "Requests a second of server CPU";
        figures.add(name, subject, turn.rate_per_cpu_second(), "/s");
    }
    let megabytes = responder.process.peak_megabytes()?;
    figures.add("Peak memory", "Recant", megabytes, "MB");
    Ok(())
}

/// Compares the latency of cached answers with and without requests for unknown serials.
fn measure_flood(ca: &SeededCa, args: &Args, figures: &mut FigureRecorder) -> Result<()> {
    let responder = start_responder(ca)?;
    responder.load(ca, WARM_UP_SECONDS, CACHED_ONLY)?;
    for _ in 0..args.rounds {
        let mut measure_p99 = |subject: &str, unknown_share: f64| {
            let flags =
                format!("{CACHED_ONLY} --rate 10000 --connections 256 --unknown {unknown_share}");
            let latency = responder.load(ca, args.seconds, &flags)?.summary.latency;
            let p99 = latency.at(99.0);
            let name = "Latency of cached answers at 10,000 a second, p99";
            figures.add(name, subject, p99, "ms");
            figures.keep_curve(subject, latency);
            anyhow::Ok(p99)
        };
        let calm = measure_p99("no flood", 0.0)?;
        let flooded = measure_p99("half are unknown serials", 0.5)?;
        let name = "That latency in a flood, over that without";
        figures.add(name, "Recant", flooded / calm, "×").under(2.0);
    }
    Ok(())
}
