//! Reading an index.txt into each database.

use anyhow::Result;

use crate::bench::figures::{Figures, Target};
use crate::bench::testbed::Lab;
use crate::population::Population;
use crate::seed::{Form, KeyType};

fn measure(
    lab: &Lab,
    figures: &mut Figures,
    certificates: u64,
    steps: &[&str],
    megabytes_allowed: f64,
) -> Result<()> {
    let site = lab.seed(
        Population {
            certificates,
            revoked: 0.01,
        },
        KeyType::P256,
        Form::Index,
    )?;
    for (subject, database) in [
        ("SQLite", "sqlite://recant.db"),
        ("Postgres", &site.database),
    ] {
        let (mut seconds, mut megabytes) = (0.0, 0.0_f64);
        for step in steps {
            let usage = site.timed(&format!("recant {step} --database {database}"))?;
            (seconds, megabytes) = (seconds + usage.seconds, megabytes.max(usage.megabytes));
        }
        figures
            .add("Time", subject, seconds, "s")
            .aim(Target::Under(20.0));
        figures
            .add("Peak memory", subject, megabytes, "MB")
            .aim(Target::Under(megabytes_allowed));
    }
    Ok(())
}

pub fn first_run(lab: &Lab, figures: &mut Figures) -> Result<()> {
    figures.begin(format!(
        "Importing and signing {} certificates, for both hashes",
        lab.args.certificates
    ));
    measure(
        lab,
        figures,
        lab.args.certificates,
        &["migrate", "import index.txt", "refresh"],
        200.0,
    )
}

pub fn large_index(lab: &Lab, figures: &mut Figures) -> Result<()> {
    figures.begin(format!("Importing an index of {} lines", lab.args.large));
    measure(
        lab,
        figures,
        lab.args.large,
        &["migrate", "import index.txt"],
        150.0,
    )
}
