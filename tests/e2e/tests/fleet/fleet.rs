//! The running responders and refreshers.

use std::time::{Duration, Instant};

use recant_e2e::{Server, Site};
use recant_testkit::free_port;
use rustix::process::Signal;

use crate::checker::MAX_STALENESS;

pub const RESPONDERS: usize = 3;
pub const REFRESHERS: usize = 2;

/// A place in the fleet, which one process after another fills.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Member {
    Responder(usize),
    Refresher(usize),
}

impl Member {
    /// The folder, within the site's, that stands for its host.
    pub fn folder(self) -> String {
        match self {
            Self::Responder(number) => format!("responder-{number}"),
            Self::Refresher(number) => format!("refresher-{number}"),
        }
    }
}

struct Process {
    member: Member,
    command: String,
    server: Server,
}

/// The processes, each with the command that starts it again.
pub struct Fleet<'a> {
    site: &'a Site,
    /// Where the responders listen.
    pub addresses: Vec<String>,
    processes: Vec<Process>,
}

impl<'a> Fleet<'a> {
    /// A fleet in which nothing runs yet.
    pub fn new(site: &'a Site) -> Self {
        let address = |_| format!("127.0.0.1:{}", free_port());
        Self {
            site,
            addresses: (0..RESPONDERS).map(address).collect(),
            processes: Vec::new(),
        }
    }

    /// The flags of a responder. The first has a cache too small to hold everything.
    pub fn responder_flags(&self, number: usize, database: &str) -> String {
        let cache = if number == 0 {
            "--cache-size 64KiB"
        } else {
            ""
        };
        format!(
            "--listen {} --max-staleness {}s --database '{database}' {cache}",
            self.addresses[number],
            MAX_STALENESS.as_secs()
        )
    }

    /// Starts a member that is not running, and waits until it is ready.
    pub fn start(&mut self, member: Member, command: String) {
        let server = self.site.serve(&command);
        self.processes.push(Process {
            member,
            command,
            server,
        });
    }

    /// Sends a member `signal`, and waits for it to end. Returns the command that started it.
    pub fn stop(&mut self, member: Member, signal: Signal) -> String {
        let position = self.processes.iter().position(|one| one.member == member);
        let mut process = self.processes.remove(position.unwrap());
        process.server.signal(signal);
        process.server.exit_code();
        assert!(!process.server.log().contains("panicked"));
        process.command
    }

    pub fn server(&self, member: Member) -> &Server {
        let found = self.processes.iter().find(|one| one.member == member);
        &found.unwrap().server
    }

    pub fn responders(&self) -> impl Iterator<Item = &Server> {
        (0..RESPONDERS).map(|number| self.server(Member::Responder(number)))
    }

    /// Lets the fleet run. As systemd would, it restarts a refresher that found no database at its
    /// start.
    pub fn supervise(&mut self, length: Duration) {
        let end = Instant::now() + length;
        while Instant::now() < end {
            for process in &mut self.processes {
                if process.server.has_ended() {
                    let is_refresher = matches!(process.member, Member::Refresher(_));
                    let has_panicked = process.server.log().contains("panicked");
                    assert!(is_refresher && !has_panicked, "{} ended", process.command);
                    process.server = self.site.start(&process.command);
                }
            }
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// Kills a member and starts it again, without waiting for it to be ready.
    pub fn crash(&mut self, member: Member) {
        let command = self.stop(member, Signal::KILL);
        self.processes.push(Process {
            member,
            server: self.site.start(&command),
            command,
        });
    }
}
