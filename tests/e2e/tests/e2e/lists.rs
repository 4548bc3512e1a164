//! Lists and tables that could revoke the wrong certificate, through the commands and the API.

use recant_e2e::{ForeignCrl, Site};
use recant_testkit::{Cell, Workbook};

fn with_records(count: u64) -> Site {
    let site = Site::on_sqlite();
    site.configured(count, "");
    site.ok("recant import index.txt");
    site
}

#[test]
fn two_columns_that_could_be_the_serial_stop_every_route_until_one_is_named() {
    let site = with_records(12);
    site.write("list.csv", "S/N,Serial; Number,Status\n1,0A,revoked\n");
    let server = site.serve("recant api");
    let api = site.api(&server).as_new("a", "--role admin");
    site.sh("recant revoke --from-file list.csv --yes")
        .exits(2)
        .says("--column serial=");
    site.sh("recant import list.csv")
        .exits(1)
        .says("--column serial=");
    api.upload("/v1/revocations", "list.csv")
        .blames(400, "list");
    api.upload("/v1/imports?format=csv", "list.csv")
        .blames(400, "body");
    assert_eq!(site.revoked(), "");

    let draft = api
        .upload(
            "/v1/revocations?dry_run=true&columns=serial%3D%232",
            "list.csv",
        )
        .is(200);
    assert_eq!(draft["sample"][0]["serial"], "0A");
    site.ok("recant revoke --from-file list.csv --column 'serial=Serial; Number' --yes");
    assert_eq!(site.revoked(), "0A");
}

#[test]
fn two_statuses_that_disagree_and_a_bare_date_stop_an_import_until_a_flag_settles_them() {
    for (table, flag, revoked) in [
        (
            "Serial,Status,Revocation Status\n01,revoked,revoked\n02,valid,revoked\n",
            "status='Revocation Status'",
            "01 02",
        ),
        (
            "Serial,Status,Revoked\n01,revoked,yes\n02,revoked,no\n",
            "status=Revoked",
            "01",
        ),
        (
            "Serial,Status,Revoked\n01,revoked,yes\n02,valid,yes\n",
            "status=Status",
            "01",
        ),
        (
            "Serial,Common Name,Date\n01,a,2025-03-04\n02,b,\n",
            "date=Date",
            "01",
        ),
    ] {
        let site = with_records(2);
        site.write("table.csv", table);
        site.sh("recant import table.csv")
            .exits(1)
            .says(&format!("--column {}=", flag.split('=').next().unwrap()));
        assert_eq!(site.revoked(), "");
        site.ok(&format!("recant import table.csv --column {flag}"));
        assert_eq!(site.revoked(), revoked, "{table}");
    }
}

#[test]
fn an_upload_with_revocations_is_not_taken_for_certificates() {
    let site = Site::on_sqlite();
    let ca = site.configured(1, "");
    site.write("der.crl", ForeignCrl::numbered(1, &[(1, 1)]).signed_by(&ca));
    site.write("table.csv", "serial,status\n01,revoked\n");
    site.ok(
        "recant migrate; openssl crl -inform DER -in der.crl -out pem.crl; \
         cat ca.pem pem.crl > both.pem",
    );
    let server = site.serve("recant api");
    let api = site.api(&server).as_new("a", "--role admin");
    for file in ["der.crl", "pem.crl", "both.pem", "table.csv", "index.txt"] {
        api.upload("/v1/imports", file).blames(400, "format");
    }
}

#[test]
fn a_decimal_serial_among_hex_ones_stops_an_import() {
    let site = with_records(1);
    site.write("table.csv", "serial,status\n5A3F9C0011223344AABB,good\n");
    site.ok("recant import table.csv");
    site.write(
        "table.csv",
        "serial,status\n426186369338420274440891,revoked\n0A,revoked\n",
    );
    site.sh("recant import table.csv")
        .exits(1)
        .says("read as decimal it is 5A3F9C0011223344AABB");
    assert_eq!(site.revoked(), "");
}

#[test]
fn an_empty_list_is_refused_as_empty() {
    let site = with_records(1);
    site.write("list.csv", "");
    site.sh("recant revoke --from-file list.csv --yes")
        .exits(2)
        .says("the list is empty");
}

#[test]
fn a_bare_date_beside_a_status_dates_nothing() {
    let site = with_records(2);
    site.write(
        "table.csv",
        "Serial,Owner,Status,Date\n01,a,valid,2020-03-04\n02,b,revoked,2020-03-04\n",
    );
    site.ok("recant import table.csv")
        .says("--column date=\"Date\"");
    site.ok("recant status --serial 2")
        .says(": revoked")
        .never_says("2020-03-04");
    assert_eq!(site.revoked(), "02");
}

#[test]
fn an_issuer_column_says_whose_each_serial_is() {
    let site = Site::on_sqlite();
    let other = site.ca("other");
    site.configured(3, &Site::issuer_table("other"));
    site.write("theirs.pem", other.issue(1) + &other.issue(2));
    site.ok("recant refresh; recant import theirs.pem");
    site.write(
        "list.csv",
        "Issuing CA,serial\nCN=ca,01\nother,02\nCN=Elsewhere,03\n",
    );
    site.sh("recant revoke --from-file list.csv --yes")
        .exits(3)
        .says("line 4: its issuer is \"CN=Elsewhere\"");
    assert_eq!(
        site.ok("recant list --status revoked | cut -f1,2").stdout,
        "ca\t01\nother\t02\n"
    );
}

