//! A followed base CRL that links to a delta.

use recant_e2e::{CrlContents, ForeignCrl, Mock, OcspOutcome, Site};

const MISSING: &str = "its delta cannot be had";

fn source(path: &str) -> String {
    format!("[[issuer.source]]\ntype = 'crl'\npath = '{path}'\ninterval = '1s'\n")
}

#[test]
fn a_linked_delta_is_followed_as_it_changes() {
    let site = Site::on_sqlite();
    let ca = site.configured(3, &source("base.crl"));
    let mock = Mock::of(&site);
    let links = ["ldap:///CN=ca?deltaRevocationList", &mock.url("ca+.crl")];
    site.write(
        "base.crl",
        ForeignCrl::numbered(5, &[(1, 6)])
            .with_delta_at(&links)
            .signed_by(&ca),
    );
    site.write(
        "ca+.crl",
        ForeignCrl::numbered(6, &[(2, 1)])
            .delta_of(5)
            .signed_by(&ca),
    );
    site.ok("recant config check").never_says(MISSING);
    site.ok("recant refresh --dry-run")
        .says("02 would be revoked")
        .never_says(MISSING);
    let server = site.serve("recant run");
    CrlContents::until(&server, &[1, 2]);
    site.write(
        "ca+.crl",
        ForeignCrl::numbered(7, &[(1, 8), (2, 1), (3, 4)])
            .delta_of(5)
            .signed_by(&ca),
    );
    CrlContents::until(&server, &[2, 3]);
}

#[test]
fn a_link_to_a_stale_delta_hides_no_other_link() {
    for stale in [
        ForeignCrl::numbered(4, &[]).delta_of(3),
        ForeignCrl::numbered(6, &[]).delta_of(5).out_of_date(),
    ] {
        let site = Site::on_sqlite();
        let ca = site.configured(1, &source("base.crl"));
        let mock = Mock::of(&site);
        let links = [&*mock.url("stale"), &mock.url("fresh")];
        site.write(
            "base.crl",
            ForeignCrl::numbered(5, &[])
                .with_delta_at(&links)
                .signed_by(&ca),
        );
        site.write("stale", stale.signed_by(&ca));
        site.write(
            "fresh",
            ForeignCrl::numbered(7, &[(1, 1)])
                .delta_of(5)
                .signed_by(&ca),
        );
        site.ok("recant refresh");
        assert_eq!(site.revoked(), "01");
    }
}

#[test]
fn a_delta_that_is_out_of_date_counts_and_is_named() {
    let site = Site::on_sqlite();
    let ca = site.configured(1, &source("base.crl"));
    let mock = Mock::of(&site);
    site.write(
        "base.crl",
        ForeignCrl::numbered(5, &[])
            .with_delta_at(&[&mock.url("delta")])
            .signed_by(&ca),
    );
    site.write(
        "delta",
        ForeignCrl::numbered(6, &[(1, 1)])
            .delta_of(5)
            .out_of_date()
            .signed_by(&ca),
    );
    site.ok("recant config check").says("out of date");
    site.ok("recant refresh").says("out of date");
    assert_eq!(site.revoked(), "01");
}

#[test]
fn a_base_that_links_to_itself_has_no_delta() {
    let site = Site::on_sqlite();
    let mock = Mock::of(&site);
    let ca = site.configured(1, &source(&mock.url("base.crl")));
    site.write(
        "base.crl",
        ForeignCrl::numbered(5, &[])
            .with_delta_at(&[&mock.url("base.crl")])
            .signed_by(&ca),
    );
    site.ok("recant config check").says(MISSING);
    site.ok("recant refresh").says(MISSING);
}

#[test]
fn a_delta_that_cannot_be_had_is_named_and_never_fails_its_base() {
    let site = Site::on_sqlite();
    let mock = Mock::of(&site);
    let ca = site.configured(2, &source(&mock.url("base.crl")));
    site.write(
        "base.crl",
        ForeignCrl::numbered(5, &[(1, 1)])
            .with_delta_at(&[&mock.url("delta.crl")])
            .signed_by(&ca),
    );
    site.ok("recant config check")
        .says(MISSING)
        .says("HTTP 404");
    let server = site.serve("recant run");
    CrlContents::until(&server, &[1]);
    site.ocsp_client("ca.pem")
        .until(&server, 2, OcspOutcome::Good);
    site.until_says("recant status", "HTTP 404").says(MISSING);

    let forger = recant_testkit::Ca::new("ca");
    for (delta, why) in [
        (
            ForeignCrl::numbered(6, &[(2, 1)])
                .delta_of(5)
                .signed_by(&forger),
            "does not verify",
        ),
        (
            ForeignCrl::numbered(6, &[(2, 1)]).signed_by(&ca),
            "not a delta",
        ),
        (
            ForeignCrl::numbered(9, &[(2, 1)])
                .delta_of(8)
                .signed_by(&ca),
            "its base, CRL number 8",
        ),
    ] {
        site.write("delta.crl", delta);
        site.until_says("recant status", why).says(MISSING);
        site.ok("recant config check").says(why);
    }
    assert_eq!(site.revoked(), "01");
    site.write(
        "delta.crl",
        ForeignCrl::numbered(6, &[(2, 1)])
            .delta_of(5)
            .signed_by(&ca),
    );
    CrlContents::until(&server, &[1, 2]);
    recant_testkit::until("the source is well", || {
        !site.ok("recant status").stdout.contains("PROBLEM")
    });
}

#[test]
fn no_link_is_followed_from_a_base_that_does_not_verify_or_that_is_only_imported() {
    let site = Site::on_sqlite();
    let ca = site.configured(1, &source("base.crl"));
    let mock = Mock::of(&site);
    let base = || ForeignCrl::numbered(5, &[]).with_delta_at(&[&mock.url("delta.crl")]);
    site.write(
        "delta.crl",
        ForeignCrl::numbered(6, &[(1, 1)])
            .delta_of(5)
            .signed_by(&ca),
    );
    site.write("base.crl", base().signed_by(&recant_testkit::Ca::new("ca")));
    site.sh("recant refresh").exits(3).says("does not verify");
    site.write("once.crl", base().signed_by(&ca));
    site.ok("recant import once.crl").says("import that too");
    assert_eq!(site.revoked(), "");
    site.ok(&format!("recant import {}", mock.url("once.crl")));
    assert_eq!(site.revoked(), "01");
}

#[test]
fn a_delta_that_is_a_source_already_is_left_to_that_source() {
    let site = Site::on_sqlite();
    let ca = site.configured(1, &source("base.crl"));
    site.write(
        "base.crl",
        ForeignCrl::numbered(5, &[])
            .with_delta_at(&["ldap:///delta"])
            .signed_by(&ca),
    );
    site.ok("recant refresh; recant status")
        .says("only HTTP(S) is fetched");

    site.write(
        "delta.crl",
        ForeignCrl::numbered(6, &[(1, 1)])
            .delta_of(5)
            .signed_by(&ca),
    );
    site.configure(&(source("base.crl") + &source("delta.crl")));
    site.ok("recant config check").never_says(MISSING);
    site.ok("recant refresh");
    site.ok("recant refresh; recant status").never_says(MISSING);
    assert_eq!(site.revoked(), "01");
}
