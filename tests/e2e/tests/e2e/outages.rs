//! The database away, hung, behind or full, and a clock that steps back.

use recant_e2e::{CrlContents, OcspOutcome, Relay, Server, Site, get, unix_now};
use recant_testkit::{Postgres, free_port, until};

fn readiness(server: &Server) -> u16 {
    get(&server.listener("admin"), "/readyz").unwrap().status
}

/// Serials 1 and 2 are good, 3 is revoked, and all are signed.
fn signed(site: Site) -> Site {
    site.configured(3, "");
    site.ok("recant migrate; recant import index.txt; recant revoke --serial 3; recant refresh");
    site
}

/// `cut_off` takes the database away, and `restore` gives it back.
fn assert_rides_out(site: &Site, database: &str, cut_off: impl Fn(), restore: impl Fn()) {
    let ocsp_client = site.ocsp_client("ca.pem");
    cut_off();
    let start = |limit| {
        site.start(&format!(
            "recant-responder --database {database} --max-staleness {limit}"
        ))
    };
    let patient = start("1h");
    let strict = start("2s");
    assert_eq!(
        (ocsp_client.ask(&patient, 1), readiness(&patient)),
        (OcspOutcome::TryLater, 503)
    );
    restore();
    for server in [&patient, &strict] {
        server.until_ready();
        server.until_metric("recant_cache_entries", 3.0);
    }

    cut_off();
    ocsp_client.until(&strict, 1, OcspOutcome::TryLater);
    patient.until_metric("recant_database_up", 0.0);
    assert_eq!(
        [1, 3, 99].map(|serial| ocsp_client.ask(&patient, serial)),
        [
            OcspOutcome::Good,
            OcspOutcome::Revoked,
            OcspOutcome::TryLater
        ]
    );
    assert_eq!(ocsp_client.ask(&strict, 3), OcspOutcome::Revoked);
    assert!(
        CrlContents::fetch(&patient.address()).is_some()
            && CrlContents::fetch(&strict.address()).is_none()
    );
    assert_eq!([readiness(&patient), readiness(&strict)], [200, 200]);

    restore();
    site.ok("recant revoke --serial 1; recant refresh");
    ocsp_client.until(&patient, 1, OcspOutcome::Revoked);
    ocsp_client.until(&strict, 2, OcspOutcome::Good);
    ocsp_client.until(&strict, 99, OcspOutcome::Unauthorized);
}

#[test]
fn a_responder_rides_out_a_database_that_is_down() {
    let postgres = Postgres::start("fsync = off");
    let site = signed(Site::on(postgres.new_database()));
    assert_rides_out(
        &site,
        &site.database,
        || postgres.crash(),
        || postgres.resume(),
    );
}

#[test]
fn a_responder_rides_out_a_database_that_accepts_and_hangs() {
    let site = signed(Site::on_postgres());
    let port = Postgres::shared().port;
    let relay = Relay::to(port);
    let through = site
        .database
        .replace(&format!(":{port}/"), &format!(":{}/", relay.port));
    assert_rides_out(&site, &through, || relay.hang(), || relay.resume());
}

#[test]
fn a_replicas_lag_is_staleness_and_an_idle_primary_is_not() {
    let primary = Postgres::start("fsync = off");
    let site = signed(Site::on(primary.new_database()));
    let replica = primary.replica();
    let url = site.database.replace(
        &format!(":{}/", primary.port),
        &format!(":{}/", replica.port),
    );
    let responder = site.serve(&format!(
        "recant-responder --database {url} --max-staleness 3s"
    ));
    let ocsp_client = site.ocsp_client("ca.pem");
    let idle_since = unix_now();
    until(
        "the primary has been idle for longer than max_staleness",
        || unix_now() > idle_since + 4,
    );
    ocsp_client.until(&responder, 1, OcspOutcome::Good);

    Postgres::sql(&url, "SELECT pg_wal_replay_pause()").exits(0);
    site.ok("recant revoke --serial 1; recant refresh");
    ocsp_client.until(&responder, 2, OcspOutcome::TryLater);
    assert!(responder.metric("recant_change_log_lag_seconds") >= 3.0);
    Postgres::sql(&url, "SELECT pg_wal_replay_resume()").exits(0);
    ocsp_client.until(&responder, 1, OcspOutcome::Revoked);
    ocsp_client.until(&responder, 2, OcspOutcome::Good);
    site.sh(&format!("recant revoke --serial 2 --database {url}"))
        .exits(1)
        .says("needs the primary");
}

