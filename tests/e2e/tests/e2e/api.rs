//! The operator API's operations, and the commands that go through it.

use rcgen::{DnType, SanType};
use recant_e2e::{OcspOutcome, Site};
use recant_testkit::{Ca, new_key, on_both_databases};
use serde_json::json;

use crate::limits::CAPPED;

on_both_databases!(recant_e2e::run:
    writes_are_safe_to_retry_and_audited,
    certificates_are_found_by_every_kind_of_name_in_pages,
);

const CERTIFICATES: &str = "/v1/issuers/ca/certificates";

fn writes_are_safe_to_retry_and_audited(site: Site) {
    site.write("new.pem", site.configured(1, "").issue(0x99));
    let server = site.serve("recant run");
    let api = site.api(&server).as_new("alice", "--role admin");
    let ocsp_client = site.ocsp_client("ca.pem");
    let act = |verb: &str, body| api.post(&format!("{CERTIFICATES}/0x99/{verb}?wait=true"), body);
    assert_eq!(
        api.upload(&format!("{CERTIFICATES}?wait=true"), "new.pem")
            .is(201)["signed"],
        true
    );
    assert_eq!(ocsp_client.ask(&server, 0x99), OcspOutcome::Good);

    for (verb, body) in [
        ("revoke", json!({ "reason": 6, "comment": "=cmd()" })),
        ("release", json!({})),
        ("revoke", json!({ "reason": "superseded" })),
    ] {
        let first = act(verb, body.clone()).is(200);
        let again = act(verb, body).is(200);
        assert_eq!(
            [&first["changed"], &first["signed"], &again["changed"]],
            [true, true, false]
        );
    }
    ocsp_client.until(&server, 0x99, OcspOutcome::Revoked);
    act("release", json!({})).is(409);
    site.ok("openssl x509 -in new.pem -outform DER -out new.der");
    assert_eq!(
        api.upload(CERTIFICATES, "new.der").is(200)["status"],
        "revoked"
    );

    let trail = api.get("/v1/audit?serial=99&oldest_first=true").is(200);
    let actions: Vec<_> = trail["items"]
        .as_array()
        .unwrap()
        .iter()
        .map(|entry| &entry["action"])
        .collect();
    assert_eq!(actions, ["register", "hold", "release", "revoke"]);
    let hold = site.json("recant audit --action hold --actor ALI --since 2020-01-01 --json");
    assert_eq!(
        [
            &hold["actor"],
            &hold["origin"],
            &hold["before"],
            &hold["comment"]
        ],
        ["alice", "127.0.0.1", "good", "=cmd()"]
    );
    site.ok("recant audit --csv")
        .says("id,at,actor")
        .says(",\"'=cmd()\"\r\n");
}

fn certificates_are_found_by_every_kind_of_name_in_pages(site: Site) {
    let ca = site.configured(5, "");
    let named = ca.issue_with(0x10, &new_key(), |params| {
        params
            .distinguished_name
            .push(DnType::OrganizationName, "100% Acme");
        params.subject_alt_names.extend([
            SanType::DnsName("www.Shop.example".try_into().unwrap()),
            SanType::IpAddress("2001:db8::1".parse().unwrap()),
            SanType::Rfc822Name("ops@shop.example".try_into().unwrap()),
            SanType::URI("spiffe://shop/web".try_into().unwrap()),
        ]);
    });
    site.write("named.pem", named);
    site.ok(
        "recant migrate; recant import index.txt named.pem; recant revoke --serial 2; \
        recant revoke --serial 3 --reason 6",
    );
    let server = site.serve("recant api");
    let api = site.api(&server).as_new("v", "--role viewer");
    let found = |query: &str| {
        let mut serials = Vec::new();
        let mut cursor = String::new();
        loop {
            let page = api
                .get(&format!("{CERTIFICATES}?limit=2&{query}{cursor}"))
                .is(200);
            serials.extend(
                page["items"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|one| one["serial"].as_str().unwrap().to_owned()),
            );
            let Some(next) = page["next"].as_str() else {
                return serials.join(" ");
            };
            cursor = format!("&cursor={next}");
        }
    };
    let searches = [
        ("", "01 02 03 04 05 10"),
        ("status=revoked", "02 03"),
        ("status=held", "03"),
        ("status=good&expires_before=2100-01-01", "01 04 05"),
        ("expires_after=2100-01-01", "10"),
        ("subject=0%25+acme", "10"),
        ("subject=_", ""),
        ("q=SHOP", "10"),
        ("dns=WWW.shop.example", "10"),
        ("dns=.shop.example", "10"),
        ("dns=shop.example", ""),
        ("dns=ops@shop.example", ""),
        ("email=ops@shop.example", "10"),
        ("ip=2001:db8:0::1", "10"),
        ("uri=spiffe://shop/web", "10"),
        ("name=host-4.example", "04"),
        ("name=host-4", ""),
    ];
    for (query, expected) in searches {
        assert_eq!(found(query), expected, "{query}");
    }
}

