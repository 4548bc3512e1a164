//! What the benchmark measures. Each scenario starts what it needs, and records figures.
//!
//! Titles, and the names and subjects of figures, go into the manual as they are written here.

mod cached;
mod cfssl;
mod crl;
mod cycles;
mod imports;
mod issuers;
mod live;
mod lookups;
mod mass;
mod propagation;
mod refresh;
mod shards;

use anyhow::Result;

use super::args::Scenario;
use super::figures::FigureRecorder;
use super::testbed::Testbed;

/// Runs one scenario.
pub fn measure(scenario: Scenario, testbed: &Testbed, figures: &mut FigureRecorder) -> Result<()> {
    match scenario {
        Scenario::Cached => cached::measure(testbed, figures),
        Scenario::FirstRun => imports::measure_first_run(testbed, figures),
        Scenario::Propagation => propagation::measure(testbed, figures),
        Scenario::Cycles => cycles::measure(testbed, figures),
        Scenario::Live => live::measure(testbed, figures),
        Scenario::Cfssl => cfssl::measure_ocsprefresh(testbed, figures),
        Scenario::Issuers => issuers::measure(testbed, figures),
        Scenario::ShardRenewal => shards::measure_during_renewal(testbed, figures),
        Scenario::Import => imports::measure_large_index(testbed, figures),
        Scenario::Following => cfssl::measure_following(testbed, figures),
        Scenario::Lookups => lookups::measure(testbed, figures),
        Scenario::Refresh => refresh::measure(testbed, figures),
        Scenario::Mass => mass::measure(testbed, figures),
        Scenario::Crl => crl::measure(testbed, figures),
        Scenario::Shards => shards::measure(testbed, figures),
    }
}
