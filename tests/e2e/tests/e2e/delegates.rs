//! Delegates that renew themselves, and those of an offline CA.

use std::collections::BTreeSet;

use recant_e2e::{OcspOutcome, Server, Site};
use recant_testkit::{on_both_databases, until};

on_both_databases!(recant_e2e::run: a_retired_delegates_answers_are_withdrawn_and_signed_again);

const AUTO: &str = "[issuer.ocsp]\ndelegate = 'auto'\n";

/// The serial of the delegate that signed a verified `good`.
fn signer(site: &Site, server: &Server, serial: u64) -> String {
    let ask = format!(
        "openssl ocsp -CAfile ca.pem -issuer ca.pem -serial {serial} -no_nonce -resp_text -url {}",
        server.url()
    );
    let ran = site
        .ok(&ask)
        .says("verify OK")
        .says(": good")
        .never_says("WARNING");
    let serial = ran
        .stdout
        .split("Serial Number:\n")
        .nth(1)
        .unwrap()
        .lines()
        .next()
        .unwrap();
    serial.trim().replace(':', "").to_uppercase()
}

#[test]
fn no_answer_fails_verification_while_delegates_rotate() {
    let site = Site::on_postgres();
    site.configured(
        20,
        &format!(
            "{AUTO}validity = '20s'\nrefresh = '2s'\nbackdate = '1s'\ndelegate_validity = '22s'"
        ),
    );
    let server = site.serve("recant run");
    site.until_says("recant status", "backlog       0");
    site.ocsp_client("ca.pem")
        .until(&server, 20, OcspOutcome::Good);
    let flags = "--ca ca.pem --index index.txt --seconds 7 --rate 50 --verify-every 1";
    let mut load = site.start(&format!("recant-loadtest run {} {flags}", server.url()));
    let mut seen = BTreeSet::new();
    until("a third delegate signs", || {
        seen.insert(signer(&site, &server, 1));
        seen.len() >= 3
    });
    assert_eq!(load.exit_code(), Some(0), "{}", load.log());
}

#[test]
fn a_delegate_is_made_only_when_something_is_due_and_its_key_stays_out_of_the_database() {
    let site = Site::on_sqlite();
    site.configured(2, AUTO);
    site.ok("recant refresh").says("signed 2 certificates");
    site.ok("recant refresh").says("signed 0 certificates");
    let delegates = || site.ok("recant delegate list").stdout.lines().count();
    assert_eq!(delegates(), 1);

    site.configure(&format!("{AUTO}delegate_state = 'state'"));
    site.ok("recant refresh --all; recant refresh --all; stat -c %a state/ca.pem")
        .says("600");
    assert_eq!(
        (
            delegates(),
            site.ok("recant audit --action delegate_add")
                .stdout
                .lines()
                .count()
        ),
        (2, 2)
    );
    site.ok(
        "openssl pkey -in state/ca.pem -traditional -outform DER -out key.der; \
        sqlite3 recant.db .dump > dump",
    );
    let secret = hex::encode(&site.read("key.der")[7..39]);
    site.sh(&format!("grep -i {secret} dump")).exits(1);
}

fn a_retired_delegates_answers_are_withdrawn_and_signed_again(site: Site) {
    site.configured(2, &format!("{AUTO}delegate_state = 'state'"));
    site.ok("recant migrate; recant refresh");
    let responder = site.serve("recant-responder");
    let ocsp_client = site.ocsp_client("ca.pem");
    let old = signer(&site, &responder, 1);
    site.ok(&format!(
        "recant delegate retire {old} --comment leaked; recant audit"
    ))
    .says("delegate_retire");
    ocsp_client.until(&responder, 1, OcspOutcome::TryLater);
    site.ok("recant refresh").says("signed 2 certificates");
    ocsp_client.until(&responder, 1, OcspOutcome::Good);
    assert_ne!(signer(&site, &responder, 1), old);
    site.sh("recant delegate retire 01")
        .exits(1)
        .says("recant delegate list");
}

#[test]
fn an_offline_cas_renewed_delegate_is_picked_up_with_no_restart() {
    let site = Site::on_sqlite();
    site.configured(1, "");
    let renew = |serial: &str| {
        site.ok(&format!(
            "recant delegate request --key-out new.key |
            openssl x509 -req -CA ca.pem -CAkey ca-key.pem -copy_extensions copy \
                -set_serial 0x{serial} -days 30 -out new.pem
            mv new.key ocsp.key; mv new.pem ocsp.pem"
        ))
    };
    let first = "1122334455667788AA";
    let second = "1122334455667788BB";
    renew(first);
    site.sh("recant delegate request --key-out ocsp.key")
        .exits(1)
        .says("exists");
    let delegate = "ocsp = { signer_cert = 'ocsp.pem', signer_key = 'ocsp.key' }";
    site.write(
        "recant.toml",
        format!("[[issuer]]\nname = 'ca'\ncert = 'ca.pem'\n{delegate}"),
    );
    site.ok("recant import index.txt; recant refresh");
    let server = site.serve("recant run");
    assert_eq!(signer(&site, &server, 1), first);
    renew(second);
    until("the new delegate signs", || {
        signer(&site, &server, 1) == second
    });
}
