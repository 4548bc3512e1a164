//! How soon a revocation is on its shard: among many revocations, and among many due shards.

use std::time::{Duration, Instant};

use anyhow::Result;
use recant_pki::Serial;
use recant_pki::crl::{Crl, Scope, ShardKey};
use recant_service::now;

use crate::bench::figures::{FigureRecorder, with_commas};
use crate::bench::process::{BackgroundProcess, BenchServer, RESPONDER, wait_until};
use crate::bench::seeded_ca::SeededCa;
use crate::bench::testbed::Testbed;
use crate::probe::Probe;
use crate::seed::CaKeyType;

const SHARDS: u16 = 128;
/// The serials that are revoked here count up from this one, which is not on record.
const FIRST_SERIAL: u64 = 0xBEEF_0000;

pub fn measure(testbed: &Testbed, figures: &mut FigureRecorder) -> Result<()> {
    let ca = testbed.large_ca_all_revoked()?;
    figures.set_title(format!(
        "{} revocations, over {SHARDS} shards",
        with_commas(testbed.args.large)
    ));
    turn_shards_on(ca, SHARDS)?;
    let seconds = ca.run("recant refresh")?.seconds;
    let subject = "to build every shard and the full CRL";
    figures.add("Time", subject, seconds, "s");

    let _refresher = BackgroundProcess::start(ca, "recant refresh --watch")?;
    let responder = BenchServer::start_warm(ca, &format!("{RESPONDER} --cache-size 1MiB"))?;
    for round in 0..3 * testbed.args.rounds {
        let mut watcher =
            ShardWatcher::new(&responder, Serial::from(FIRST_SERIAL + round), SHARDS)?;
        // A refresher pauses after a build, to gather revocations for the next.
        std::thread::sleep(Duration::from_secs(1));
        let seconds = watcher.time_revocation(ca)?;
        let subject = "from a revocation until its shard is served";
        figures.add("Time", subject, seconds, "s").under(1.0);
    }
    Ok(())
}

/// Every shard falls due at once, as they do a day after they were turned on. The revocation is on
/// the last shard, which a refresher that went in order would leave until the end.
pub fn measure_during_renewal(testbed: &Testbed, figures: &mut FigureRecorder) -> Result<()> {
    let args = testbed.args;
    let shards = args.shards;
    figures.set_title(format!(
        "The routine renewal of {} shards, with {} certificates",
        with_commas(shards.into()),
        with_commas(args.certificates)
    ));
    let ca = testbed.signed_ca(args.certificates, CaKeyType::P256)?;
    turn_shards_on(&ca, shards)?;
    ca.run("recant refresh")?;
    let responder = BenchServer::start_warm(&ca, RESPONDER)?;
    let serials = (FIRST_SERIAL..)
        .map(Serial::from)
        .filter(|serial| ShardKey::by_serial(serial).shard(shards) == shards);
    for serial in serials.take(args.rounds as usize) {
        let mut watcher = ShardWatcher::new(&responder, serial, shards)?;
        let due_at = now().unix() - 60;
        ca.sql(&format!("UPDATE crls SET refresh_at = {due_at}"))?;
        let wait_until_due = |what, at_most: u16| {
            let sql =
                format!("SELECT count(*) FROM crls WHERE scope > 0 AND refresh_at = {due_at}");
            wait_until(what, Duration::from_millis(50), || {
                Ok(ca.sql(&sql)?.parse::<u16>()? <= at_most)
            })
        };
        let _refresher = BackgroundProcess::start(&ca, "recant refresh --watch")?;
        wait_until_due("the renewal begins", shards - 1)?;
        let began = Instant::now();
        let seconds = watcher.time_revocation(&ca)?;
        let subject = "from a revocation until its shard is served";
        figures.add("Time", subject, seconds, "s").under(5.0);
        wait_until_due("the renewal ends", 0)?;
        let seconds = began.elapsed().as_secs_f64();
        figures.add("Time", "to renew every shard", seconds, "s");
    }
    Ok(())
}

fn turn_shards_on(ca: &SeededCa, shards: u16) -> Result<()> {
    ca.append_config(&format!(
        "[issuer.crl]\nbase_url = 'http://crl.example'\nshards = {shards}\n"
    ))
}

/// Asks a responder for the shard that one serial belongs on.
struct ShardWatcher {
    probe: Probe,
    path: String,
    serial: Serial,
}

impl ShardWatcher {
    /// Waits until the shard is served.
    fn new(responder: &BenchServer, serial: Serial, shards: u16) -> Result<Self> {
        let shard = Scope::Shard(ShardKey::by_serial(&serial).shard(shards));
        let path = shard.path(&"ca".parse()?);
        let mut probe = Probe::connect(responder.address)?;
        wait_until("the shard is served", Duration::from_millis(50), || {
            Ok(probe.get(&path)?.status == 200)
        })?;
        Ok(Self {
            probe,
            path,
            serial,
        })
    }

    /// Revokes the serial, and returns the seconds from then until the shard lists it.
    fn time_revocation(&mut self, ca: &SeededCa) -> Result<f64> {
        let serial = self.serial;
        ca.run(&format!("recant revoke --unrecorded --serial {serial}"))?;
        let start = Instant::now();
        wait_until("the shard lists it", Duration::from_millis(10), || {
            let crl = Crl::verified(self.probe.get(&self.path)?.body, &ca.certificate)?;
            let mut entries = crl.entries().flatten();
            Ok(entries.any(|entry| entry.serial == Ok(serial)))
        })?;
        Ok(start.elapsed().as_secs_f64())
    }
}
