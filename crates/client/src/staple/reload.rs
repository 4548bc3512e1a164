//! Tells a server that its files have changed: by a command, a signal or systemd.

use std::io;
use std::path::{Path, PathBuf};

use recant_service::shell;
use rustix::process::{Pid, Signal, kill_process};
use serde::Deserialize;
use tokio::process::Command;

/// A spec's `[reload]` table. Each way that is set is used.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reload {
    command: Option<String>,
    signal: Option<String>,
    pid_file: Option<PathBuf>,
    unit: Option<String>,
    /// Where `command` runs.
    #[serde(skip)]
    folder: PathBuf,
}

/// Why a reload is not valid, or did not work.
#[derive(Debug, thiserror::Error)]
pub enum ReloadError {
    #[error("signal and pid_file go together")]
    IncompleteSignal,
    #[error("signal is HUP, USR1, USR2 or TERM")]
    UnknownSignal,
    /// The command, or `systemctl`, failed.
    #[error(transparent)]
    Command(Box<dyn std::error::Error + Send + Sync>),
    #[error("cannot read {path}: {cause}")]
    UnreadablePidFile { path: PathBuf, cause: io::Error },
    #[error("{path} holds no process id")]
    NoPid { path: PathBuf },
    #[error(transparent)]
    Kill(#[from] rustix::io::Errno),
}

impl Reload {
    /// Makes the command and the pid file relative to `folder`.
    pub fn set_folder(&mut self, folder: &Path) {
        self.folder = folder.into();
        if let Some(path) = &mut self.pid_file {
            *path = folder.join(&path);
        }
    }

    pub fn validate(&self) -> Result<(), ReloadError> {
        if self.signal.is_some() != self.pid_file.is_some() {
            return Err(ReloadError::IncompleteSignal);
        }
        self.signal.as_deref().map(parse_signal).transpose()?;
        Ok(())
    }

    pub fn is_configured(&self) -> bool {
        self.command.is_some() || self.signal.is_some() || self.unit.is_some()
    }

    pub async fn run(&self) -> Result<(), ReloadError> {
        if let Some(script) = &self.command {
            run_command(&mut shell::command(script, &self.folder)).await?;
        }
        if let (Some(name), Some(pid_file)) = (&self.signal, &self.pid_file) {
            send_signal(parse_signal(name)?, pid_file)?;
        }
        if let Some(unit) = &self.unit {
            let mut systemctl = Command::new("systemctl");
            run_command(systemctl.args(["try-reload-or-restart", "--", unit])).await?;
        }
        Ok(())
    }
}

async fn run_command(command: &mut Command) -> Result<(), ReloadError> {
    let outcome = shell::run(command, "").await;
    outcome.map_err(|error| ReloadError::Command(error.into()))
}

fn parse_signal(name: &str) -> Result<Signal, ReloadError> {
    match &*name.to_uppercase().replace("SIG", "") {
        "HUP" => Ok(Signal::HUP),
        "USR1" => Ok(Signal::USR1),
        "USR2" => Ok(Signal::USR2),
        "TERM" => Ok(Signal::TERM),
        _ => Err(ReloadError::UnknownSignal),
    }
}

fn send_signal(signal: Signal, pid_file: &Path) -> Result<(), ReloadError> {
    let path = pid_file.to_owned();
    // A server that has not started has no pid file, and will read the new files when it starts.
    if let Ok(false) = path.try_exists() {
        tracing::warn!("no signal is sent, since there is no {}", path.display());
        return Ok(());
    }
    let text = match std::fs::read_to_string(&path) {
        Ok(text) => text,
        Err(cause) => return Err(ReloadError::UnreadablePidFile { path, cause }),
    };
    let pid = parse_pid(&text).ok_or(ReloadError::NoPid { path })?;
    Ok(kill_process(pid, signal)?)
}

/// Zero and negative numbers are refused, because `kill` takes them for whole process groups.
fn parse_pid(text: &str) -> Option<Pid> {
    match text.split_whitespace().next()?.parse() {
        Ok(number @ 1..) => Pid::from_raw(number),
        _ => None,
    }
}
