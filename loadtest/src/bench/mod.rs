//! `recant-loadtest bench`: runs each scenario, and reports the figures.
//!
//! A `testbed` owns a private Postgres and makes each `seeded_ca`, in whose folder a `process` is
//! started and loaded. The `scenarios` use those, and record `figures`. `report` writes the files
//! of a run, and `page` copies a run's `tables` and `plots` into the manual.

mod args;
mod figures;
mod host;
pub mod page;
mod plots;
mod process;
mod report;
mod scenarios;
mod seeded_ca;
mod tables;
mod testbed;

use anyhow::{Context, Result};

pub use args::Args;
use figures::{FigureRecorder, Figures};
use host::CpuTicks;
use testbed::Testbed;

/// Runs the chosen scenarios, and writes the report into `args.out`.
pub fn run(args: &Args) -> Result<()> {
    std::fs::create_dir_all(&args.out)
        .with_context(|| format!("cannot make {}", args.out.display()))?;
    let testbed = Testbed::new(args)?;
    let mut figures = Figures::default();
    for scenario in args.scenarios() {
        let mut recorder = FigureRecorder::new(&mut figures, scenario);
        let before = CpuTicks::read()?;
        scenarios::measure(scenario, &testbed, &mut recorder)?;
        let stolen = CpuTicks::read()?.percent_stolen_since(&before);
        let name = "Processor time withheld by the host";
        recorder.add(name, "this machine", stolen, "%").about_rig();
        // After each scenario, so that a failure or an interruption keeps what came before.
        report::write(args, &figures)?;
    }
    println!(
        "{}\nThe report is {}",
        tables::with_targets(&figures),
        args.out.join("report.html").display()
    );
    Ok(())
}
