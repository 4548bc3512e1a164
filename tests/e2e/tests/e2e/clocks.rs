//! Refreshers and operators whose clocks are wrong, for a moment or for good.

use recant_e2e::{CrlContents, OcspOutcome, Site, unix_now};
use recant_testkit::{on_both_databases, until};

on_both_databases!(recant_e2e::run:
    a_clock_that_is_a_year_ahead_for_two_seconds_purges_nothing,
    a_clock_that_is_corrected_leaves_nothing_dated_in_the_future,
);

/// What goes before a command to have its wall clock follow the offset in the file `clock`.
fn with_clock_file(site: &Site, offset: &str) -> String {
    site.write("clock", offset);
    let library = site.ok("faketime -m -f +0 printenv LD_PRELOAD").stdout;
    format!(
        "env 'LD_PRELOAD={}' FAKETIME_TIMESTAMP_FILE=clock FAKETIME_NO_CACHE=1 \
            FAKETIME_DONT_FAKE_MONOTONIC=1",
        library.trim()
    )
}

/// The certificates expire in a month, and the first is revoked.
fn configured_to_expire(site: &Site) {
    site.configured(3, "");
    site.ok(
        r#"sed -i "s/20991231000000Z/$(date -u -d '+30 days' +%Y%m%d%H%M%SZ)/" index.txt
        recant migrate; recant import index.txt; recant revoke --serial 1; recant refresh"#,
    );
}

fn a_clock_that_is_a_year_ahead_for_two_seconds_purges_nothing(site: Site) {
    configured_to_expire(&site);
    let faked = with_clock_file(&site, "+0");
    let refresher = site.serve(&format!("{faked} recant refresh --watch"));
    let stored = || site.sql("SELECT count(*), sum(next_update) FROM responses");
    let before = stored();
    site.ok("echo +1y > next; mv next clock; sleep 2; echo +0 > next; mv next clock");
    let since = unix_now();
    until("the refresher has reported since", || {
        let reported: i64 = site
            .sql("SELECT refreshed_at FROM signing")
            .parse()
            .unwrap();
        (since..=unix_now()).contains(&reported)
    });
    assert_eq!(stored(), before);
    assert_eq!(refresher.metric("recant_signed_crls_total"), 0.0);
}

/// On Postgres the wrong clock is never believed. SQLite has no other, so there the damage is done,
/// and must be mended.
fn a_clock_that_is_corrected_leaves_nothing_dated_in_the_future(site: Site) {
    configured_to_expire(&site);
    site.write("more.txt", Site::index_line(4, ""));
    site.ok("recant import more.txt");
    let faked = with_clock_file(&site, "+1y");
    let server = site.serve(&format!("{faked} recant run"));
    until("the new certificate is signed", || {
        site.sql("SELECT count(*) FROM jobs") == "0"
    });

    site.ok("echo +0 > next; mv next clock");
    let ocsp_client = site.ocsp_client("ca.pem");
    for (serial, outcome) in [
        (1, OcspOutcome::Revoked),
        (2, OcspOutcome::Good),
        (4, OcspOutcome::Good),
    ] {
        until("the answer is in date", || {
            ocsp_client.until(&server, serial, outcome).this_update <= unix_now()
        });
    }
    CrlContents::fetched(&server, "/crl/ca.crl", |crl| {
        crl.entries.contains_key(&1) && crl.next_update < unix_now() + 8 * 86_400
    });
}

#[test]
fn a_revocation_is_dated_by_the_database_whatever_the_operators_clock_says() {
    let site = Site::on_postgres();
    site.configured(2, "");
    site.ok("recant migrate; recant import index.txt");
    let began = unix_now();
    site.ok(
        "faketime -f +2h recant revoke --serial 1; faketime -f -2h recant revoke --serial 2
        faketime -f +1y recant refresh",
    );
    let responder = site.serve("recant-responder");
    for (at, _) in CrlContents::until(&responder, &[1, 2])
        .entries
        .into_values()
    {
        assert!((began - 1..=unix_now()).contains(&at), "{at}");
    }
    let ocsp_client = site.ocsp_client("ca.pem");
    let answer = ocsp_client.until(&responder, 1, OcspOutcome::Revoked);
    assert!(answer.this_update <= unix_now());
}

#[test]
fn a_database_that_has_lost_its_last_crl_does_not_give_that_number_to_another() {
    let site = Site::on_sqlite();
    site.configured(3, "");
    site.write("crlnumber", "FFFFFFFFFFFFFFFFFF\n");
    let next_number = |serial: u64| {
        site.ok(&format!(
            "recant revoke --serial {serial}; recant refresh; rm -f out.crl
            recant crl export --der --out out.crl"
        ));
        CrlContents::read(&site.read("out.crl")).number
    };
    site.ok("recant refresh; sqlite3 recant.db '.backup replica.db'");
    let lost = next_number(1);
    assert!(lost > 0xFF_FFFF_FFFF_FFFF_FFFF);
    site.ok("sqlite3 recant.db '.restore replica.db'");
    assert!(next_number(2) > lost);
}
