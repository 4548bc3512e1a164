//! Damage that no event announces is found and mended, and what cannot be mended shows.

use recant_e2e::{CrlContents, OcspOutcome, Site};
use recant_testkit::{on_both_databases, until};

use crate::configurations::delegate;

on_both_databases!(recant_e2e::run:
    the_doctor_names_each_kind_of_damage_and_a_pass_mends_it,
    a_running_refresher_mends_answers_and_a_shard_by_itself,
    what_cannot_be_mended_is_exported_until_it_is,
);

/// Serial 1 is revoked, and 2 is on hold.
fn signed_with_shards_and_a_delta(site: &Site, certificates: u64) {
    site.configured(certificates, "");
    let crls = "[issuer.crl]\nbase_url = 'http://crl.example'\nshards = 2\ndelta = '1h'";
    site.configure(&(delegate(site, "ocsp", "7777") + crls));
    site.ok(
        "recant migrate; recant import index.txt; recant revoke --serial 1
        recant revoke --serial 2 --reason certificateHold; recant refresh",
    );
}

/// What the doctor says, but for the shared Postgres's own settings.
fn findings(site: &Site, flags: &str) -> String {
    let ran = site.sh(&format!("recant doctor --json {flags}"));
    let report: serde_json::Value = serde_json::from_str(&ran.stdout).unwrap();
    let findings = report["findings"].as_array().unwrap().iter();
    let ours = findings.filter(|finding| finding["area"] != "database");
    ours.map(|finding| format!("{}\n", finding["message"]))
        .collect()
}

/// Has every CRL pass for one that has seen every change.
const CONFIRM_CRLS: &str = "UPDATE crls SET as_of = (SELECT seq FROM change_head)";

fn the_doctor_names_each_kind_of_damage_and_a_pass_mends_it(site: Site) {
    signed_with_shards_and_a_delta(&site, 5);
    let then_confirm = |command: &str| format!("{command} && {CONFIRM_CRLS}");
    let lost_job = "revoke --serial 3 && DELETE FROM jobs".to_owned();
    let cases = [
        (
            "DELETE FROM responses",
            "5 certificates, such as 01, no OCSP",
        ),
        ("UPDATE responses SET sha1 = NULL", "one of the hashes"),
        (
            "UPDATE responses SET sha1 = substr(sha1, 1, 90)",
            "5 certificates, such as 01, the stored OCSP answer is damaged",
        ),
        (
            "UPDATE responses SET sha1 = (SELECT sha1 FROM responses ORDER BY serial DESC LIMIT 1) \
             WHERE version > (SELECT min(version) FROM responses)",
            "2 certificates, such as 01, the stored OCSP answer is damaged",
        ),
        ("UPDATE responses SET version = 99", "for another status"),
        ("UPDATE responses SET next_update = 5", "has run out"),
        ("UPDATE responses SET this_update = 4e9", "in the future"),
        (
            "UPDATE responses SET refresh_at = 4e9",
            "no longer in force",
        ),
        (
            "UPDATE responses SET delegate_id = NULL",
            "no longer in force",
        ),
        ("UPDATE responses SET delegate_id = 5", "unknown delegate"),
        (
            "DELETE FROM crl_parts WHERE scope = 0",
            "full CRL is damaged",
        ),
        (
            "DELETE FROM crl_parts WHERE scope = -1",
            "delta CRL is damaged",
        ),
        (
            "DELETE FROM crls WHERE scope = 1",
            "shard 1 has not been signed",
        ),
        (
            &lost_job,
            "such as 03, the stored OCSP answer is for another",
        ),
        (
            &then_confirm("revoke --serial 4"),
            "1 revocation, such as 04",
        ),
        (
            &then_confirm("release --serial 2"),
            "1 revocation, such as 02",
        ),
    ];
    for (index, (damage, expected)) in cases.into_iter().enumerate() {
        assert_eq!(findings(&site, ""), "", "before {damage}");
        let sql = match damage.split_once(" && ") {
            Some((command, sql)) => {
                site.ok(&format!("recant {command}"));
                sql
            }
            None => damage,
        };
        site.sql(sql);
        // The doctor's own repair and the pass's slice must each do.
        let found = findings(&site, if index % 2 == 0 { "--repair" } else { "" });
        assert!(found.contains(expected), "after {damage}: {found}");
        site.ok("recant refresh");
    }
    assert_eq!(findings(&site, ""), "");
    assert_eq!(site.sql("SELECT count(*) FROM unserved"), "0");
}

