//! Running an operator's command.

use std::io;
use std::path::Path;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::process::Command;

const TIMEOUT: Duration = Duration::from_secs(60);

/// Why a command did not succeed.
#[derive(Debug, thiserror::Error)]
pub enum ShellError {
    /// It could not be started, or waited for.
    #[error("{0}")]
    Io(io::Error),
    /// It exited with a code other than 0, or a signal ended it.
    #[error("{0}")]
    Failed(ExitStatus),
    /// It took too long, and was killed.
    #[error("it ran for over a minute")]
    Timeout,
}

/// A command that has `sh` run `script` in `folder`. An empty `folder` is the working directory.
pub fn command(script: &str, folder: &Path) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", script]);
    shell.current_dir(Path::new(".").join(folder));
    shell
}

/// Runs a command with `input` on its stdin, and kills it after a minute.
///
/// The command need not read its input. What it prints goes to this process's stderr.
pub async fn run(command: &mut Command, input: &str) -> Result<(), ShellError> {
    match tokio::time::timeout(TIMEOUT, run_to_end(command, input)).await {
        Ok(Ok(status)) if status.success() => Ok(()),
        Ok(Ok(status)) => Err(ShellError::Failed(status)),
        Ok(Err(error)) => Err(ShellError::Io(error)),
        Err(_) => Err(ShellError::Timeout),
    }
}

async fn run_to_end(command: &mut Command, input: &str) -> io::Result<ExitStatus> {
    let mut child = command
        .kill_on_drop(true)
        .stdin(Stdio::piped())
        .stdout(io::stderr())
        .spawn()?;
    if let Some(mut stdin) = child.stdin.take() {
        let _ = stdin.write_all(input.as_bytes()).await;
    }
    child.wait().await
}
