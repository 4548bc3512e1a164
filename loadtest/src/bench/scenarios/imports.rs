//! Reading an `index.txt` into each database.

use anyhow::Result;

use crate::bench::figures::{FigureRecorder, with_commas};
use crate::bench::testbed::Testbed;
use crate::seed::{CaKeyType, RecordFormat};

/// The commands that are timed together, and on how large an index.
struct ImportTrial {
    certificates: u64,
    commands: &'static [&'static str],
    target_megabytes: f64,
}

/// From an empty database to one with every answer signed.
pub fn measure_first_run(testbed: &Testbed, figures: &mut FigureRecorder) -> Result<()> {
    let trial = ImportTrial {
        certificates: testbed.args.certificates,
        commands: &["migrate", "import index.txt", "refresh"],
        target_megabytes: 200.0,
    };
    figures.set_title(format!(
        "Importing and signing {} certificates",
        with_commas(trial.certificates)
    ));
    trial.measure(testbed, figures)
}

/// The import alone, of the large CA.
pub fn measure_large_index(testbed: &Testbed, figures: &mut FigureRecorder) -> Result<()> {
    let trial = ImportTrial {
        certificates: testbed.args.large,
        commands: &["migrate", "import index.txt"],
        target_megabytes: 150.0,
    };
    figures.set_title(format!(
        "Importing an index of {} lines, without signing",
        with_commas(trial.certificates)
    ));
    trial.measure(testbed, figures)
}

impl ImportTrial {
    fn measure(&self, testbed: &Testbed, figures: &mut FigureRecorder) -> Result<()> {
        let ca = testbed.seed(self.certificates, CaKeyType::P256, RecordFormat::Index)?;
        for (subject, database) in [("SQLite", "sqlite://recant.db"), ("Postgres", &ca.database)] {
            let mut seconds = 0.0;
            let mut megabytes = 0.0_f64;
            for command in self.commands {
                let usage = ca.run(&format!("recant {command} --database {database}"))?;
                seconds += usage.seconds;
                megabytes = megabytes.max(usage.megabytes);
            }
            figures.add("Time", subject, seconds, "s").under(20.0);
            figures
                .add("Peak memory", subject, megabytes, "MB")
                .under(self.target_megabytes);
        }
        Ok(())
    }
}
