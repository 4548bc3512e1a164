//! A responder on a host whose clock is wrong.

use recant_e2e::{CrlContents, OcspOutcome, Server, Site, get, unix_now};
use recant_testkit::{Postgres, until};

/// Starts a responder whose wall clock is off by `offset`, until the file `clock` changes.
fn responder_off_by(site: &Site, offset: &str) -> Server {
    site.set_clock("clock", offset);
    site.serve("with-clock --file clock recant-responder")
}

#[test]
fn a_responder_that_started_a_month_ahead_answers_once_it_is_corrected() {
    // SQLite's clock is the host's, so the responder has no better one.
    let site = Site::on_sqlite();
    site.configured(1, "");
    site.ok("recant refresh");
    let responder = responder_off_by(&site, "+30d");
    let ocsp_client = site.ocsp_client("ca.pem");
    responder.until_logged("the cache is warm");
    assert_eq!(ocsp_client.ask(&responder, 1), OcspOutcome::TryLater);
    site.set_clock("clock", "+0");
    ocsp_client.until(&responder, 1, OcspOutcome::Good);
}

#[test]
fn a_responder_goes_by_the_database_s_clock_even_once_that_is_down() {
    let postgres = Postgres::start("fsync = off");
    let site = Site::on(postgres.new_database());
    site.configured(1, "");
    site.ok("recant migrate; recant refresh");
    let responder = responder_off_by(&site, "+30d");
    let ocsp_client = site.ocsp_client("ca.pem");
    assert_eq!(ocsp_client.ask(&responder, 1), OcspOutcome::Good);
    CrlContents::until(&responder, &[]);
    assert_eq!(responder.metric("recant_crl_overdue"), 0.0);
    let crl = get(&responder.address(), "/crl/ca.crl").unwrap();
    assert!(crl.header("cache-control").starts_with("max-age=3600"));
    let date = site.ok(&format!("date +%s -d '{}'", crl.header("date")));
    assert!(date.stdout.trim().parse::<i64>().unwrap() < unix_now() + 86_400);

    postgres.crash();
    responder.until_metric("recant_database_up", 0.0);
    assert_eq!(ocsp_client.ask(&responder, 1), OcspOutcome::Good);
}

#[test]
fn a_responder_whose_clock_is_behind_serves_nothing_expired() {
    let site = Site::on_postgres();
    site.configured(
        1,
        "[issuer.ocsp]\nvalidity = '8s'\nrefresh = '4s'\nbackdate = '1s'",
    );
    site.ok("recant migrate");
    let responder = responder_off_by(&site, "-30d");
    let refresher = site.serve("recant refresh --watch");
    let ocsp_client = site.ocsp_client("ca.pem");
    let first = ocsp_client.until(&responder, 1, OcspOutcome::Good);
    until("the routine replacement is served", || {
        ocsp_client
            .until(&responder, 1, OcspOutcome::Good)
            .this_update
            > first.this_update
    });
    drop(refresher);
    ocsp_client.until(&responder, 1, OcspOutcome::TryLater);
}