#[test]
fn bad_input_names_its_field_and_changes_nothing() {
    let site = Site::on_sqlite();
    let ca = site.configured(1, "");
    site.write("forged.pem", Ca::new("ca").issue(7));
    site.write("two.pem", ca.issue(7) + &ca.issue(8));
    site.ok(
        "recant import index.txt; head -c 1048576 /dev/zero > edge; \
        head -c 1048577 /dev/zero > over; truncate -s 268435457 huge",
    );
    let server = site.serve(&format!("{CAPPED} recant api"));
    let api = site.api(&server).as_new("a", "--role admin");
    let revoke = format!("{CERTIFICATES}/01/revoke");
    for (field, value) in [
        ("reason", json!(7)),
        ("reason", json!("stolen")),
        ("at", json!("2099-01-01")),
        ("at", json!(5)),
        ("reasn", json!(1)),
        ("comment", json!("x".repeat(1001))),
        ("certificate", json!(ca.issue(2))),
    ] {
        api.post(&revoke, json!({ field: value }))
            .blames(400, field);
    }
    api.with("-d reason=1").get(&revoke).blames(400, "body");
    api.post(&format!("{revoke}?wait=soon"), json!({}))
        .blames(400, "wait");
    api.post(&format!("{CERTIFICATES}/XYZ/revoke"), json!({}))
        .blames(400, "serial");
    api.post(&format!("{CERTIFICATES}/02/revoke"), json!({}))
        .blames(404, "serial");
    api.get("/v1/issuers/nobody/certificates")
        .blames(404, "issuer");
    api.get(&format!("{CERTIFICATES}?limit=1001"))
        .blames(400, "limit");
    for file in ["forged.pem", "two.pem", "ca.pem", "ca-key.pem", "edge"] {
        api.upload(CERTIFICATES, file).blames(400, "body");
    }
    api.upload(CERTIFICATES, "over").blames(413, "body");
    api.upload("/v1/revocations", "huge").blames(413, "body");
    api.upload("/v1/revocations?dryrun=true", "index.txt")
        .blames(400, "dryrun");
    api.post("/v1/revocations", json!({}))
        .blames(400, "serials");
    api.post("/v1/revocations", json!({ "name": "" }))
        .blames(400, "name");
    api.post("/v1/revocations", json!({ "key": ca.key_pem }))
        .blames(400, "key");
    api.post(
        "/v1/revocations?dry_run=true",
        json!({ "serials": ["01"], "dry_run": false }),
    )
    .blames(400, "dry_run");
    assert_eq!(
        site.sql("SELECT count(*), sum(version), (SELECT count(*) FROM bulks) FROM certificates"),
        "1|1|0"
    );

    site.ok(r"head -c 268435456 /dev/zero | tr '\0' x > huge");
    assert_eq!(
        api.upload("/v1/revocations?dry_run=true", "huge").is(200)["unmatched"],
        1
    );
}

#[test]
fn waiting_with_no_refresher_says_recorded_but_not_signed() {
    let site = Site::on_sqlite();
    site.configured(1, "");
    site.ok("recant refresh");
    let server = site.serve("recant api");
    let written = site
        .api(&server)
        .as_new("r", "--role revoker")
        .with("-X POST")
        .get(&format!("{CERTIFICATES}/1/revoke?wait=true"))
        .is(202);
    assert_eq!(
        (&written["status"], &written["signed"]),
        (&json!("revoked"), &json!(false))
    );
    assert!(
        written["answer"]
            .as_str()
            .unwrap()
            .starts_with("recorded but not yet signed")
    );
}

#[test]
fn commands_work_through_the_api_with_no_database_password() {
    let site = Site::on_postgres();
    let laptop = Site::on("none".into());
    let ca = site.configured(0, "");
    site.with_roles();
    let server = site.serve(&format!("recant api --database {}", site.as_role("api")));
    let env = format!(
        "export RECANT_SERVER={} RECANT_TOKEN={}",
        site.api(&server).url,
        site.token("ops", "--role admin")
    );
    let recant = |command: &str| laptop.sh(&format!("{env}; recant {command}"));
    laptop.write(
        "index.txt",
        Site::index_line(1, "") + "nonsense\n" + &Site::index_line(2, "200101000000Z"),
    );
    laptop.write("crlnumber", "FF");
    laptop.write(
        "certs/a.pem",
        ca.issue(3) + &ca.key_pem + &Ca::new("other").issue(9),
    );
    laptop.write("unseen.pem", ca.issue(4));
    recant("import index.txt certs")
        .exits(3)
        .says("index.txt, line 2")
        .says("certs/a.pem, line 1")
        .says("3 new, 1 revoked");
    recant("revoke --cert unseen.pem --reason certificateHold").exits(0);
    recant("status --serial 4")
        .exits(0)
        .says("held by")
        .says("host-4.example");
    recant("release --cert unseen.pem")
        .exits(0)
        .says("good again");
    recant("revoke --from-file - --yes <<< $'01\\n03'")
        .exits(0)
        .says("2 revoked");
    recant("list --status revoked | cut -f2 | xargs").says("01 02 03");
    recant("status").exits(0).says("4: 1 good, 3 revoked");
    recant("audit --serial 2")
        .exits(0)
        .says("ops")
        .says("import of");
    recant("revoke --serial 77").exits(1).says("not on record");
    recant("status --token wrong")
        .exits(1)
        .says("unknown, expired or revoked");
}

#[test]
fn schemathesis_finds_no_server_error_and_no_answer_off_the_document() {
    let site = Site::on_postgres();
    site.configured(20, "");
    let server = site.serve("recant run");
    let url = site.api(&server).url;
    let token = site.token("fuzz", "--role admin");
    let checks = "not_a_server_error,status_code_conformance,content_type_conformance,\
        response_schema_conformance";
    // First as it likes, and then with the names that let it past the 404s.
    for config in [
        "",
        "[parameters]\nissuer = 'ca'\n'path.serial' = '0A'\n'path.id' = 1",
    ] {
        site.write("schemathesis.toml", config);
        site.api(&server)
            .bearing(&token)
            .post(
                "/v1/revocations",
                json!({ "serials": ["01", "x"], "dry_run": true }),
            )
            .is(200);
        site.ok(&format!(
            "schemathesis run {url}/openapi.json -H 'Authorization: Bearer {token}' \
                --checks {checks} --seed 1 \
                --max-examples 15 --phases coverage,fuzzing --suppress-health-check all \
                --generation-database none --request-timeout 60"
        ))
        .says("Tested: 16");
    }
}
