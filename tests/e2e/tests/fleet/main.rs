//! Three responders and two refreshers on a replicated Postgres, under load, while things break.
//!
//! It is a binary of its own so that no other test takes the processor from it.
#![allow(clippy::unwrap_used)]

mod checker;
mod fleet;
mod workload;

use std::time::Duration;

use recant_e2e::OcspOutcome;

use crate::fleet::{Disruption, Fleet, FleetSetup, RESPONDERS};
use crate::workload::Workload;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// Runs whole rounds of disruptions for at least `length`, and returns how many there were. The
/// replica is promoted once, two thirds of the way through.
fn disrupt(
    fleet: &mut Fleet,
    workload: &Workload,
    length: Duration,
    random: &mut fastrand::Rng,
) -> usize {
    let mut count = 0;
    let mut promoted = false;
    while !promoted || workload.elapsed() < length {
        let mut round = Disruption::REPEATABLE.to_vec();
        random.shuffle(&mut round);
        if !promoted && workload.elapsed() >= length * 2 / 3 {
            round.insert(round.len() - 2, Disruption::Promotion);
            promoted = true;
        }
        for disruption in round {
            fleet.supervise(Duration::from_millis(random.u64(1500..3000)));
            let began = workload.elapsed();
            fleet.disrupt(disruption, random);
            if disruption.touches_the_database() {
                workload.note_outage(began);
            }
            count += 1;
        }
    }
    count
}

/// Every kind of disruption happens at least once, in an order that the seed decides.
#[test]
fn the_fleet_keeps_its_promises_while_things_break() {
    let seconds = setting("RECANT_FLEET_SECONDS", 0);
    let seed = setting("RECANT_FLEET_SEED", 1);
    let mut random = fastrand::Rng::with_seed(seed);
    // Enough that the revocations do not run out of certificates.
    let certificates = 600 + 6 * seconds;
    let FleetSetup {
        site,
        ca,
        primary,
        replica,
    } = fleet::set_up(certificates);
    let mut fleet = Fleet::start(&site, primary, replica);
    let workload = Workload::new(&site, ca, &fleet, certificates);
    let disruptions = std::thread::scope(|scope| {
        let _stops_on_drop = workload.start(scope, &mut random);
        let length = Duration::from_secs(seconds);
        let disruptions = disrupt(&mut fleet, &workload, length, &mut random);
        fleet.supervise(Duration::from_secs(3));
        disruptions
    });

    let history = workload.finish(&mut fleet);
    let count = |outcome| {
        history
            .queries
            .iter()
            .filter(|query| query.answer.outcome == outcome)
            .count()
    };
    let counts = [
        OcspOutcome::Good,
        OcspOutcome::Revoked,
        OcspOutcome::TryLater,
        OcspOutcome::Unauthorized,
    ]
    .map(count);
    println!(
        "seed {seed}: {disruptions} faults; {} revocations and {} registrations acknowledged; \
         {} CRLs fetched; \
         answers good, revoked, tryLater, unauthorized: {counts:?}",
        history.revoked.len(),
        history
            .registered
            .values()
            .filter(|at| !at.is_zero())
            .count(),
        history.crls.len(),
    );
    let violations = history.violations();
    assert!(
        violations.is_empty(),
        "{} violations: {:#?}",
        violations.len(),
        &violations[..violations.len().min(20)]
    );
    // A fleet that answered nothing would break no rule.
    assert!(
        counts[0] > 300
            && counts[1] > 300
            && history.revoked.len() > 20
            && history.final_states.len() == RESPONDERS
    );
}
