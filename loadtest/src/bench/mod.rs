//! `recant-loadtest bench`: each scenario starts what it needs, and records figures.

mod figures;
mod process;
mod report;
mod scenarios;
mod testbed;

use std::path::PathBuf;

use anyhow::{Context, Result};

use figures::Figures;
use scenarios::*;
use testbed::Lab;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Scenario {
    /// Cached answers on one core, beside nginx, cfssl and OpenSSL
    Cached,
    /// Importing and signing a new CA, on both databases
    FirstRun,
    /// From a revocation's commit to `revoked` at three responders
    Propagation,
    /// Growth and latency over ten refresh cycles
    Cycles,
    /// Answers with a nonce, signed as they come
    Live,
    /// `ocsprefresh` beside cfssl's, and how soon a change in its database shows
    Cfssl,
    /// Importing a large index.txt
    Import,
    /// What following a large cfssl database costs
    Following,
    /// A cache far smaller than the data, and a flood of unknown serials
    Lookups,
    /// A full refresh, beside the bare signing rate
    Refresh,
    /// Revoking every certificate at once
    Mass,
    /// A CRL of every certificate, beside OpenSSL
    Crl,
    /// A revocation's way to its shard
    Shards,
}

#[derive(clap::Args, serde::Serialize)]
pub struct Args {
    /// Only these scenarios
    #[arg(long, value_delimiter = ',', value_name = "SCENARIO")]
    #[serde(skip)]
    only: Vec<Scenario>,
    /// The size of the CA in the scenarios before `import`
    #[arg(long, default_value = "100000", value_parser = clap::value_parser!(u64).range(1000..))]
    certificates: u64,
    /// The size of the CA in the others
    #[arg(long, default_value = "1000000", value_parser = clap::value_parser!(u64).range(1000..))]
    large: u64,
    /// How many times each server takes its turn under load
    #[arg(long, default_value = "3", value_parser = clap::value_parser!(u64).range(1..=100))]
    rounds: u64,
    /// How long each turn lasts
    #[arg(long, default_value = "5", value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// The cfssl to compare with
    #[arg(long, default_value = "cfssl", value_name = "PROGRAM")]
    #[serde(skip)]
    cfssl: String,
    /// Where results.md, results.json and report.html go
    #[arg(long, default_value = "bench-results", value_name = "DIR")]
    #[serde(skip)]
    out: PathBuf,
}

/// Processor time in all, and what a virtual machine's host took from it, which spoils any figure.
fn ticks() -> Result<[f64; 2]> {
    let stat = std::fs::read_to_string("/proc/stat")?;
    let ticks = stat
        .split_whitespace()
        .skip(1)
        .take(8)
        .map(str::parse)
        .collect::<Result<Vec<f64>, _>>()?;
    Ok([ticks.iter().sum(), ticks[7]])
}

pub fn run(args: Args) -> Result<()> {
    std::fs::create_dir_all(&args.out)
        .with_context(|| format!("cannot make {}", args.out.display()))?;
    let (lab, mut figures) = (Lab::new(&args)?, Figures::default());
    let all = <Scenario as clap::ValueEnum>::value_variants();
    for scenario in all
        .iter()
        .filter(|scenario| args.only.is_empty() || args.only.contains(scenario))
    {
        let measure = match scenario {
            Scenario::Cached => cached::measure,
            Scenario::FirstRun => imports::first_run,
            Scenario::Propagation => propagation::measure,
            Scenario::Cycles => cycles::measure,
            Scenario::Import => imports::large_index,
            Scenario::Lookups => lookups::measure,
            Scenario::Refresh => refresh::measure,
            Scenario::Mass => mass::measure,
            Scenario::Crl => crl::measure,
            Scenario::Cfssl => cfssl::refresh,
            Scenario::Following => cfssl::following,
            Scenario::Live => live::measure,
            Scenario::Shards => shards::measure,
        };
        let before = ticks()?;
        measure(&lab, &mut figures)?;
        let [all, stolen] =
            std::array::from_fn(|index| ticks().map_or(0.0, |after| after[index] - before[index]));
        figures.add(
            "Processor time withheld by the host",
            "this machine",
            100.0 * stolen / all,
            "%",
        );
        // After each, so that a failure or an interruption keeps what came before.
        report::write(&args, &figures)?;
    }
    println!(
        "{}\nThe report is {}",
        figures.table(),
        args.out.join("report.html").display()
    );
    Ok(())
}