#[test]
fn a_title_is_named_only_if_it_has_a_serial_that_is_on_record() {
    let site = with_records(0x10);
    site.ok("printf 'Leaked in 2026\\n01' | recant revoke --from-file - --yes");
    site.sh("printf 'please revoke 10\\n02' | recant revoke --from-file - --yes")
        .exits(3)
        .says("line 1");
    assert_eq!(site.revoked(), "01 02");
}

#[test]
fn spreadsheets_are_read_by_every_route_and_other_binary_files_by_none() {
    let site = with_records(9);
    let sheet = |serial| {
        vec![
            vec![Cell::text("serial"), Cell::text("status")],
            vec![Cell::text(serial), Cell::text("revoked")],
        ]
    };
    site.write("list.xlsx", Workbook::of(sheet("01")).xlsx());
    site.write(
        "table.ods",
        Workbook {
            sheets: vec![sheet("09"), sheet("02")],
            hidden_row: None,
        }
        .ods(),
    );
    site.ok("recant revoke --from-file list.xlsx");
    site.sh("recant import table.ods").exits(1).says("--sheet");
    let server = site.serve("recant api");
    let token = site.token("a", "--role admin");
    site.ok(&format!(
        "recant import table.ods --sheet Sheet2 --server {} --token {token}",
        site.api(&server).url
    ));

    site.ok("seq 3 9 > plain; gzip -k plain; tar cf plain.tar plain; \
        python -m zipfile -c plain.zip plain");
    for file in ["plain.gz", "plain.tar", "plain.zip"] {
        for command in [
            "revoke --yes --from-file",
            "import --format csv",
            "import --format openssl-index",
            "import",
        ] {
            let ran = site.sh(&format!("recant {command} {file}"));
            assert!(
                ran.code != Some(0) && ran.output().lines().count() <= 2,
                "{command} {file}: {}",
                ran.output()
            );
        }
    }
    assert_eq!(site.revoked(), "01 02");
}

#[test]
fn serials_are_read_as_openssl_keytool_and_certutil_print_them() {
    let site = Site::on_sqlite();
    let ca = site.configured(0, "");
    (0x1001..=0x1005).for_each(|serial| site.write(&format!("{serial:X}.pem"), ca.issue(serial)));
    site.ok(
        "recant import 100?.pem; mkdir nss; certutil -N -d nss --empty-password; \
        certutil -A -d nss -n leaf -t ,, -i 1004.pem
        { openssl x509 -in 1001.pem -noout -serial; openssl x509 -in 1002.pem -text | \
            grep 'Serial Number'
          keytool -printcert -file 1003.pem | grep 'Serial number'; certutil -L -d nss -n leaf | \
              grep 'Serial Number'; } > list
        recant revoke --from-file list --yes; \
        recant revoke --serial $'\\xe2\\x80\\x8e10 05\\xc2\\xa0'",
    );
    assert_eq!(site.revoked(), "1001 1002 1003 1004 1005");
}

#[test]
fn two_issuer_columns_that_disagree_stop_a_list_and_a_table_until_one_is_named() {
    let site = with_records(2);
    site.write(
        "table.csv",
        "Serial,Issuer,Issuing CA,Status\n01,ca,CN=ca,revoked\n02,ca,Other CA,revoked\n",
    );
    site.sh("recant import table.csv")
        .exits(1)
        .says("--column issuer=");
    site.sh("recant revoke --from-file table.csv --yes")
        .exits(2)
        .says("--column issuer=");
    assert_eq!(site.revoked(), "");
    site.sh("recant import table.csv --column 'issuer=Issuing CA'")
        .exits(3);
    assert_eq!(site.revoked(), "01");
}

#[test]
fn a_list_revokes_no_row_that_a_column_or_a_later_title_may_exempt() {
    let site = with_records(3);
    site.write(
        "sections.csv",
        "Revoke\nserial,owner\n01,a\n\nDo not revoke\nserial,owner\n02,b\n",
    );
    site.sh("recant revoke --from-file sections.csv --yes")
        .exits(2)
        .says("line 6")
        .says("a file of its own");
    assert_eq!(site.revoked(), "");
    site.write("marked.csv", "serial,To be revoked?\n01,yes\n02,no\n");
    site.sh("recant revoke --from-file marked.csv --yes")
        .exits(3);
    assert_eq!(site.revoked(), "01");
    site.write(
        "joined.csv",
        "Leaked keys\nserial,owner\n01,a\nLeaked keys\nserial,owner\n03,b\n",
    );
    site.sh("recant revoke --from-file joined.csv --yes")
        .exits(3)
        .says("Leaked keys");
    assert_eq!(site.revoked(), "01 03");
}

#[test]
fn a_table_with_no_rows_gets_a_warning() {
    let site = with_records(1);
    site.write("joined.csv", "serial,status,note01,revoked,x");
    site.ok("recant import joined.csv").says("no rows");
}
