//! Mass revocation.

use recant_e2e::{CrlContents, Site};
use recant_testkit::{new_key, on_both_databases, until};
use serde_json::json;

on_both_databases!(recant_e2e::run:
    a_job_killed_halfway_revokes_each_certificate_exactly_once,
    a_key_is_revoked_now_and_in_certificates_registered_later,
    a_dry_run_by_window_and_name_counts_what_it_cannot_judge,
    a_second_operator_is_needed_above_the_limit_by_every_route,
);

fn a_job_killed_halfway_revokes_each_certificate_exactly_once(site: Site) {
    site.configured(20_000, "");
    site.ok(
        "recant migrate; recant import index.txt; cut -f4 index.txt > list; echo 01 >> list; \
        echo FFFFFF >> list",
    );
    let server = site.serve("recant api");
    let job = site
        .api(&server)
        .as_new("r", "--role revoker")
        .upload("/v1/revocations?reason=keyCompromise", "list")
        .is(202);
    assert_eq!([&job["matched"], &job["unmatched"]], [20_000, 1]);
    until("it has begun", || {
        site.sql("SELECT revoked FROM bulks") != "0"
    });
    drop(server);
    assert_eq!(
        site.sql("SELECT state FROM bulks WHERE revoked < 20000"),
        "running"
    );

    let server = site.serve("recant api");
    site.sh("recant revocation start 1")
        .exits(3)
        .says("20000 revoked");
    let job = site
        .api(&server)
        .as_new("v", "--role viewer")
        .get("/v1/revocations/1/unmatched")
        .is(200);
    assert_eq!(
        job["items"],
        json!([{ "line": 20_002, "problem": "FFFFFF is not on record" }])
    );
    assert_eq!(
        site.sql("SELECT count(*), count(DISTINCT serial) FROM audit WHERE action = 'revoke'"),
        "20000|20000"
    );
    assert_eq!(
        site.sql("SELECT count(*) FROM certificates WHERE version = 2 AND reason = 1"),
        "20000"
    );
}

