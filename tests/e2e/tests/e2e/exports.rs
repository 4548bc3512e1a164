//! Other CAs' tables and bundles, and our own export.

use recant_e2e::{CrlContents, Site};

fn statuses(site: &Site) -> String {
    site.ok("recant list | cut -f2-4").stdout
}

#[test]
fn one_table_in_many_spellings_gives_one_result() {
    let tables = [
        (
            "",
            "serial,expiry,status,reason,date\n0A,2099-12-31T23:59:59Z,good,,\n\
             0B,2099-12-31,revoked,1,2025-03-04\n",
        ),
        (
            "",
            "\u{feff}Certificates of March\r\n\r\n\
             Serial Number;Note;Not After;Revocation Date;Revocation Reason\r\n\
            00:0a;\"two\r\nlines; one cell\";31.12.2099;;\r\n;;;;\r\n\
            0x0B;5\" disk;31.12.2099;04.03.2025;Key Compromise",
        ),
        (
            "--date-order mdy",
            "\"Serial Number\",\"Certificate Expiration Date\",\"Request \
                Disposition\",\"Revocation Date\",\"Revocation Reason\"\n\
            \"0a\",\"12/31/2099 11:59:59 PM\",\"20 -- Issued\",\"EMPTY\",\"EMPTY\"\n\
            \"0b\",\"12/31/2099 11:59:59 PM\",\"21 -- Revoked\",\"3/4/2025 12:00 AM\",\"0x1 \
                -- Reason: Key Compromise\"\n",
        ),
        (
            "--column serial=Nr --column date=Gesperrt --serial-format decimal",
            "Nr\texpires\tGesperrt\treason\n10\t4102444799\t0\t\n\
             11\t4102444799\t1741046400000\tkey_compromise\n",
        ),
        (
            "",
            "{\"serial\": \"0a\", \"not_after\": \"2099-12-31\", \"revoked\": false}\n\n\
            {\"serial\": \"0b\", \"not_after\": \"2099-12-31\", \"revoked\": true, \"reason\": \
                1, \"revoked_at\": \"4 Mar 2025\"}",
        ),
    ];
    for (flags, table) in tables {
        let site = Site::on_sqlite();
        site.configured(0, "");
        site.write("utf-8", table);
        site.ok(&format!(
            "iconv -f UTF-8 -t UTF-16LE utf-8 > table.{0}; recant import table.{0} {flags}",
            if table.starts_with("Nr") {
                "tsv"
            } else {
                "txt"
            }
        ));
        assert_eq!(
            statuses(&site),
            "0A\tgood\t2099-12-31T23:59:59Z\n\
             0B\trevoked at 2025-03-04T00:00:00Z (keyCompromise)\t2099-12-31T23:59:59Z\n",
            "{table}"
        );
    }
}

#[test]
fn a_table_that_could_be_misread_is_refused_whole_with_the_flag_that_settles_it() {
    let site = Site::on_sqlite();
    site.configured(0, "");
    let tables = [
        (
            "serial,status,date\n01,good,\n02,revoked,03/04/2026\n",
            "--date-order",
        ),
        (
            "serial,status\n123456789012345678901,revoked\n",
            "--serial-format",
        ),
        ("serial,expiry\n01,2099-01-01\n", "--column status="),
        ("Nummer,status\n01,good\n", "--column serial="),
    ];
    for (table, flag) in tables {
        site.write("table.csv", table);
        site.sh("recant import table.csv").exits(1).says(flag);
    }
    assert_eq!(statuses(&site), "");
    site.write(
        "table.csv",
        "serial,status,date,issuer\n01,good,,ca\n02,gone,,ca\n\
        03,good,2025-01-01,ca\n1.2E+47,good,,ca\n05,good,,CN=Other\n",
    );
    site.sh("recant import table.csv")
        .exits(3)
        .says("line 3: the status")
        .says("1 new")
        .says("4 not taken");
}

#[test]
fn tables_and_crls_go_through_the_api_for_an_admin_alone() {
    let site = Site::on_sqlite();
    site.configured(1, "");
    let server = site.serve("recant run");
    site.write("table.csv", "Nr,status\n1,revoked\n");
    let import = |token: &str, more: &str| {
        site.sh(&format!(
            "recant import --server {} --token {token} {more}",
            site.api(&server).url
        ))
    };
    let admin = site.token("a", "--role admin");
    let registrar = site.token("r", "--role registrar");
    import(&registrar, "table.csv --column serial=Nr")
        .exits(1)
        .says("role admin");
    import(&admin, "table.csv --column serial=Nr --max-revocations 0")
        .exits(1)
        .says("waits for confirmation");
    import(&admin, "table.csv --column serial=Nr")
        .exits(0)
        .says("1 revoked");
    CrlContents::until(&server, &[1]);
    site.ok("recant crl export --out ca.crl");
    import(&admin, "ca.crl").exits(0).says("1 record");
    site.api(&server)
        .bearing(&admin)
        .upload("/v1/imports?format=cfssl", "table.csv")
        .blames(400, "format");
}

