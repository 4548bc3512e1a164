//! The processes of the fleet, and what is done to them.

use std::time::{Duration, Instant};

use recant_e2e::{Server, Site};
use recant_testkit::{Ca, Postgres, free_port, until};
use rustix::process::Signal;

use crate::checker::MAX_STALENESS;

pub const RESPONDERS: usize = 3;
const REFRESHERS: usize = 2;

/// Something that is done to the fleet while it is under load.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Disruption {
    KillResponder,
    FreezeResponder,
    KillRefresher,
    FreezeRefresher,
    CutConnections,
    CrashPostgres,
    /// The primary crashes for good, and its replica takes over.
    Promotion,
}

impl Disruption {
    /// All but the promotion, which uses up the replica.
    pub const REPEATABLE: [Self; 6] = [
        Self::KillResponder,
        Self::FreezeResponder,
        Self::KillRefresher,
        Self::FreezeRefresher,
        Self::CutConnections,
        Self::CrashPostgres,
    ];

    pub fn touches_the_database(self) -> bool {
        matches!(
            self,
            Self::CutConnections | Self::CrashPostgres | Self::Promotion
        )
    }
}

/// What a fleet is started on.
pub struct FleetSetup {
    pub site: Site,
    pub ca: Ca,
    pub primary: Postgres,
    pub replica: Postgres,
}

/// Makes a signed database with the runtime roles, on a primary with a synchronous replica. Answers
/// are brief, so that routine re-signing goes on throughout.
pub fn set_up(certificates: u64) -> FleetSetup {
    let primary = Postgres::start(
        "fsync = off\nsynchronous_commit = remote_apply\nwal_retrieve_retry_interval = 200",
    );
    let mut site = Site::on(primary.new_database());
    let brief = "validity = '20s'\nrefresh = '10s'\nbackdate = '1s'";
    let ca = site.configured(
        certificates,
        &format!("[issuer.ocsp]\n{brief}\n[issuer.crl]\n{brief}"),
    );
    site.with_roles();
    site.ok("recant refresh");
    let replica = primary.replica();
    site.sql("ALTER SYSTEM SET synchronous_standby_names = 'replica'");
    site.sql("SELECT pg_reload_conf()");
    until("the replica is synchronous", || {
        site.sql("SELECT sync_state FROM pg_stat_replication") == "sync"
    });
    let first = format!(":{}", primary.port);
    site.database = site
        .database
        .replace(&first, &format!("{first},127.0.0.1:{}", replica.port));
    FleetSetup {
        site,
        ca,
        primary,
        replica,
    }
}

/// The running processes and databases.
pub struct Fleet<'a> {
    site: &'a Site,
    primary: Postgres,
    replica: Option<Postgres>,
    /// Where the responders listen.
    pub addresses: Vec<String>,
    /// The responders, then the refreshers, each with the command that starts it.
    processes: Vec<(String, Server)>,
}

impl<'a> Fleet<'a> {
    pub fn start(site: &'a Site, primary: Postgres, replica: Postgres) -> Self {
        let addresses: Vec<_> = (0..RESPONDERS)
            .map(|_| format!("127.0.0.1:{}", free_port()))
            .collect();
        // One reads the replica, and one has a cache too small to hold everything.
        let variations = [
            "",
            "?target_session_attrs=prefer-standby",
            " --cache-size 64KiB",
        ];
        let responders = addresses
            .iter()
            .zip(variations)
            .map(|(address, variation)| {
                let limit = MAX_STALENESS.as_secs();
                let url = site.as_role("responder");
                format!(
                    "recant-responder --listen {address} --max-staleness {limit}s \
                 --database {url}{variation}"
                )
            });
        let refresher = format!(
            "recant refresh --watch --database {}",
            site.as_role("refresher")
        );
        let commands = responders.chain(vec![refresher; REFRESHERS]);
        let processes = commands
            .map(|command| (command.clone(), site.serve(&command)))
            .collect();
        Self {
            site,
            primary,
            replica: Some(replica),
            addresses,
            processes,
        }
    }

    /// Lets the fleet run. As systemd would, it restarts a refresher that found no database at its
    /// start.
    pub fn supervise(&mut self, length: Duration) {
        let end = Instant::now() + length;
        while Instant::now() < end {
            for (command, server) in &mut self.processes {
                if server.has_ended() {
                    assert!(
                        command.contains("refresh") && !server.log().contains("panicked"),
                        "{command} ended"
                    );
                    *server = self.site.start(command);
                }
            }
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// Disrupts the fleet, and returns when that is over.
    pub fn disrupt(&mut self, disruption: Disruption, random: &mut fastrand::Rng) {
        let index = match disruption {
            Disruption::KillResponder | Disruption::FreezeResponder => random.usize(..RESPONDERS),
            _ => RESPONDERS + random.usize(..REFRESHERS),
        };
        let length = Duration::from_millis(random.u64(1500..6000));
        match disruption {
            Disruption::KillResponder | Disruption::KillRefresher => {
                let (command, server) = &mut self.processes[index];
                server.signal(Signal::KILL);
                server.exit_code();
                *server = self.site.start(command);
            }
            Disruption::FreezeResponder | Disruption::FreezeRefresher => {
                self.processes[index].1.signal(Signal::STOP);
                self.supervise(length);
                self.processes[index].1.signal(Signal::CONT);
            }
            Disruption::CutConnections => {
                let cut = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity \
                    WHERE application_name = 'recant'";
                for server in [&self.primary].into_iter().chain(&self.replica) {
                    Postgres::sql(&server.url("postgres"), cut).exits(0);
                }
            }
            Disruption::CrashPostgres => {
                self.primary.crash();
                self.supervise(length);
                self.primary.resume();
            }
            Disruption::Promotion => {
                self.primary.crash();
                self.primary = self.replica.take().unwrap();
                self.primary.promote();
            }
        }
    }
}
