//! The fleet is put through rounds of disruptions, and must heal after each round.

use std::time::Duration;

use recant_e2e::Site;

use crate::cluster::Cluster;
use crate::disruption::{Deployment, Disruption, ON_CASCADED_REPLICA};
use crate::issuers::Issuers;
use crate::workload::{Pace, Workload};

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Deleting answers comes last, since most changes have every answer signed again, and would mend
/// that by accident.
fn round(has_promotion: bool, random: &mut fastrand::Rng) -> Vec<Disruption> {
    let mut round = Disruption::SHUFFLED.to_vec();
    random.shuffle(&mut round);
    if has_promotion {
        round.insert(round.len() - 2, Disruption::Promotion);
    }
    round.push(Disruption::DeleteAnswers);
    if let Ok(only) = std::env::var("RECANT_FLEET_ONLY") {
        round.retain(|disruption| {
            only.split(',')
                .any(|name| name == format!("{disruption:?}"))
        });
        assert!(!round.is_empty(), "RECANT_FLEET_ONLY names no disruption");
    }
    round
}

/// Every kind of disruption happens at least once, in an order that the seed decides. The standby
/// is promoted once, two thirds of the way through.
#[test]
fn the_fleet_keeps_its_promises_while_things_break() {
    let length = Duration::from_secs(setting("RECANT_FLEET_SECONDS", 0));
    let seed = setting("RECANT_FLEET_SEED", 1);
    let mut random = fastrand::Rng::with_seed(seed);
    let pace = Pace::for_run_of(length);
    let cluster = Cluster::start();
    let site = Site::on(cluster.new_database());
    let issuers = Issuers::new(&site, pace.certificates());
    let mut deployment = Deployment::start(&site, &issuers, cluster);
    let workload = Workload::new(&site, &issuers, &deployment.fleet, pace);
    workload.note_lagging_responder(ON_CASCADED_REPLICA);
    // Some operators' clocks are wrong.
    workload.operate_with(&[
        "recant",
        "recant",
        "with-clock +2h recant",
        "with-clock -2h recant",
    ]);

    std::thread::scope(|scope| {
        let _stops_on_drop = workload.start(scope, &mut random);
        let mut has_promoted = false;
        while !has_promoted || workload.elapsed() < length {
            let has_promotion = !has_promoted && workload.elapsed() >= length * 2 / 3;
            has_promoted |= has_promotion;
            for disruption in round(has_promotion, &mut random) {
                deployment
                    .fleet
                    .supervise(Duration::from_millis(random.u64(1000..2000)));
                println!("{:.1?}: {disruption:?}", workload.elapsed());
                deployment.disrupt(disruption, &workload, &mut random);
            }
            workload.check(
                &mut deployment.fleet,
                deployment.settings,
                &deployment.delegates,
            );
        }
    });
    println!("seed {seed}: {}", workload.finish());
}
