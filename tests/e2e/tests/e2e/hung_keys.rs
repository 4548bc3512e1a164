//! An HSM that hangs in the middle of a signature.

use recant_e2e::{CrlContents, HangingHsm, OcspOutcome, Site};
use rustix::process::Signal;

/// The issuer `ca` is on `hsm`, and the issuer `other` has its key in a file.
fn configuration(hsm: &HangingHsm) -> String {
    format!(
        "{}[[issuer]]\nname = 'ca'\ncert = 'ca.pem'\nkey = '{}'\nkey_password = '{}'\n",
        Site::issuer_table("other"),
        hsm.uri(),
        HangingHsm::PIN
    )
}

fn signed_by_hsm(site: &Site) -> HangingHsm {
    site.configured(200, "");
    site.ca("other");
    let hsm = HangingHsm::with_key(site, "ca", "ca-key.pem");
    site.write("recant.toml", configuration(&hsm));
    site.ok("recant migrate; recant import index.txt --issuer ca
        recant import index.txt --issuer other; recant refresh");
    hsm
}

#[test]
fn other_issuers_go_on_and_the_key_is_used_again_when_it_answers() {
    let site = Site::on_sqlite();
    let hsm = signed_by_hsm(&site);
    let mut server = site.serve("recant run");
    hsm.hang();
    site.ok("for serial in 1 2 3 4 5 6 7 8; do recant revoke --issuer ca --serial $serial; done");
    hsm.until_hung();

    site.write("new.txt", Site::index_line(900, ""));
    site.ok("recant revoke --issuer other --serial 1; recant import new.txt --issuer other");
    let of_other = site.ocsp_client("other.pem");
    of_other.until(&server, 1, OcspOutcome::Revoked);
    of_other.until(&server, 900, OcspOutcome::Good);
    CrlContents::fetched(&server, "/crl/other.crl", |crl| crl.entries.len() == 1);
    server.until_logged("the token has not answered within 10 s");
    site.until_says("recant status --issuer ca", "the token has not answered");
    server.until_metric("recant_unserved_certificates \"ca\"", 8.0);

    hsm.resume();
    site.ocsp_client("ca.pem")
        .until(&server, 8, OcspOutcome::Revoked);
    CrlContents::until(&server, &[1, 2, 3, 4, 5, 6, 7, 8]);
    site.until_says("recant doctor", "all is well");

    hsm.hang();
    site.ok("recant revoke --issuer ca --serial 9");
    hsm.until_hung();
    server.signal(Signal::TERM);
    assert_eq!(server.exit_code(), Some(0));
}

#[test]
fn a_healthy_refresher_takes_over_the_jobs_and_the_crl() {
    let site = Site::on_postgres();
    let hsm = signed_by_hsm(&site);
    let healthy = hsm.through_another_library(&site, "healthy");
    site.write("healthy.toml", configuration(&healthy));
    let _hung = site.serve("recant refresh --watch");
    hsm.hang();
    site.ok("recant revoke --issuer ca --serial 1");
    hsm.until_hung();

    let _healthy = site.serve("recant refresh --watch --config healthy.toml");
    let responder = site.serve("recant-responder");
    site.ocsp_client("ca.pem")
        .until(&responder, 1, OcspOutcome::Revoked);
    CrlContents::until(&responder, &[1]);
    // The healthy one does not hide that the other is not.
    site.until_says("recant status --issuer ca", "the token has not answered");
}

#[test]
fn a_pass_ends_and_says_which_key_hung() {
    let site = Site::on_sqlite();
    let hsm = signed_by_hsm(&site);
    hsm.hang();
    site.sh("recant revoke --issuer other --serial 1; recant refresh")
        .exits(3)
        .says("the token has not answered")
        .says("other: signed 1 certificate and 1 CRL");
}
