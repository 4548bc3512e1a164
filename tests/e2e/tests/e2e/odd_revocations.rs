//! A source's report of a revocation counts, even if its date or its reason is odd.

use recant_e2e::{Cfssl, CrlContents, Engine, ForeignCrl, OcspOutcome, Site};
use recant_testkit::{new_key, on_both_databases};

on_both_databases!(recant_e2e::run:
    an_index_line_revokes_whatever_its_date_and_reason,
    a_certificate_that_respells_its_issuer_is_taken_with_a_warning,
);

const AD_CS: &str = "Serial Number,Request Disposition,Revocation Date,Effective Revocation \
    Date,Revocation Reason\n";

fn in_hours(site: &Site, hours: u32, format: &str) -> String {
    site.ok(&format!("date -u -d '{hours} hours' +{format}"))
        .stdout
        .trim()
        .to_owned()
}

fn an_index_line_revokes_whatever_its_date_and_reason(site: Site) {
    site.configured(0, "");
    let ahead = in_hours(&site, 9, "%y%m%d%H%M%SZ") + ",keyCompromise";
    let fields = [
        &*ahead,
        "x",
        "31/12/25,superseded",
        "200101000000Z,stolen",
        "200101000000Z,removeFromCRL",
    ];
    let lines: String = fields
        .iter()
        .zip(1..)
        .map(|(field, serial)| Site::index_line(serial, field))
        .collect();
    site.write("index.txt", lines.replace("\tx\t", "\t\t"));
    site.ok("recant migrate; recant import index.txt")
        .says("line 1: it is revoked as of now")
        .says("line 2: it is revoked all the same, as of now")
        .says("line 3: it is revoked all the same, as of now")
        .says("line 4: it is revoked all the same, as unspecified")
        .says("line 5: it is put on hold");
    assert_eq!(
        site.reasons(),
        "01:keyCompromise 02:unspecified 03:superseded 04:unspecified 05:certificateHold"
    );
    site.ok("recant refresh; recant status")
        .never_says("PROBLEM");

    site.write("index.txt", Site::index_line(5, ""));
    site.ok("recant refresh");
    assert_eq!(site.revoked(), "01 02 03 04");
}

#[test]
fn a_date_revokes_a_row_whatever_its_reason_and_a_reason_alone_never_does() {
    let site = Site::on_sqlite();
    site.configured(0, "");
    site.write(
        "table.csv",
        "serial,revoked_at,reason\n01,2025-03-04,Laptop of a cardholder\n02,,keyCompromise\n\
         03,4 Mai 2025,1\n\
         04,pending,1\n05,9999-12-31,\n06,2025-03-04,8\n",
    );
    site.sh("recant import table.csv")
        .exits(3)
        .says("line 3: it has a reason")
        .says("line 5:")
        .says("2 not taken");
    assert_eq!(
        site.reasons(),
        "01:unspecified 03:keyCompromise 05:good 06:certificateHold"
    );
}

#[test]
fn a_control_character_in_an_indexs_first_subject_stops_nothing() {
    let site = Site::on_sqlite();
    site.configured(0, "");
    site.write(
        "index.txt",
        Site::index_line(1, "200101000000Z").replace("/CN=", "/CN=\x01"),
    );
    site.ok("recant migrate; recant import index.txt");
    assert_eq!(site.revoked(), "01");
}

#[test]
fn an_exports_line_revokes_whatever_its_date_and_reason() {
    let site = Site::on_sqlite();
    site.configured(1, "");
    site.ok(
        r#"recant import index.txt; recant revoke --serial 1 --reason superseded
        recant export > all.jsonl; rm recant.db*
        sed -i -E '/"status"/ s/("(reason|revoked_at|expires_at)":)"[^"]*"/\1"odd"/g' all.jsonl"#,
    );
    site.ok("recant import all.jsonl")
        .says("as unspecified")
        .says("as of now");
    assert_eq!(site.reasons(), "01:unspecified");
}

