//! A CRL that lists every certificate: building it, and serving it to many at once.

use std::io::Write;
use std::net::TcpStream;

use anyhow::{Context, Result, ensure};
use recant_pki::crl::{CrlNumber, Scope};

use crate::bench::figures::{Figures, Target};
use crate::bench::testbed::Lab;
use crate::bench::process::RESPONDER;
use crate::population::Population;
use crate::seed::write_index;

const CLIENTS: usize = 100;

pub fn measure(lab: &Lab, figures: &mut Figures) -> Result<()> {
    let site = lab.all_revoked()?;
    figures.begin(format!("A CRL of {} entries", lab.args.large));
    write_index(
        site.dir(),
        Population {
            revoked: 1.0,
            ..site.population
        },
    )?;
    std::fs::write(
        site.dir().join("ca.cnf"),
        "[ca]\ndefault_ca = ca\ndatabase = index.txt\ndefault_md = sha256\n",
    )?;
    let mut size = 0;
    for _ in 0..lab.args.rounds {
        // A higher seed is what makes a new CRL, and nothing else, due.
        size = crate::block_on(async {
            let (store, issuer) = site.store().await?;
            let head = store
                .crl_head(issuer, Scope::Full)
                .await?
                .context("there is no CRL")?;
            store
                .raise_crl_seed(
                    issuer,
                    &CrlNumber::next(Some(&head.heading.number), None, 0)?,
                )
                .await?;
            Ok(head.size)
        })?;
        let ours = site.timed("recant refresh")?;
        ensure!(
            std::fs::read_to_string(site.dir().join("stdout"))?.contains("1 CRL"),
            "no CRL was built"
        );
        let theirs = site.timed(
            "openssl ca -config ca.cnf -cert ca.pem -keyfile ca-key.pem -gencrl -crldays 7 -out theirs.pem",
        )?;
        figures.add("Time", "Recant, stored", ours.seconds, "s");
        figures.add("Time", "OpenSSL", theirs.seconds, "s");
        figures
            .add(
                "Times faster than OpenSSL",
                "Recant",
                theirs.seconds / ours.seconds,
                "×",
            )
            .aim(Target::AtLeast(5.0));
        figures
            .add("Peak memory", "Recant", ours.megabytes, "MB")
            .aim(Target::Under(160.0));
        figures.add("Peak memory", "OpenSSL", theirs.megabytes, "MB");
    }

    let mut responder = site.warm(&format!("{RESPONDER} --cache-size 1MiB"))?;
    let address = responder.address;
    let is_served = || {
        Ok::<_, anyhow::Error>(
            crate::probe::Probe::connect(address)?
                .exchange("/crl/ca.crl", &[])?
                .status
                == 200,
        )
    };
    responder.until("it serves the CRL", |_| is_served().unwrap_or(false))?;
    let (before, mut downloads) = (responder.peak_megabytes()?, Vec::new());
    for _ in 0..CLIENTS {
        let mut stream = TcpStream::connect(address)?;
        stream.write_all(b"GET /crl/ca.crl HTTP/1.0\r\n\r\n")?;
        // Each has begun, and none can end until it is read.
        stream.peek(&mut [0])?;
        downloads.push(stream);
    }
    for mut stream in downloads {
        ensure!(
            std::io::copy(&mut stream, &mut std::io::sink())? > size - 100,
            "a download was cut short"
        );
    }
    let megabytes = size as f64 / 1e6;
    figures.add("Size", "the CRL", megabytes, "MB");
    let more = responder.peak_megabytes()? - before;
    figures
        .add(
            "Size",
            "what 100 downloads at once add to a responder",
            more,
            "MB",
        )
        .aim(Target::Under(megabytes.ceil()));
    Ok(())
}
