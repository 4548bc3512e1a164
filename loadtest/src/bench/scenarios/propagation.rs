//! From a revocation's commit until all of three responders serve a signed `revoked`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use recant_pki::{CertId, Change, Reason, Revocation, Status};
use recant_service::now;
use recant_store::{IssuerId, StatusReport, Store};

use crate::bench::figures::{FigureRecorder, with_commas};
use crate::bench::process::{BackgroundProcess, BenchServer, RESPONDER, wait_until};
use crate::bench::testbed::Testbed;
use crate::database::{actor, block_on};
use crate::load::Latency;
use crate::probe::Probe;
use crate::seed::CaKeyType;

const RESPONDERS: usize = 3;
const REFRESHERS: usize = 2;
/// In each condition. A small CA gets fewer: one for each 50 of its certificates.
const MAX_REVOCATIONS: usize = 300;

/// What else the refreshers have to do.
#[derive(PartialEq)]
enum RefresherLoad {
    Idle,
    FullRefresh,
}

pub fn measure(testbed: &Testbed, figures: &mut FigureRecorder) -> Result<()> {
    let certificates = testbed.args.certificates;
    figures.set_title(format!(
        "From a revocation to the answer, with {RESPONDERS} responders, {REFRESHERS} refreshers \
         and {} certificates",
        with_commas(certificates)
    ));
    let ca = testbed.signed_ca(certificates, CaKeyType::P256)?;
    let _refreshers = (0..REFRESHERS)
        .map(|_| BackgroundProcess::start(&ca, "recant refresh --watch"))
        .collect::<Result<Vec<_>>>()?;
    let responders = (0..RESPONDERS)
        .map(|_| BenchServer::start_warm(&ca, RESPONDER))
        .collect::<Result<Vec<_>>>()?;
    let mut probes = responders
        .iter()
        .map(|responder| Probe::connect(responder.address))
        .collect::<Result<Vec<_>>>()?;
    let mut good_indexes = (0..certificates).filter(|index| !ca.population.is_revoked(*index));
    let revocations = (certificates as usize / 50).min(MAX_REVOCATIONS);

    block_on(async {
        let (store, issuer) = ca.open_store().await?;
        for (subject, load, target_millis) in [
            ("idle", RefresherLoad::Idle, 250.0),
            ("during a full refresh", RefresherLoad::FullRefresh, 1000.0),
        ] {
            let mut micros = Histogram::<u64>::new(3)?;
            for index in good_indexes.by_ref().take(revocations) {
                if load == RefresherLoad::FullRefresh && !store.is_sweeping(issuer).await? {
                    store.start_sweep(issuer).await?;
                }
                let id = ca.cert_id(index);
                let delay = time_revocation(&store, issuer, &id, &mut probes).await?;
                micros.record(delay.as_micros() as u64)?;
                // The pause varies, so that revocations do not fall in step with any timer.
                tokio::time::sleep(Duration::from_millis(20 + index % 17)).await;
            }
            let latency = Latency::from_micros(&micros);
            figures.add("Delay, p50", subject, latency.at(50.0), "ms");
            figures
                .add("Delay, p99", subject, latency.at(99.0), "ms")
                .under(target_millis);
            figures.keep_curve(subject, latency);
        }
        Ok(())
    })
}

/// Revokes a certificate that every responder has just called good, and returns the time from the
/// commit until the last of them says `revoked`.
async fn time_revocation(
    store: &Store,
    issuer: IssuerId,
    id: &CertId,
    probes: &mut [Probe],
) -> Result<Duration> {
    for probe in probes.iter_mut() {
        let is_good = probe.status_of(id)? == Some(Status::Good);
        ensure!(is_good, "{} was not good to begin with", id.serial);
    }
    let revocation = Revocation::new(now(), Reason::KeyCompromise);
    let report = StatusReport::if_on_record(id.serial, Change::Revoke(revocation));
    store.apply(issuer, &[report], &actor(), now()).await?;
    let committed = Instant::now();
    for probe in probes {
        wait_until("it is revoked", Duration::from_millis(1), || {
            probe.is_revoked(id)
        })?;
    }
    Ok(committed.elapsed())
}
