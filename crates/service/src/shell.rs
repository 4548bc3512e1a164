//! Running an operator's command.

use std::process::Stdio;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::process::Command;

/// `script`, for `sh` to run in `folder`.
pub fn command(script: &str, folder: &std::path::Path) -> Command {
    let mut shell = Command::new("sh");
    shell
        .args(["-c", script])
        .current_dir(std::path::Path::new(".").join(folder));
    shell
}

/// Gives it `input`, which it need not read, and a minute. What it prints goes to stderr.
pub async fn run(command: &mut Command, input: &str) -> Result<(), String> {
    let running = async {
        let mut child = command
            .kill_on_drop(true)
            .stdin(Stdio::piped())
            .stdout(std::io::stderr())
            .spawn()?;
        if let Some(mut pipe) = child.stdin.take() {
            let _ = pipe.write_all(input.as_bytes()).await;
        }
        child.wait().await
    };
    match tokio::time::timeout(Duration::from_secs(60), running).await {
        Ok(Ok(status)) if status.success() => Ok(()),
        Ok(ended) => Err(ended.map_or_else(|error| error.to_string(), |status| status.to_string())),
        Err(_) => Err("it ran for over a minute".into()),
    }
}
