//! The load-testing rig. What it measures is not judged here; whether it can be trusted is.

use recant_e2e::Site;

#[test]
fn a_run_passes_right_answers_and_fails_wrong_ones() {
    let site = Site::on_sqlite();
    site.ok("recant-loadtest seed ca -n 200 --revoked 0.25 --as recant,index,cfssl");
    site.sh("recant-loadtest seed ca")
        .exits(1)
        .says("not empty");
    site.ok(
        "sqlite3 ca/certs.db \"SELECT count(*) FROM certificates WHERE status = 'revoked'\"; \
        grep -c ^R ca/index.txt",
    )
    .says("50\n50");
    let server = site.serve("env -u RECANT_DATABASE recant run --config ca/recant.toml");
    site.until_says(
        "recant status --database sqlite://ca/recant.db",
        " 0 to sign",
    );
    let run = |flags: &str| {
        site.sh(&format!(
            "recant-loadtest run {} --seconds 1 --connections 4 {flags}",
            server.url()
        ))
    };
    let summary = run("--dir ca --rate 200 --unknown 0.2 --zipf 1.1 --verify-every 1 --json")
        .exits(0)
        .stdout;
    let summary: serde_json::Value = serde_json::from_str(&summary).unwrap();
    assert_eq!(summary["right"], 200);
    assert!((100..200).contains(&summary["signatures_checked"].as_u64().unwrap()));
    run("--ca ca/ca.pem --index ca/index.txt --rate 50 --method post --sha256 --no-keep-alive")
        .exits(0);

    site.ok("sed -i 's/^R\\(\\t[^\\t]*\\t\\)[^\\t]*/V\\1/' ca/index.txt");
    run("--ca ca/ca.pem --index ca/index.txt --rate 200")
        .exits(1)
        .says("is good, and got revoked");
    site.ok(
        "sqlite3 -cmd '.timeout 9000' ca/recant.db \"UPDATE responses \
            SET sha1 = CAST(substr(sha1, 1, length(sha1) - 4) || x'01020304' AS BLOB)\"",
    );
    let forger = site.serve("recant-responder --database sqlite://ca/recant.db");
    site.sh(&format!(
        "recant-loadtest run {} --dir ca --seconds 1 --rate 20",
        forger.url()
    ))
    .exits(1)
    .says("does not verify");
}

#[test]
fn a_silent_server_is_charged_for_every_request_that_was_due() {
    let site = Site::on_sqlite();
    site.ok("recant-loadtest seed ca -n 1 --as index");
    let nobody = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let ran = site.sh(&format!(
        "recant-loadtest run http://{} --dir ca --seconds 1 --rate 100 --connections 2 --json",
        nobody.local_addr().unwrap()
    ));
    let summary: serde_json::Value = serde_json::from_str(&ran.exits(1).stdout).unwrap();
    assert_eq!(summary["unanswered"], 100);
    assert!(summary["latency"][1][1].as_f64().unwrap() > 2000.0);
}
