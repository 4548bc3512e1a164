//! Whether the database stops growing, and what a refresh costs a responder beside it.

use anyhow::{Result, ensure};

use crate::bench::figures::{Figures, Target};
use crate::bench::testbed::Lab;
use crate::bench::process::{RESPONDER, on_clients_core, on_servers_core};
use crate::seed::KeyType;

pub fn measure(lab: &Lab, figures: &mut Figures) -> Result<()> {
    let (site, certificates) = (
        lab.signed(lab.args.certificates, KeyType::P256)?,
        lab.args.certificates as f64,
    );
    figures.begin(format!(
        "Ten refresh cycles, {} certificates",
        lab.args.certificates
    ));
    let responder = site.warm(&on_servers_core(RESPONDER)?)?;
    for (subject, refreshing) in [("idle", false), ("during a refresh", true)] {
        let refresher = refreshing
            .then(|| site.start(&on_clients_core("recant refresh --all --watch")?))
            .transpose()?;
        let (run, _) = site.load(
            &responder,
            lab.args.seconds.min(3),
            "--rate 10000 --connections 256",
        )?;
        figures.add(
            "Cached p99 at 10,000/s",
            subject,
            run.latency.at(99.0),
            "ms",
        );
        figures.plot(subject, run.latency);
        drop(refresher);
    }
    drop(responder);
    site.timed("recant refresh")?;

    // A day passes for each, so that everything falls due as it would. The vacuum is the one that
    // autovacuum would have made in that day.
    let mut sizes = Vec::new();
    for day in 1..=10 {
        site.settle()?;
        let before = site.sql("SELECT pg_current_wal_lsn()")?;
        let usage = site.timed(&format!("faketime -m -f +{}h recant refresh", 25 * day))?;
        let report = std::fs::read_to_string(site.dir().join("stdout"))?;
        ensure!(
            report.contains(&format!("signed {certificates} ")),
            "a cycle did not sign each certificate once: {report}"
        );
        let wal: f64 = site
            .sql(&format!("SELECT pg_current_wal_lsn() - '{before}'"))?
            .parse()?;
        figures.add("Time", "a cycle", usage.seconds, "s");
        figures.add(
            "Bytes for each certificate",
            "WAL, a cycle",
            wal / certificates,
            "B",
        );
        sizes.push(
            site.sql("SELECT pg_database_size(current_database())")?
                .parse::<f64>()?,
        );
    }
    for cycle in [1, 5, 10] {
        figures.add(
            "Bytes for each certificate",
            &format!("database, after cycle {cycle}"),
            sizes[cycle - 1] / certificates,
            "B",
        );
    }
    figures
        .add(
            "Growth from cycle 5 to 10",
            "database",
            sizes[9] / sizes[4],
            "×",
        )
        .aim(Target::Under(1.05));
    Ok(())
}
