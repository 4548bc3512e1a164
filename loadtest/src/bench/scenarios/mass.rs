//! Revoking every certificate at once, while an operator revokes single ones beside it.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use recant_pki::crl::Crl;

use crate::bench::figures::{FigureRecorder, with_commas};
use crate::bench::process::{BackgroundProcess, BenchServer, RESPONDER, wait_until};
use crate::bench::seeded_ca::{ResourceUsage, SeededCa};
use crate::bench::testbed::Testbed;
use crate::probe::Probe;

/// How many certificates the responder is asked about afterwards.
const SAMPLES: usize = 1000;

/// What happened while the mass revocation was being recorded.
struct MassRevocationRun {
    usage: ResourceUsage,
    single_revocations: u64,
    slowest_single_seconds: f64,
}

pub fn measure(testbed: &Testbed, figures: &mut FigureRecorder) -> Result<()> {
    let ca = testbed.large_ca()?;
    let certificates = ca.population.certificates;
    figures.set_title(format!(
        "Revoking {} certificates at once",
        with_commas(certificates)
    ));
    ca.vacuum()?;
    let _refresher = BackgroundProcess::start(ca, "recant refresh --watch")?;
    let responder = BenchServer::start_warm(ca, RESPONDER)?;
    let revoke_all = ca.prepare_revoking_all()?;

    let start = Instant::now();
    let run = run_beside_single_revocations(ca, revoke_all)?;
    figures
        .add("Time", "until all are recorded", run.usage.seconds, "s")
        .under(60.0);
    wait_until_published(ca, &responder, certificates + run.single_revocations)?;
    let seconds = start.elapsed().as_secs_f64();
    let subject = "until every answer and the CRL show it";
    figures.add("Time", subject, seconds, "s").under(180.0);

    check_all_revoked(ca, &responder)?;
    let subject = "the slowest single revocation meanwhile";
    figures
        .add("Time", subject, run.slowest_single_seconds, "s")
        .under(1.0);
    figures
        .add("Peak memory", "recant revoke", run.usage.megabytes, "MB")
        .under(200.0);
    Ok(())
}

/// Runs `revoke_all`, and revokes one more serial each second until it ends.
fn run_beside_single_revocations(ca: &SeededCa, revoke_all: &str) -> Result<MassRevocationRun> {
    std::thread::scope(|scope| {
        let mass = scope.spawn(|| ca.run(revoke_all));
        let mut count = 0;
        let mut slowest = 0.0_f64;
        while count == 0 || !mass.is_finished() {
            count += 1;
            // The letter at the end keeps the serial from looking decimal.
            let single = ca.run(&format!("recant revoke --unrecorded --serial {count:X}A"))?;
            slowest = slowest.max(single.seconds);
            std::thread::sleep(Duration::from_secs(1));
        }
        let usage = mass
            .join()
            .map_err(|_| anyhow!("the revocation panicked"))?;
        Ok(MassRevocationRun {
            usage: usage?,
            single_revocations: count,
            slowest_single_seconds: slowest,
        })
    })
}

/// Waits until every answer is signed, and the CRL that is served has this many entries.
fn wait_until_published(ca: &SeededCa, responder: &BenchServer, entries: u64) -> Result<()> {
    let interval = Duration::from_millis(500);
    wait_until("all are signed", interval, || {
        Ok(ca.sql("SELECT count(*) FROM jobs")? == "0")
    })?;
    wait_until("the CRL is built", interval, || {
        Ok(ca.sql("SELECT entries FROM crls")?.parse::<u64>()? == entries)
    })?;
    wait_until("the CRL is served", interval, || {
        let mut probe = Probe::connect(responder.address)?;
        let crl = Crl::verified(probe.get("/crl/ca.crl")?.body, &ca.certificate)?;
        Ok(crl.entries().count() as u64 == entries)
    })
}

/// Checks every certificate in the database, and a sample at the responder.
fn check_all_revoked(ca: &SeededCa, responder: &BenchServer) -> Result<()> {
    let unsigned = ca.sql(
        "SELECT count(*) FROM certificates c
         LEFT JOIN responses r USING (issuer_id, serial, version)
         WHERE c.reason IS NULL OR r.sha1 IS NULL",
    )?;
    ensure!(
        unsigned == "0",
        "some certificates have no signed revocation"
    );
    let certificates = ca.population.certificates;
    let mut probe = Probe::connect(responder.address)?;
    for index in (0..certificates).step_by(certificates as usize / SAMPLES) {
        let is_revoked = probe.is_revoked(&ca.cert_id(index))?;
        ensure!(is_revoked, "certificate {index} is not revoked");
    }
    Ok(())
}
