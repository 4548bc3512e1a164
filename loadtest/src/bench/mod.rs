//! `recant-loadtest bench`: each scenario starts what it needs, and records figures.

mod figures;
mod first_run;
mod lab;
mod propagation;

use anyhow::Result;

use figures::Figures;
use lab::Lab;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Scenario {
    /// Importing and signing a new CA, on both databases
    FirstRun,
    /// From a revocation's commit to `revoked` at three responders
    Propagation,
}

#[derive(clap::Args)]
pub struct Args {
    /// Only these scenarios
    #[arg(long, value_delimiter = ',', value_name = "SCENARIO")]
    only: Vec<Scenario>,
    /// The size of the ordinary CA
    #[arg(long, default_value = "100000", value_parser = clap::value_parser!(u64).range(1000..))]
    certificates: u64,
}

pub fn run(args: Args) -> Result<()> {
    let (lab, mut figures) = (Lab::new(&args)?, Figures::default());
    let all = <Scenario as clap::ValueEnum>::value_variants();
    for scenario in all.iter().filter(|scenario| args.only.is_empty() || args.only.contains(scenario)) {
        match scenario {
            Scenario::FirstRun => first_run::measure(&lab, &mut figures),
            Scenario::Propagation => propagation::measure(&lab, &mut figures),
        }?;
    }
    print!("{}", figures.table());
    Ok(())
}
