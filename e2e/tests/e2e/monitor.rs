//! `recant monitor`.

use recant_e2e::{Mock, Site};

#[test]
fn a_sound_deployment_passes_and_its_canary_is_timed() {
    let site = Site::on_sqlite();
    let server = site.served("[issuer.crl]\nbase_url = '$URL'\nshards = 2\ndelta = '10m'");
    site.ok("recant crl urls > urls.json");
    let (token, url) = (site.token("monitor", "--role revoker"), server.url());
    let flags = format!(
        "--crl-urls urls.json --crl-url {url}/crl/ca.crl --state state --canary server.pem --server {} --token {token}",
        site.api(&server).url
    );
    site.ok(&format!("recant monitor good.pem bad.pem {flags}")).says("release by crl");
    let round = site.json(&format!("recant monitor good.pem bad.pem {flags} --json"));
    assert_eq!(
        (round["rules"].as_object().unwrap().len(), round["canary"].as_object().unwrap().len()),
        (9, 4),
        "{round}"
    );
    site.ok("recant status --cert server.pem").says(": good");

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
    let monitor = |flags: &str| site.sh(&format!("recant monitor --issuer-cert ca.pem --timeout 2s {flags}"));
    site.answer("good", "ca", "-2d", "answer");
    monitor("good.pem").exits(1).says("FAILED  ocsp").says("it expired").says("ok      crl");
    monitor(&format!("--crl-url {}", mock.url("endless"))).exits(1).says("FAILED  crl");

    let crls = format!("--state state --crl-url {} bad.pem", mock.url("ca.crl"));
    monitor(&crls).never_says("FAILED  crl");
    site.ok("cp ca.crl first.crl; cp index.txt whole.txt; sed -i '/^R/d' index.txt; openssl ca -config ca.cnf -gencrl -out ca.crl; cp whole.txt index.txt");
    site.answer("bad", "ca", "+0", "answer");
    monitor(&crls).says("FAILED  early_exit").says("ok      agreement");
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
    monitor(&format!("--crl-url {} --crl-url {}", mock.url("1.crl"), mock.url("2.crl")))
        .exits(1)
        .says("FAILED  shard_url")
        .says("FAILED  shard_overlap");

    // A responder that vouches for any serial, from a CRL that has lost an entry.
    site.ok(
        "openssl ca -config <(sed s/index.txt/empty.txt/ ca.cnf; touch empty.txt) -gencrl -out short.crl",
    );
    let source = "[[issuer.source]]\ntype = 'crl'\npath = 'short.crl'";
    site.write(
        "recant.toml",
        Site::issuer_table("ca") + "ocsp = { delegate = 'auto', live = true, assume_good = true }\n" + source,
    );
    let server = site.serve("recant run");
    let command = format!(
        "recant monitor --issuer-cert ca.pem --ocsp-url {} --crl-url {}",
        server.url(),
        mock.url("first.crl")
    );
    site.until_says(&command, "FAILED  made_up_serial").says("is good by OCSP, and revoked");
}
