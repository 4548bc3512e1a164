//! A spec: which certificate, which files to keep, and what to reload.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use recant_service::files::Access;
use recant_service::shell;
use recant_settings::ConfigFile;
use rustix::process::{Pid, Signal, kill_process};
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Spec {
    pub cert: Option<PathBuf>,
    pub issuer: Option<PathBuf>,
    pub ocsp: Option<PathBuf>,
    pub crl: Option<PathBuf>,
    pub ocsp_url: Option<String>,
    pub crl_url: Option<String>,
    mode: Option<String>,
    owner: Option<String>,
    #[serde(default)]
    pub reload: Reload,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reload {
    command: Option<String>,
    signal: Option<String>,
    pid_file: Option<PathBuf>,
    unit: Option<String>,
    #[serde(skip)]
    folder: PathBuf,
}

impl Spec {
    pub fn read(path: &Path) -> Result<Self> {
        let file = ConfigFile::find(Some(path))?;
        let mut spec: Self = file.parse()?;
        for path in [
            &mut spec.cert,
            &mut spec.issuer,
            &mut spec.ocsp,
            &mut spec.crl,
            &mut spec.reload.pid_file,
        ]
        .into_iter()
        .flatten()
        {
            *path = file.folder().join(&path);
        }
        spec.reload.folder = file.folder().into();
        ensure!(
            spec.ocsp.is_some() || spec.crl.is_some(),
            "it names no file to keep; set ocsp or crl"
        );
        ensure!(
            spec.cert.is_some() || (spec.ocsp.is_none() && spec.issuer.is_some()),
            "it needs cert; for a CRL alone, issuer and crl_url will do"
        );
        let is_input =
            |out: &Option<PathBuf>| out.is_some() && [&spec.cert, &spec.issuer].contains(&out);
        ensure!(
            spec.ocsp != spec.crl && !is_input(&spec.ocsp) && !is_input(&spec.crl),
            "each file that it keeps needs a path of its own"
        );
        ensure!(
            spec.reload.signal.is_some() == spec.reload.pid_file.is_some(),
            "signal and pid_file go together"
        );
        spec.reload.signal()?;
        spec.access()?;
        Ok(spec)
    }

    pub fn access(&self) -> Result<Access> {
        let mode = self.mode.as_ref().map(|text| {
            u32::from_str_radix(text, 8)
                .ok()
                .filter(|mode| *mode <= 0o777)
                .context("mode is in octal, such as \"640\"")
        });
        let owner = self.owner.as_deref().unwrap_or_default();
        let (user, group) = owner.split_once(':').unwrap_or((owner, ""));
        let id = |name: &str, look_up: fn(&str) -> Option<u32>| {
            (!name.is_empty())
                .then(|| {
                    name.parse()
                        .ok()
                        .or_else(|| look_up(name))
                        .with_context(|| format!("there is no user or group {name:?}"))
                })
                .transpose()
        };
        Ok(Access {
            mode: mode.transpose()?,
            user: id(user, |name| Some(uzers::get_user_by_name(name)?.uid()))?,
            group: id(group, |name| Some(uzers::get_group_by_name(name)?.gid()))?,
        })
    }
}

impl Reload {
    pub fn is_wanted(&self) -> bool {
        self.command.is_some() || self.signal.is_some() || self.unit.is_some()
    }

    fn signal(&self) -> Result<Option<Signal>> {
        Ok(
            match self
                .signal
                .as_ref()
                .map(|name| name.to_uppercase().replace("SIG", ""))
                .as_deref()
            {
                None => None,
                Some("HUP") => Some(Signal::HUP),
                Some("USR1") => Some(Signal::USR1),
                Some("USR2") => Some(Signal::USR2),
                Some("TERM") => Some(Signal::TERM),
                Some(_) => bail!("signal is HUP, USR1, USR2 or TERM"),
            },
        )
    }

    /// A server that has not started has no pid file, and will read the new file when it does.
    pub async fn run(&self) -> Result<()> {
        if let Some(script) = &self.command {
            shell::run(&mut shell::command(script, &self.folder), "")
                .await
                .map_err(anyhow::Error::msg)?;
        }
        if let Some(file) = self
            .pid_file
            .as_ref()
            .filter(|file| !file.try_exists().unwrap_or(true))
        {
            tracing::warn!("no signal is sent, since there is no {}", file.display());
        } else if let Some((signal, file)) = self.signal()?.zip(self.pid_file.as_ref()) {
            let text = std::fs::read_to_string(file)
                .with_context(|| format!("cannot read {}", file.display()))?;
            let pid = text
                .split_whitespace()
                .next()
                .and_then(|word| word.parse().ok())
                .filter(|pid| *pid > 0)
                .and_then(Pid::from_raw);
            kill_process(
                pid.with_context(|| format!("{} holds no process id", file.display()))?,
                signal,
            )?;
        }
        if let Some(unit) = &self.unit {
            let mut systemctl = tokio::process::Command::new("systemctl");
            shell::run(systemctl.args(["try-reload-or-restart", "--", unit]), "")
                .await
                .map_err(anyhow::Error::msg)?;
        }
        Ok(())
    }
}
