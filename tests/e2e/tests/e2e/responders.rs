//! A responder's cache, its use of the database, its start and its end.

use recant_e2e::{CrlContents, OcspOutcome, Server, Site, get};
use recant_testkit::{Postgres, on_both_databases, until};
use rustix::process::Signal;

on_both_databases!(recant_e2e::run:
    a_responder_behind_the_pruned_log_drops_its_cache,
    the_first_requests_wait_for_the_first_read,
);

/// Locks a table on Postgres, until what it returns is dropped.
fn lock(site: &Site, table: &str) -> Server {
    let locker = site.start(&format!(
        r"psql $RECANT_DATABASE <<< 'BEGIN; LOCK {table}; SELECT 1 \watch 1'"
    ));
    let locks = format!(
        "SELECT count(*) FROM pg_locks \
         WHERE relation = '{table}'::regclass AND mode = 'AccessExclusiveLock' AND granted \
           AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"
    );
    until("the table is locked", || site.sql(&locks) != "0");
    locker
}

/// Signs an answer for serial 1, and starts a responder that has it cached.
fn warm_responder(site: &Site) -> Server {
    site.configured(1, "");
    site.ok("recant migrate; recant refresh");
    let responder = site.serve("recant-responder");
    responder.until_logged("the cache is warm");
    responder
}

fn a_responder_behind_the_pruned_log_drops_its_cache(site: Site) {
    site.configured(2, "");
    site.ok("recant migrate; recant refresh");
    let responder = site.serve("recant-responder");
    let ocsp_client = site.ocsp_client("ca.pem");
    ocsp_client.until(&responder, 1, OcspOutcome::Good);
    responder.signal(Signal::STOP);
    site.ok("recant revoke --serial 1; recant refresh");
    site.sql("UPDATE changes SET at = 0");
    site.ok("recant refresh");
    assert_eq!(site.sql("SELECT count(*) FROM changes"), "1");
    responder.signal(Signal::CONT);
    ocsp_client.until(&responder, 1, OcspOutcome::Revoked);
    assert_eq!(responder.metric("recant_cache_resets_total"), 1.0);
}

#[test]
fn the_cache_is_warmed_within_its_size() {
    let site = Site::on_sqlite();
    site.configured(3000, "");
    site.ok("recant refresh");
    let responder = site.serve("recant-responder --cache-size 1MiB");
    responder.until_logged("the cache is warm");
    assert!((500_000.0..=1_048_576.0).contains(&responder.metric("recant_cache_bytes")));
    assert_eq!(
        site.ocsp_client("ca.pem").ask(&responder, 3000),
        OcspOutcome::Good
    );
}

#[test]
fn a_flood_of_misses_shares_few_queries_and_connections() {
    let site = Site::on_postgres();
    let responder = warm_responder(&site);
    let ocsp_client = site.ocsp_client("ca.pem");
    let lookups = || responder.metric("recant_database_lookups_total");
    let address = responder.address();
    let before = lookups();

    // While the table is locked, every lookup hangs and the misses pile up.
    let lock = lock(&site, "certificates");
    std::thread::scope(|scope| {
        let ask = |n: u64| {
            let ocsp_client = &ocsp_client;
            let address = &address;
            scope.spawn(move || ocsp_client.ask_at(address, 100 + n % 100).unwrap().outcome)
        };
        let flood: Vec<_> = (0..300).map(ask).collect();
        assert_eq!(ocsp_client.ask(&responder, 1), OcspOutcome::Good);
        assert!(
            flood
                .into_iter()
                .all(|one| one.join().unwrap() == OcspOutcome::TryLater)
        );
    });
    drop(lock);
    ocsp_client.until(&responder, 100, OcspOutcome::Unauthorized);
    assert!(lookups() - before < 30.0);
    let connections = "SELECT count(*) <= 6 FROM pg_stat_activity \
        WHERE datname = current_database() AND application_name = 'recant'";
    until("the connections are few", || site.sql(connections) == "t");

    let before = lookups();
    assert!((0..50).all(|_| ocsp_client.ask(&responder, 100) != OcspOutcome::Good));
    assert!(lookups() - before < 10.0, "an unknown serial is remembered");
}

#[test]
fn sigterm_turns_readiness_off_and_serves_on_until_drained() {
    let site = Site::on_sqlite();
    site.configured(1, "");
    site.ok("recant refresh");
    let mut responder = site.serve("recant-responder --drain 5s");
    let ocsp_client = site.ocsp_client("ca.pem");
    responder.signal(Signal::HUP);
    responder.signal(Signal::TERM);
    until("it is unready", || {
        get(&responder.listener("admin"), "/readyz").unwrap().status == 503
    });
    assert_eq!(ocsp_client.ask(&responder, 1), OcspOutcome::Good);
    assert_eq!(responder.exit_code(), Some(0));
}

