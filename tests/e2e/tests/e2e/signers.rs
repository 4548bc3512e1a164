//! Every kind of key, in a file and in an HSM.

use recant_e2e::{OcspOutcome, Site};
use recant_testkit::until;

const MODULE: &str = "/usr/lib/softhsm/libsofthsm2.so";

/// Puts the key in this file in a new SoftHSM whose PIN is 1234, and returns its URI.
fn in_hsm(site: &Site, key: &str) -> String {
    site.write(
        "softhsm.conf",
        format!("directories.tokendir = {}\n", site.path("tokens").display()),
    );
    site.ok(&format!(
        "mkdir tokens; softhsm2-util --init-token --free --label 'our token' --pin 1234 \
            --so-pin 5678
        softhsm2-util --import {key} --token 'our token' --label ca --id 01 --pin 1234"
    ));
    format!("pkcs11:token=our%20token;object=ca?module-path={MODULE}")
}

fn configure(site: &Site, key: &str, more: &str) {
    let source = "[[issuer.source]]\ntype = 'openssl-index'\npath = 'index.txt'";
    site.write(
        "recant.toml",
        format!("[[issuer]]\nname = 'ca'\ncert = 'ca.pem'\nkey = '{key}'\n{more}\n{source}"),
    );
}

#[test]
fn every_kind_of_key_signs_answers_crls_and_delegates_that_openssl_verifies() {
    let curve = |name| format!("EC -pkeyopt ec_paramgen_curve:{name}");
    let kinds = [
        ("RSA".to_owned(), false, "sha256WithRSAEncryption"),
        ("RSA".to_owned(), true, "rsassaPss"),
        (curve("P-256"), false, "ecdsa-with-SHA256"),
        (curve("P-384"), false, "ecdsa-with-SHA384"),
        (curve("P-521"), false, "ecdsa-with-SHA512"),
        ("ED25519".to_owned(), false, "ED25519"),
    ];
    for (algorithm, pss, signature) in kinds {
        let site = Site::on_sqlite();
        site.ok(&format!(
            "openssl genpkey -algorithm {algorithm} -out ca.key"
        ));
        site.openssl_ca();
        site.ok(
            "./issue leaf; openssl pkcs12 -export -in ca.pem -inkey ca.key \
                -passout pass:1234 -out ca.p12",
        );
        let uri = in_hsm(&site, "ca.key");
        for (key, ocsp) in [
            ("ca.key", ""),
            ("ca.p12", ""),
            (&uri, ""),
            (&uri, "ocsp.delegate = 'auto'"),
        ] {
            configure(
                &site,
                key,
                &format!("key_password = '1234'\nrsa_pss = {pss}\n{ocsp}"),
            );
            site.ok("rm -f recant.db*; recant refresh; recant crl export --out crl.pem");
            site.ok(
                "openssl verify -crl_check -CAfile ca.pem -CRLfile crl.pem leaf.pem; \
                openssl crl -in crl.pem -text",
            )
            .says(signature);
            let responder = site.serve("recant-responder");
            let ask = "openssl ocsp -CAfile ca.pem -issuer ca.pem -cert leaf.pem -no_nonce \
                -resp_text -url";
            site.ok(&format!("{ask} {}", responder.url()))
                .says("verify OK")
                .says("leaf.pem: good")
                .says(signature);
        }
    }
}

#[test]
fn ml_dsa_signatures_verify_under_a_second_implementation() {
    for set in ["44", "65", "87"] {
        let site = Site::on_sqlite();
        site.write("ml_dsa.py", include_str!("../scripts/ml_dsa.py"));
        site.ok(&format!("python ml_dsa.py make {set}"));
        site.write("index.txt", Site::index_line(1, "200101000000Z"));
        for (more, signer) in [
            ("", "the CA"),
            ("[issuer.ocsp]\ndelegate = 'auto'", "a delegate"),
        ] {
            site.configure(more);
            site.ok("recant refresh; recant crl export --der --out ca.crl");
            let responder = site.serve("recant-responder");
            site.ok(&format!("python ml_dsa.py check {}", responder.url()))
                .says(&format!("REVOKED by {signer}"));
        }
    }
}

#[test]
fn a_wrong_pin_is_tried_once() {
    let site = Site::on_sqlite();
    site.configured(1, "");
    site.ca("other");
    let spy = site.ok("ls /usr/lib/*/pkcs11-spy.so").stdout;
    let uri = in_hsm(&site, "ca-key.pem").replace(MODULE, spy.trim());
    configure(&site, &uri, "key_password = '9999'");
    let others = Site::issuer_table("other");
    site.write(
        "recant.toml",
        [others.into_bytes(), site.read("recant.toml")].concat(),
    );
    let refresher = site.serve(&format!(
        "env PKCS11SPY={MODULE} PKCS11SPY_OUTPUT=calls recant refresh --watch"
    ));
    refresher.until_logged("the password is wrong");
    refresher.signal(rustix::process::Signal::HUP);
    refresher.until_logged("reloaded");
    assert_eq!(site.ok("grep -c C_Login calls").stdout, "1\n");
    assert!(!refresher.log().contains("9999"));
}

#[test]
fn a_refresh_carries_on_when_its_hsm_comes_back() {
    let site = Site::on_sqlite();
    site.configured(6000, "");
    configure(
        &site,
        &in_hsm(&site, "ca-key.pem"),
        "key_password = '1234'\nocsp.hashes = ['sha1']",
    );
    let server = site.serve("recant run");
    let ocsp_client = site.ocsp_client("ca.pem");
    until("signing has begun", || {
        server.metric("recant_signed_certificates_total") > 0.0
    });
    site.ok("mv tokens pulled; recant revoke --serial 1");
    site.until_says("recant status", "the key failed to sign");
    assert_eq!(ocsp_client.ask(&server, 1), OcspOutcome::TryLater);

    site.ok("mv pulled tokens");
    ocsp_client.until(&server, 1, OcspOutcome::Revoked);
    site.until_says("recant status", "backlog       0");
    assert_eq!(site.sql("SELECT count(sha1) FROM responses"), "6000");
    recant_e2e::CrlContents::until(&server, &[1]);
}

#[test]
fn an_hsm_that_is_out_at_the_start_is_taken_up_when_it_comes() {
    let site = Site::on_sqlite();
    site.configured(1, "");
    site.ca("other");
    configure(&site, &in_hsm(&site, "ca-key.pem"), "key_password = '1234'");
    site.sh("mv tokens pulled; mkdir tokens; recant refresh")
        .exits(1)
        .says("no token");
    site.write(
        "recant.toml",
        [
            Site::issuer_table("other").into_bytes(),
            site.read("recant.toml"),
        ]
        .concat(),
    );
    let server = site.serve("recant run");
    site.ok("mv pulled/* tokens");
    site.ocsp_client("ca.pem")
        .until(&server, 1, OcspOutcome::Good);
}
