//! On cfssl's own tables: refreshing them, and following them.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use recant_pki::Status;

use crate::bench::figures::{Figures, Target};
use crate::bench::testbed::{Lab, Site, wait_until};
use crate::bench::process::Server;
use crate::population::Population;
use crate::probe::Probe;
use crate::seed::{Form, KeyType};

fn seed(lab: &Lab, certificates: u64) -> Result<Site> {
    let site = lab.seed(
        Population {
            certificates,
            revoked: 0.01,
        },
        KeyType::P256,
        Form::Cfssl,
    )?;
    site.settle().map(|()| site)
}

/// Follows into SQLite, so that what Postgres does is only cfssl's side. Returns once all is signed.
fn follow(site: &Site) -> Result<Server> {
    let flags = "--cfssl-db-config db-config.json --ca ca.pem --key ca-key.pem --database sqlite://recant.db";
    let mut server = site.start(&format!(
        "recant run {flags} --listen 127.0.0.1:PORT --api-listen 127.0.0.1:0"
    ))?;
    server.until("it is ready", |log| log.contains("ready:"))?;
    let jobs = || {
        recant_testkit::Postgres::sql(
            &format!("sqlite://{}/recant.db", site.dir().display()),
            "SELECT count(*) FROM jobs",
        )
    };
    wait_until("all is signed", Duration::from_secs(1), || {
        Ok(jobs().stdout.trim() == "0")
    })
    .map(|()| server)
}

pub fn refresh(lab: &Lab, figures: &mut Figures) -> Result<()> {
    let (site, rows) = (seed(lab, lab.args.certificates)?, lab.args.certificates);
    figures.begin(format!("cfssl's tables on Postgres, {rows} rows"));
    // Debian's cfssl reads an EC key only as SEC1.
    site.timed("openssl pkey -traditional -in ca-key.pem -out sec1.pem")?;
    let mut seconds = Vec::new();
    for (subject, program) in [("Recant", "recant cfssl".into()), ("cfssl", lab.cfssl()?)] {
        site.sql("TRUNCATE ocsp_responses")?;
        let usage = site.timed(&format!("{program} ocsprefresh -db-config db-config.json -ca ca.pem -responder ca.pem -responder-key sec1.pem"))?;
        ensure!(
            site.sql("SELECT count(*) FROM ocsp_responses")? == rows.to_string(),
            "{subject} left rows unsigned"
        );
        figures.add("ocsprefresh", subject, usage.seconds, "s");
        figures.add("Peak memory", subject, usage.megabytes, "MB");
        seconds.push(usage.seconds);
    }
    figures
        .add(
            "Times faster than cfssl",
            "Recant",
            seconds[1] / seconds[0],
            "×",
        )
        .aim(Target::AtLeast(30.0));

    let (server, mut slowest) = (follow(&site)?, 0.0_f64);
    for index in 0..2 * lab.args.rounds {
        let (id, began) = (site.id(index), Instant::now());
        site.sql(&format!(
            "UPDATE certificates SET status = 'revoked', revoked_at = now() WHERE serial_number = '{}'",
            id.serial.to_decimal()
        ))?;
        wait_until("it is revoked", Duration::from_millis(50), || {
            Ok(matches!(
                Probe::connect(server.address)?.ask(&id)?,
                Some(Status::Revoked(_))
            ))
        })?;
        slowest = slowest.max(began.elapsed().as_secs_f64());
    }
    figures
        .add(
            "From a row's revocation to the answer",
            "the slowest",
            slowest,
            "s",
        )
        .aim(Target::Under(5.0));
    Ok(())
}

pub fn following(lab: &Lab, figures: &mut Figures) -> Result<()> {
    let site = seed(lab, lab.args.large)?;
    figures.begin(format!(
        "Following an unchanged cfssl database of {} rows",
        lab.args.large
    ));
    let (began, server) = (Instant::now(), follow(&site)?);
    figures.add(
        "Time",
        "the first read, and signing",
        began.elapsed().as_secs_f64(),
        "s",
    );
    // A backend's processor time is at most the time that it was active for.
    let active = || {
        Ok::<_, anyhow::Error>(
            site.sql("SELECT active_time / 1000 FROM pg_stat_database WHERE datname = current_database()")?
                .parse::<f64>()?,
        )
    };
    std::thread::sleep(Duration::from_secs(lab.args.seconds));
    let (before, seconds) = (
        [server.cpu_seconds()?, active()?],
        lab.args.seconds * (lab.args.large / 80_000).max(1),
    );
    std::thread::sleep(Duration::from_secs(seconds));
    let shares = [server.cpu_seconds()? - before[0], active()? - before[1]]
        .map(|used| 100.0 * used / seconds as f64);
    figures.add("Share of a core", "Recant", shares[0], "%");
    figures
        .add(
            "Share of a core",
            "with its queries in Postgres",
            shares[0] + shares[1],
            "%",
        )
        .aim(Target::Under(10.0));
    Ok(())
}
