//! The machine that the benchmark runs on: its processor, its cores, and its programs.

use std::path::PathBuf;

use anyhow::{Context, Result};
use rustix::thread::{CpuSet, sched_getaffinity};

/// The machine's processor time since it started, from the first line of `/proc/stat`.
pub struct CpuTicks {
    total: f64,
    /// What a virtual machine's host gave to others. Much of it spoils any figure.
    stolen: f64,
}

impl CpuTicks {
    pub fn read() -> Result<Self> {
        /// Steal time is the last column that is not also counted in an earlier one.
        const COLUMNS: usize = 8;
        let stat = std::fs::read_to_string("/proc/stat")?;
        let columns = stat.split_whitespace().skip(1).take(COLUMNS);
        let ticks = columns.map(str::parse).collect::<Result<Vec<f64>, _>>()?;
        Ok(Self {
            total: ticks.iter().sum(),
            stolen: ticks[COLUMNS - 1],
        })
    }

    pub fn percent_stolen_since(&self, before: &Self) -> f64 {
        100.0 * (self.stolen - before.stolen) / (self.total - before.total)
    }
}

/// The number of cores, and their model.
pub fn description() -> String {
    let processors = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = processors
        .lines()
        .find(|line| line.starts_with("model name"))
        .and_then(|line| line.split(": ").nth(1))
        .unwrap_or("an unknown processor");
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    format!("{cores} cores of {model}")
}

fn allowed_cores() -> Result<impl Iterator<Item = usize>> {
    let allowed = sched_getaffinity(None)?;
    Ok((0..CpuSet::MAX_CPU).filter(move |core| allowed.is_set(*core)))
}

/// Pins a command line to the first core that this process may use.
pub fn on_server_core(line: &str) -> Result<String> {
    let core = allowed_cores()?.next().unwrap_or(0);
    Ok(format!("taskset -c {core} {line}"))
}

/// Pins a command line to the last core that this process may use.
pub fn on_client_core(line: &str) -> Result<String> {
    let core = allowed_cores()?.last().unwrap_or(0);
    Ok(format!("taskset -c {core} {line}"))
}

/// Looks for a program beside this one first, so that Recant's binaries are those of this build.
pub fn find_program(program: &str) -> Result<PathBuf> {
    let mut candidates = vec![std::env::current_exe()?.with_file_name(program)];
    if program.contains('/') {
        candidates.push(program.into());
    }
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::env::split_paths(&path).chain(["/usr/sbin".into()]);
    candidates.extend(folders.map(|folder| folder.join(program)));
    candidates
        .into_iter()
        .find(|candidate| candidate.is_file())
        .with_context(|| format!("cannot find {program}; scripts/bench installs what is needed"))
}

/// Converts the kernel's "kB" to the megabytes of 1,000,000 bytes that figures are in.
pub fn kibibytes_to_megabytes(kibibytes: f64) -> f64 {
    kibibytes * 1024.0 / 1e6
}
