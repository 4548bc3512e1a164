//! The flags of `recant-loadtest bench`, and the scenarios that they choose from.

use std::path::PathBuf;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

/// One experiment. They run in this order, because the last three leave the large CA all revoked.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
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
    /// Many issuers: importing, a refresh with nothing due, and an idle fleet
    Issuers,
    /// A revocation's way to its shard, while every shard is being renewed
    ShardRenewal,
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

impl Scenario {
    /// The scenario as `--only` spells it.
    pub fn name(self) -> String {
        let value = self.to_possible_value().expect("no variant is skipped");
        value.get_name().to_owned()
    }
}

/// The flags that affect the figures are recorded in `results.json`.
#[derive(clap::Args, Serialize)]
pub struct Args {
    /// Only these scenarios
    #[arg(long, value_delimiter = ',', value_name = "SCENARIO")]
    #[serde(skip)]
    only: Vec<Scenario>,
    /// The size of the CA in the scenarios before `import`
    #[arg(long, default_value = "100000", value_parser = clap::value_parser!(u64).range(1000..))]
    pub certificates: u64,
    /// The size of the CA in the others
    #[arg(long, default_value = "1000000", value_parser = clap::value_parser!(u64).range(1000..))]
    pub large: u64,
    /// How many issuers there are in `issuers`
    #[arg(long, default_value = "1000", value_parser = clap::value_parser!(u64).range(1..=5000))]
    pub issuers: u64,
    /// For how long the fleet in `issuers` idles. Some of its work comes only once a minute
    #[arg(long, default_value = "120", value_parser = clap::value_parser!(u64).range(1..=3600))]
    pub idle_seconds: u64,
    /// How many shards there are in `shard-renewal`
    #[arg(long, default_value = "2000", value_parser = clap::value_parser!(u16).range(1..=10_000))]
    pub shards: u16,
    /// How many times each server takes its turn under load
    #[arg(long, default_value = "3", value_parser = clap::value_parser!(u64).range(1..=100))]
    pub rounds: u64,
    /// How long each turn lasts
    #[arg(long, default_value = "5", value_parser = clap::value_parser!(u64).range(1..=600))]
    pub seconds: u64,
    /// The cfssl to compare with
    #[arg(long, default_value = "cfssl", value_name = "PROGRAM")]
    #[serde(skip)]
    pub cfssl: String,
    /// Where results.md, results.json and report.html go
    #[arg(long, default_value = "bench-results", value_name = "DIR")]
    #[serde(skip)]
    pub out: PathBuf,
}

impl Args {
    /// The scenarios to run, in the order to run them.
    pub fn scenarios(&self) -> impl Iterator<Item = Scenario> {
        let all = Scenario::value_variants().iter().copied();
        all.filter(|scenario| self.only.is_empty() || self.only.contains(scenario))
    }
}
