//! Beside Debian's cfssl, on its own tables.

use recant_e2e::{Cfssl, CrlContents, Engine, OcspOutcome, Server, Site, exchange, get};
use recant_testkit::free_port;

const REFRESH: &str =
    "ocsprefresh -db-config db.json -ca ca.pem -responder ca.pem -responder-key ca-key.pem";

fn ask(url: &str, name: &str) -> String {
    format!("openssl ocsp -CAfile ca.pem -issuer ca.pem -no_nonce -url {url} -cert {name}.pem")
}

fn theirs_serving(site: &Site) -> (Server, String) {
    let port = free_port();
    (
        site.start(&format!(
            "cfssl ocspserve -port {port} -responses responses"
        ))
        .on_port(port),
        format!("http://127.0.0.1:{port}"),
    )
}

fn each_command_can_be_swapped(engine: Engine) {
    let site = Site::on_sqlite();
    let cfssl = Cfssl::new(&site, engine);
    cfssl.authority("other");
    let _ = cfssl.sign("ca", "good");
    let bad = cfssl.sign("ca", "bad");
    let foreign = cfssl.sign("other", "foreign");
    let ours = site.start("recant cfssl ocspserve --port=0 -db-config db.json");
    site.sh(&ask(&ours.url(), "good")).says("trylater");
    site.ok(&format!(
        "recant cfssl {REFRESH}; {}",
        ask(&ours.url(), "bad")
    ))
    .says("bad.pem: good")
    .says("verify OK");
    assert_eq!(cfssl.sql("SELECT count(*) FROM ocsp_responses"), "2");

    let revoke = |which: &str, reason: &str| {
        site.sh(&format!(
            "recant cfssl revoke -db-config db.json {which} -reason {reason}"
        ))
    };
    assert_eq!(revoke(&bad, "SUPERSEDED").exits(0).stdout, "");
    revoke(&foreign, "1").exits(0);
    revoke("-serial 5 -aki ab", "1")
        .exits(1)
        .says("no certificate 5");
    site.sh(&ask(&ours.url(), "bad")).says("trylater");
    assert_eq!(
        site.ok("recant cfssl ocspdump -db-config db.json")
            .stdout
            .lines()
            .count(),
        1
    );
    cfssl
        .sql("UPDATE certificates SET revoked_at = '2025-01-02 03:04:05' WHERE status = 'revoked'");
    revoke(&bad, "keyCompromise").exits(0);

    site.ok(&format!(
        "recant cfssl {REFRESH} -interval=9h30m; cfssl ocspdump -db-config db.json > responses"
    ));
    site.ok("recant cfssl ocspdump -db-config db.json | sort | cmp - <(sort responses)");
    let (_theirs, url) = theirs_serving(&site);
    for url in [url, ours.url()] {
        site.ok(&ask(&url, "good"))
            .says("good.pem: good")
            .says("verify OK");
        site.ok(&ask(&url, "bad"))
            .says("bad.pem: revoked")
            .says("keyCompromise")
            .says("Jan  2 03:04:05 2025");
    }
    site.sh(&ask(&ours.url(), "good").replace("-cert", "-sha256 -cert"))
        .says("unauthorized");

    site.ok(
        "recant cfssl crl -db-config db.json -ca ca.pem -ca-key file:ca-key.pem | \
            base64 -d > ca.crl",
    );
    let crl = CrlContents::read(&site.read("ca.crl"));
    assert!(crl.number > 0 && crl.entries.values().eq(&[(1_735_787_045, 1)]));
    site.sh("openssl crl -inform DER -in ca.crl > crl.pem; \
        openssl verify -crl_check -CAfile ca.pem -CRLfile crl.pem good.pem bad.pem")
        .says("good.pem: OK")
        .says("certificate revoked");

    cfssl.sql(
        "INSERT INTO certificates (serial_number, authority_key_identifier, status, pem) \
            VALUES ('7', '', 'good', 'junk')",
    );
    site.sh(&format!("recant cfssl {REFRESH}"))
        .exits(3)
        .says("the row of serial 7")
        .says("signed=2");
}

fn its_database_is_followed(engine: Engine) {
    let site = Site::on_sqlite();
    let cfssl = Cfssl::new(&site, engine);
    cfssl.authority("other");
    cfssl.sign("other", "foreign");
    cfssl.sign("ca", "first");
    let server = site.serve("recant run --cfssl-db-config db.json --ca ca.pem --key ca-key.pem");
    let second = cfssl.sign("ca", "second");
    site.until_says(&ask(&server.url(), "second"), "second.pem: good");

    // Debian's cfssl stores no key identifier, and then cannot find the row to revoke it.
    let (serial, _) = second.split_once(" -aki").unwrap();
    cfssl.sql(
        r#"UPDATE certificates SET authority_key_identifier = 'ab', ca_label = 'web',
        metadata = '{"team": "pay"}'"#,
    );
    site.ok(&format!(
        "cfssl revoke -db-config db.json {serial} -aki ab -reason superseded; \
         recant revoke --cert first.pem"
    ));
    site.until_says(&ask(&server.url(), "second"), "superseded");
    site.until_says("recant list --label team=pay | wc -l", "2");
    site.ok("recant status --cert second.pem")
        .says("ca_label=web");

    cfssl.sql("UPDATE certificates SET status = 'good'");
    cfssl.sign("ca", "third");
    site.until_says(&ask(&server.url(), "third"), "third.pem: good");
    site.ok("recant status")
        .says("3: 1 good, 2 revoked")
        .never_says("PROBLEM");
}

