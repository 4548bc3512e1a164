//! What keeps a wrong or failing source from doing harm.

use recant_e2e::{OcspOutcome, Site};
use recant_testkit::on_both_databases;

on_both_databases!(recant_e2e::run:
    another_cas_index_waits_for_confirmation,
    no_good_is_signed_for_a_source_that_has_long_been_unreadable,
);

const REVOKED: &str = "200101000000Z";

fn another_cas_index_waits_for_confirmation(site: Site) {
    site.configured(2, "");
    let server = site.serve("recant run");
    let ocsp_client = site.ocsp_client("ca.pem");
    let other = (Site::index_line(1, REVOKED) + &Site::index_line(3, "")).replace("2099", "2098");
    site.write("index.txt", &other);
    site.until_says("recant status", "waits for confirmation")
        .says("01 expires at 2099");
    server.until_metric("recant_source_failing{ index.txt", 1.0);
    site.sh("recant import index.txt").exits(2).says("--yes");
    for command in ["import index.txt", "refresh"] {
        site.ok(&format!("recant {command} --dry-run"))
            .says("01 would be revoked")
            .says("1 new")
            .says("would wait");
    }
    ocsp_client.until(&server, 1, OcspOutcome::Good);
    assert_eq!(ocsp_client.ask(&server, 3), OcspOutcome::Unauthorized);

    site.ok("recant import index.txt --yes");
    ocsp_client.until(&server, 1, OcspOutcome::Revoked);
    site.write("index.txt", other + &Site::index_line(4, ""));
    ocsp_client.until(&server, 4, OcspOutcome::Good);
    server.until_metric("recant_source_failing{ index.txt", 0.0);
}

#[test]
fn a_pass_over_the_limit_revokes_nothing_however_long_it_is() {
    let site = Site::on_sqlite();
    site.configured(3, "max_revocations = 2");
    site.ok("recant refresh");
    let line = |serial| {
        Site::index_line(
            serial,
            if [1, 2, 130_000].contains(&serial) {
                REVOKED
            } else {
                ""
            },
        )
    };
    site.write("index.txt", (1..=130_000).map(line).collect::<String>());
    site.sh("recant refresh")
        .exits(3)
        .says("it would revoke 3, and the limit is 2");
    site.ok("recant status").says("3: 3 good");
    site.ok("recant import index.txt --max-revocations 3")
        .says("130000 records: 129997 new, 3 revoked");
}

fn no_good_is_signed_for_a_source_that_has_long_been_unreadable(site: Site) {
    site.configured(
        2,
        "max_age = '3s'\n[issuer.ocsp]\nvalidity = '4s'\nrefresh = '1s'\nbackdate = '0s'",
    );
    let server = site.serve("recant run");
    let ocsp_client = site.ocsp_client("ca.pem");
    let first = ocsp_client.until(&server, 1, OcspOutcome::Good);
    recant_testkit::until("an unchanged source is still trusted", || {
        ocsp_client
            .ask_at(&server.address(), 1)
            .unwrap()
            .this_update
            > first.this_update + 4
    });
    site.ok("mv index.txt away; recant revoke --serial 2");
    ocsp_client.until(&server, 1, OcspOutcome::TryLater);
    ocsp_client.until(&server, 2, OcspOutcome::Revoked);
    site.until_says("recant status", "`good` is not being signed");
    site.ok("mv away index.txt");
    ocsp_client.until(&server, 1, OcspOutcome::Good);
}
