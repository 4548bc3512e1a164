//! Answers that are signed as they are asked for.

use anyhow::Result;

use crate::bench::figures::{Figures, Target};
use crate::bench::testbed::Lab;
use crate::seed::KeyType;

pub fn measure(lab: &Lab, figures: &mut Figures) -> Result<()> {
    let site = lab.signed(lab.args.certificates / 10, KeyType::P256)?;
    figures.begin(
        "Live answers, each with its nonce; server, client and Postgres share all cores".into(),
    );
    let config = site.dir().join("recant.toml");
    std::fs::write(
        &config,
        std::fs::read_to_string(&config)? + "[signer]\nrate = 1000000\n",
    )?;
    let mut server =
        site.start("recant run --live --listen 127.0.0.1:PORT --api-listen 127.0.0.1:0")?;
    server.until("it has a delegate", |log| {
        log.contains("re-signing everything")
    })?;
    let is_quiet = "SELECT count(*) FROM responses WHERE delegate_id IS NULL";
    crate::bench::testbed::wait_until(
        "all is signed again",
        std::time::Duration::from_millis(200),
        || Ok(site.sql(is_quiet)? == "0"),
    )?;
    for _ in 0..lab.args.rounds {
        let (run, _) = site.load(&server, lab.args.seconds, "--method post --nonce")?;
        figures
            .add("Requests a second", "Recant", run.rate(), "/s")
            .aim(Target::AtLeast(5000.0));
        figures.add("p99, 64 in flight", "Recant", run.latency.at(99.0), "ms");
    }
    Ok(())
}
