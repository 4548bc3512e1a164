//! Answers that are signed as they are asked for.

use std::time::Duration;

use anyhow::Result;

use crate::bench::figures::FigureRecorder;
use crate::bench::process::{BenchServer, wait_until};
use crate::bench::testbed::Testbed;
use crate::seed::CaKeyType;

pub fn measure(testbed: &Testbed, figures: &mut FigureRecorder) -> Result<()> {
    let args = testbed.args;
    let ca = testbed.signed_ca(args.certificates / 10, CaKeyType::P256)?;
    figures.set_title("Live answers, with a nonce in each request".into());
    ca.append_config("[signer]\nrate = 1000000\n")?;
    let line = "recant run --live --listen 127.0.0.1:PORT --api-listen 127.0.0.1:0";
    let mut server = BenchServer::start(&ca, line)?;

    // `--live` brings in a delegate, which signs every stored answer again. The load waits for it.
    let process = &mut server.process;
    process.wait_for_log(
        "its delegate is in force",
        "configuration has come into force",
    )?;
    wait_until("all is signed again", Duration::from_millis(200), || {
        Ok(ca.sql("SELECT count(*) FROM responses WHERE delegate_id IS NULL")? == "0")
    })?;

    for _ in 0..args.rounds {
        let turn = server.load(&ca, args.seconds, "--method post --nonce")?;
        figures
            .add("Requests a second", "Recant", turn.summary.rate(), "/s")
            .at_least(5000.0);
        let p99 = turn.summary.latency.at(99.0);
        figures.add("Latency, p99", "64 requests in flight", p99, "ms");
    }
    Ok(())
}