fn a_running_refresher_mends_answers_and_a_shard_by_itself(site: Site) {
    signed_with_shards_and_a_delta(&site, 2500);
    site.ok("recant revoke --serial 3; recant revoke --serial 4");
    site.sql(&format!(
        "DELETE FROM jobs; {CONFIRM_CRLS}; \
         DELETE FROM responses WHERE serial = (SELECT serial FROM responses \
            ORDER BY serial DESC LIMIT 1)"
    ));
    let responder = site.serve("recant-responder");
    let ocsp_client = site.ocsp_client("ca.pem");
    assert_eq!(ocsp_client.ask(&responder, 2500), OcspOutcome::TryLater);

    let refresher = site.serve("recant refresh --watch");
    ocsp_client.until(&responder, 2500, OcspOutcome::Good);
    ocsp_client.until(&responder, 3, OcspOutcome::Revoked);
    CrlContents::until(&responder, &[1, 2, 3, 4]);
    for shard in ["/crl/ca/1.crl", "/crl/ca/2.crl"] {
        CrlContents::fetched(&responder, shard, |crl| crl.entries.len() == 2);
    }
    refresher.until_logged("the self-check found a CRL at fault");
    site.until_says("recant status", "last check");
    responder.until_metric("recant_unserved_certificates", 0.0);
    responder.until_metric("recant_unlisted_revocations", 0.0);
}

fn what_cannot_be_mended_is_exported_until_it_is(site: Site) {
    site.ca("other");
    site.configured(3, &Site::issuer_table("other"));
    site.ok("recant migrate; recant refresh; recant revoke --issuer ca --serial 1");
    site.sql(&format!("DELETE FROM responses; {CONFIRM_CRLS}"));
    site.sh("mv ca-key.pem hidden; recant refresh").exits(3);
    let responder = site.serve("recant-responder");
    responder.until_metric("recant_unserved_certificates \"ca\"", 3.0);
    responder.until_metric("recant_unlisted_revocations \"ca\"", 1.0);
    site.ok("recant status --issuer ca")
        .says("3 certificates with no answer fit to serve")
        .says("1 revocation missing from a CRL");

    site.ok("mv hidden ca-key.pem; recant refresh");
    responder.until_metric("recant_unserved_certificates", 0.0);
    responder.until_metric("recant_unlisted_revocations", 0.0);
}

#[test]
fn what_an_issuer_has_no_key_to_sign_does_not_count() {
    let site = Site::on_sqlite();
    site.configured(2, "");
    let keyless = "[[issuer]]\nname = 'ca'\ncert = 'ca.pem'\n";
    for keys in [String::new(), delegate(&site, "ocsp", "7777")] {
        site.write("recant.toml", format!("{keyless}{keys}"));
        site.ok("recant import index.txt; recant revoke --serial 1; recant refresh");
        site.ok("recant doctor").says("all is well");
        let health = &site.json("recant status --json")["issuers"][0];
        assert_eq!(health["unserved_certificates"], 0);
        assert_eq!(health["unlisted_revocations"], 0);
    }
}

#[test]
fn passes_go_on_from_where_the_last_slice_ended() {
    let site = Site::on_sqlite();
    site.configured(31_500, "[issuer.ocsp]\nhashes = ['sha1']");
    site.ok("recant refresh; recant refresh");
    assert_eq!(site.sql("SELECT count(after_serial) FROM checks"), "0");
    site.sql("DELETE FROM responses WHERE serial = (SELECT max(serial) FROM responses)");
    site.ok("recant refresh").says("signed 0 certificates");
    site.ok("recant refresh").says("signed 1 certificate ");
}

