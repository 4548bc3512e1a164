//! `check` and `monitor`, given several responders, CRLs and deltas.

use recant_e2e::{ForeignCrl, Mock, Site};
use recant_testkit::Ran;

fn with_urls(site: &Site, mock: &Mock, command: &str, flag: &str, files: &[&str]) -> Ran {
    let urls: String = files
        .iter()
        .map(|file| format!(" {flag} {}", mock.url(file)))
        .collect();
    site.sh(&format!("recant {command} --issuer-cert ca.pem{urls}"))
}

#[test]
fn every_responder_that_is_given_is_asked() {
    let site = Site::on_sqlite();
    let mock = Mock::of(&site);
    site.issued("ldap:///unused", "ldap:///unused");
    site.answer("good", "ca", "+0", "a-stale");
    site.ok("openssl ca -config ca.cnf -revoke good.pem -crl_reason superseded");
    site.answer("good", "ca", "+0", "b-current");
    let ask = |command| {
        with_urls(
            &site,
            &mock,
            command,
            "--ocsp-url",
            &["a-stale", "b-current"],
        )
    };
    ask("check good.pem").exits(4).says("these disagree");
    ask("monitor good.pem")
        .exits(1)
        .says("FAILED  agreement")
        .says("is good, by ocsp")
        .says("(superseded), by ocsp");
    let round: serde_json::Value =
        serde_json::from_str(&ask("monitor good.pem --json").stdout).unwrap();
    assert_eq!(
        [
            &round["statuses"][0]["status"],
            &round["statuses"][1]["status"]
        ],
        ["good", "revoked"]
    );
}

#[test]
fn every_crl_that_is_given_is_read() {
    let site = Site::on_sqlite();
    let ca = site.ca("ca");
    let mock = Mock::of(&site);
    site.write("leaf.pem", ca.issue(1));
    site.write("stale", ForeignCrl::numbered(1, &[]).signed_by(&ca));
    for reason in [1, 7, 8] {
        site.write(
            "current",
            ForeignCrl::numbered(2, &[(1, reason)]).signed_by(&ca),
        );
        let ask = |command| with_urls(&site, &mock, command, "--crl-url", &["stale", "current"]);
        ask("check leaf.pem").exits(4).says("these disagree");
        ask("monitor leaf.pem").exits(1).says("FAILED  agreement");
    }
}

#[test]
fn a_delta_counts_when_it_is_given_and_is_missed_when_it_is_only_named() {
    let site = Site::on_sqlite();
    let ca = site.ca("ca");
    let mock = Mock::of(&site);
    (1..=3).for_each(|serial| site.write(&format!("{serial}.pem"), ca.issue(serial)));
    site.write(
        "base",
        ForeignCrl::numbered(1, &[(2, 6)])
            .with_delta_at(&["CN=delta"])
            .signed_by(&ca),
    );
    site.write(
        "delta",
        ForeignCrl::numbered(2, &[(1, 1), (2, 8)])
            .delta_of(1)
            .signed_by(&ca),
    );
    for (files, codes) in [
        (&["base", "delta"][..], [4, 0, 0]),
        (&["delta", "base"], [4, 0, 0]),
        (&["base"], [5, 4, 5]),
        (&["delta"], [4, 5, 5]),
    ] {
        for (serial, code) in (1..).zip(codes) {
            with_urls(
                &site,
                &mock,
                &format!("check {serial}.pem"),
                "--crl-url",
                files,
            )
            .exits(code);
        }
    }
    with_urls(
        &site,
        &mock,
        "monitor 1.pem 2.pem",
        "--crl-url",
        &["base", "delta"],
    )
    .exits(0)
    .says("01 is revoked")
    .says("02 is good");
}

#[test]
fn an_older_delta_hides_no_newer_one() {
    let site = Site::on_sqlite();
    let ca = site.ca("ca");
    let mock = Mock::of(&site);
    site.write("leaf.pem", ca.issue(1));
    site.write(
        "base",
        ForeignCrl::numbered(10, &[])
            .with_delta_at(&[&mock.url("9"), &mock.url("12")])
            .signed_by(&ca),
    );
    site.write("9", ForeignCrl::numbered(9, &[]).delta_of(8).signed_by(&ca));
    site.write(
        "11",
        ForeignCrl::numbered(11, &[]).delta_of(10).signed_by(&ca),
    );
    site.write(
        "12",
        ForeignCrl::numbered(12, &[(1, 1)])
            .delta_of(10)
            .signed_by(&ca),
    );
    for files in [&["base"][..], &["base", "9"], &["base", "11"]] {
        with_urls(&site, &mock, "check leaf.pem", "--crl-url", files).exits(4);
        with_urls(&site, &mock, "monitor leaf.pem", "--crl-url", files).says("01 is revoked");
    }
}

#[test]
fn monitor_fails_on_a_delta_that_it_cannot_have_or_that_a_newer_one_contradicts() {
    let site = Site::on_sqlite();
    let ca = site.ca("ca");
    let mock = Mock::of(&site);
    site.write("leaf.pem", ca.issue(1));
    site.write(
        "base",
        ForeignCrl::numbered(10, &[])
            .with_delta_at(&["CN=delta"])
            .signed_by(&ca),
    );
    site.write(
        "12",
        ForeignCrl::numbered(12, &[(1, 1)])
            .delta_of(10)
            .signed_by(&ca),
    );
    site.write(
        "13",
        ForeignCrl::numbered(13, &[]).delta_of(10).signed_by(&ca),
    );
    let monitor = |files| with_urls(&site, &mock, "monitor leaf.pem", "--crl-url", files);
    monitor(&["base"])
        .exits(1)
        .says("give it with --crl-url")
        .never_says("is good");
    monitor(&["base", "12", "13"])
        .exits(1)
        .says("FAILED  agreement");
}
