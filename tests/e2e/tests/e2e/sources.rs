//! Importing and following a CA's records.

use recant_testkit::{Ca, on_both_databases, until};

use recant_e2e::{CrlContents, ForeignCrl, OcspOutcome, Site};

on_both_databases!(recant_e2e::run:
    a_bad_line_is_named_and_importing_twice_changes_nothing,
    a_broken_index_forgets_nothing_and_releases_only_its_own_holds,
    certificates_find_their_issuer_by_signature,
    an_unchanged_source_is_renewed_without_being_applied_again,
    an_unchanged_source_is_applied_again_after_a_restore,
    each_file_of_an_import_sees_what_the_earlier_ones_left,
);

/// Configures the issuer `ca` with an index, a table and a CRL, which revoke 1, 2 and 3.
fn with_three_kinds_of_source(site: &Site, options: &str) {
    let ca = site.ca("ca");
    site.write("index.txt", Site::index_line(1, "200101000000Z"));
    site.write("table.csv", "serial,status\n02,revoked\n");
    site.write("ca.crl", ForeignCrl::numbered(1, &[(3, 1)]).signed_by(&ca));
    let sources = [
        ("openssl-index", "index.txt"),
        ("csv", "table.csv"),
        ("crl", "ca.crl"),
    ]
    .map(|(kind, path)| {
        format!("[[issuer.source]]\ntype = '{kind}'\npath = '{path}'\n{options}\n")
    });
    site.write("recant.toml", Site::issuer_table("ca") + &sources.concat());
    site.ok("recant migrate");
}

fn an_unchanged_source_is_renewed_without_being_applied_again(site: Site) {
    with_three_kinds_of_source(&site, "");
    site.ok("recant refresh");
    // A pass would set this again.
    site.sql("UPDATE certificates SET in_source = FALSE");
    site.sql("UPDATE sources SET read_at = 1, trusted_until = trusted_until - 1000");
    site.ok("touch index.txt table.csv ca.crl; recant refresh");
    let in_source = "SELECT count(*) FROM certificates WHERE in_source";
    assert_eq!(site.sql(in_source), "0");
    let renewed = "SELECT count(*) FROM sources WHERE trusted_until = read_at + 86400";
    assert_eq!(site.sql(renewed), "3");

    site.write("table.csv", "serial,status\n02,revoked\n04,revoked\n");
    site.ok("recant refresh");
    assert_eq!(site.revoked(), "01 02 03 04");
    assert_eq!(site.sql(in_source), "2");
}

fn an_unchanged_source_is_applied_again_after_a_restore(site: Site) {
    with_three_kinds_of_source(&site, "max_age = '6s'\ninterval = '1s'");
    let (back_up, restore) = if site.database.starts_with("sqlite") {
        (
            "sqlite3 recant.db '.backup backup'",
            "sqlite3 recant.db '.timeout 30000' '.restore backup'",
        )
    } else {
        (
            "pg_dump --clean $RECANT_DATABASE > backup",
            "psql -q --single-transaction -v ON_ERROR_STOP=1 -f backup $RECANT_DATABASE",
        )
    };
    site.ok("recant refresh");
    // Trust that had lapsed would call for a pass by itself.
    site.sql("UPDATE sources SET trusted_until = trusted_until + 1000");
    site.ok(back_up);
    site.write("table.csv", "serial,status\n02,revoked\n04,revoked\n");
    let _refresher = site.serve("recant refresh --watch");
    until("4 is revoked", || site.revoked() == "01 02 03 04");
    // The refresher may make a restore deadlock.
    until("it is restored", || site.sh(restore).code == Some(0));
    until("4 is revoked", || site.revoked() == "01 02 03 04");
}

fn each_file_of_an_import_sees_what_the_earlier_ones_left(site: Site) {
    const HOLD: u8 = 6;
    let [one, two] = ["one", "two"].map(|name| site.ca(name));
    site.write(
        "recant.toml",
        ["one", "two"].map(Site::issuer_table).concat(),
    );
    site.write(
        "new.crl",
        ForeignCrl::numbered(9, &[(1, HOLD)]).signed_by(&one),
    );
    site.write(
        "other.crl",
        ForeignCrl::numbered(1, &[(2, HOLD)]).signed_by(&two),
    );
    site.write("old.crl", ForeignCrl::numbered(8, &[]).signed_by(&one));
    site.sh("recant migrate; recant import new.crl other.crl old.crl")
        .exits(3)
        .says("old.crl");
    assert_eq!(site.revoked(), "01 02");

    // What the last file left is stored too.
    site.write(
        "newer.crl",
        ForeignCrl::numbered(2, &[(2, HOLD)]).signed_by(&two),
    );
    site.ok("recant import new.crl newer.crl");
    site.sh("recant import other.crl").exits(1);
    assert_eq!(site.sql("SELECT count(crl_seed) FROM issuers"), "2");
}

