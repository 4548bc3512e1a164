//! A Postgres primary, its synchronous standby, and a replica of that whose link can fall silent.

use recant_e2e::Relay;
use recant_testkit::{Postgres, until};

pub struct Cluster {
    primary: Postgres,
    /// `None` once it has become the primary.
    standby: Option<Postgres>,
    /// No commit waits for it.
    cascaded: Postgres,
    /// Between `cascaded` and the server that it follows.
    link: Relay,
    /// The ports of the first primary and of its standby.
    ports: [u16; 2],
}

fn sql(server: &Postgres, sql: &str) -> String {
    let ran = Postgres::sql(&server.url("postgres"), sql).exits(0);
    ran.stdout.trim().to_owned()
}

fn reconfigure(server: &Postgres, setting: &str) {
    sql(server, &format!("ALTER SYSTEM SET {setting}"));
    sql(server, "SELECT pg_reload_conf()");
}

impl Cluster {
    pub fn start() -> Self {
        let primary = Postgres::start(
            "fsync = off\nsynchronous_commit = remote_apply\nwal_retrieve_retry_interval = 200\n\
             wal_keep_size = 256MB",
        );
        let standby = primary.replica();
        let cascaded = standby.replica();
        let link = Relay::to(standby.port);
        let port = link.port;
        reconfigure(
            &cascaded,
            &format!(
                "primary_conninfo = 'host=127.0.0.1 port={port} user=postgres \
                 application_name=cascaded'"
            ),
        );
        reconfigure(&primary, "synchronous_standby_names = 'replica'");
        until("the replicas are streaming", || {
            sql(&primary, "SELECT sync_state FROM pg_stat_replication") == "sync"
                && sql(&standby, "SELECT application_name FROM pg_stat_replication") == "cascaded"
        });
        Self {
            ports: [primary.port, standby.port],
            primary,
            standby: Some(standby),
            cascaded,
            link,
        }
    }

    /// Makes a database, and returns a URL that finds it before and after the promotion.
    pub fn new_database(&self) -> String {
        let [primary, standby] = self.ports;
        let url = self.primary.new_database();
        url.replace(
            &format!(":{primary}"),
            &format!(":{primary},127.0.0.1:{standby}"),
        )
    }

    /// A URL from [`Self::new_database`], changed to name the cascaded replica alone.
    pub fn on_cascaded_replica(&self, url: &str) -> String {
        self.on(&self.cascaded, url)
    }

    /// The same, for the primary.
    pub fn on_primary(&self, url: &str) -> String {
        self.on(&self.primary, url)
    }

    fn on(&self, server: &Postgres, url: &str) -> String {
        let [primary, standby] = self.ports;
        url.replace(
            &format!(":{primary},127.0.0.1:{standby}"),
            &format!(":{}", server.port),
        )
    }

    pub fn primary(&self) -> &Postgres {
        &self.primary
    }

    /// Ends every session of Recant's, on every server.
    pub fn cut_connections(&self) {
        let cut = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity \
            WHERE application_name = 'recant'";
        for server in [&self.primary, &self.cascaded]
            .into_iter()
            .chain(&self.standby)
        {
            sql(server, cut);
        }
    }

    /// Crashes the primary for good, and has the standby take over.
    pub fn fail_over(&mut self) {
        self.primary.crash();
        self.primary = self.standby.take().unwrap();
        self.primary.promote();
    }

    /// From now on the cascaded replica receives nothing, though its connection stays open.
    pub fn silence_link(&self) {
        self.link.hang();
    }

    /// Waits until the cascaded replica sees the heartbeat move. `url` is from
    /// [`Self::new_database`].
    pub fn until_beating(&self, url: &str) {
        let url = self.on_cascaded_replica(url);
        let beat = || Postgres::sql(&url, "SELECT beat_at FROM heartbeat").stdout;
        let before = beat();
        until("a heartbeat reaches the replica", || beat() != before);
    }

    pub fn mend_link(&self) {
        self.link.resume();
        // A connection that has lost bytes stays silent, so the replica needs a new one.
        let end = "SELECT pg_terminate_backend(pid) FROM pg_stat_replication \
            WHERE application_name = 'cascaded'";
        sql(self.standby.as_ref().unwrap_or(&self.primary), end);
    }

    /// Waits until the cascaded replica has all that is committed now.
    pub fn until_replicated(&self) {
        let position = sql(&self.primary, "SELECT pg_current_wal_flush_lsn()");
        let has_it = format!("SELECT pg_last_wal_replay_lsn() >= '{position}'");
        until("the replica catches up", || {
            sql(&self.cascaded, &has_it) == "t"
        });
    }
}
