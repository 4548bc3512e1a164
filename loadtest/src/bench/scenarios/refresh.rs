//! Signing everything again, against what the processor could do if it did nothing but sign.

use std::time::{Duration, Instant};

use anyhow::Result;
use rcgen::{KeyPair, SigningKey};

use crate::bench::figures::{Figures, Target};
use crate::bench::testbed::{Lab, Site};
use crate::seed::KeyType;

/// Signatures a second by aws-lc-rs, on all cores.
fn bare_rate(site: &Site) -> Result<f64> {
    let key = KeyPair::from_pem(&std::fs::read_to_string(site.dir().join("ca-key.pem"))?)?;
    let (cores, began) = (std::thread::available_parallelism()?.get(), Instant::now());
    let sign = || {
        (0..)
            .take_while(|_| began.elapsed() < Duration::from_secs(2) && key.sign(&[0; 180]).is_ok())
            .count()
    };
    let total: usize = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(sign)).collect();
        threads
            .into_iter()
            .filter_map(|thread| thread.join().ok())
            .sum()
    });
    Ok(total as f64 / began.elapsed().as_secs_f64())
}

fn full(site: &Site, figures: &mut Figures, key: &str, share: f64) -> Result<()> {
    site.settle()?;
    let (before, usage) = (bare_rate(site)?, site.timed("recant refresh --all")?);
    site.settle()?;
    let (bare, rate) = (
        (before + bare_rate(site)?) / 2.0,
        2.0 * site.population.certificates as f64 / usage.seconds,
    );
    let subject = format!(
        "Recant, {key}, {} certificates",
        site.population.certificates
    );
    figures.add("Signatures a second", &format!("bare, {key}"), bare, "/s");
    figures.add("Signatures a second", &subject, rate, "/s");
    figures.add("Time", &subject, usage.seconds, "s");
    figures
        .add("Share of the bare rate", key, rate / bare, "×")
        .aim(Target::AtLeast(share));
    figures
        .add("Peak memory", key, usage.megabytes, "MB")
        .aim(Target::Under(150.0));
    Ok(())
}

pub fn measure(lab: &Lab, figures: &mut Figures) -> Result<()> {
    let site = lab.large()?;
    figures.begin("A full refresh, both hashes, all cores".into());
    full(site, figures, "P-256", 0.55)?;
    for _ in 0..lab.args.rounds {
        figures
            .add(
                "Time",
                "with nothing due",
                site.timed("recant refresh")?.seconds,
                "s",
            )
            .aim(Target::Under(0.5));
    }
    full(
        &lab.signed(lab.args.certificates / 4, KeyType::Rsa2048)?,
        figures,
        "RSA-2048",
        0.9,
    )
}
