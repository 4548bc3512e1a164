//! `recant doctor` on what is around the database: keys, sources, the clock and published files.

use recant_e2e::Site;
use recant_testkit::{Postgres, free_port, on_both_databases};

on_both_databases!(recant_e2e::run: a_repair_counts_as_a_walk_of_the_self_check);

#[test]
fn each_fault_is_named_with_what_to_do_and_nothing_is_written() {
    let site = Site::on_sqlite();
    site.configured(2, "[issuer.crl]\nout = ['crl.pem']\nfolder = 'www'");
    site.sh("recant doctor").exits(1).says("no such file");
    site.ok("recant refresh; cp crl.pem old.pem; recant revoke --serial 1; recant refresh");
    site.ok("recant doctor")
        .says("1 issuer, 1 source, 1 CRL and 2 published files")
        .says("all is well");
    site.write("new-line", Site::index_line(3, "250101000000Z"));
    site.ca("other");

    let dump = || site.ok("sqlite3 recant.db .dump | sha256sum").stdout;
    let before = dump();
    for (file, damage, expected) in [
        ("ca-key.pem", "cp other-key.pem $f", "does not belong"),
        ("index.txt", "rm $f", "cannot read"),
        (
            "index.txt",
            "echo junk >> $f",
            "1 record of a source cannot",
        ),
        ("index.txt", "cat new-line >> $f", "that the database lacks"),
        ("crl.pem", "cp old.pem $f", "crl.pem has an older CRL"),
        ("crl.pem", "echo > $f", "has no CRL of this issuer"),
        ("www/crl/ca.crl", "rm $f", "ca.crl does not exist"),
    ] {
        site.ok(&format!("f={file}; cp $f saved; {damage}"));
        site.sh("recant doctor").exits(1).says(expected);
        site.sh("recant doctor --json")
            .exits(1)
            .says(r#""ok":false"#);
        site.ok(&format!("mv saved {file}; recant doctor"));
    }
    assert_eq!(dump(), before);
    site.sh("recant doctor --issuer nobody").exits(2);
}

/// The runbook offers this to those whose cron passes are too few for a whole walk.
fn a_repair_counts_as_a_walk_of_the_self_check(site: Site) {
    site.configured(2, "");
    site.ok("recant migrate; recant refresh");
    let checked_at = || site.json("recant status --json")["issuers"][0]["checked_at"].clone();
    for forget in ["UPDATE checks SET walked_at = NULL", "DELETE FROM checks"] {
        site.sql(forget);
        // The exit code differs, since the shared Postgres has fsync off.
        site.sh("recant doctor").says("checked 1 issuer");
        assert!(checked_at().is_null());
        site.sh("recant doctor --repair").says("checked 1 issuer");
        assert!(checked_at().is_string(), "{forget}");
    }
}

#[test]
fn the_databases_settings_and_its_clock_are_checked_under_a_role_that_only_reads() {
    let postgres = Postgres::start("");
    let site = Site::on(postgres.new_database());
    site.configured(2, "");
    site.with_roles();
    site.ok("recant refresh");
    let doctor = format!("recant doctor --database {}", site.as_role("responder"));
    site.ok(&doctor).says("all is well");
    site.sh(&format!("with-clock +2h {doctor}"))
        .exits(1)
        .says("ahead of the database's");
    site.sql("ALTER SYSTEM SET fsync = off");
    site.sql("SELECT pg_reload_conf()");
    site.until_says(&doctor, "fsync").exits(1);
}

#[test]
fn an_object_that_has_left_the_bucket_is_found_and_put_back() {
    let site = Site::on_sqlite();
    let port = free_port();
    let endpoint = format!("http://127.0.0.1:{port}");
    site.configured(
        1,
        &format!(
            "[issuer.crl.s3]\nurl = 's3://crls'\nendpoint = '{endpoint}'\n\
             access_key = 'id'\nsecret_key = 'secret'"
        ),
    );
    let moto = site.start(&format!("moto_server -H 127.0.0.1 -p {port}"));
    let moto = moto.on_port(port);
    site.ok(&format!("curl -sf -X PUT {endpoint}/crls"));
    let _refresher = site.serve("recant refresh --watch");
    site.until_says("recant doctor", "all is well");

    // moto forgets everything.
    site.ok(&format!(
        "curl -sf -X POST {endpoint}/moto-api/reset; curl -sf -X PUT {endpoint}/crls"
    ));
    site.sh("recant doctor --repair")
        .exits(1)
        .says("s3://crls/crl/ca.crl does not exist");
    site.until_says("recant doctor", "all is well");
    drop(moto);
    site.sh("recant doctor").exits(1).says("cannot be read");
}
