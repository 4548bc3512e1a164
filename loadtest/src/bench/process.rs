//! The long-running processes that are measured, and the load that is put on them.

use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use recant_testkit::free_port;

use super::host::{kibibytes_to_megabytes, on_client_core};
use super::seeded_ca::SeededCa;
use crate::load::LoadSummary;
use crate::probe::Probe;

/// A responder's command line, for [`BenchServer::start_warm`].
pub const RESPONDER: &str = "recant-responder --listen 127.0.0.1:PORT";

const WAIT_TIMEOUT: Duration = Duration::from_secs(30 * 60);
const LOG_POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Calls `is_done` every `interval` until it says yes. `what` names the condition in an error.
pub fn wait_until(
    what: &str,
    interval: Duration,
    mut is_done: impl FnMut() -> Result<bool>,
) -> Result<()> {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    while !is_done()? {
        ensure!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(interval);
    }
    Ok(())
}

/// A process that runs in a CA's folder until this is dropped.
pub struct BackgroundProcess {
    child: Child,
    log_path: PathBuf,
}

impl BackgroundProcess {
    pub fn start(ca: &SeededCa, line: &str) -> Result<Self> {
        let (mut command, log_path) = ca.command(line)?;
        Ok(Self {
            child: command.spawn()?,
            log_path,
        })
    }

    /// Waits until `is_done`, which is given the log, says yes. Fails if the process ends first.
    pub fn wait_until(&mut self, what: &str, is_done: impl Fn(&str) -> bool) -> Result<()> {
        wait_until(what, LOG_POLL_INTERVAL, || {
            let has_ended = self.child.try_wait()?.is_some();
            let log = std::fs::read_to_string(&self.log_path)?;
            ensure!(!has_ended, "a server ended before {what}:\n{log}");
            Ok(is_done(&log))
        })
    }

    /// Waits until the log has `text`, which means `what`.
    pub fn wait_for_log(&mut self, what: &str, text: &str) -> Result<()> {
        self.wait_until(what, |log| log.contains(text))
    }

    /// Waits until one of Recant's servers says that it is ready, at `/readyz`.
    pub fn wait_until_ready(&mut self) -> Result<()> {
        let is_ready = |log: &str| {
            let (_, rest) = log.split_once("listener=\"admin\" address=")?;
            let mut probe = Probe::connect(rest.lines().next()?.parse().ok()?).ok()?;
            Some(probe.get("/readyz").ok()?.status == 200)
        };
        self.wait_until("it is ready", |log| is_ready(log) == Some(true))
    }

    fn read_proc(&self, file: &str) -> Result<String> {
        let path = format!("/proc/{}/{file}", self.child.id());
        Ok(std::fs::read_to_string(path)?)
    }

    /// The processor time that it has used so far, its own and the kernel's on its behalf.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let ticks = parse_cpu_ticks(&self.read_proc("stat")?)?;
        Ok(ticks as f64 / rustix::param::clock_ticks_per_second() as f64)
    }

    /// The most memory that it has had resident.
    pub fn peak_megabytes(&self) -> Result<f64> {
        let status = self.read_proc("status")?;
        let kibibytes = status
            .split_once("VmHWM:")
            .and_then(|(_, rest)| rest.split_whitespace().next())
            .context("the server has ended")?;
        Ok(kibibytes_to_megabytes(kibibytes.parse()?))
    }
}

impl Drop for BackgroundProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// The sum of `utime` and `stime` in `/proc/PID/stat`.
fn parse_cpu_ticks(stat: &str) -> Result<u64> {
    /// Counted from after the command's name, which may itself hold spaces and brackets.
    const FIELDS_BEFORE_UTIME: usize = 11;
    let after_name = stat.rsplit(") ").next().unwrap_or_default();
    let times = after_name.split(' ').skip(FIELDS_BEFORE_UTIME).take(2);
    Ok(times.map(str::parse::<u64>).sum::<Result<u64, _>>()?)
}

