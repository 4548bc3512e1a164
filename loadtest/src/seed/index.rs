//! Writes a population as OpenSSL's `index.txt`.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::Result;
use recant_sources::index::format_time;

use crate::population::Population;

/// Writes or replaces `index.txt` in `dir`.
pub fn write(dir: &Path, population: Population) -> Result<()> {
    let expiry = format_time(Population::expiry());
    let revocation = Population::revocation();
    let revocation = format!("{},{}", format_time(revocation.at), revocation.reason);
    let mut out = BufWriter::new(File::create(dir.join("index.txt"))?);
    for index in 0..population.certificates {
        if population.is_revoked(index) {
            write!(out, "R\t{expiry}\t{revocation}")?;
        } else {
            write!(out, "V\t{expiry}\t")?;
        }
        let serial = Population::serial(index);
        writeln!(out, "\t{serial}\tunknown\t/CN=host-{index}.example")?;
    }
    Ok(out.flush()?)
}
