//! Replacing a CRL that is already there: the CA's own, or ours from before a restore.

use recant_e2e::{CrlContents, ForeignCrl, OcspOutcome, Site};
use recant_testkit::{Ca, free_port, on_both_databases};

on_both_databases!(recant_e2e::run: the_cas_crl_is_taken_in_before_its_file_is_replaced);

fn listed(site: &Site, file: &str) -> Vec<u64> {
    CrlContents::read(&site.read(file))
        .entries
        .into_keys()
        .collect()
}

/// The same CA under an earlier key, in the files of the issuer "old".
fn old_key(site: &Site) -> Ca {
    let old = Ca::new("ca");
    site.write("old.pem", &old.pem);
    site.write("old-key.pem", &old.key_pem);
    old
}

fn the_cas_crl_is_taken_in_before_its_file_is_replaced(site: Site) {
    let ca = site.configured(3, "");
    site.write(
        "theirs.crl",
        ForeignCrl::numbered(7, &[(1, 1), (2, 6), (9, 7)]).signed_by(&ca),
    );
    site.ok(
        "rm recant.toml; openssl crl -inform DER -in theirs.crl -out crl.pem; \
        cp crl.pem theirs.pem",
    );
    let server =
        site.serve("recant run --ca ca.pem --key ca-key.pem --index index.txt --crl-out crl.pem");
    server.until_logged("took in 2 revocations and 1 holds");
    assert!(
        CrlContents::fetched(&server, "/crl/ca.crl", |_| true)
            .entries
            .keys()
            .eq(&[1, 2, 9])
    );
    site.ocsp_client("ca.pem")
        .until(&server, 1, OcspOutcome::Revoked);
    let until_replaced = || {
        site.until_says("cmp crl.pem theirs.pem", "differ");
        site.ok("openssl crl -in crl.pem -outform DER -out ours.crl");
        listed(&site, "ours.crl")
    };
    assert_eq!(until_replaced(), [1, 2, 9]);

    // The CA's cron job is still running, and its hold has since been released.
    site.ok("recant release --serial 2").says("good again");
    site.write(
        "theirs.crl",
        ForeignCrl::numbered(8, &[(1, 1), (2, 6), (3, 4)]).signed_by(&ca),
    );
    site.ok(
        "openssl crl -inform DER -in theirs.crl -out theirs.pem; cp theirs.pem new.pem; \
         mv new.pem crl.pem",
    );
    assert_eq!(until_replaced(), [1, 3, 9]);
}

#[test]
fn a_folders_crls_are_rebuilt_with_what_they_had_though_a_delta_would_let_the_base_wait() {
    let site = Site::on_sqlite();
    let settings = "[issuer.crl]\nbase_url = 'http://crl.example'\nshards = 1\ndelta = '10m'\n";
    let ca = site.configured(3, settings);
    site.ok("recant refresh");
    site.configure(&format!("{settings}folder = 'www'"));
    site.write(
        "www/crl/ca.crl",
        ForeignCrl::numbered(7, &[(1, 1)]).signed_by(&ca),
    );
    site.write(
        "www/crl/ca/1.crl",
        ForeignCrl::numbered(u64::MAX >> 1, &[(2, 4)]).signed_by(&ca),
    );
    site.ok("recant refresh")
        .says("www/crl/ca.crl has a CRL of this CA");
    for file in ["www/crl/ca.crl", "www/crl/ca/1.crl"] {
        assert_eq!(listed(&site, file), [1, 2], "{file}");
    }
}

#[test]
fn a_restore_gets_back_its_own_entries_and_not_those_of_also_lists() {
    let site = Site::on_sqlite();
    let old = old_key(&site);
    site.write("leaves.pem", old.issue(0x50) + &old.issue(0x51));
    site.configured(
        3,
        &format!(
            "[issuer.crl]\nout = ['ca.crl']\nalso_lists = ['old']\n{}",
            Site::issuer_table("old")
        ),
    );
    site.ok(
        "recant refresh; recant import leaves.pem; recant revoke --serial 50; \
        sqlite3 recant.db '.backup before.db'
        recant revoke --serial 51; recant revoke --serial 1; \
        recant revoke --serial 2 --reason certificateHold; recant refresh
        sqlite3 recant.db '.restore before.db'",
    );
    site.sh("recant refresh --all")
        .exits(3)
        .says("took in 1 revocations and 1 holds")
        .says("left out 2")
        .says("recant revoke --issuer old --serial 51 --reason unspecified")
        .never_says("--serial 50");
    assert_eq!(
        site.reasons(),
        "01:unspecified 02:certificateHold 03:good 50:unspecified 51:good"
    );

    // An older CRL of ours has nothing to tell.
    site.ok(
        "cp ca.crl older.crl; recant release --serial 2; recant refresh; cp older.crl ca.crl; \
         recant refresh",
    );
    assert_eq!(listed(&site, "ca.crl"), [1, 0x50]);
}

