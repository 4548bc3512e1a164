//! Responders on replicas: a silent link, a cascade, a managed server, and no heartbeat.

use recant_e2e::{OcspOutcome, Relay, Server, Site, unix_now};
use recant_testkit::{Postgres, until};
use rustix::process::Signal;

const MAX_STALENESS: i64 = 3;

/// A primary, and a site on it with the roles and two signed certificates.
fn signed_primary() -> (Postgres, Site) {
    // The replica must not end a silent link itself, as it would after a minute.
    let primary = Postgres::start("fsync = off\nwal_receiver_timeout = 0");
    let site = Site::on(primary.new_database());
    site.configured(2, "");
    site.with_roles();
    site.ok("recant refresh");
    (primary, site)
}

fn refresher(site: &Site) -> Server {
    let url = site.as_role("refresher");
    site.serve(&format!("recant refresh --watch --database {url}"))
}

fn responder_on(replica: &Postgres, site: &Site) -> Server {
    let url = replica.same_database(&site.as_role("responder"));
    site.serve(&format!(
        "recant-responder --database {url} --max-staleness {MAX_STALENESS}s"
    ))
}

fn until_beats_reach(replica: &Postgres, site: &Site) {
    let url = replica.same_database(&site.database);
    let beat = || Postgres::sql(&url, "SELECT beat_at FROM heartbeat").stdout;
    for _ in 0..2 {
        let before = beat();
        until("a heartbeat reaches the replica", || beat() != before);
    }
}

#[test]
fn a_silent_link_is_staleness_for_a_replica_and_for_one_that_cascades_from_it() {
    let (primary, site) = signed_primary();
    let link = Relay::to(primary.port);
    let replica = primary.replica_through(link.port);
    let cascading = replica.replica();
    let _refreshers = [refresher(&site), refresher(&site)];
    let responders = [&replica, &cascading].map(|server| responder_on(server, &site));
    let ocsp_client = site.ocsp_client("ca.pem");
    until_beats_reach(&cascading, &site);
    for responder in &responders {
        ocsp_client.until(responder, 1, OcspOutcome::Good);
        ocsp_client.until(responder, 99, OcspOutcome::Unauthorized);
    }

    link.hang();
    site.ok("recant revoke --serial 1");
    for responder in &responders {
        until("the lag shows", || {
            responder.metric("recant_change_log_lag_seconds") > MAX_STALENESS as f64
        });
        assert_eq!(ocsp_client.ask(responder, 1), OcspOutcome::TryLater);
    }
}

#[test]
fn a_healthy_replica_goes_on_answering_however_the_refresher_ends() {
    let (primary, site) = signed_primary();
    let replica = primary.replica();
    let responder = responder_on(&replica, &site);
    let ocsp_client = site.ocsp_client("ca.pem");
    for signal in [Signal::TERM, Signal::KILL, Signal::STOP] {
        let refresher = refresher(&site);
        until_beats_reach(&replica, &site);
        let logged = site.sql("SELECT seq FROM change_head");
        refresher.signal(signal);
        let ended_at = unix_now();
        until("the last beat is older than max_staleness", || {
            unix_now() > ended_at + MAX_STALENESS + 1
        });
        ocsp_client.until(&responder, 1, OcspOutcome::Good);
        assert_eq!(site.sql("SELECT seq FROM change_head"), logged);
    }
}

#[test]
fn a_replica_that_refuses_the_replication_functions_goes_by_the_heartbeat() {
    let (primary, site) = signed_primary();
    site.sql(
        "REVOKE SELECT ON pg_stat_wal_receiver FROM PUBLIC;
         REVOKE EXECUTE ON FUNCTION pg_stat_get_wal_receiver, pg_last_wal_receive_lsn,
             pg_last_wal_replay_lsn, pg_last_xact_replay_timestamp, txid_status FROM PUBLIC",
    );
    let replica = primary.replica();
    let responder = responder_on(&replica, &site);
    let ocsp_client = site.ocsp_client("ca.pem");
    assert_eq!(ocsp_client.ask(&responder, 1), OcspOutcome::TryLater);
    let _refresher = refresher(&site);
    ocsp_client.until(&responder, 1, OcspOutcome::Good);
    let url = replica.same_database(&site.database);
    Postgres::sql(&url, "SELECT pg_wal_replay_pause()").exits(0);
    ocsp_client.until(&responder, 1, OcspOutcome::TryLater);
}