fn a_key_is_revoked_now_and_in_certificates_registered_later(site: Site) {
    let ca = site.configured(0, "");
    let leaked = new_key();
    for serial in 1..=4 {
        site.write(
            &format!("{serial}.pem"),
            ca.issue_with(serial, &leaked, |_| {}),
        );
    }
    site.write("innocent.pem", ca.issue(9));
    site.write("leaked.key", leaked.serialize_pem());
    site.ok("recant migrate; recant import 1.pem 2.pem innocent.pem
        openssl pkey -in leaked.key -pubout -outform DER -out public.der; \
        openssl req -new -key leaked.key -subj /CN=x -out request.pem");
    for file in ["leaked.key", "public.der", "request.pem", "1.pem"] {
        site.ok(&format!(
            "recant revoke --public-key {file} --reason 1 --dry-run"
        ))
        .says("2 certificates to revoke");
    }
    site.ok("recant import 3.pem");
    assert_eq!(site.revoked(), "");
    site.ok("recant revocation start 1 --yes").says("3 revoked");
    let server = site.serve("recant run");
    let registered = site
        .api(&server)
        .as_new("ci", "--role registrar")
        .upload("/v1/issuers/ca/certificates", "4.pem")
        .is(201);
    assert_eq!(registered["reason"], "keyCompromise");
    CrlContents::until(&server, &[1, 2, 3, 4]);
}

fn a_dry_run_by_window_and_name_counts_what_it_cannot_judge(site: Site) {
    let ca = site.configured(3, "");
    let issued = |serial, year| {
        ca.issue_with(serial, &new_key(), |params| {
            params.not_before = rcgen::date_time_ymd(year, 1, 1)
        })
    };
    site.write(
        "bundle.pem",
        [issued(0x10, 2019), issued(0x11, 2020), issued(0x12, 2021)].concat(),
    );
    site.ok("recant migrate; recant import index.txt bundle.pem");
    site.sh("recant revoke --issued-after 2020-01-01 --issued-before 2021-01-01 --dry-run")
        .exits(3)
        .says("ca 11 CN=host-17.example")
        .says("1 certificate to revoke")
        .says("3 records could not be judged");
    site.sh("recant revoke --name .example")
        .exits(2)
        .says("6 certificates to revoke")
        .says("--yes");
    site.sh("recant revoke --name nobody.example --yes")
        .exits(1)
        .says("no certificate matches");
    site.sh("recant revoke --from-file - --unrecorded --yes <<< 17")
        .exits(1)
        .says("read as decimal it is 11");
    assert_eq!(site.revoked(), "");
    site.sh("recant revoke --name .example --issued-after 2020-01-01 --yes")
        .exits(3);
    site.sh("recant revoke --name HOST-2.example --yes")
        .exits(3);
    site.write("given.pem", ca.issue(0x20) + &issued(0x10, 2019));
    site.ok("recant revoke --from-file given.pem --yes");
    assert_eq!(site.revoked(), "02 10 11 12 20");
}

fn a_second_operator_is_needed_above_the_limit_by_every_route(site: Site) {
    site.configured(0x20, "");
    site.ok("sed -i '1a approval_above = 3' recant.toml; recant migrate; recant import index.txt");
    let server = site.serve("recant api");
    let alice = site.api(&server).as_new("alice", "--role revoker");
    let bob = site.api(&server).as_new("bob", "--role revoker");
    let revoke = |serial: u8| {
        alice.post(
            &format!("/v1/issuers/ca/certificates/{serial:X}/revoke"),
            json!({}),
        )
    };
    let statuses: Vec<_> = std::thread::scope(|scope| {
        let racing: Vec<_> = (1..=6)
            .map(|serial| scope.spawn(move || revoke(serial).status))
            .collect();
        racing.into_iter().map(|one| one.join().unwrap()).collect()
    });
    assert_eq!(
        statuses.iter().filter(|status| **status == 200).count(),
        3,
        "{statuses:?}"
    );

    let single = revoke(7).is(403)["revocation"].clone();
    assert_eq!(revoke(7).is(403)["revocation"], single);
    let bulk = alice
        .post("/v1/revocations", json!({ "serials": ["08", "09"] }))
        .is(202);
    assert_eq!(bulk["state"], "awaiting_approval");
    site.sh("recant revoke --from-file - --yes <<< $'A\\nB\\nC\\nD'")
        .exits(1)
        .says("recant revocation approve");
    site.write(
        "more.txt",
        (0x11..=0x14)
            .map(|serial| Site::index_line(serial, "200101000000Z"))
            .collect::<String>(),
    );
    site.sh("recant import more.txt")
        .exits(1)
        .says("second operator");
    assert_eq!(site.revoked().split(' ').count(), 3);

    let step = |id: &serde_json::Value, verb: &str| format!("/v1/revocations/{id}/{verb}");
    alice.post(&step(&single, "approve"), json!({})).is(403);
    bob.post(&step(&bulk["id"], "cancel"), json!({})).is(200);
    bob.post(&step(&bulk["id"], "approve"), json!({})).is(409);
    bob.post(&step(&single, "approve"), json!({})).is(200);
    site.until_says("recant audit --serial 7", "approved by bob");
    assert_eq!(site.revoked().split(' ').count(), 4);
}

#[test]
fn nothing_in_an_order_is_passed_over_in_silence() {
    let site = Site::on_sqlite();
    let ca = site.configured(9, "");
    let hidden = ca.issue_with(0x20, &new_key(), |params| {
        params.subject_alt_names.clear();
        params
            .distinguished_name
            .push(rcgen::DnType::OrganizationName, "x,CN=victim.example");
    });
    site.write("hidden.pem", hidden);
    site.write("known-by-serial.pem", ca.issue(5) + &ca.pem);
    site.write("two.pem", ca.issue(6) + &ca.issue(7));
    site.ok("recant import index.txt hidden.pem");
    let server = site.serve("recant api");
    let api = site.api(&server).as_new("r", "--role revoker");
    let as_a_form = api.with("-d $'{\"dry_run\": true, \"serials\": [\\n\"08\",\\n\"09\"\\n]}'");
    assert_eq!(as_a_form.get("/v1/revocations").is(200)["state"], "draft");
    api.with("-d 'Only a title'")
        .get("/v1/revocations")
        .blames(400, "serials");

    site.ok("printf 'ticket,serial\\n#4711,01\\nINC-2,02' | recant revoke --from-file - --yes");
    site.sh("printf '03 web server\\n04' | recant revoke --from-file - --yes")
        .exits(3)
        .says("line 1");
    site.sh("recant revoke --public-key two.pem --yes")
        .exits(2)
        .says("several keys");
    site.sh("recant revoke --public-key known-by-serial.pem --yes")
        .exits(3)
        .says("may still need revoking");
    site.sh("recant revoke --name victim.example --yes")
        .exits(1);
    site.sh("recant revoke --name host-32.example --yes")
        .exits(3);
    assert_eq!(site.revoked(), "01 02 04 05 20");
}
