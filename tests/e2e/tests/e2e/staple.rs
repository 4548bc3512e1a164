//! `recant staple`.

use recant_e2e::{Mock, Site};

#[test]
fn a_file_is_replaced_only_by_a_newer_valid_one_and_only_then_reloaded() {
    let site = Site::on_sqlite();
    let mock = Mock::of(&site);
    site.issued(&mock.url("answer"), &mock.url("ca.crl"));
    let spec = "cert = '../good.pem'\nissuer = '../ca.pem'\nocsp = '../staple.der'\n\
        crl = '../crl.pem'\nmode = '640'\nowner = ':GROUP'";
    site.write(
        "specs/web.toml",
        spec.replace("GROUP", site.ok("id -gn").stdout.trim())
            + "\nreload.command = 'test ! -e ../broken && echo >> ../reloads'",
    );
    let reloads = || site.read("reloads").len();
    site.sh("recant staple specs --check").exits(5);
    site.answer("good", "ca", "-1h", "answer");
    site.ok(
        "umask 077; recant staple specs; recant staple specs --force; \
        recant staple specs --check; cmp answer staple.der; cmp ca.crl crl.pem",
    );
    site.ok("stat -c %a staple.der").says("640");
    let first = site.read("staple.der");

    site.answer("good", "ca", "-2h", "answer");
    site.ok("recant staple specs --force").says("nothing newer");
    site.sh("echo '<html>' > answer; recant staple specs; recant staple specs --force")
        .exits(3)
        .says("an HTML page");
    assert_eq!((site.read("staple.der"), reloads()), (first, 1));

    site.answer("good", "ca", "+0", "answer");
    site.ok("with-clock +8h recant staple specs")
        .never_says("written");
    site.sh("touch broken; with-clock +13h recant staple specs")
        .exits(3)
        .says("written")
        .says("the reload failed");
    site.ok("rm broken; recant staple specs; recant staple specs");
    assert_eq!(reloads(), 2);

    site.ok("sed -i s/640/600/ specs/web.toml; recant staple specs; stat -c %a staple.der")
        .says("600");

    // A revocation counts even from a signer whose clock is behind.
    site.ok("openssl ca -config ca.cnf -revoke good.pem");
    site.answer("good", "ca", "-1h", "answer");
    site.sh("recant staple specs --force; recant staple specs --check")
        .exits(4)
        .says("REVOKED");
    site.write("specs/typo.toml", "crt = 'x'");
    site.sh("recant staple specs")
        .exits(3)
        .says("typo.toml, line 1")
        .says("\"cert\"")
        .says("staple.der: kept");
}

#[test]
fn a_crl_is_not_swapped_for_another_shard_and_a_failed_write_reloads_nothing() {
    let site = Site::on_sqlite();
    let mock = Mock::of(&site);
    site.issued(&mock.url("none"), &mock.url("ca.crl"));
    let spec = format!(
        "issuer = 'ca.pem'\ncrl_url = '{}'\nreload.command = 'echo >> reloads'\n",
        mock.url("ca.crl")
    );
    site.write("spec.toml", spec + "crl = 'kept.pem'");
    site.sh("cp ca.pem kept.pem; recant staple spec.toml")
        .exits(1)
        .says("other PEM blocks");
    site.ok(
        "test ! -e reloads; rm kept.pem; recant staple spec.toml; cp ca.crl whole.crl
        printf '[shard]\nissuingDistributionPoint = critical, @point\n[point]\n\
        fullname = URI:http://crl.example/2\n' >> ca.cnf
        openssl ca -config ca.cnf -gencrl -crlexts shard -out ca.crl",
    );
    site.sh("recant staple spec.toml --force")
        .exits(3)
        .says("delete the file if that is meant");
    assert_eq!(
        (site.read("kept.pem"), site.read("reloads").len()),
        (site.read("whole.crl"), 1)
    );
}

#[test]
fn a_daemon_renews_notices_a_new_certificate_and_signals() {
    let site = Site::on_sqlite();
    let recant = site.served("[issuer.ocsp]\nvalidity = '8s'\nrefresh = '1s'\nbackdate = '0s'");
    let server = site.start(
        "bash -c 'trap \"echo reloaded\" USR1; echo $$ > pid; echo up; while :; \
            do sleep 0.1; done'",
    );
    server.until_logged("up");
    site.ok("mkdir specs; cp good.pem site.pem");
    let daemon = site.serve("recant staple specs --watch");
    site.write(
        "specs/web.toml",
        "cert = '../site.pem'\nocsp = '../site.ocsp'\n\
         reload = { signal = 'USR1', pid_file = '../pid' }",
    );
    server.until_logged("reloaded\nreloaded");
    assert!(daemon.metric("recant_staple_expiry_seconds{ web") > 0.0);
    site.ok("cp server.pem site.pem");
    site.until_says(
        "openssl ocsp -respin site.ocsp -CAfile ca.pem -issuer ca.pem -cert server.pem -no_nonce",
        "server.pem: good",
    );

    drop(recant);
    daemon.until_metric("recant_staple_expiry_seconds{ web", 0.0);
    assert!(daemon.metric("recant_staple_failures_total{") > 0.0);
}