#[test]
fn a_revocation_that_left_the_crl_too_soon_is_listed_again() {
    let site = Site::on_sqlite();
    site.configured(2, "");
    site.ok("recant import index.txt; recant revoke --serial 1");
    site.sql("UPDATE certificates SET on_crl = FALSE");
    site.sh("recant doctor")
        .exits(1)
        .says("the CRLs have dropped 1 revocation");
    site.ok("recant refresh");
    CrlContents::until(&site.serve("recant-responder"), &[1]);
}

#[test]
fn a_released_hold_that_only_the_delta_lists_is_found() {
    let site = Site::on_sqlite();
    signed_with_shards_and_a_delta(&site, 3);
    site.ok(
        "recant revoke --serial 3 --reason certificateHold; recant refresh
        recant release --serial 3",
    );
    site.sql(&format!("{CONFIRM_CRLS} WHERE scope = -1"));
    site.sh("recant doctor").exits(1).says("CRL is incomplete");
    site.ok("recant refresh; recant doctor");
}

#[test]
fn a_full_crl_that_waits_for_its_interval_is_no_fault_until_that_has_passed() {
    let site = Site::on_sqlite();
    let crls = "[issuer.crl]\nbase_url = 'http://crl.example'\nshards = 2\nfull_interval = '6h'";
    site.configured(2, crls);
    site.ok("recant refresh; recant revoke --serial 1; recant refresh");
    site.ok("with-clock +2h recant revoke --serial 2
        with-clock +2h recant refresh; with-clock +2h recant doctor");
    site.sh("with-clock +7h recant doctor")
        .exits(1)
        .says("the full CRL is incomplete");
}

#[test]
fn a_job_that_cannot_be_read_does_not_wait_for_ever() {
    let site = Site::on_sqlite();
    site.configured(2, "");
    site.ok("recant import index.txt");
    site.sql("UPDATE jobs SET serials = x'ff'");
    let _refresher = site.serve("recant refresh --watch");
    until("both are signed, and the job is gone", || {
        site.sql("SELECT (SELECT count(*) FROM responses), (SELECT count(*) FROM jobs)") == "2|0"
    });
}

#[test]
fn a_record_that_has_lost_its_revocation_is_not_signed_good() {
    let site = Site::on_sqlite();
    site.configured(3, "");
    site.ok("recant refresh; recant revoke --serial 2 --reason certificateHold; recant refresh");
    site.sql("CREATE TABLE backup AS SELECT * FROM certificates");
    site.ok("recant revoke --serial 1; recant revoke --serial 2; recant refresh");
    site.sql("INSERT OR REPLACE INTO certificates SELECT * FROM backup");

    site.ok("recant refresh").says("has lost its revocation");
    site.ok("recant refresh --all");
    site.sh("recant doctor --repair")
        .exits(1)
        .says("2 certificates, such as 01, the record has lost a revocation")
        .says("revoke each again");
    site.ok("recant refresh");
    let responder = site.serve("recant-responder");
    let ocsp_client = site.ocsp_client("ca.pem");
    assert_eq!(ocsp_client.ask(&responder, 1), OcspOutcome::TryLater);
    responder.until_metric("recant_unserved_certificates", 2.0);

    site.ok("recant revoke --serial 1; recant revoke --serial 2; recant refresh; recant doctor");
    ocsp_client.until(&responder, 1, OcspOutcome::Revoked);
}

#[test]
fn the_doctor_names_what_a_mistaken_pass_has_left_behind() {
    let site = Site::on_sqlite();
    site.configured(2, "[issuer.crl]\nout = ['ca.crl']");
    site.ok("recant refresh; cp index.txt copy.txt
        sed s/index.txt/copy.txt/ recant.toml > source.toml; recant refresh --config source.toml");
    site.sh("recant doctor")
        .exits(1)
        .says("copy.txt is being read, and this file does not have that source");
    site.ok("recant refresh; recant doctor");

    site.sh("truncate -s 50 ca.crl; recant doctor")
        .exits(1)
        .says("move the file away");
    site.ok("rm ca.crl; recant refresh; recant doctor");

    site.ok(r#"cp recant.toml right.toml
        printf '\nbase_url = "http://crl.example"\nshards = 2\n' >> recant.toml; recant refresh"#);
    site.sh("recant doctor --config right.toml")
        .exits(1)
        .says("a refresher with this file signs nothing for it")
        .says("shards");
}