fn a_bad_line_is_named_and_importing_twice_changes_nothing(site: Site) {
    site.configured(0, "");
    let lines = [
        Site::index_line(1, ""),
        "V\tnonsense\n".into(),
        Site::index_line(3, "200101000000Z,superseded"),
    ];
    site.write("index.txt", lines.concat());
    site.sh("recant migrate; recant import index.txt")
        .exits(3)
        .says("index.txt, line 2")
        .says("2 new, 1 revoked");
    let written = "SELECT (SELECT count(*) FROM audit), (SELECT max(seq) FROM changes)";
    let before = site.sql(written);
    site.sh("recant import index.txt")
        .exits(3)
        .says("0 new, 0 revoked");
    assert_eq!(site.sql(written), before);
}

fn a_broken_index_forgets_nothing_and_releases_only_its_own_holds(site: Site) {
    site.configured(3, "");
    let server = site.serve("recant run");
    let ocsp_client = site.ocsp_client("ca.pem");
    let index = |revocations: &[&str]| -> String {
        revocations
            .iter()
            .zip(1..)
            .map(|(revocation, serial)| Site::index_line(serial, revocation))
            .collect()
    };
    site.ok("recant revoke --serial 3 --reason certificateHold");
    let whole = index(&["200101000000Z", "200101000000Z,certificateHold", ""]);
    site.write("index.txt", &whole);
    CrlContents::until(&server, &[1, 2, 3]);
    site.sh("recant release --serial 2")
        .exits(1)
        .says("only the owner of a hold");

    site.write("index.txt", &whole[..20]);
    site.until_says("recant status", "index.txt, line 1");
    site.ok("rm index.txt");
    site.until_says("recant status", "cannot read index.txt");
    site.ok("recant list --status revoked | wc -l").says("3");

    assert_eq!(ocsp_client.ask(&server, 4), OcspOutcome::Unauthorized);
    site.write("index.txt", index(&["", "", "", ""]));
    ocsp_client.until(&server, 4, OcspOutcome::Good);
    ocsp_client.until(&server, 2, OcspOutcome::Good);
    CrlContents::until(&server, &[1, 3]);
}

fn certificates_find_their_issuer_by_signature(site: Site) {
    let old = site.configured(0, &Site::issuer_table("new"));
    let new = Ca::new("ca");
    site.write("new.pem", &new.pem);
    site.write(
        "certs/bundle.pem",
        [
            old.issue(1),
            new.issue(2),
            old.pem.clone(),
            old.key_pem.clone(),
        ]
        .concat(),
    );
    site.write("certs/deeper/three.pem", new.issue(3));
    site.write("certs/three.json", "{}");
    site.ok(
        "cd certs; openssl x509 -in deeper/three.pem -outform DER -out three.der; rm -r deeper
        openssl req -new -key ../ca-key.pem -subj /CN=x -out request.csr",
    );
    site.ok("recant migrate; recant import certs").says("3 new");
    assert_eq!(
        site.ok("recant list | cut -f1,2").stdout,
        "ca\t01\nnew\t02\nnew\t03\n"
    );

    site.write("certs/forged.pem", Ca::new("ca").issue(4));
    site.sh("recant import certs/*")
        .exits(3)
        .says("forged.pem, line 1")
        .says("does not verify")
        .says("0 new");
}

#[test]
fn a_precertificate_and_its_certificate_are_one_record() {
    let site = Site::on_sqlite();
    let ca = site.configured(0, "[issuer.crl]\nout = ['ca.crl']");
    site.write("final.pem", ca.issue(7));
    site.write("poison", "1.3.6.1.4.1.11129.2.4.3 = critical,ASN1:NULL");
    site.ok("openssl x509 -new -subj /CN=pre -key ca-key.pem |
        openssl x509 -CA ca.pem -CAkey ca-key.pem -set_serial 7 -extfile poison -out pre.pem");
    site.ok(
        "recant migrate; recant revoke --cert pre.pem; recant import final.pem; recant refresh",
    )
    .says("0 new");
    assert!(
        CrlContents::read(&site.read("ca.crl"))
            .entries
            .keys()
            .eq(&[7])
    );
    assert_eq!(
        site.json("recant list --json")["expires_at"],
        "2100-01-01T00:00:00Z"
    );
}

#[test]
fn the_wrong_file_as_an_index_gives_no_empty_crl() {
    let site = Site::on_sqlite();
    site.configured(0, "");
    site.write("index.txt", "unique_subject = no\n");
    site.sh("recant config check")
        .exits(2)
        .says("is not an index.txt");
    site.sh("recant refresh").exits(3).says("and 0 CRLs");
}
