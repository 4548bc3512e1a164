//! `recant monitor`.

use recant_e2e::{Mock, Site};

#[test]
fn a_sound_deployment_passes_and_its_canary_is_timed() {
    let site = Site::on_sqlite();
    let server = site.served("[issuer.crl]\nbase_url = '$URL'\nshards = 2\ndelta = '10m'");
    site.ok("recant crl urls > urls.json");
    let token = site.token("monitor", "--role revoker");
    let url = server.url();
    let flags = format!(
        "--crl-urls urls.json --crl-url {url}/crl/ca.crl --state state --canary server.pem \
            --server {} --token {token}",
        site.api(&server).url
    );
    site.ok(&format!("recant monitor good.pem bad.pem {flags}"))
        .says("release by crl");
    let round = site.json(&format!("recant monitor good.pem bad.pem {flags} --json"));
    assert_eq!(
        (
            round["rules"].as_object().unwrap().len(),
            round["canary"].as_object().unwrap().len()
        ),
        (9, 4),
        "{round}"
    );
    site.ok("recant status --cert server.pem").says(": good");
    // Its own hold, from a round that was cut off, is released. Nobody else's is.
    let hold = "recant revoke --cert server.pem --reason certificateHold --comment";
    site.ok(&format!(
        "{hold} \"the monitor's canary\"; recant monitor good.pem {flags}"
    ));
    site.sh(&format!("{hold} mislaid; recant monitor good.pem {flags}"))
        .exits(1)
        .says("not by a monitor");
    site.ok("recant status --cert server.pem")
        .says("certificateHold");

    let monitor = site.serve("recant monitor good.pem --watch --interval 1s");
    monitor.until_metric("recant_monitor_ok{ ocsp", 1.0);
    drop(server);
    monitor.until_metric("recant_monitor_ok{ ocsp", 0.0);
}

#[test]
fn each_broken_rule_is_named() {
    let site = Site::on_sqlite();
    let mock = Mock::of(&site);
    site.issued(&mock.url("answer"), &mock.url("ca.crl"));
    let monitor = |flags: &str| {
        site.sh(&format!(
            "recant monitor --issuer-cert ca.pem --timeout 2s {flags}"
        ))
    };
    site.answer("good", "ca", "-2d", "answer");
    monitor("good.pem")
        .exits(1)
        .says("FAILED  ocsp")
        .says("it expired")
        .says("ok      crl");
    monitor(&format!("--crl-url {}", mock.url("endless")))
        .exits(1)
        .says("FAILED  crl");

    let crls = format!("--state state --crl-url {} bad.pem", mock.url("ca.crl"));
    monitor(&crls).never_says("FAILED  crl");
    site.ok(
        "cp ca.crl first.crl; cp index.txt whole.txt; sed -i '/^R/d' index.txt; \
        openssl ca -config ca.cnf -gencrl -out ca.crl; cp whole.txt index.txt",
    );
    site.answer("bad", "ca", "+0", "answer");
    monitor(&crls)
        .says("FAILED  early_exit")
        .says("ok      agreement");
    monitor(&format!("{crls} --crl-delay 0s"))
        .says("FAILED  early_exit")
        .says("by OCSP, and good by the CRL");
    site.ok("cp first.crl ca.crl");
    monitor(&crls).says("FAILED  crl_number");

    for (file, own) in [("1.crl", "1.crl"), ("2.crl", "3.crl")] {
        let point = format!(
            "[shard]\nissuingDistributionPoint = critical, @point\n[point]\nfullname = URI:{}",
            mock.url(own)
        );
        site.ok(&format!(
            "openssl ca -config <(cat ca.cnf; echo '{point}') -gencrl -crlexts shard -out {file}"
        ));
    }
    monitor(&format!("--crl-url {}", mock.url("1.crl"))).exits(0);
    monitor(&format!(
        "--crl-url {} --crl-url {}",
        mock.url("1.crl"),
        mock.url("2.crl")
    ))
    .exits(1)
    .says("FAILED  shard_url")
    .says("FAILED  shard_overlap");

    site.sh("cp 2.crl ca.crl; recant monitor good.pem --issuer-cert ca.pem")
        .says("FAILED  crl")
        .says("leaves this one out");
    // Shards that name no URL, which differ only in their queries.
    for (file, serial) in [("c?p=1", 1), ("c?p=2", 2)] {
        site.write("part.txt", Site::index_line(serial, "200101000000Z"));
        site.ok(&format!(
            "openssl ca -config <(sed s/index.txt/part.txt/ ca.cnf) -gencrl -out '{file}'"
        ));
    }
    monitor(&format!(
        "--crl-url '{}' --crl-url '{}'",
        mock.url("c?p=2"),
        mock.url("c?p=1")
    ))
    .says("neither names its URL")
    .never_says("FAILED  crl_number");

    // A responder that vouches for any serial, from a CRL that has lost an entry.
    site.ok("openssl ca -config <(sed s/index.txt/empty.txt/ ca.cnf; \
         touch empty.txt) -gencrl -out short.crl");
    let source = "[[issuer.source]]\ntype = 'crl'\npath = 'short.crl'";
    site.write(
        "recant.toml",
        Site::issuer_table("ca")
            + "ocsp = { delegate = 'auto', live = true, assume_good = true }\n"
            + source,
    );
    let server = site.serve("recant run");
    let command = format!(
        "recant monitor --issuer-cert ca.pem --crl-delay 0s --ocsp-url {} --crl-url {}",
        server.url(),
        mock.url("first.crl")
    );
    site.until_says(&command, "FAILED  made_up_serial")
        .says("is good by OCSP, and revoked");
}

