//! A CA that gives nothing but its CRLs.

use std::time::{Duration, SystemTime};

use rcgen::{
    CertificateRevocationListParams, CrlDistributionPoint, CrlIssuingDistributionPoint,
    RevocationReason, RevokedCertParams,
};
use recant_e2e::{CrlContents, OcspOutcome, Site, get, unix_now};
use recant_testkit::{Ca, on_both_databases};

on_both_databases!(recant_e2e::run:
    only_a_newer_crl_of_the_same_scope_releases_a_hold,
    our_own_last_crl_brings_back_what_a_restore_lost,
);

const HOLD: RevocationReason = RevocationReason::CertificateHold;
const SUPERSEDED: RevocationReason = RevocationReason::Superseded;

/// In PEM. It runs out in `lasts` seconds, and with `shard`, names a distribution point.
fn crl(
    ca: &Ca,
    number: u64,
    lasts: i64,
    shard: Option<u8>,
    entries: &[(u64, RevocationReason)],
) -> String {
    let at = |offset: i64| {
        (SystemTime::UNIX_EPOCH + Duration::from_secs((unix_now() + offset) as u64)).into()
    };
    let entry = |(serial, reason): &(u64, _)| RevokedCertParams {
        serial_number: (*serial).into(),
        revocation_time: at(-9000),
        reason_code: Some(*reason),
        invalidity_date: None,
    };
    let point = |shard| CrlIssuingDistributionPoint {
        distribution_point: CrlDistributionPoint {
            uris: vec![format!("http://crl.example/{shard}")],
        },
        scope: None,
    };
    ca.crl(&CertificateRevocationListParams {
        this_update: at(-7200),
        next_update: at(lasts),
        crl_number: number.into(),
        issuing_distribution_point: shard.map(point),
        revoked_certs: entries.iter().map(entry).collect(),
        key_identifier_method: rcgen::KeyIdMethod::Sha256,
    })
}

fn only_a_newer_crl_of_the_same_scope_releases_a_hold(site: Site) {
    let ca = site.configured(0, "");
    let import = |name: &str, pem: String| {
        site.write(name, pem);
        site.sh(&format!("recant migrate; recant import {name}"))
    };
    import(
        "five.pem",
        crl(
            &ca,
            5,
            -60,
            Some(1),
            &[(1, SUPERSEDED), (2, HOLD), (3, HOLD)],
        ),
    )
    .exits(0)
    .says("out of date")
    .says("3 new");
    site.ok("recant revoke --serial 3 --reason certificateHold");
    import("other-shard.pem", crl(&ca, 9, 60, Some(2), &[])).exits(0);
    import("four.pem", crl(&ca, 4, 60, Some(1), &[(4, SUPERSEDED)]))
        .exits(1)
        .says("older than");
    import(
        "forged.pem",
        crl(&Ca::new("ca"), 7, 60, Some(1), &[(4, SUPERSEDED)]),
    )
    .exits(1)
    .says("does not verify");
    import("foreign.pem", crl(&Ca::new("x"), 7, 60, Some(1), &[]))
        .exits(1)
        .says("not among the issuers");
    site.write("six.pem", crl(&ca, 6, 60, Some(1), &[]));
    site.ok("recant import six.pem --dry-run")
        .says("02 would be good");
    assert_eq!(site.revoked(), "01 02 03");
    site.ok("openssl crl -in six.pem -outform DER -out six; recant import six");
    assert_eq!(site.revoked(), "01 03");
}

