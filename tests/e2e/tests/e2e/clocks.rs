//! Refreshers and operators whose clocks are wrong, for a moment or for good.

use recant_e2e::{CrlContents, OcspOutcome, Site, unix_now};
use recant_testkit::{on_both_databases, until};

on_both_databases!(recant_e2e::run:
    a_clock_that_is_a_year_ahead_for_two_seconds_purges_nothing,
    a_clock_that_is_corrected_leaves_nothing_dated_in_the_future,
);

/// Runs a command with its wall clock following the file `clock`, and with no delay after a change.
const WITH_CLOCK_FILE: &str = "env FAKETIME_NO_CACHE=1 with-clock --file clock";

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
    site.set_clock("clock", "+0");
    let refresher = site.serve(&format!("{WITH_CLOCK_FILE} recant refresh --watch"));
    let stored = || site.sql("SELECT count(*), sum(next_update) FROM responses");
    let before = stored();
    site.set_clock("clock", "+1y");
    std::thread::sleep(std::time::Duration::from_secs(2));
    site.set_clock("clock", "+0");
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
    site.set_clock("clock", "+1y");
    let server = site.serve(&format!("{WITH_CLOCK_FILE} recant run"));
    until("the new certificate is signed", || {
        site.sql("SELECT count(*) FROM jobs") == "0"
    });

    site.set_clock("clock", "+0");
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
        "with-clock +2h recant revoke --serial 1; with-clock -2h recant revoke --serial 2
        with-clock +1y recant refresh",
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

#[test]
fn a_wrong_clock_works_under_the_id_of_a_process_that_was_killed() {
    let site = Site::on_sqlite();
    let began = unix_now();
    let mut date =
        site.start("bash -c 'touch /dev/shm/sem.faketime_sem_$$; exec with-clock +1h date +%s'");
    assert_eq!(date.exit_code(), Some(0));
    let shown: i64 = date.log().trim().parse().unwrap();
    assert!((began..=unix_now()).contains(&(shown - 3600)));
}
