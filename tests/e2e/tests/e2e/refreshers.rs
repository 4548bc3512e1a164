//! Several refreshers, and changes to what they are told to do.

use recant_e2e::{CrlContents, OcspOutcome, Site, unix_now};
use recant_testkit::{on_both_databases, until};
use rustix::process::Signal;

on_both_databases!(recant_e2e::run:
    overlapping_cron_runs_sign_each_certificate_once,
    a_bad_row_is_named_and_an_expired_certificate_is_purged,
);

fn overlapping_cron_runs_sign_each_certificate_once(site: Site) {
    site.configured(5000, "");
    site.ok("recant migrate; recant import index.txt");
    let output = site
        .ok("recant refresh & recant refresh & recant refresh; wait")
        .stdout;
    let total = |word: usize| {
        output
            .lines()
            .map(|line| line.split(' ').nth(word).unwrap().parse::<u64>().unwrap())
            .sum::<u64>()
    };
    assert_eq!(
        (output.lines().count(), total(2), total(5)),
        (3, 5000, 1),
        "{output}"
    );
}

fn a_bad_row_is_named_and_an_expired_certificate_is_purged(site: Site) {
    site.configured(3, "");
    let soon = site.ok("date -u -d '+3 seconds' +%Y%m%d%H%M%SZ").stdout;
    site.write(
        "more.txt",
        Site::index_line(4, "200101000000Z").replace("20991231000000Z", soon.trim()),
    );
    site.ok("recant migrate; recant import more.txt; recant refresh");
    let signed_at = unix_now();
    until("the certificate has expired", || unix_now() > signed_at + 3);
    site.sql(
        "UPDATE certificates SET released_at = 999999999999999 WHERE serial = (SELECT \
            serial FROM certificates ORDER BY serial LIMIT 1)",
    );
    site.sh("recant refresh --all")
        .exits(3)
        .says("certificate 01 cannot be signed")
        .says("signed 2 certificates");
    assert_eq!(
        site.sql("SELECT (SELECT count(*) FROM responses), (SELECT count(*) FROM audit)"),
        "3|1"
    );
    assert_eq!(
        site.json("recant status --serial 4 --json")["status"],
        "revoked"
    );
    let responder = site.serve("recant-responder");
    let ocsp_client = site.ocsp_client("ca.pem");
    until("the outcome is exported", || {
        responder.metric("recant_last_refresh_timestamp_seconds") > 0.0
    });
    assert_eq!(responder.metric("recant_last_refresh_ok"), 0.0);
    assert_eq!(
        [
            ocsp_client.ask(&responder, 1),
            ocsp_client.ask(&responder, 4)
        ],
        [OcspOutcome::Good, OcspOutcome::Unauthorized]
    );
}

#[test]
fn a_frozen_refreshers_work_is_taken_over() {
    let site = Site::on_postgres();
    site.configured(20_000, "");
    site.ok("recant migrate; recant import index.txt");
    let frozen = site.start("recant refresh --watch");
    until("it holds a job", || {
        frozen.signal(Signal::CONT);
        let holds = || site.sql("SELECT count(*) FROM jobs WHERE attempt > 0") != "0";
        holds() && {
            frozen.signal(Signal::STOP);
            holds()
        }
    });
    site.ok("recant revoke --serial 4E20; recant refresh");
    let responder = site.serve("recant-responder");
    let ocsp_client = site.ocsp_client("ca.pem");
    frozen.signal(Signal::CONT);
    assert_eq!(site.sql("SELECT count(*) FROM responses"), "20000");
    assert_eq!(
        [
            ocsp_client.ask(&responder, 1),
            ocsp_client.ask(&responder, 20_000)
        ],
        [OcspOutcome::Good, OcspOutcome::Revoked]
    );
    CrlContents::until(&responder, &[20_000]);
}

#[test]
fn sighup_takes_a_good_configuration_and_keeps_the_old_over_a_bad_one() {
    let site = Site::on_sqlite();
    site.configured(2, "");
    let mut server = site.serve("recant run");
    let ocsp_client = site.ocsp_client("ca.pem");
    ocsp_client.until(&server, 1, OcspOutcome::Good);
    site.ok("mv ca-key.pem hidden");
    server.signal(Signal::HUP);
    server.until_logged("keeping the old configuration");
    site.ok("recant revoke --serial 2; mv hidden ca-key.pem");
    ocsp_client.until(&server, 2, OcspOutcome::Revoked);

    site.ca("second");
    site.configure(&format!(
        "[issuer.ocsp]\nvalidity = '2d'\n{}",
        Site::issuer_table("second")
    ));
    server.signal(Signal::HUP);
    until("the answer has the new validity", || {
        let answer = ocsp_client.until(&server, 1, OcspOutcome::Good);
        answer.next_update - answer.this_update == 2 * 86_400
    });
    site.until_says(
        &format!("curl -s {}/crl/second.pem", server.url()),
        "BEGIN X509 CRL",
    );
    server.signal(Signal::TERM);
    assert_eq!(server.exit_code(), Some(0));
}

#[test]
fn refreshers_that_differ_say_so_and_do_not_take_turns() {
    let site = Site::on_postgres();
    site.configured(10, "");
    site.ok("recant migrate; cp recant.toml newer.toml; \
         printf '[issuer.ocsp]\\nvalidity = \"3d\"' >> newer.toml");
    let older = site.serve("recant refresh --watch");
    older.until_metric("recant_signed_certificates_total", 10.0);
    let newer = site.serve("recant refresh --watch --config newer.toml");
    older.until_logged("another refresher's configuration differs");
    older.until_metric("recant_config_conflict", 1.0);
    until("all is re-signed", || {
        site.sql("SELECT max(next_update - this_update) FROM responses") == "259200"
    });

    let signed = || [&older, &newer].map(|one| one.metric("recant_signed_certificates_total"));
    let beats = || site.sql("SELECT min(live_until) FROM refreshers");
    let before = signed();
    let beat = beats();
    until("both have offered their configurations again", || {
        beats() != beat
    });
    assert_eq!(
        (signed(), newer.metric("recant_config_conflict")),
        (before, 0.0)
    );
}