#[test]
fn version_1_is_read_and_what_cannot_be_relied_on_is_refused_whole() {
    let site = Site::on_sqlite();
    site.configured(0, "");
    site.write("theirs.txt", Site::index_line(1, "200101000000Z"));
    let extensions = "[indirect]\nissuingDistributionPoint = critical, @point\n[point]\n\
        indirectCRL = TRUE\n[odd]\n1.2.3.4 = critical, ASN1:NULL\n\
        [delta]\n2.5.29.27 = critical, ASN1:INTEGER:3";
    site.write(
        "ca.cnf",
        format!("[ca]\ndefault_ca = ca\ndatabase = theirs.txt\ndefault_md = sha256\n{extensions}"),
    );
    let import = |flags: &str| {
        site.sh(&format!(
            "openssl ca -config ca.cnf -cert ca.pem -keyfile ca-key.pem -gencrl \
                -crldays 1 {flags} -out ca.crl; recant import ca.crl"
        ))
    };
    for (section, cause) in [
        ("indirect", "indirect CRL"),
        ("odd", "critical extension 1.2.3.4"),
        ("delta", "its base, CRL number 3"),
    ] {
        import(&format!("-crlexts {section}")).exits(1).says(cause);
    }
    assert_eq!(site.revoked(), "");
    import("").exits(0).says("1 new");
    site.ok("openssl crl -in ca.crl -text").says("Version 1");
    import("-crl_lastupdate 20250101000000Z")
        .exits(1)
        .says("older than");
}

#[test]
fn a_url_is_followed_with_its_delta_and_served_as_it_is() {
    let theirs = Site::on_sqlite();
    let ours = Site::on_sqlite();
    let ca = theirs.configured(
        3,
        "[issuer.crl]\nbase_url = 'http://127.0.0.1:1'\ndelta = '10m'",
    );
    theirs.ok("recant import index.txt; recant revoke --serial 1 --reason certificateHold");
    let upstream = theirs.serve("recant run");
    CrlContents::fetched(&upstream, "/crl/ca/delta.crl", |_| true);
    ours.write("ca.pem", &ca.pem);
    let source = |path| {
        format!(
            "[[issuer.source]]\ntype = 'crl'\npath = '{}/crl/{path}?key=hunter2'\n\
             interval = '1s'\n",
            upstream.url()
        )
    };
    ours.write(
        "recant.toml",
        format!(
            "[[issuer]]\nname = 'ca'\ncert = 'ca.pem'\n{}{}",
            source("ca.crl"),
            source("ca/delta.pem")
        ),
    );
    let server = ours.serve("recant run");
    CrlContents::until(&server, &[1]);
    assert_eq!(
        get(&server.address(), "/crl/ca.crl").unwrap().body,
        get(&upstream.address(), "/crl/ca.crl").unwrap().body
    );

    theirs.ok("recant release --serial 1; recant revoke --serial 2");
    recant_testkit::until("the delta is applied", || ours.revoked() == "02");
    // The base still lists the hold, and is read again and again.
    drop(server);
    ours.sh("recant import $(grep -o 'http.*ca.crl' recant.toml)")
        .exits(0);
    assert_eq!(ours.revoked(), "02");
    ours.ok("recant status").never_says("hunter2");
}

fn our_own_last_crl_brings_back_what_a_restore_lost(site: Site) {
    let before = Site::on_sqlite();
    for one in [&before, &site] {
        one.write(
            "index.txt",
            (1..=3)
                .map(|serial| Site::index_line(serial, ""))
                .collect::<String>(),
        );
        one.configure("");
    }
    let ca = before.ca("ca");
    site.write("ca.pem", &ca.pem);
    site.write("ca-key.pem", &ca.key_pem);
    before.ok(
        "recant refresh; recant revoke --serial 1 --reason keyCompromise; \
        recant revoke --serial 2 --reason certificateHold
        recant revoke --serial 9 --unrecorded; recant refresh; \
        recant crl export --der --out last.crl",
    );
    site.write("last.crl", before.read("last.crl"));
    site.ok(
        "recant migrate; recant refresh; recant import last.crl; recant refresh; \
        recant crl export --der --out new.crl",
    );
    let last = CrlContents::read(&site.read("last.crl"));
    let new = CrlContents::read(&site.read("new.crl"));
    assert!(new.entries == last.entries && new.entries.len() == 3 && new.number > last.number);
    site.ok("recant release --serial 2").says("good again");
}

