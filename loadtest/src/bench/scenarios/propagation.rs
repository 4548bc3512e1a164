//! From a revocation's commit until all of three responders serve a signed `revoked`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use recant_pki::{Change, Reason, Revocation, Status};
use recant_service::now;
use recant_store::StatusReport;

use crate::bench::figures::{Figures, Target};
use crate::bench::testbed::{Lab, wait_until};
use crate::bench::process::RESPONDER;
use crate::load::Latency;
use crate::probe::Probe;
use crate::seed::{KeyType, actor};

pub fn measure(lab: &Lab, figures: &mut Figures) -> Result<()> {
    figures.begin(format!(
        "Revocation to answer, 3 responders and 2 refreshers, {} certificates",
        lab.args.certificates
    ));
    let site = lab.signed(lab.args.certificates, KeyType::P256)?;
    let _refreshers = [
        site.start("recant refresh --watch")?,
        site.start("recant refresh --watch")?,
    ];
    let responders = [
        site.warm(RESPONDER)?,
        site.warm(RESPONDER)?,
        site.warm(RESPONDER)?,
    ];
    let mut good = (0..lab.args.certificates).filter(|index| !site.population.is_revoked(*index));
    crate::block_on(async {
        let (store, issuer) = site.store().await?;
        let mut probes = responders
            .iter()
            .map(|one| Probe::connect(one.address))
            .collect::<Result<Vec<_>>>()?;
        for (subject, refreshing, limit) in [
            ("idle", false, 250.0),
            ("during a full refresh", true, 1000.0),
        ] {
            let mut micros = Histogram::<u64>::new(3)?;
            for index in good
                .by_ref()
                .take((lab.args.certificates as usize / 50).min(300))
            {
                if refreshing && !store.is_sweeping(issuer).await? {
                    store.start_sweep(issuer).await?;
                }
                let id = site.id(index);
                for probe in &mut probes {
                    ensure!(
                        probe.ask(&id)? == Some(Status::Good),
                        "{} was not good to begin with",
                        id.serial
                    );
                }
                let report = StatusReport::change(
                    id.serial,
                    Change::Revoke(Revocation::new(now(), Reason::KeyCompromise)),
                );
                store.apply(issuer, &[report], &actor(), now()).await?;
                let committed = Instant::now();
                for probe in &mut probes {
                    let revoked = || Ok(matches!(probe.ask(&id)?, Some(Status::Revoked(_))));
                    wait_until("it is revoked", Duration::from_millis(1), revoked)?;
                }
                micros.record(committed.elapsed().as_micros() as u64)?;
                tokio::time::sleep(Duration::from_millis(20 + index % 17)).await;
            }
            let latency = Latency::of(&micros);
            figures.add("p50", subject, latency.at(50.0), "ms");
            figures
                .add("p99", subject, latency.at(99.0), "ms")
                .aim(Target::Under(limit));
            figures.plot(subject, latency);
        }
        Ok(())
    })
}