#[test]
fn pkcs7_bundles_are_read_in_pem_and_der() {
    let site = Site::on_sqlite();
    let ca = site.configured(0, "");
    for (serial, form) in [(1, "PEM"), (3, "DER")] {
        site.write(
            "all.pem",
            ca.issue(serial) + &ca.issue(serial + 1) + &ca.pem,
        );
        site.ok(&format!(
            "openssl crl2pkcs7 -nocrl -certfile all.pem -outform {form} -out all.p7b; \
             recant import all.p7b"
        ))
        .says("2 new");
    }
}

#[test]
fn an_export_moves_everything_from_sqlite_to_postgres() {
    let old = Site::on_sqlite();
    let new = Site::on_postgres();
    let ca = old.configured(3, "[issuer.crl]\nout = ['ca.crl']");
    let key = recant_testkit::new_key();
    old.write(
        "index.txt",
        Site::index_line(1, "")
            + &Site::index_line(2, "200101000000Z,certificateHold")
            + &Site::index_line(3, "200101000000Z,keyTime,20190101000000Z"),
    );
    old.write("crlnumber", "7FFFFFFFFFFFFFFFFF");
    old.write("stolen.pem", ca.issue_with(4, &key, |_| {}));
    old.ok("recant refresh; recant revoke --serial 2 --reason certificateHold");
    old.sh("recant revoke --public-key stolen.pem --yes")
        .exits(3)
        .says("1 revoked")
        .says("could not be judged");
    old.ok(
        "recant revoke --serial 9 --unrecorded; recant issuer rename ca web; \
        recant refresh --all; recant export > all.jsonl",
    );
    for file in [
        "all.jsonl",
        "ca.pem",
        "ca-key.pem",
        "recant.toml",
        "index.txt",
    ] {
        new.write(&format!("moved/{file}"), old.read(file));
    }
    new.ok("recant import moved/all.jsonl; recant import moved/all.jsonl")
        .says("5 new")
        .says("0 new, 0 revoked");
    let whole = "recant export | sed 's/\"next_crl_number\":\"[0-9a-f]*\"//'";
    assert_eq!(new.ok(whole).stdout, old.ok(whole).stdout);
    new.write("again.pem", ca.issue_with(5, &key, |_| {}));
    new.ok("recant import again.pem; recant status --serial 5; \
        recant refresh --config moved/recant.toml")
        .says("05: revoked");
    assert!(
        CrlContents::read(&new.read("moved/ca.crl")).number
            > CrlContents::read(&old.read("ca.crl")).number
    );
    new.sh("head -n -1 moved/all.jsonl > short.jsonl; recant import short.jsonl")
        .exits(3)
        .says("cut short");
}

#[test]
fn openssl_makes_the_same_crl_from_an_exported_index() {
    let site = Site::on_sqlite();
    let ca = site.configured(3, "");
    site.write(
        "leaf.pem",
        ca.issue_with(4, &recant_testkit::new_key(), |params| {
            params
                .distinguished_name
                .push(rcgen::DnType::OrganizationName, "Müller,\ta/b")
        }),
    );
    site.write(
        "ca.cnf",
        "[ca]\ndefault_ca = ca\ndatabase = exported.txt\ndefault_md = sha256\n",
    );
    site.ok(
        "recant refresh; recant revoke --cert leaf.pem --reason cACompromise; \
        recant revoke --serial 1 --reason certificateHold
        recant revoke --serial 2 --reason keyCompromise --invalid-since 2020-01-01; \
        recant revoke --serial F9 --unrecorded
        recant refresh; recant crl export --der --out ours.crl; \
        recant export --format openssl-index > exported.txt
        openssl ca -config ca.cnf -cert ca.pem -keyfile ca-key.pem -gencrl -crldays 1 | \
            openssl crl -outform DER -out theirs.crl",
    );
    assert_eq!(
        CrlContents::read(&site.read("theirs.crl")).entries,
        CrlContents::read(&site.read("ours.crl")).entries
    );
    site.ok("cat exported.txt").says("/O=M\\xC3\\xBCller,");
}

#[test]
fn whatever_plainly_says_revoked_is_revoked_and_nothing_else_is() {
    let site = Site::on_sqlite();
    let ca = site.configured(0, "");
    site.write(
        "table.csv",
        "Serial,Date,Status,Revoked,Reason,Revocation Date\n\
        01,2025-01-01,issued,true,,\n02,2025-01-01,revoked,,Stolen,20/06/26\n\
        03,2025-01-01,,,,1970-01-01T00:00:00Z\n04,2025-01-01,valid,,keyCompromise,\n",
    );
    site.sh("recant import table.csv")
        .exits(3)
        .says("line 3: it is revoked all the same")
        .says("line 5: it has a reason");
    assert_eq!(
        site.ok("recant list | cut -f2,3 | cut -c1-7").stdout,
        "01\trevo\n02\trevo\n03\tgood\n"
    );

    site.write("mixed.pem", ca.issue(7));
    site.write("empty.jsonl", "");
    site.ok(
        "recant refresh; recant crl export >> mixed.pem; rm recant.db*; recant import mixed.pem",
    )
    .says("3 new, 2 revoked");
    site.sh("recant import empty.jsonl")
        .exits(1)
        .says("it is empty");
}