#[test]
fn good_does_not_outlast_the_crl_that_it_rests_on() {
    let site = Site::on_sqlite();
    let ca = site.configured(2, "[[issuer.source]]\ntype = 'crl'\npath = 'theirs.pem'");
    site.write("theirs.pem", crl(&ca, 1, 6, None, &[(2, SUPERSEDED)]));
    let end = unix_now() + 6;
    let server = site.serve("recant run");
    let ocsp_client = site.ocsp_client("ca.pem");
    assert!(ocsp_client.until(&server, 1, OcspOutcome::Good).next_update <= end);
    ocsp_client.until(&server, 1, OcspOutcome::TryLater);
    assert_eq!(ocsp_client.ask(&server, 2), OcspOutcome::Revoked);
    site.write("theirs.pem", crl(&ca, 2, 3600, None, &[]));
    assert!(ocsp_client.until(&server, 1, OcspOutcome::Good).next_update <= unix_now() + 3600);
}

#[test]
fn an_unlisted_serial_is_good_only_while_every_shard_is_in_date() {
    let site = Site::on_sqlite();
    let ca = site.ca("ca");
    let configure = |shards: u8| {
        let source = |shard| format!("[[issuer.source]]\ntype = 'crl'\npath = '{shard}.pem'\n");
        let ocsp = format!(
            "ocsp = {{ delegate = 'auto', live = true, assume_good = true, assume_good_shards = \
                {shards} }}\n"
        );
        site.write(
            "recant.toml",
            Site::issuer_table("ca") + &ocsp + &source(1) + &source(2),
        );
    };
    site.write("1.pem", crl(&ca, 1, 3600, Some(1), &[(1, SUPERSEDED)]));
    site.write("2.pem", crl(&ca, 1, 3600, Some(2), &[]));
    let ask = |server: &recant_e2e::Server| {
        format!(
            "openssl ocsp -CAfile ca.pem -issuer ca.pem -serial 7 -no_nonce -url {}",
            server.url()
        )
    };
    for too_few in [0, 3] {
        configure(too_few);
        let server = site.serve("recant run");
        site.until_says(&ask(&server), "7: unknown");
    }
    configure(2);
    let server = site.serve("recant run");
    site.until_says(&ask(&server), "7: good").says("verify OK");
    site.ocsp_client("ca.pem")
        .until(&server, 1, OcspOutcome::Revoked);
    site.write("2.pem", crl(&ca, 2, -1, Some(2), &[]));
    site.until_says(&ask(&server), "7: unknown");
    site.until_says("recant status", "out of date");
}

#[test]
fn our_own_crl_stands_apart_from_the_cas_and_releases_nothing() {
    let site = Site::on_sqlite();
    let ca = site.configured(
        2,
        "[[issuer.source]]\ntype = 'crl'\npath = 'theirs.pem'\n\
        [issuer.crl]\nbase_url = 'http://crl.example'\ndelta = '10m'",
    );
    site.write("theirs.pem", crl(&ca, 5, 3600, None, &[]));
    site.ok(
        "recant import index.txt; recant revoke --serial 1 --reason certificateHold; \
        recant refresh; recant crl export --out base.crl
        recant release --serial 1; recant refresh; recant crl export --delta --out a-delta.crl
        recant revoke --serial 1 --reason certificateHold; recant import a-delta.crl base.crl",
    )
    .says("Recant's own");
    site.write("theirs.pem", crl(&ca, 6, 3600, None, &[(2, SUPERSEDED)]));
    site.ok("recant refresh");
    assert_eq!(site.revoked(), "01 02");

    site.write("theirs.pem", crl(&ca, 7, 3600, Some(1), &[]));
    site.sh("recant refresh")
        .exits(3)
        .says("its scope has changed");
    site.ok("recant import theirs.pem --yes; recant refresh");
    site.write("older.pem", crl(&ca, 5, 3600, None, &[]));
    site.sh(
        "recant export > all; export RECANT_DATABASE=sqlite://new.db; recant import all; \
        recant import older.pem",
    )
    .exits(1)
    .says("older than");
}