#[test]
fn a_buckets_crl_is_taken_in_and_another_cas_is_not() {
    let site = Site::on_sqlite();
    let port = free_port();
    let bucket = format!(
        "url = 's3://crls'\nendpoint = 'http://127.0.0.1:{port}'\naccess_key = 'id'\n\
         secret_key = 'secret'"
    );
    let ca = site.configured(3, &format!("[issuer.crl.s3]\n{bucket}"));
    let _moto = site
        .start(&format!("moto_server -H 127.0.0.1 -p {port}"))
        .on_port(port);
    let curl = format!(
        "curl -sf --aws-sigv4 aws:amz:us-east-1:s3 -u id:secret http://127.0.0.1:{port}/crls"
    );
    site.ok(&format!("{curl} -X PUT"));
    for (signer, serial) in [(&ca, 1), (&Ca::new("ca"), 2)] {
        site.write(
            "theirs.crl",
            ForeignCrl::numbered(7, &[(serial, 1)]).signed_by(signer),
        );
        let ran = site.ok(&format!(
            "{curl}/crl/ca.crl -T theirs.crl; recant refresh; \
            {curl}/crl/ca.crl -o got.crl; ! cmp got.crl theirs.crl"
        ));
        assert_eq!(ran.output().contains("does not verify"), serial == 2);
        assert_eq!(listed(&site, "got.crl"), [1]);
    }

    for damaged in damaged_forms(&site, &ca) {
        site.write("theirs.crl", damaged);
        site.ok(&format!("{curl}/crl/ca.crl -T theirs.crl"));
        site.sh("recant refresh").exits(3).says("left alone");
        site.ok(&format!("{curl}/crl/ca.crl | cmp - theirs.crl"));
    }
}

/// A CRL with a byte after it, and cut short in DER and in PEM.
fn damaged_forms(site: &Site, ca: &Ca) -> [Vec<u8>; 3] {
    let sound = ForeignCrl::numbered(7, &[(3, 1)]).signed_by(ca);
    site.write("sound.crl", &sound);
    let cut_pem = site
        .ok("openssl crl -inform DER -in sound.crl | head -n -1")
        .stdout;
    [
        [&sound[..], b"\n"].concat(),
        sound[..sound.len() - 9].to_vec(),
        cut_pem.into(),
    ]
}

#[test]
fn a_damaged_crl_in_a_file_is_left_alone() {
    let site = Site::on_sqlite();
    let ca = site.configured(3, "[issuer.crl]\nout = ['ca.crl']");
    for damaged in damaged_forms(&site, &ca) {
        site.write("ca.crl", &damaged);
        site.sh("recant refresh")
            .exits(3)
            .says("damaged")
            .says("left alone");
        site.sh("recant crl export --out ca.crl")
            .exits(1)
            .says("damaged");
        assert_eq!(site.read("ca.crl"), damaged);
    }
}

#[test]
fn a_delta_and_an_unverified_crl_are_named_as_not_taken_in() {
    let site = Site::on_sqlite();
    let ca = site.configured(1, "[issuer.crl]\nout = ['ca.crl']");
    site.write(
        "ca.crl",
        ForeignCrl::numbered(7, &[])
            .with_delta_at(&["CN=delta"])
            .signed_by(&ca),
    );
    site.ok("recant refresh").says("names a delta");
    let mut altered = ForeignCrl::numbered(7, &[(1, 1)]).signed_by(&ca);
    *altered.last_mut().unwrap() ^= 1;
    site.write("ca.crl", altered);
    site.ok("recant refresh")
        .says("the signature does not verify")
        .says("is now a PEM bundle");
    assert_eq!(site.revoked(), "");
}

#[test]
fn what_a_restore_lost_of_also_lists_is_no_failure_if_its_own_crl_brings_it_back() {
    let site = Site::on_sqlite();
    let old = old_key(&site);
    site.write("leaf.pem", old.issue(0x50));
    let own = "[issuer.crl]\nout = ['ca.crl']\nalso_lists = ['old']";
    site.configured(
        1,
        &format!("{own}\n{}crl.out = ['old.crl']", Site::issuer_table("old")),
    );
    site.ok(
        "recant refresh; recant import leaf.pem; sqlite3 recant.db '.backup before.db'
        recant revoke --serial 50; recant refresh; sqlite3 recant.db '.restore before.db'; \
        recant refresh",
    );
    assert_eq!(site.revoked(), "50");
}

