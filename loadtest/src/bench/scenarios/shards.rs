//! How soon a revocation is on its shard, when every other certificate is revoked already.

use std::time::{Duration, Instant};

use anyhow::Result;
use recant_pki::Serial;
use recant_pki::crl::{Crl, Scope, ShardKey};

use crate::bench::figures::{Figures, Target};
use crate::bench::testbed::{Lab, wait_until};
use crate::bench::process::RESPONDER;
use crate::probe::Probe;

const SHARDS: u16 = 128;

pub fn measure(lab: &Lab, figures: &mut Figures) -> Result<()> {
    let site = lab.all_revoked()?;
    figures.begin(format!("{} revoked, over {SHARDS} shards", lab.args.large));
    let config = site.dir().join("recant.toml");
    let sharded = format!("[issuer.crl]\nbase_url = 'http://crl.example'\nshards = {SHARDS}\n");
    std::fs::write(&config, std::fs::read_to_string(&config)? + &sharded)?;
    figures.add(
        "Time",
        "building them all, and the full CRL",
        site.timed("recant refresh")?.seconds,
        "s",
    );
    let (_refresher, responder) = (
        site.start("recant refresh --watch")?,
        site.warm(&format!("{RESPONDER} --cache-size 1MiB"))?,
    );
    for round in 0..3 * lab.args.rounds {
        let serial = Serial::from(0xBEEF_0000 + round);
        let path = Scope::Shard(ShardKey::by_serial(&serial).shard(SHARDS)).path(&"ca".parse()?);
        let mut probe = Probe::connect(responder.address)?;
        wait_until("the shard is served", Duration::from_millis(50), || {
            Ok(probe.exchange(&path, &[])?.status == 200)
        })?;
        // A refresher pauses after a build, to gather revocations for the next.
        std::thread::sleep(Duration::from_secs(1));
        site.timed(&format!("recant revoke --unrecorded --serial {serial}"))?;
        let began = Instant::now();
        wait_until("the shard lists it", Duration::from_millis(10), || {
            let crl = Crl::verified(probe.exchange(&path, &[])?.body, &site.ca)?;
            Ok(crl
                .entries()
                .flatten()
                .any(|entry| entry.serial == Ok(serial)))
        })?;
        figures
            .add(
                "Time",
                "from a revocation until its shard is served",
                began.elapsed().as_secs_f64(),
                "s",
            )
            .aim(Target::Under(1.0));
    }
    Ok(())
}
