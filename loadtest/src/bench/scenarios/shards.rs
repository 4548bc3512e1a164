//! How soon a revocation is on its shard, when every other certificate is revoked already.

use std::time::{Duration, Instant};

use anyhow::Result;
use recant_pki::Serial;
use recant_pki::crl::{Crl, Scope, ShardKey};

use crate::bench::figures::{FigureRecorder, with_commas};
use crate::bench::process::{BackgroundProcess, BenchServer, RESPONDER, wait_until};
use crate::bench::seeded_ca::SeededCa;
use crate::bench::testbed::Testbed;
use crate::probe::Probe;

const SHARDS: u16 = 128;
/// The serials that are revoked here count up from this one, which is not on record.
const FIRST_SERIAL: u64 = 0xBEEF_0000;

pub fn measure(testbed: &Testbed, figures: &mut FigureRecorder) -> Result<()> {
    let ca = testbed.large_ca_all_revoked()?;
    figures.set_title(format!(
        "{} revocations, over {SHARDS} shards",
        with_commas(testbed.args.large)
    ));
    ca.append_config(&format!(
        "[issuer.crl]\nbase_url = 'http://crl.example'\nshards = {SHARDS}\n"
    ))?;
    let seconds = ca.run("recant refresh")?.seconds;
    let subject = "to build every shard and the full CRL";
    figures.add("Time", subject, seconds, "s");

    let _refresher = BackgroundProcess::start(ca, "recant refresh --watch")?;
    let responder = BenchServer::start_warm(ca, &format!("{RESPONDER} --cache-size 1MiB"))?;
    for round in 0..3 * testbed.args.rounds {
        let seconds = time_revocation(ca, &responder, Serial::from(FIRST_SERIAL + round))?;
        let subject = "from a revocation until its shard is served";
        figures.add("Time", subject, seconds, "s").under(1.0);
    }
    Ok(())
}

/// Revokes `serial`, and returns the seconds from then until the responder's shard lists it.
fn time_revocation(ca: &SeededCa, responder: &BenchServer, serial: Serial) -> Result<f64> {
    let shard = Scope::Shard(ShardKey::by_serial(&serial).shard(SHARDS));
    let path = shard.path(&"ca".parse()?);
    let mut probe = Probe::connect(responder.address)?;
    wait_until("the shard is served", Duration::from_millis(50), || {
        Ok(probe.get(&path)?.status == 200)
    })?;
    // A refresher pauses after a build, to gather revocations for the next.
    std::thread::sleep(Duration::from_secs(1));
    ca.run(&format!("recant revoke --unrecorded --serial {serial}"))?;
    let start = Instant::now();
    wait_until("the shard lists it", Duration::from_millis(10), || {
        let crl = Crl::verified(probe.get(&path)?.body, &ca.certificate)?;
        let mut entries = crl.entries().flatten();
        Ok(entries.any(|entry| entry.serial == Ok(serial)))
    })?;
    Ok(start.elapsed().as_secs_f64())
}