#[test]
fn a_coded_reason_wins_over_free_text() {
    let site = Site::on_sqlite();
    site.configured(0, "");
    let line = |serial, code, text| {
        let reason = format!(r#""Reason":"{text}","ReasonCode":{code}"#);
        format!(r#"{{"Serial":"{serial}","ProvisionerID":"p",{reason},"RevokedAt":"2025-03-04"}}"#)
    };
    site.write(
        "revoked.jsonl",
        [
            line(10, 1, "certificateHold"),
            line(11, 6, "superseded"),
            line(12, 7, "on hold"),
        ]
        .join("\n"),
    );
    site.ok("recant import revoked.jsonl");
    assert_eq!(
        site.reasons(),
        "0A:keyCompromise 0B:certificateHold 0C:unspecified"
    );
}

#[test]
fn ad_cs_releases_a_hold_by_reason_8_and_dates_a_revocation_by_its_effective_date() {
    let site = Site::on_sqlite();
    site.configured(0, "");
    let import = |rows: &str| {
        site.write("log.csv", format!("{AD_CS}{rows}"));
        site.sh("recant import log.csv")
    };
    import(
        "0a,21 -- Revoked,5/28/2025,5/28/2025,0x6 -- Reason: Certificate Hold\n\
        0b,21 -- Revoked,5/28/2025,5/20/2025,0x1\n",
    )
    .exits(0);
    import("0a,21 -- Revoked,5/29/2025,5/29/2025,0x8 -- Reason: Remove From CRL\n").exits(0);
    assert_eq!(site.reasons(), "0A:good 0B:keyCompromise");
    site.ok("recant status --serial 0b")
        .says("revoked at 2025-05-20");
}

#[test]
fn a_revocation_that_ad_cs_has_scheduled_is_named_and_taken_when_it_is_due() {
    let site = Site::on_sqlite();
    site.configured(0, "[[issuer.source]]\ntype = 'csv'\npath = 'log.csv'");
    let row = |serial, hours| {
        format!(
            "{serial},21 -- Revoked,2025-01-01,{},Superseded\n",
            in_hours(&site, hours, "%FT%TZ")
        )
    };
    site.write(
        "log.csv",
        AD_CS.to_owned() + &row("0a", 25) + &row("0b", 100),
    );
    site.sh("recant refresh")
        .exits(3)
        .says("line 3: its revocation is scheduled for");
    assert_eq!(site.reasons(), "0A:superseded 0B:good");
    site.ok("with-clock +101h recant refresh");
    assert_eq!(site.revoked(), "0A 0B");
}

#[test]
fn one_odd_reason_in_a_crl_blocks_no_other_revocation() {
    let site = Site::on_sqlite();
    let ca = site.configured(4, "[[issuer.source]]\ntype = 'crl'\npath = 'theirs.crl'");
    site.write(
        "theirs.crl",
        ForeignCrl::numbered(1, &[(1, 7), (2, 8), (3, 1), (4, 99)]).signed_by(&ca),
    );
    site.ok("recant refresh")
        .says("\"7\" is not a revocation reason (serial 01)")
        .says("it is put on hold");
    assert_eq!(
        site.reasons(),
        "01:unspecified 02:certificateHold 03:keyCompromise 04:unspecified"
    );
    site.ok("recant inspect theirs.crl")
        .says("02 revoked at")
        .never_says("unreadable");

    site.write(
        "theirs.crl",
        ForeignCrl::numbered(2, &[(1, 7)]).signed_by(&ca),
    );
    site.ok("recant refresh");
    assert_eq!(site.revoked(), "01 03 04");
}

#[test]
fn under_webpki_reason_8_is_reported_and_never_made_permanent() {
    let site = Site::on_sqlite();
    let ca = site.configured(2, "");
    site.write(
        "recant.toml",
        Site::issuer_table("ca") + "profile = 'webpki'\ncrl.base_url = 'http://crl.example'",
    );
    site.write(
        "theirs.crl",
        ForeignCrl::numbered(1, &[(1, 8), (3, 7)]).signed_by(&ca),
    );
    site.write(
        "later.txt",
        Site::index_line(1, "") + &Site::index_line(2, "200101000000Z,removeFromCRL"),
    );
    site.ok("recant import index.txt");
    for file in ["theirs.crl", "later.txt"] {
        site.sh(&format!("recant import {file}"))
            .exits(3)
            .says("the webpki profile has no holds");
    }
    assert_eq!(site.reasons(), "01:good 02:good 03:unspecified");
}

#[test]
fn cfssls_reason_8_is_a_hold_too() {
    let site = Site::on_sqlite();
    Cfssl::new(&site, Engine::Sqlite).sign("ca", "leaf");
    site.write("recant.toml", Site::issuer_table("ca"));
    site.ok(
        "sqlite3 certs.db \"UPDATE certificates SET status = 'revoked', reason = 8\"; \
         recant import db.json",
    )
    .says("it is put on hold");
    site.ok("recant status --cert leaf.pem")
        .says("certificateHold");
}

fn a_certificate_that_respells_its_issuer_is_taken_with_a_warning(site: Site) {
    const WARNING: &str = "only the CRL covers it";
    let ca = site.configured(0, "");
    let respelled = ca.reissued(|params| {
        let name = rcgen::DnValue::BmpString(" CA ".try_into().unwrap());
        params
            .distinguished_name
            .push(rcgen::DnType::CommonName, name);
    });
    for serial in 1..=3 {
        site.write(
            &format!("{serial}.pem"),
            respelled.issue_with(serial, &new_key(), |_| {}),
        );
    }
    site.write("usual.pem", ca.issue(4));
    site.ok("recant migrate; recant import usual.pem; recant revoke --serial 4")
        .never_says(WARNING);
    site.ok("recant import [123].pem")
        .says("3 new")
        .says(WARNING);
    site.ok("recant revoke --serial 1").says(WARNING);
    site.ok("recant revoke --from-file - <<< 02").says(WARNING);
    site.write(
        "index.txt",
        Site::index_line(3, "200101000000Z").replace("20991231", "21000101"),
    );
    site.ok("recant import index.txt").says(WARNING);

    let server = site.serve("recant run");
    CrlContents::until(&server, &[1, 2, 3, 4]);
    site.ocsp_client("ca.pem")
        .until(&server, 4, OcspOutcome::Revoked);
}
