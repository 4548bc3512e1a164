//! Answers that have to come from the database.

use anyhow::Result;

use crate::bench::figures::{Figures, Target};
use crate::bench::testbed::Lab;
use crate::bench::process::{RESPONDER, on_servers_core};

pub fn measure(lab: &Lab, figures: &mut Figures) -> Result<()> {
    let (site, seconds) = (lab.large()?, lab.args.seconds);
    figures.begin(format!(
        "A cache of 8 MiB, {} certificates, one core",
        lab.args.large
    ));
    let start = || site.warm(&on_servers_core(&format!("{RESPONDER} --cache-size 8MiB"))?);
    let responder = start()?;
    for _ in 0..lab.args.rounds {
        let (run, cpu_seconds) = site.load(&responder, seconds, "--connections 256")?;
        figures
            .add("Requests a second", "uniform", run.rate(), "/s")
            .aim(Target::AtLeast(10_000.0));
        figures.add(
            "Requests a second of responder CPU",
            "uniform",
            run.right as f64 / cpu_seconds,
            "/s",
        );
    }
    figures.add("Peak memory", "Recant", responder.peak_megabytes()?, "MB");

    drop(responder);
    let responder = start()?;
    site.load(&responder, 2, "--first 1000")?;
    for _ in 0..lab.args.rounds {
        let mut p99 = Vec::new();
        for (subject, unknown) in [("all cached", 0.0), ("half unknown serials", 0.5)] {
            let (run, _) = site.load(
                &responder,
                seconds,
                &format!("--first 1000 --rate 10000 --connections 256 --unknown {unknown}"),
            )?;
            p99.push(run.latency.at(99.0));
            figures.add(
                "Cached p99 at 10,000/s",
                subject,
                run.latency.at(99.0),
                "ms",
            );
            figures.plot(subject, run.latency);
        }
        figures
            .add(
                "What the flood costs cached p99",
                "Recant",
                p99[1] / p99[0],
                "×",
            )
            .aim(Target::Under(2.0));
    }
    Ok(())
}
