//! A responder's cache, its use of the database under floods, and its end.

use recant_e2e::{OcspOutcome, Site, get};
use recant_testkit::{on_both_databases, until};
use rustix::process::Signal;

on_both_databases!(recant_e2e::run: a_responder_behind_the_pruned_log_drops_its_cache);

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
    site.configured(1, "");
    site.ok("recant migrate; recant refresh");
    let responder = site.serve("recant-responder");
    let ocsp_client = site.ocsp_client("ca.pem");
    responder.until_logged("the cache is warm");
    let lookups = || responder.metric("recant_database_lookups_total");
    let address = responder.address();
    let before = lookups();

    // While the table is locked, every lookup hangs and the misses pile up.
    let lock =
        site.start(r"psql $RECANT_DATABASE <<< 'BEGIN; LOCK certificates; SELECT 1 \watch 1'");
    let locks = "SELECT count(*) FROM pg_locks \
        WHERE relation = 'certificates'::regclass AND mode = 'AccessExclusiveLock'";
    until("the table is locked", || site.sql(locks) != "0");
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
