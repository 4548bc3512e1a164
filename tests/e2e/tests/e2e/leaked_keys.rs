//! `recant revoke --public-key`.

use recant_e2e::Site;
use recant_testkit::{Ca, on_both_databases};

on_both_databases!(recant_e2e::run: a_key_matches_in_every_encoding);

/// `./certify SERIAL KEY [FLAGS]` makes `SERIAL.pem`, with the key encoded as those flags of
/// `openssl pkey` say.
fn with_ca(site: &Site) {
    site.configured(0, "");
    site.write(
        "certify",
        "openssl pkey -in $2 $3 -pubout -out public.pem
        openssl x509 -new -subj /CN=$1 -force_pubkey public.pem -CA ca.pem -CAkey ca-key.pem \
            -set_serial 0x$1 -out $1.pem",
    );
    site.ok("chmod +x certify; recant migrate
        for name in leaked innocent; \
        do openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out $name.key; done");
}

#[test]
fn after_the_readmes_set_up_a_leaked_key_is_found() {
    let site = Site::on_sqlite();
    site.ok(
        "export EASYRSA_ALGO=ec EASYRSA_CURVE=prime256v1; easyrsa init-pki; easyrsa build-ca nopass
        for name in laptop phone; do easyrsa build-client-full $name nopass; done",
    );
    let flags = "--ca pki/ca.crt --key pki/private/ca.key --index pki/index.txt";
    let server = site.serve(&format!("recant run {flags}"));
    site.ok("recant revoke --public-key pki/private/laptop.key --yes")
        .says("1 revoked");
    drop(server);
    site.ok(&format!(
        "rm recant.db*; recant init {flags}; recant refresh"
    ));
    site.ok("recant revoke --public-key pki/private/phone.key --yes; \
         recant status --cert pki/issued/phone.crt")
        .says(": revoked");

    site.ok("rm -r recant.db* pki/issued/* pki/certs_by_serial/*; recant refresh");
    site.sh("recant revoke --public-key pki/private/phone.key --yes")
        .exits(3)
        .says("2 records could not be judged");
}

#[test]
fn a_held_record_with_no_certificate_is_unjudged_too() {
    let site = Site::on_sqlite();
    with_ca(&site);
    site.write(
        "index.txt",
        Site::index_line(1, "200101000000Z,certificateHold"),
    );
    site.ok("recant refresh; ./certify 01 leaked.key");
    site.sh("recant revoke --public-key leaked.key --yes")
        .exits(3)
        .says("1 record could not be judged");
    site.ok("recant revoke --public-key 01.pem --reason keyCompromise --yes");
    assert_eq!(site.reasons(), "01:keyCompromise");
}

#[test]
fn the_certificates_beside_an_index_vouch_for_nothing_that_it_lacks() {
    let site = Site::on_sqlite();
    let ca = site.ca("ca");
    site.write("newcerts/01.pem", ca.issue(1));
    site.write("newcerts/02.pem", ca.issue(2));
    site.write("newcerts/03.pem", Ca::new("ca").issue(3));
    site.write("index.txt", Site::index_line(1, ""));
    site.ok(
        "touch -d yesterday newcerts/*; recant init --ca ca.pem --key ca-key.pem --index index.txt",
    );
    site.ok("recant refresh")
        .says("02.pem")
        .says("is not on record")
        .never_says("03.pem");
    assert_eq!(site.reasons(), "01:good");

    // The CA writes a certificate before its line of the index.
    let _server = site.serve("recant run");
    site.write("newcerts/04.pem", ca.issue(4));
    site.write(
        "index.txt",
        [1, 2, 4]
            .map(|serial| Site::index_line(serial, ""))
            .concat(),
    );
    site.until_says(
        "recant revoke --issued-before 2999-01-01 --dry-run || true",
        "3 certificates to revoke",
    );
}

fn a_key_matches_in_every_encoding(site: Site) {
    with_ca(&site);
    site.ok("./certify 01 leaked.key '-ec_conv_form compressed'; \
        ./certify 02 leaked.key '-ec_param_enc explicit'
        ./certify 03 leaked.key '-ec_conv_form hybrid'; ./certify 04 innocent.key; \
        ./certify 05 leaked.key
        ./certify 06 leaked.key '-ec_conv_form compressed -ec_param_enc explicit'; \
        recant import 0[12].pem 04.pem
        openssl pkey -in leaked.key -ec_conv_form compressed -aes128 -passout pass:sesame \
            -out locked.key
        openssl pkcs12 -export -inkey leaked.key -in 05.pem -passout pass:sesame -out leaked.p12");
    let shown = site
        .ok("recant inspect 01.pem | grep -o 'P-256, SHA-256.*'")
        .stdout;
    let usual = site
        .ok("openssl pkey -in leaked.key -pubout -outform DER | sha256sum | cut -c-64")
        .stdout;
    for key in [
        "leaked.key",
        "locked.key",
        "leaked.p12",
        &format!("'{}'", shown.trim()),
        usual.trim(),
    ] {
        site.ok(&format!(
            "recant revoke --public-key {key} --key-password sesame --dry-run"
        ))
        .says("2 certificates to revoke");
    }
    site.sh("recant revoke --public-key locked.key")
        .exits(2)
        .says("--key-password");
    site.sh(&format!(
        "recant revoke --public-key {} --yes",
        "ab".repeat(32)
    ))
    .exits(1)
    .says("nothing was changed");

    site.ok("recant import 03.pem; recant revocation start 1 --yes; recant import 0[56].pem");
    assert_eq!(site.revoked(), "01 02 03 05 06");
}

#[test]
fn a_key_that_was_blocked_by_the_hash_of_one_encoding_is_blocked_in_the_others() {
    let site = Site::on_sqlite();
    with_ca(&site);
    site.ok("./certify 01 leaked.key; ./certify 02 innocent.key");
    let hash = site
        .ok(
            "openssl pkey -in leaked.key -ec_conv_form compressed -pubout \
                -outform DER | sha256sum | cut -c-64",
        )
        .stdout;
    site.sql(&format!(
        "INSERT INTO blocked_keys SELECT id, x'{}', 1, 0 FROM issuers",
        hash.trim()
    ));
    site.ok("recant import 01.pem 02.pem");
    assert_eq!(site.reasons(), "01:keyCompromise 02:good");
}

#[test]
fn a_key_that_recant_could_not_sign_with_is_revoked_all_the_same() {
    let site = Site::on_sqlite();
    with_ca(&site);
    site.ok("openssl genrsa -traditional -out 01.key 1024; \
        openssl ecparam -genkey -name brainpoolP256r1 -out 02.key
        openssl genpkey -algorithm RSA-PSS -pkeyopt rsa_pss_keygen_md:sha384 -out 03.key; \
        openssl genpkey -algorithm ED448 -out 04.key
        for serial in 01 03 04; do ./certify $serial $serial.key; done; \
        ./certify 02 02.key '-ec_conv_form compressed'
        recant import 0?.pem; for serial in 01 02 03; \
        do recant revoke --public-key $serial.key --yes; done");
    site.sh("recant revoke --public-key 04.key --yes")
        .exits(2)
        .says("Ed448")
        .says("openssl pkey -pubout");
    assert_eq!(site.revoked(), "01 02 03");
}
