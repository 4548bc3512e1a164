//! A server that a test started. It is killed when dropped, and its log shown if the test failed.

use std::process::{Child, Command};

use recant_testkit::{eventually, until};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use crate::get;

/// A running program, with its output in a file.
pub struct Server {
    child: Child,
    log: NamedTempFile,
}

impl Server {
    /// Starts the program, and waits for nothing.
    pub fn start(mut command: Command) -> Self {
        let log = NamedTempFile::new().unwrap();
        let output = || std::fs::File::options().append(true).open(&log).unwrap();
        Self {
            child: command.stdout(output()).stderr(output()).spawn().unwrap(),
            log,
        }
    }

    /// All that it has written so far, to standard output and standard error.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap()).into_owned()
    }

    /// Waits until the log has `text`.
    #[track_caller]
    pub fn until_logged(&self, text: &str) {
        until(&format!("the log has {text:?}"), || {
            self.log().contains(text)
        });
    }

    /// Waits for one of Recant's servers to log the address of its listener of this name.
    #[track_caller]
    pub fn listener(&self, name: &str) -> String {
        eventually("the server listens", || {
            let log = self.log();
            assert!(
                !log.lines().any(|line| line.starts_with("error: ")),
                "the server ended"
            );
            let (_, rest) = log.split_once(&format!("listener=\"{name}\" address="))?;
            let (address, _) = rest.split_once('\n')?;
            Some(address.to_owned())
        })
    }

    /// The address of the responder's listener.
    #[track_caller]
    pub fn address(&self) -> String {
        self.listener("responder")
    }

    /// The responder's URL.
    #[track_caller]
    pub fn url(&self) -> String {
        format!("http://{}", self.address())
    }

    /// Waits until `port` takes connections. This is for programs other than Recant's.
    #[track_caller]
    pub fn on_port(self, port: u16) -> Self {
        until("the server listens", || {
            std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        self
    }

    /// Waits until `/readyz` says 200.
    #[track_caller]
    pub fn until_ready(&self) {
        let admin = self.listener("admin");
        until("the server is ready", || {
            get(&admin, "/readyz").is_ok_and(|reply| reply.status == 200)
        });
    }

    /// The sum of the series whose line holds each of the words in `selector`.
    pub fn metric(&self, selector: &str) -> f64 {
        let page = get(&self.listener("admin"), "/metrics").unwrap().text();
        let wanted = |line: &&str| {
            !line.starts_with('#') && selector.split(' ').all(|word| line.contains(word))
        };
        page.lines()
            .filter(wanted)
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    /// Waits until [`Self::metric`] gives `value`.
    #[track_caller]
    pub fn until_metric(&self, selector: &str, value: f64) {
        until(&format!("{selector} is {value}"), || {
            self.metric(selector) == value
        });
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits for the program to end. Gives `None` if a signal ended it.
    #[track_caller]
    pub fn exit_code(&mut self) -> Option<i32> {
        eventually("the server exits", || self.child.try_wait().unwrap()).code()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // The workers of a server that forks go too.
        let workers = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.pid()))
            .unwrap_or_default();
        let workers: Vec<_> = workers
            .split_whitespace()
            .filter_map(|pid| Pid::from_raw(pid.parse().ok()?))
            .collect();
        let is_running = self.child.try_wait().is_ok_and(|ended| ended.is_none());
        let _ = self.child.kill();
        let _ = self.child.wait();
        for worker in workers.into_iter().filter(|_| is_running) {
            let _ = kill_process(worker, Signal::KILL);
        }
        // libfaketime removes these only at a clean exit.
        for name in ["faketime_shm", "sem.faketime_sem"] {
            let _ = std::fs::remove_file(format!("/dev/shm/{name}_{}", self.pid()));
        }
        if std::thread::panicking() {
            eprintln!("--- a server's log\n{}", self.log());
        }
    }
}
