//! A delegate whose own certificate is revoked.

use recant_e2e::{OcspOutcome, Site};
use recant_testkit::until;

use crate::configurations::{delegate, signers};

fn signed_by_a_delegate(site: &Site) {
    site.configured(2, "");
    site.configure(&delegate(site, "ocsp", "7777"));
    site.ok("recant migrate; recant refresh; recant import ocsp.pem");
}

fn states(site: &Site) -> String {
    let list = site.ok("recant delegate list | cut -f2,3 | sort | xargs");
    list.stdout.trim().to_owned()
}

#[test]
fn key_compromise_withdraws_its_answers_with_no_refresher_and_under_the_apis_role() {
    let site = Site::on_postgres();
    signed_by_a_delegate(&site);
    site.with_roles();
    let responder = site.serve("recant-responder");
    let ocsp_client = site.ocsp_client("ca.pem");
    ocsp_client.until(&responder, 1, OcspOutcome::Good);
    site.ok(&format!(
        "recant revoke --cert ocsp.pem --reason keyCompromise --database {}",
        site.as_role("api")
    ));
    assert_eq!(states(&site), "7777 retired");
    ocsp_client.until(&responder, 1, OcspOutcome::TryLater);

    let refresh = format!("recant refresh --database {}", site.as_role("refresher"));
    site.sh(&refresh).exits(3).says("has been retired");
    site.configure(&delegate(&site, "next", "8888"));
    site.ok(&refresh);
    ocsp_client.until(&responder, 1, OcspOutcome::Good);
}

#[test]
fn one_that_is_compromised_before_it_is_configured_never_signs() {
    let site = Site::on_sqlite();
    site.configured(2, "");
    site.configure(&delegate(&site, "ocsp", "7777"));
    site.ok("recant import ocsp.pem; recant revoke --cert ocsp.pem --reason keyCompromise");
    site.sh("recant refresh").exits(3).says("has been retired");
    assert_eq!(
        (states(&site), signers(&site)),
        ("7777 retired".into(), "".into())
    );
}

#[test]
fn another_reason_alerts_and_retires_it_once_a_replacement_has_signed() {
    let site = Site::on_sqlite();
    signed_by_a_delegate(&site);
    site.sh("recant revoke --cert ocsp.pem --reason superseded; recant refresh")
        .exits(3)
        .says("the OCSP delegate 7777 is revoked");
    assert_eq!(states(&site), "7777 revoked");
    site.sh("recant doctor").exits(1).says("put a new delegate");

    site.configure(&delegate(&site, "next", "6666"));
    site.ok("recant refresh; recant doctor");
    assert_eq!(states(&site), "6666 valid 7777 retired");
}

#[test]
fn a_hold_alerts_and_never_retires_it() {
    let site = Site::on_sqlite();
    signed_by_a_delegate(&site);
    site.ok("recant revoke --cert ocsp.pem --reason certificateHold");
    site.configure(&delegate(&site, "next", "6666"));
    site.sh("recant refresh").exits(3).says("7777 is on hold");
    assert_eq!(states(&site), "6666 valid 7777 held");
    site.ok("recant release --cert ocsp.pem; recant refresh");
    assert_eq!(states(&site), "6666 valid 7777 valid");
}

#[test]
fn an_automatic_one_is_replaced_with_no_gap() {
    let site = Site::on_sqlite();
    site.configured(
        2,
        "[issuer.ocsp]\ndelegate = 'auto'\ndelegate_state = 'state'",
    );
    let server = site.serve("recant run");
    let ocsp_client = site.ocsp_client("ca.pem");
    ocsp_client.until(&server, 1, OcspOutcome::Good);
    site.ok(
        "openssl x509 -in state/ca.pem -out old.pem; recant import old.pem
        recant revoke --cert old.pem --reason superseded",
    );
    until("it is retired", || {
        assert_eq!(ocsp_client.ask(&server, 1), OcspOutcome::Good);
        states(&site).contains("retired")
    });
    site.until_says("recant doctor", "all is well");
}