fn the_first_requests_wait_for_the_first_read(site: Site) {
    site.configured(1, "[issuer.crl]\npaths = ['/list']");
    site.ok("recant migrate; recant refresh");
    let ocsp_client = site.ocsp_client("ca.pem");
    let address = format!("127.0.0.1:{}", recant_testkit::free_port());
    let start = || {
        let responder = site.start(&format!("recant-responder --listen {address}"));
        // With no pause between tries, to arrive in its first milliseconds.
        until("it listens", || {
            (0..20_000).any(|_| std::net::TcpStream::connect(&address).is_ok())
        });
        responder
    };
    for path in ["/crl/ca.crl", "/list", "/ca/ca.der"] {
        let _responder = start();
        let reply = get(&address, path).unwrap();
        assert!(reply.header("content-type").contains("pkix"), "{path}");
    }
    let responder = start();
    let ask = || ocsp_client.ask_at(&address, 1).unwrap().outcome;
    assert_eq!(ask(), OcspOutcome::Good);

    responder.signal(Signal::STOP);
    site.sql(
        "INSERT INTO changes (nonce, at, kind, issuer_id, serials) \
         SELECT 0, 0, 'reset', id, identity FROM issuers",
    );
    responder.signal(Signal::CONT);
    until("the cache is reset", || {
        assert!((0..100).all(|_| ask() == OcspOutcome::Good));
        responder.metric("recant_cache_resets_total") == 1.0
    });
}

#[test]
fn queries_that_a_responder_gave_up_do_not_pile_up_behind_a_lock() {
    let site = Site::on_postgres();
    let responder = warm_responder(&site);
    let ocsp_client = site.ocsp_client("ca.pem");
    let _lock = lock(&site, "responses");
    let waiting = "SELECT count(*) FROM pg_stat_activity \
        WHERE datname = current_database() AND wait_event_type = 'Lock'";
    let mut serials = 100..;
    until("several lookups have been given up", || {
        let outcome = ocsp_client.ask(&responder, serials.next().unwrap());
        assert_eq!(outcome, OcspOutcome::TryLater);
        // Two lookups, and the read of the issuers' health.
        assert!(site.sql(waiting).parse::<u32>().unwrap() <= 3);
        responder.metric("recant_errors_total database") >= 5.0
    });
    assert_eq!(ocsp_client.ask(&responder, 1), OcspOutcome::Good);
}

#[test]
fn a_responder_s_queries_do_not_grow_with_its_issuers_and_shards() {
    let postgres = Postgres::start("fsync = off");
    let site = Site::on(postgres.new_database());
    let mut more = "[issuer.crl]\nbase_url = 'http://crl.example'\nshards = 30\n".to_owned();
    for number in 0..30 {
        let name = format!("other-{number}");
        site.ca(&name);
        more += &Site::issuer_table(&name);
    }
    site.configured(1, &more);
    site.ok("recant migrate; recant refresh");
    let responder =
        site.serve("recant-responder --database $RECANT_DATABASE?options=-clog_statement%3Dall");
    responder.until_logged("the cache is warm");
    responder.until_metric("recant_last_refresh_ok", 31.0);
    for path in ["/crl/ca/30.crl", "/crl/other-29.crl"] {
        assert_eq!(get(&responder.address(), path).unwrap().status, 200);
    }
    site.ok("recant revoke --serial 1; recant refresh");
    CrlContents::fetched(&responder, "/crl/ca/2.crl", |crl| crl.entries.len() == 1);
    let log = postgres.log();
    for table in ["crls", "crl_parts", "responses", "jobs"] {
        let mentions = log.matches(&format!(" {table}")).count();
        assert!((1..30).contains(&mentions), "{table}: {mentions}");
    }
}

#[test]
fn a_delta_or_a_shard_that_is_missing_or_has_run_out_shows_in_a_metric() {
    let site = Site::on_sqlite();
    let crl = "[issuer.crl]\nbase_url = 'http://crl.example'\nshards = 3\ndelta = '10m'";
    site.configured(1, crl);
    site.ok("recant refresh");
    let overdue = || {
        let responder = site.serve("recant-responder");
        ["crl_shards_overdue", "crl_delta_overdue", "crl_overdue"]
            .map(|name| responder.metric(name))
    };
    assert_eq!(overdue(), [0.0; 3]);
    site.sql(
        "DELETE FROM crls WHERE scope IN (1, 3); UPDATE crls SET next_update = 1 WHERE scope = -1",
    );
    assert_eq!(overdue(), [2.0, 1.0, 0.0]);
}