/// An OCSP responder on loopback: Recant's, or a peer's.
pub struct BenchServer {
    pub process: BackgroundProcess,
    pub address: SocketAddr,
    /// Whether it has a network namespace of its own, which a client has to enter.
    is_isolated: bool,
}

/// The result of one turn under load.
pub struct LoadTurn {
    pub summary: LoadSummary,
    pub server_cpu_seconds: f64,
}

impl LoadTurn {
    /// Right answers for each second of the server's processor time.
    pub fn rate_per_cpu_second(&self) -> f64 {
        self.summary.right as f64 / self.server_cpu_seconds
    }
}

impl BenchServer {
    /// Starts `line` with a free port in place of `PORT`, and waits until it listens.
    pub fn start(ca: &SeededCa, line: &str) -> Result<Self> {
        let port = free_port();
        Self::start_on_port(ca, &line.replace("PORT", &port.to_string()), port)
    }

    /// Starts a server that is configured to listen on `port`, and waits until it does.
    pub fn start_on_port(ca: &SeededCa, line: &str, port: u16) -> Result<Self> {
        let address = loopback(port);
        let mut process = BackgroundProcess::start(ca, line)?;
        process.wait_until("it listens", |_| TcpStream::connect(address).is_ok())?;
        Ok(Self {
            process,
            address,
            is_isolated: false,
        })
    }

    /// Starts one of Recant's responders, and waits until its cache is warm.
    pub fn start_warm(ca: &SeededCa, line: &str) -> Result<Self> {
        let mut server = Self::start(ca, line)?;
        let process = &mut server.process;
        process.wait_for_log("its cache is warm", "the cache is warm")?;
        Ok(server)
    }

    /// Starts a server that cannot be told to listen on loopback alone, in a network namespace
    /// that has nothing else. It is ready when its log has `ready_text`.
    pub fn start_isolated(ca: &SeededCa, line: &str, ready_text: &str) -> Result<Self> {
        let port = free_port();
        let line = line.replace("PORT", &port.to_string());
        let script = format!("ip link set lo up; exec {line}");
        std::fs::write(ca.dir().join("isolated"), script)?;
        let mut process =
            BackgroundProcess::start(ca, "unshare --map-root-user --net sh -e isolated")?;
        process.wait_for_log("it listens", ready_text)?;
        Ok(Self {
            process,
            address: loopback(port),
            is_isolated: true,
        })
    }

    /// Runs `recant-loadtest run` with these flags on the client's core. A wrong answer is an
    /// error.
    pub fn load(&self, ca: &SeededCa, seconds: u64, flags: &str) -> Result<LoadTurn> {
        let address = self.address;
        let mut line =
            format!("recant-loadtest run http://{address} --json --seconds {seconds} {flags}");
        if self.is_isolated {
            let pid = self.process.child.id();
            line = format!("nsenter --target {pid} --user --net --preserve-credentials {line}");
        }
        let (mut command, log_path) = ca.command(&on_client_core(line.trim_end())?)?;
        let cpu_before = self.process.cpu_seconds()?;
        let output = command.stdout(Stdio::piped()).output()?;
        let summary: LoadSummary = serde_json::from_slice(&output.stdout)
            .with_context(|| std::fs::read_to_string(log_path).unwrap_or_default())?;
        ensure!(
            summary.wrong == 0 && summary.right > 0,
            "`{line}` failed:\n{summary}"
        );
        Ok(LoadTurn {
            summary,
            server_cpu_seconds: self.process.cpu_seconds()? - cpu_before,
        })
    }
}

fn loopback(port: u16) -> SocketAddr {
    SocketAddr::from(([127, 0, 0, 1], port))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_time_is_found_whatever_the_commands_name() {
        for name in ["nginx", "a) b (c"] {
            let stat = format!("42 ({name}) S 1 42 42 0 -1 4194560 900 0 3 0 700 20 5 5 20 0");
            assert_eq!(parse_cpu_ticks(&stat).unwrap(), 720, "{name}");
        }
    }
}
