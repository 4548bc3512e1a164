//! What a new user waits for: an index imported, and every certificate signed for both hashes.

use anyhow::Result;

use super::figures::{Figures, Target};
use super::lab::Lab;
use crate::population::Population;
use crate::seed::{Form, KeyType};

pub fn measure(lab: &Lab, figures: &mut Figures) -> Result<()> {
    figures.begin(format!("A first run, {} certificates", lab.certificates));
    let site = lab.seed(
        Population { certificates: lab.certificates, revoked: 0.01 },
        KeyType::P256,
        &[Form::Index],
    )?;
    for (subject, database) in [("SQLite", "sqlite://recant.db"), ("Postgres", &site.database)] {
        let (mut seconds, mut megabytes) = (0.0, 0.0_f64);
        for step in ["migrate", "import index.txt", "refresh"] {
            let usage = site.timed(&format!("recant {step} --database {database}"))?;
            (seconds, megabytes) = (seconds + usage.seconds, megabytes.max(usage.megabytes));
        }
        figures.add("Import and sign", subject, seconds, "s").aim(Target::Under(20.0));
        figures.add("Peak memory", subject, megabytes, "MB").aim(Target::Under(200.0));
    }
    Ok(())
}