#[test]
fn try_later_is_a_failure_only_if_it_lasts() {
    let site = Site::on_sqlite();
    let mock = Mock::of(&site);
    site.issued(&mock.url("answer"), &mock.url("ca.crl"));
    site.answer("good", "ca", "+0", "signed");
    site.write("answer", [0x30, 3, 0x0A, 1, 3]);
    let monitor = "recant monitor good.pem --issuer-cert ca.pem";
    site.sh(monitor)
        .exits(1)
        .says("FAILED  ocsp")
        .says("tryLater");
    site.sh(&format!("(sleep 1; mv signed answer) & {monitor}"))
        .never_says("tryLater")
        .says("ok      agreement");
}

#[test]
fn either_side_may_lag_by_the_delay_and_no_longer() {
    let site = Site::on_sqlite();
    let mock = Mock::of(&site);
    site.issued(&mock.url("answer"), &mock.url("ca.crl"));
    let monitor = |clock: &str| {
        site.sh(&format!(
            "with-clock {clock} recant monitor good.pem --issuer-cert ca.pem --state state \
                --crl-delay 1h"
        ))
    };
    site.ok("sed -i '/^R/d' index.txt; cp index.txt before.txt");
    let differ = |by_crl: &str, by_ocsp: &str| {
        site.ok(&format!(
            "cp before.txt index.txt; openssl ca -config ca.cnf -revoke good.pem {by_crl}
            openssl ca -config ca.cnf -gencrl -out ca.crl; {by_ocsp}"
        ));
        site.answer("good", "ca", "+0", "answer");
    };
    differ("-crl_reason superseded", "sed -i s/,superseded// index.txt");
    monitor("+2h").says("ok      agreement");
    differ("", "cp before.txt index.txt");
    monitor("+0").says("ok      agreement");
    monitor("+2h").says("FAILED  agreement");

    // A live responder's answers are always new, so a release is timed from when it was first seen.
    differ("-crl_reason certificateHold", "cp before.txt index.txt");
    for (clock, verdict) in [("+2h", "ok      agreement"), ("+4h", "FAILED  agreement")] {
        site.answer("good", "ca", clock, "answer");
        monitor(clock).says(verdict);
    }
}