macro_rules! on_each_engine {
    ($($module:ident $engine:ident),*) => {$(
        mod $module {
            #[test]
            fn each_command_can_be_swapped() {
                super::each_command_can_be_swapped(super::Engine::$engine)
            }
            #[test]
            fn its_database_is_followed() {
                super::its_database_is_followed(super::Engine::$engine)
            }
        }
    )*};
}
on_each_engine!(on_postgres Postgres, on_sqlite Sqlite, on_mariadb MariaDb);

#[test]
fn what_cfssl_signs_is_served_from_its_table_and_from_a_file_that_is_reloaded() {
    let site = Site::on_sqlite();
    let cfssl = Cfssl::new(&site, Engine::Sqlite);
    cfssl.sign("ca", "first");
    let refresh = format!("cfssl {REFRESH}; recant cfssl ocspdump -db-config db.json > responses");
    site.ok(&refresh);
    let from_file = site.start("recant cfssl ocspserve -port 0 -responses responses -path /ocsp/");
    let from_table = site.start("recant cfssl ocspserve -port 0 -db-config db.json");
    let url = from_file.url() + "/ocsp/";
    for url in [&url, &from_table.url()] {
        site.ok(&ask(url, "first"))
            .says("first.pem: good")
            .says("verify OK");
    }
    site.ok("echo nonsense > responses");
    from_file.until_logged("keeping the old responses");
    site.ok(&ask(&url, "first")).says("first.pem: good");
    cfssl.sign("ca", "second");
    site.ok(&refresh);
    site.until_says(&ask(&url, "second"), "second.pem: good");

    let address = from_file.address();
    assert_eq!(
        [
            get(&address, "/ocsp/nonsense").unwrap().status,
            get(&address, "/other").unwrap().status
        ],
        [400, 404]
    );
    assert_eq!(
        exchange(
            &address,
            "POST /ocsp/ HTTP/1.0\r\nContent-Length: 99999",
            b""
        )
        .unwrap()
        .status,
        413
    );
    site.ok(&format!("recant cfssl {REFRESH} -interval 1s"));
    site.until_says(&ask(&from_table.url(), "first"), "trylater");
}

#[test]
fn ocspsign_and_gencrl_print_what_cfssls_do() {
    let site = Site::on_sqlite();
    site.write("leaf.pem", site.ca("ca").issue(7));
    site.ok("openssl pkey -in ca-key.pem -aes256 -passout pass:sesame -out locked.pem");
    let sign = "CA=$(cat ca.pem) CFSSL_CA_PK_PASSWORD=sesame recant cfssl ocspsign -ca env:CA \
        -responder ca.pem -responder-key locked.pem -cert leaf.pem";
    for (flags, outcome) in [
        ("", "leaf.pem: good"),
        ("-status unknown", "leaf.pem: unknown"),
        (
            "--status=revoked -reason 4 -revoked-at 2025-03-04",
            "Mar  4 00:00:00 2025",
        ),
    ] {
        site.ok(&format!(
            "{sign} {flags} | cfssljson -bare out; \
            openssl ocsp -CAfile ca.pem -issuer ca.pem -cert leaf.pem -no_nonce \
                -respin out-response.der"
        ))
        .says("verify OK")
        .says(outcome);
    }
    site.ok(
        "printf '10\\n\\n7\\n10\\n' | recant cfssl gencrl - ca.pem ca-key.pem 3600 | \
            base64 -d > ca.crl",
    );
    assert!(
        CrlContents::read(&site.read("ca.crl"))
            .entries
            .keys()
            .eq(&[7, 10])
    );
    assert_eq!(
        site.sh("echo 0A | recant cfssl gencrl - ca.pem ca-key.pem")
            .exits(1)
            .says("line 1")
            .stdout,
        ""
    );
    site.sh("recant cfssl ocspdump -nonsense 1")
        .exits(2)
        .says("flag provided but not defined: -nonsense");
    site.ok("recant cfssl ocspserve -h").says("-responses");
}

#[test]
fn a_database_that_has_never_been_read_is_named_and_holds_good_back() {
    let site = Site::on_sqlite();
    site.configured(1, "[[issuer.source]]\ntype = 'cfssl'\npath = 'db.json'");
    site.write(
        "db.json",
        format!(
            r#"{{"driver": "postgres", "data_source": "host=127.0.0.1 port={} password=hunter2"}}"#,
            free_port()
        ),
    );
    let server = site.serve("recant run");
    site.until_says("recant status", "cannot read db.json")
        .never_says("hunter2");
    // It has never been read, and may know of a revocation.
    assert_eq!(
        site.ocsp_client("ca.pem").ask(&server, 1),
        OcspOutcome::TryLater
    );
}
