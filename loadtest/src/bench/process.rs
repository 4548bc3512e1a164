//! Servers under measurement, and the load that is put on them.

use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use recant_testkit::free_port;

use super::testbed::{Site, wait_until};
use crate::load::Summary;

/// Killed when it is dropped.
pub struct Server {
    child: Child,
    pub address: SocketAddr,
    log: PathBuf,
    /// Whether it has a network of its own.
    isolated: bool,
}

/// A command prefix for each of the first and the last processor that this process may use.
fn cores() -> Result<[String; 2]> {
    let allowed = rustix::thread::sched_getaffinity(None)?;
    let cores: Vec<_> = (0..rustix::thread::CpuSet::MAX_CPU)
        .filter(|core| allowed.is_set(*core))
        .collect();
    Ok([cores.first(), cores.last()].map(|core| format!("taskset -c {}", core.unwrap_or(&0))))
}

/// The server has the first core, and the client the last.
pub fn on_servers_core(line: &str) -> Result<String> {
    Ok(format!("{} {line}", cores()?[0]))
}

pub fn on_clients_core(line: &str) -> Result<String> {
    Ok(format!("{} {line}", cores()?[1]))
}

pub const RESPONDER: &str = "recant-responder --listen 127.0.0.1:PORT";

impl Site {
    /// Starts a process. If `line` has `PORT` in it, this waits until it listens there.
    pub fn start(&self, line: &str) -> Result<Server> {
        self.start_at(free_port(), line, line.contains("PORT"))
    }

    pub fn start_at(&self, port: u16, line: &str, listens: bool) -> Result<Server> {
        let address = SocketAddr::from(([127, 0, 0, 1], port));
        let (mut command, log) = self.command(&line.replace("PORT", &port.to_string()))?;
        let mut server = Server {
            child: command.spawn()?,
            address,
            log,
            isolated: false,
        };
        server.until("it listens", |_| {
            !listens || TcpStream::connect(address).is_ok()
        })?;
        Ok(server)
    }

    /// For a server that cannot be told to listen on loopback alone.
    pub fn start_isolated(&self, line: &str, ready: &str) -> Result<Server> {
        let port = free_port();
        std::fs::write(
            self.dir().join("isolated"),
            format!(
                "ip link set lo up; exec {}",
                line.replace("PORT", &port.to_string())
            ),
        )?;
        let mut server =
            self.start_at(port, "unshare --map-root-user --net sh -e isolated", false)?;
        server.isolated = true;
        server.until("it listens", |log| log.contains(ready))?;
        Ok(server)
    }

    /// Starts a responder, and waits until its cache is warm.
    pub fn warm(&self, line: &str) -> Result<Server> {
        let mut server = self.start(line)?;
        server.until("its cache is warm", |log| log.contains("the cache is warm"))?;
        Ok(server)
    }

    /// Runs `recant-loadtest run`, and returns with it the CPU seconds that the server used.
    pub fn load(&self, server: &Server, seconds: u64, flags: &str) -> Result<(Summary, f64)> {
        let mut line = format!(
            "recant-loadtest run http://{} --json --seconds {seconds} {flags}",
            server.address
        );
        if server.isolated {
            line = format!(
                "nsenter --target {} --user --net --preserve-credentials {line}",
                server.child.id()
            );
        }
        let ((mut command, log), before) = (
            self.command(&on_clients_core(line.trim_end())?)?,
            server.cpu_seconds()?,
        );
        let output = command.stdout(Stdio::piped()).output()?;
        let summary: Summary = serde_json::from_slice(&output.stdout)
            .with_context(|| std::fs::read_to_string(log).unwrap_or_default())?;
        ensure!(
            summary.wrong == 0 && summary.right > 0,
            "`{line}` failed:\n{summary}"
        );
        Ok((summary, server.cpu_seconds()? - before))
    }
}

impl Server {
    /// Waits until `holds`, which is given the log.
    pub fn until(&mut self, what: &str, holds: impl Fn(&str) -> bool) -> Result<()> {
        wait_until(what, Duration::from_millis(50), || {
            let ended = self.child.try_wait()?.is_some();
            let log = std::fs::read_to_string(&self.log)?;
            ensure!(!ended, "a server ended before {what}:\n{log}");
            Ok(holds(&log))
        })
    }

    fn proc(&self, file: &str) -> Result<String> {
        Ok(std::fs::read_to_string(format!(
            "/proc/{}/{file}",
            self.child.id()
        ))?)
    }

    pub fn cpu_seconds(&self) -> Result<f64> {
        // After the command's name, utime and stime are the 12th and 13th fields.
        let stat = self.proc("stat")?;
        let ticks = stat
            .rsplit(") ")
            .next()
            .unwrap_or_default()
            .split(' ')
            .skip(11)
            .take(2)
            .map(str::parse::<f64>);
        Ok(ticks.sum::<Result<f64, _>>()? / rustix::param::clock_ticks_per_second() as f64)
    }

    /// The most that has been resident.
    pub fn peak_megabytes(&self) -> Result<f64> {
        let status = self.proc("status")?;
        let peak = status
            .split("VmHWM:")
            .nth(1)
            .and_then(|rest| rest.split_whitespace().next());
        Ok(peak.context("the server has ended")?.parse::<f64>()? * 1024.0 / 1e6)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
