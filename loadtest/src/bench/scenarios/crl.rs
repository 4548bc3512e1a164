//! A CRL that lists every certificate: building it, and serving it to many clients at once.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};

use anyhow::{Context, Result, ensure};
use recant_pki::crl::{CrlNumber, Scope};

use crate::bench::figures::{FigureRecorder, with_commas};
use crate::bench::process::{BenchServer, RESPONDER};
use crate::bench::seeded_ca::SeededCa;
use crate::bench::testbed::Testbed;
use crate::database::block_on;
use crate::population::Population;
use crate::probe::Probe;
use crate::seed;

const DOWNLOADS: usize = 100;
/// How much one build of a CRL may differ in length from the one before.
const SIZE_TOLERANCE: u64 = 100;

pub fn measure(testbed: &Testbed, figures: &mut FigureRecorder) -> Result<()> {
    let ca = testbed.large_ca_all_revoked()?;
    let entries = with_commas(testbed.args.large);
    figures.set_title(format!("A CRL of {entries} entries"));
    prepare_openssl(ca)?;
    let mut crl_bytes = 0;
    for _ in 0..testbed.args.rounds {
        crl_bytes = make_crl_due(ca)?;
        let recant = ca.run("recant refresh")?;
        ensure!(ca.last_stdout()?.contains("1 CRL"), "no CRL was built");
        let openssl = ca.run(
            "openssl ca -config ca.cnf -cert ca.pem -keyfile ca-key.pem \
             -gencrl -crldays 7 -out theirs.pem",
        )?;
        figures.add("Time to build", "Recant", recant.seconds, "s");
        figures.add("Time to build", "OpenSSL", openssl.seconds, "s");
        let ratio = openssl.seconds / recant.seconds;
        figures
            .add("Speed over OpenSSL's", "Recant", ratio, "×")
            .at_least(5.0);
        figures
            .add("Peak memory", "Recant", recant.megabytes, "MB")
            .under(160.0);
        figures.add("Peak memory", "OpenSSL", openssl.megabytes, "MB");
    }

    let crl_megabytes = crl_bytes as f64 / 1e6;
    figures.add("Size", "in DER", crl_megabytes, "MB");
    let growth = memory_growth_under_downloads(ca, crl_bytes)?;
    let subject = format!("{DOWNLOADS} downloads at once");
    figures
        .add("Change in a responder's memory", &subject, growth, "MB")
        .under(crl_megabytes.ceil());
    Ok(())
}

/// Gives `openssl ca` the same revocations.
fn prepare_openssl(ca: &SeededCa) -> Result<()> {
    let all_revoked = Population {
        revoked: 1.0,
        ..ca.population
    };
    seed::index::write(ca.dir(), all_revoked)?;
    let config = "[ca]\ndefault_ca = ca\ndatabase = index.txt\ndefault_md = sha256\n";
    Ok(std::fs::write(ca.dir().join("ca.cnf"), config)?)
}

/// Makes a new CRL due, and nothing else, by raising the lowest number that one may have. Returns
/// the size of the present one.
fn make_crl_due(ca: &SeededCa) -> Result<u64> {
    block_on(async {
        let (store, issuer) = ca.open_store().await?;
        let head = store.crl_head(issuer, Scope::Full).await?;
        let head = head.context("there is no CRL")?;
        let next = CrlNumber::next(Some(&head.header.number), None, 0)?;
        store.raise_crl_seed(issuer, &next).await?;
        Ok(head.size)
    })
}

/// The megabytes by which a responder's peak memory grows while many clients download the CRL.
fn memory_growth_under_downloads(ca: &SeededCa, crl_bytes: u64) -> Result<f64> {
    let line = format!("{RESPONDER} --cache-size 1MiB");
    let BenchServer {
        mut process,
        address,
        ..
    } = BenchServer::start_warm(ca, &line)?;
    process.wait_until("it serves the CRL", |_| {
        serves_crl(address).unwrap_or(false)
    })?;
    let before = process.peak_megabytes()?;
    let mut downloads = Vec::new();
    for _ in 0..DOWNLOADS {
        let mut stream = TcpStream::connect(address)?;
        stream.write_all(b"GET /crl/ca.crl HTTP/1.0\r\n\r\n")?;
        // The download has now begun, and it cannot end until it is read.
        stream.peek(&mut [0])?;
        downloads.push(stream);
    }
    for mut stream in downloads {
        let received = std::io::copy(&mut stream, &mut std::io::sink())?;
        ensure!(
            received > crl_bytes - SIZE_TOLERANCE,
            "a download was cut short"
        );
    }
    Ok(process.peak_megabytes()? - before)
}

fn serves_crl(address: SocketAddr) -> Result<bool> {
    Ok(Probe::connect(address)?.get("/crl/ca.crl")?.status == 200)
}
