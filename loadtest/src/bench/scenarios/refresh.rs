//! Signing everything again, beside what the processor could do if it did nothing but sign.

use std::time::{Duration, Instant};

use anyhow::Result;
use rcgen::{KeyPair, SigningKey};

use crate::bench::figures::{FigureRecorder, with_commas};
use crate::bench::seeded_ca::SeededCa;
use crate::bench::testbed::Testbed;
use crate::seed::CaKeyType;

/// One for SHA-1 CertIDs, and one for SHA-256.
const SIGNATURES_PER_CERTIFICATE: f64 = 2.0;
/// About the length of what is signed in an OCSP response.
const MESSAGE: [u8; 180] = [0; 180];
const BARE_SIGNING_TIME: Duration = Duration::from_secs(2);

pub fn measure(testbed: &Testbed, figures: &mut FigureRecorder) -> Result<()> {
    let ca = testbed.large_ca()?;
    figures.set_title("A full refresh, on all cores".into());
    measure_full_refresh(ca, figures, "P-256", 0.55)?;
    for _ in 0..testbed.args.rounds {
        let seconds = ca.run("recant refresh")?.seconds;
        figures
            .add("Time", "a refresh with nothing due", seconds, "s")
            .under(0.5);
    }
    let rsa_ca = testbed.signed_ca(testbed.args.certificates / 4, CaKeyType::Rsa2048)?;
    measure_full_refresh(&rsa_ca, figures, "RSA-2048", 0.9)
}

fn measure_full_refresh(
    ca: &SeededCa,
    figures: &mut FigureRecorder,
    key_name: &str,
    target_ratio: f64,
) -> Result<()> {
    // The bare rate is taken on both sides of the refresh, since the machine's speed drifts.
    ca.vacuum()?;
    let bare_before = bare_signing_rate(ca)?;
    let usage = ca.run("recant refresh --all")?;
    ca.vacuum()?;
    let bare_rate = (bare_before + bare_signing_rate(ca)?) / 2.0;
    let certificates = ca.population.certificates;
    let rate = SIGNATURES_PER_CERTIFICATE * certificates as f64 / usage.seconds;

    let name = "Signatures a second";
    figures.add(name, &format!("Signing alone, {key_name}"), bare_rate, "/s");
    figures.add(name, &format!("Recant, {key_name}"), rate, "/s");
    let subject = format!("{} certificates, {key_name}", with_commas(certificates));
    figures.add("Time", &subject, usage.seconds, "s");
    let name = "Recant's rate over that of signing alone";
    figures
        .add(name, key_name, rate / bare_rate, "×")
        .at_least(target_ratio);
    figures
        .add("Peak memory", key_name, usage.megabytes, "MB")
        .under(150.0);
    Ok(())
}

/// Signatures a second with the CA's key by aws-lc-rs, on all cores.
fn bare_signing_rate(ca: &SeededCa) -> Result<f64> {
    let key = KeyPair::from_pem(&std::fs::read_to_string(ca.dir().join("ca-key.pem"))?)?;
    let cores = std::thread::available_parallelism()?.get();
    let start = Instant::now();
    let count_signatures = || {
        let mut count = 0_u64;
        while start.elapsed() < BARE_SIGNING_TIME && key.sign(&MESSAGE).is_ok() {
            count += 1;
        }
        count
    };
    let total: u64 = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(count_signatures)).collect();
        let counts = threads.into_iter().filter_map(|thread| thread.join().ok());
        counts.sum()
    });
    Ok(total as f64 / start.elapsed().as_secs_f64())
}