#[test]
fn a_crl_whose_entries_cannot_be_taken_in_is_left_alone() {
    let site = Site::on_sqlite();
    site.issued("http://ocsp.example", "http://crl.example");
    site.write(
        "recant.toml",
        Site::issuer_table("ca") + "crl.out = ['ca.crl']",
    );
    site.ok("printf '[odd]\n1.2.3.4 = critical, ASN1:NULL\n' >> ca.cnf
        openssl ca -config ca.cnf -gencrl -crlexts odd -out ca.crl; cp ca.crl before.crl");
    site.sh("recant refresh")
        .exits(3)
        .says("critical extension 1.2.3.4")
        .says("left alone");
    site.ok(
        "cmp ca.crl before.crl; openssl crl -in before.crl | head -n -1 > ca.crl; \
        cp ca.crl before.crl",
    );
    site.sh("recant refresh")
        .exits(3)
        .says("no END line")
        .says("left alone");
    site.ok("cmp ca.crl before.crl");
}

#[test]
fn export_replaces_no_crl_with_one_that_lacks_its_entries() {
    for reason in [1, 6] {
        let site = Site::on_sqlite();
        let ca = site.configured(2, "");
        site.write(
            "out.crl",
            ForeignCrl::numbered(7, &[(2, reason)]).signed_by(&ca),
        );
        let export = "recant crl export --der --out out.crl";
        site.ok("recant refresh");
        site.sh(export)
            .exits(1)
            .says("`recant import out.crl` takes them in");
        site.ok("recant import out.crl");
        site.sh(export).exits(1).says("`recant refresh --all`");
        site.ok(&format!("recant refresh; {export}"));
        assert_eq!(listed(&site, "out.crl"), [2]);
    }
}

#[test]
fn what_a_restore_lost_is_taken_in_though_its_file_was_away_at_first() {
    let site = Site::on_sqlite();
    site.configured(2, "[issuer.crl]\nout = ['www/ca.crl']");
    site.ok(
        "mkdir www; recant refresh; sqlite3 recant.db '.backup before.db'; \
        recant revoke --serial 2; recant refresh
        sqlite3 recant.db '.restore before.db'; mv www away",
    );
    site.sh("recant refresh --all").exits(3);
    site.ok("mv away www; recant refresh")
        .says("took in 1 revocations");
    assert_eq!(listed(&site, "www/ca.crl"), [2]);
}

#[test]
fn the_cas_own_entry_is_taken_in_though_its_old_key_issued_the_same_serial() {
    let site = Site::on_sqlite();
    let old = old_key(&site);
    site.write("leaf.pem", old.issue(0x50));
    let ca = site.configured(
        1,
        &format!(
            "[issuer.crl]\nout = ['ca.crl']\nalso_lists = ['old']\n{}",
            Site::issuer_table("old")
        ),
    );
    site.ok("recant migrate; recant import leaf.pem");
    site.write(
        "ca.crl",
        ForeignCrl::numbered(7, &[(0x50, 1)]).signed_by(&ca),
    );
    site.ok("recant refresh")
        .says("recant revoke --issuer old --serial 50 --reason keyCompromise");
    assert_eq!(listed(&site, "ca.crl"), [0x50]);
}

#[test]
fn an_entry_that_webpki_cannot_take_is_a_failure_and_stops_no_other() {
    let site = Site::on_sqlite();
    let ca = site.ca("ca");
    let settings =
        "profile = 'webpki'\ncrl = { base_url = 'http://crl.example', out = ['ca.crl'] }";
    site.write("recant.toml", Site::issuer_table("ca") + settings);
    site.write(
        "ca.crl",
        ForeignCrl::numbered(7, &[(1, 8), (2, 1)]).signed_by(&ca),
    );
    site.sh("recant refresh")
        .exits(3)
        .says("removeFromCRL")
        .says("serial 01");
    assert_eq!(listed(&site, "ca.crl"), [2]);
}

#[test]
fn a_hard_link_and_a_bind_mount_are_explained() {
    let site = Site::on_sqlite();
    site.configured(1, "[issuer.crl]\nout = ['crl.pem']");
    site.ok("recant refresh; ln crl.pem chroot.pem; recant refresh --all")
        .says("broke a hard link")
        .says("symbolic link");
    site.sh(
        "unshare --map-root-user --mount sh -ec 'mount --bind chroot.pem crl.pem; \
        recant refresh --all'",
    )
    .exits(3)
    .says("is itself a mount point")
    .says("mount its folder instead");
}

#[test]
fn an_export_to_a_mistyped_name_destroys_no_key_certificate_or_index() {
    let site = Site::on_sqlite();
    site.configured(2, "");
    site.ok(
        "recant refresh; recant crl export > both.pem; cat ca-key.pem >> both.pem
        openssl pkey -in ca-key.pem -outform DER -out key.der; touch empty.pem",
    );
    for name in ["ca-key.pem", "key.der", "both.pem", "ca.pem", "index.txt"] {
        let before = site.read(name);
        site.sh(&format!("recant crl export --out {name}"))
            .exits(1)
            .says("left alone");
        assert_eq!(site.read(name), before, "{name}");
    }
    site.ok("recant crl export --out empty.pem; openssl crl -in empty.pem -noout");
}