#[test]
fn everything_works_through_pgbouncer_in_transaction_mode() {
    let direct = Site::on_postgres();
    let port = free_port();
    let upstream = Postgres::shared().port;
    direct.write(
        "pgbouncer.ini",
        format!(
            "[databases]\n* = host=127.0.0.1 port={upstream} user=postgres\n[pgbouncer]\n\
             listen_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = transaction\n\
             default_pool_size = 3\nserver_round_robin = 1\n"
        ),
    );
    let user = if rustix::process::geteuid().is_root() {
        "--user nobody"
    } else {
        ""
    };
    let pooler = direct.start(&format!("pgbouncer {user} pgbouncer.ini"));
    pooler.until_logged("process up");
    let site = signed(Site::on(
        direct
            .database
            .replace(&format!(":{upstream}/"), &format!(":{port}/")),
    ));
    let refresher = site.serve("recant refresh --watch");
    let responder = site.serve("recant-responder");
    let ocsp_client = site.ocsp_client("ca.pem");
    ocsp_client.until(&responder, 1, OcspOutcome::Good);
    site.ok("recant revoke --serial 1");
    ocsp_client.until(&responder, 1, OcspOutcome::Revoked);
    CrlContents::until(&responder, &[1, 3]);
    assert!(!(refresher.log() + &responder.log()).contains("prepared statement"));
}

#[test]
fn a_full_disk_refuses_the_write_and_loses_nothing() {
    let site = Site::on("sqlite://small/recant.db".into());
    site.configured(2, "");
    // A file system of its own, which only these processes see.
    let server = site.serve(
        "unshare --map-root-user --mount sh -c 'mkdir small; \
         mount -t tmpfs -o size=4m none small && exec recant run'",
    );
    let inside = format!(
        "nsenter --target {} --user --mount --wd --preserve-credentials",
        server.pid()
    );
    let ocsp_client = site.ocsp_client("ca.pem");
    site.ok(&format!("{inside} recant revoke --serial 1"));
    CrlContents::until(&server, &[1]);
    ocsp_client.until(&server, 1, OcspOutcome::Revoked);

    site.sh(&format!("{inside} sh -c 'cat /dev/zero > small/filler'"))
        .says("No space left");
    site.sh(&format!("{inside} recant revoke --serial 2"))
        .exits(1)
        .says("disk is full");
    assert_eq!(
        [ocsp_client.ask(&server, 1), ocsp_client.ask(&server, 2)],
        [OcspOutcome::Revoked, OcspOutcome::Good]
    );

    site.ok(&format!(
        "{inside} sh -ec 'rm small/filler; recant revoke --serial 2'"
    ));
    CrlContents::until(&server, &[1, 2]);
    site.ok(&format!(
        "{inside} sqlite3 small/recant.db 'PRAGMA integrity_check'"
    ))
    .says("ok");
}

#[test]
fn a_clock_that_was_far_ahead_takes_nothing_off_the_crl_for_good() {
    let site = Site::on_sqlite();
    site.configured(2, "");
    site.ok("recant import index.txt; recant revoke --serial 1; \
        with-clock +80y recant refresh --all; recant refresh");
    let responder = site.serve("recant-responder");
    let ocsp_client = site.ocsp_client("ca.pem");
    assert!(CrlContents::until(&responder, &[1]).next_update < unix_now() + 8 * 86_400);
    assert_eq!(
        [
            ocsp_client.ask(&responder, 1),
            ocsp_client.ask(&responder, 2)
        ],
        [OcspOutcome::Revoked, OcspOutcome::Good]
    );
}

#[test]
fn a_replica_of_a_restored_primary_is_not_waited_for() {
    let primary = Postgres::start("fsync = off");
    let site = signed(Site::on(primary.new_database()));
    site.ok(
        "pg_dump $RECANT_DATABASE > backup.sql; for _ in 1 2 3 4; do recant refresh --all; done",
    );
    let replica = primary.replica();
    let url = site.database.replace(
        &format!(":{}/", primary.port),
        &format!(":{}/", replica.port),
    );
    let responder = site.serve(&format!("recant-responder --database {url}"));
    let ocsp_client = site.ocsp_client("ca.pem");
    ocsp_client.until(&responder, 1, OcspOutcome::Good);
    site.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public");
    site.ok("psql $RECANT_DATABASE < backup.sql; recant revoke --serial 1; recant refresh");
    ocsp_client.until(&responder, 1, OcspOutcome::Revoked);
}
