//! Revoking every certificate at once, while an operator revokes single ones beside it.

use std::io::{BufWriter, Write};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use recant_pki::Status;
use recant_pki::crl::Crl;

use crate::bench::figures::{Figures, Target};
use crate::bench::testbed::{Lab, Site, wait_until};
use crate::bench::process::RESPONDER;
use crate::population::Population;
use crate::probe::Probe;

/// Writes the list, and returns the command that revokes it.
pub fn order(site: &Site) -> Result<&'static str> {
    let mut list = BufWriter::new(std::fs::File::create(site.dir().join("everything"))?);
    (0..site.population.certificates)
        .try_for_each(|index| writeln!(list, "{}", Population::serial(index)))?;
    list.flush()?;
    Ok("recant revoke --from-file everything --reason keyCompromise --yes")
}

pub fn measure(lab: &Lab, figures: &mut Figures) -> Result<()> {
    let (site, all) = (lab.large()?, lab.args.large);
    figures.begin(format!(
        "Revoking {all} certificates at once, with a refresher and a responder running"
    ));
    site.settle()?;
    let (_refresher, responder) = (site.start("recant refresh --watch")?, site.warm(RESPONDER)?);
    let (order, began, mut singles, mut slowest) = (order(site)?, Instant::now(), 0, 0.0_f64);
    let usage = std::thread::scope(|scope| {
        let mass = scope.spawn(|| site.timed(order));
        while singles == 0 || !mass.is_finished() {
            singles += 1;
            slowest = slowest.max(
                site.timed(&format!("recant revoke --unrecorded --serial {singles:X}A"))?
                    .seconds,
            );
            std::thread::sleep(Duration::from_secs(1));
        }
        mass.join()
            .map_err(|_| anyhow!("the revocation panicked"))?
    })?;
    figures
        .add("Time", "until recorded", usage.seconds, "s")
        .aim(Target::Under(60.0));

    let (unsigned, pause) = ("SELECT count(*) FROM jobs", Duration::from_millis(500));
    wait_until("all are signed", pause, || Ok(site.sql(unsigned)? == "0"))?;
    wait_until("the CRL is built", pause, || {
        Ok(site.sql("SELECT entries FROM crls")?.parse::<u64>()? == all + singles)
    })?;
    wait_until("the CRL is served", pause, || {
        let mut probe = Probe::connect(responder.address)?;
        Ok(
            Crl::verified(probe.exchange("/crl/ca.crl", &[])?.body, &site.ca)?
                .entries()
                .count() as u64
                == all + singles,
        )
    })?;
    figures
        .add(
            "Time",
            "until every answer and the CRL say so",
            began.elapsed().as_secs_f64(),
            "s",
        )
        .aim(Target::Under(180.0));
    let stale = "SELECT count(*) FROM certificates c LEFT JOIN responses r USING (issuer_id, serial, version)
                 WHERE c.reason IS NULL OR r.sha1 IS NULL";
    ensure!(
        site.sql(stale)? == "0",
        "some certificates have no signed revocation"
    );
    let mut probe = Probe::connect(responder.address)?;
    for index in (0..all).step_by(all as usize / 1000) {
        ensure!(
            matches!(probe.ask(&site.id(index))?, Some(Status::Revoked(_))),
            "certificate {index} is not revoked"
        );
    }
    figures
        .add(
            "Time",
            "the slowest single revocation meanwhile",
            slowest,
            "s",
        )
        .aim(Target::Under(1.0));
    figures
        .add("Peak memory", "recant revoke", usage.megabytes, "MB")
        .aim(Target::Under(200.0));
    Ok(())
}
