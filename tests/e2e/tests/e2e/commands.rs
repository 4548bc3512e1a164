//! The command line, and the mistakes that operators make on it.

use recant_testkit::{free_port, on_both_databases};
use serde_json::json;

use recant_e2e::{CrlContents, OcspOutcome, Site};

on_both_databases!(recant_e2e::run:
    a_mistaken_revocation_stores_nothing,
    a_hold_is_released_and_ocsp_and_the_crl_agree,
    a_revocation_is_try_later_until_it_is_signed,
    a_list_is_shown_and_asked_about_first,
);

fn a_mistaken_revocation_stores_nothing(site: Site) {
    site.configured(0x20, "");
    site.ok("recant migrate; recant import index.txt");
    site.sh("recant revoke --serial nonsense")
        .exits(2)
        .says("not a hexadecimal serial");
    site.sh("recant revoke --serial ABCD")
        .exits(1)
        .says("not on record")
        .says("--unrecorded");
    site.sh("recant revoke --serial 31 --unrecorded")
        .exits(1)
        .says("read as decimal it is 1F");
    site.sh("recant revoke --serial 1 --at 2099-01-01")
        .exits(2)
        .says("in the future");
    site.sh("recant revoke --serial 1 --issuer other")
        .exits(2)
        .says("the issuers are ca");
    site.sh("recant revoke --cert ca.pem")
        .exits(1)
        .says("itself");
    site.sh("recant revoke").exits(2);
    for reason in [7, 8, 11] {
        site.sh(&format!("recant revoke --serial 1 --reason {reason}"))
            .exits(2);
    }
    assert_eq!(site.sql("SELECT count(*) FROM audit"), "0");

    site.ok(
        "recant revoke --serial 31 --serial-format decimal --reason 10 \
            --at 2020-01-01T01:00:00+01:00",
    );
    site.ok("recant revoke --serial 0x1f")
        .says("nothing changed");
    let expected = json!({
        "issuer": "ca", "serial": "1F", "status": "revoked", "reason": "aACompromise",
        "revoked_at": "2020-01-01T00:00:00Z", "expires_at": "2099-12-31T00:00:00Z",
        "subject": "/CN=host-31.example",
        "labels": {}, "held_by": [], "signed_until": null,
    });
    assert_eq!(site.json("recant list --status revoked --json"), expected);
    site.sh("recant release --serial 1F")
        .exits(1)
        .says("permanently revoked");
}

fn a_hold_is_released_and_ocsp_and_the_crl_agree(site: Site) {
    site.configured(2, "");
    let server = site.serve("recant run");
    let ocsp_client = site.ocsp_client("ca.pem");
    site.ok(
        "recant revoke --serial 1 --reason certificateHold; recant revoke --serial AB --unrecorded",
    );
    let crl = CrlContents::until(&server, &[1, 0xAB]);
    for (serial, entry) in crl.entries {
        assert_eq!(
            ocsp_client
                .until(&server, serial, OcspOutcome::Revoked)
                .revocation,
            Some(entry)
        );
    }
    site.ok("recant release --serial 1").says("good again");
    ocsp_client.until(&server, 1, OcspOutcome::Good);
    assert!(CrlContents::until(&server, &[0xAB]).number > crl.number);
    assert_eq!(
        site.sql("SELECT action FROM audit ORDER BY id"),
        "hold\nrevoke\nrelease"
    );

    site.sh("recant issuer retire ca").exits(2).says("--yes");
    site.ok("recant issuer retire ca --yes; recant issuer list")
        .says("retired");
    ocsp_client.until(&server, 2, OcspOutcome::Unauthorized);
}

fn a_revocation_is_try_later_until_it_is_signed(site: Site) {
    site.configured(1, "");
    site.ok("recant migrate; recant import index.txt");
    let server = site.serve("recant respond");
    let ocsp_client = site.ocsp_client("ca.pem");
    assert_eq!(ocsp_client.ask(&server, 1), OcspOutcome::TryLater);
    site.ok("recant refresh")
        .says("signed 1 certificate and 1 CRL");
    ocsp_client.until(&server, 1, OcspOutcome::Good);
    site.ok("recant refresh")
        .says("signed 0 certificates and 0 CRLs");
    site.ok("recant revoke --serial 1");
    ocsp_client.until(&server, 1, OcspOutcome::TryLater);
    assert_eq!(
        site.json("recant status --json")["issuers"][0]["unsigned_revocations"],
        1
    );
    site.ok("recant refresh");
    ocsp_client.until(&server, 1, OcspOutcome::Revoked);
}

fn a_list_is_shown_and_asked_about_first(site: Site) {
    site.configured(3, "");
    site.ok("recant migrate; recant import index.txt");
    site.write(
        "list.csv",
        "\u{feff}Host;Serial\r\na;01\r\n\r\nb;02\r\nc;1.23E+47\r\nd;FF\r\n",
    );
    site.sh("echo n | recant revoke --from-file list.csv")
        .exits(1)
        .says("Revoke 2 certificates");
    assert_eq!(site.ok("recant list --status revoked").stdout, "");
    site.sh("recant revoke --from-file list.csv --yes")
        .exits(3)
        .says("line 5: \"1.23E+47\" is a number that a spreadsheet has rounded")
        .says("line 6: FF is not on record")
        .says("2 revoked");
}

#[test]
fn errors_at_start_get_one_message_that_says_what_to_do() {
    let site = Site::on_sqlite();
    site.configured(1, "");
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    site.sh(&format!(
        "recant run --listen {}",
        taken.local_addr().unwrap()
    ))
    .exits(1)
    .says("stop what is using the port");
    site.sh(&format!(
        "recant status --database postgres://u:hunter2@127.0.0.1:{}/db",
        free_port()
    ))
    .exits(1)
    .says("check that Postgres is running")
    .never_says("hunter2");
    site.sh(&format!(
        "recant status --database {}",
        Site::on_postgres().database
    ))
    .exits(1)
    .says("recant migrate");
    site.sh("recant run --ca ca.pem --key ca-key.pem --index typo.txt")
        .exits(2)
        .says("typo.txt");

    site.sh("recant revoke --serial 1 --unrecorded --database sqlite://typo.db")
        .exits(1)
        .says("no such file");
    site.ok("recant migrate");
    site.ca("other");
    site.sh("recant run --ca other.pem --key other-key.pem")
        .exits(2)
        .says("belongs to another CA");
    site.sql("UPDATE schema_info SET version = 99, oldest_version = 99, oldest_release = '7.0.0'");
    site.sh("recant-responder")
        .exits(1)
        .says("needs Recant 7.0.0");
    site.configure("[issuer.ocsp]\nvalidty = '1d'");
    site.sh("recant run")
        .exits(2)
        .says("line 9")
        .says("\"validity\"");
}

#[test]
fn init_writes_a_configuration_that_works_from_another_folder() {
    let site = Site::on_sqlite();
    site.configured(1, "");
    site.ok(
        "rm recant.toml; recant init --ca ca.pem --key ca-key.pem --index index.txt \
            --name web --url http://s.example",
    )
    .says("crlDistributionPoints = URI:http://s.example/crl/web.crl");
    site.sh("recant init --ca ca.pem")
        .exits(2)
        .says("exists already");
    let logs =
        site.ok("mkdir away; cd away; recant refresh --config ../recant.toml --log-format json");
    for line in logs.says("web: signed 1 certificate").stderr.lines() {
        assert!(serde_json::from_str::<serde_json::Value>(line).unwrap()["level"].is_string());
    }
}
