//! `recant check` and `recant inspect`.

use recant_e2e::{Cfssl, Engine, Mock, Site};
use recant_testkit::free_port;

#[test]
fn a_certificate_alone_is_enough_and_each_step_is_shown() {
    let site = Site::on_sqlite();
    let server = site.served(
        "[issuer.ocsp]\ndelegate = 'auto'\nhashes = ['sha256']\n\
        [issuer.crl]\nbase_url = '$URL'\ndelta = '10m'",
    );
    site.ok("recant check good.pem")
        .says("/ca/ca.der: signed by CN=Test")
        .says("good; signed by its delegate")
        .says("not listed")
        .says("delta.crl");
    let report: serde_json::Value = serde_json::from_str(
        &site
            .sh("recant check bad.pem --json --soft-fail")
            .exits(4)
            .stdout,
    )
    .unwrap();
    assert_eq!(
        [&report["status"], &report["certificates"][0]["reason"]],
        ["revoked", "keyCompromise"]
    );

    let by_crl = format!(
        "recant check good.pem --ocsp-url {}/crl/none",
        Mock::of(&site).url("")
    );
    site.ok("recant revoke --cert good.pem --reason certificateHold");
    site.until_says(&by_crl, "certificateHold").exits(4);
    site.ca("stranger");
    site.sh("recant check server.pem --ca-file stranger.pem")
        .exits(5)
        .says("is not in --ca-file");
    drop(server);
    site.sh("recant check server.pem --issuer-cert ca.pem")
        .exits(5)
        .says("no trustworthy answer");
    site.ok("recant check server.pem --soft-fail")
        .says("no trustworthy answer");
}

#[test]
fn a_revoked_intermediate_revokes_what_is_under_it() {
    let root = Site::on_sqlite();
    let site = Site::on_sqlite();
    let _server = root.served("");
    let mock = Mock::of(&site);
    site.issued(&mock.url("none"), &mock.url("ca.crl"));
    site.write(
        "request.pem",
        site.ok("openssl req -new -key ca.key -subj /CN=Test")
            .stdout,
    );
    root.ok(&format!(
        "echo 'basicConstraints = CA:TRUE' >> ca.cnf; \
         openssl ca -batch -config ca.cnf -extensions located -in {} -out {}",
        site.path("request.pem").display(),
        site.path("intermediate.pem").display()
    ));
    site.write(
        "chain.pem",
        [site.read("good.pem"), site.read("intermediate.pem")].concat(),
    );
    site.ok("recant check chain.pem").says("result: good");
    root.ok(&format!(
        "recant revoke --cert {} --reason cACompromise --wait",
        site.path("intermediate.pem").display()
    ));
    site.sh("recant check chain.pem")
        .exits(4)
        .says("cACompromise");
    site.ok("recant check chain.pem --ca-file intermediate.pem");
    site.write(
        "bundle.pem",
        [root.read("ca.pem"), site.read("intermediate.pem")].concat(),
    );
    site.sh("recant check good.pem --ca-file bundle.pem")
        .exits(4);
    // The CA's own self-signed certificate is a root of this system, whatever cross-signed it.
    site.ok("SSL_CERT_DIR= SSL_CERT_FILE=ca.pem recant check chain.pem");
}

#[test]
fn the_certificate_that_is_meant_is_found_in_a_chain_of_any_order() {
    let site = Site::on_sqlite();
    let _server = site.served("");
    site.ok(
        "cat ca.pem bad.pem > reversed.pem; cat good.pem bad.pem > two.pem; \
         cat ca.pem good.pem > chain.pem",
    );
    site.sh("recant check reversed.pem").exits(4);
    site.sh("recant check two.pem")
        .exits(1)
        .says("several end-entity certificates");
    site.sh("recant revoke --cert two.pem")
        .exits(1)
        .says("several end-entity certificates");
    site.ok("recant revoke --cert chain.pem; recant status --cert good.pem")
        .says(": revoked");
}

#[test]
fn crls_in_other_cas_styles_are_judged_for_what_they_are() {
    let site = Site::on_sqlite();
    let mock = Mock::of(&site);
    site.issued(&mock.url("none"), &mock.url("ca.crl"));
    let sections = format!(
        "[named]\ncrlDistributionPoints = both\n[both]\nfullname = dirName:name, URI:{}\n[name]\n\
         CN = CRL1\n\
         [by_name]\nissuingDistributionPoint = critical, @point\n[point]\nfullname = dirName:name\n\
         [by_ldap]\nfreshestCRL = URI:ldap:///delta\n",
        mock.url("ca.crl")
    );
    site.write("ca.cnf", [site.read("ca.cnf"), sections.into()].concat());
    let check = |name: &str| site.sh(&format!("recant check {name}.pem --issuer-cert ca.pem"));
    site.ok("./issue named named; openssl ca -config ca.cnf -gencrl -crlexts by_name -out ca.crl");
    check("named").exits(0);
    check("good").exits(5).says("leaves this one out");
    site.ok("openssl ca -config ca.cnf -gencrl -crlexts by_ldap -out ca.crl");
    check("good").exits(5).says("only HTTP URLs are fetched");

    site.ok("(echo -----BEGIN X509 CRL-----; head -c 30000000 <(yes :)) > ca.crl");
    site.sh("ulimit -d 700000; recant check good.pem --issuer-cert ca.pem")
        .exits(5)
        .says("it is not a CRL");

    let pss = "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen";
    site.ok(
        "openssl req -x509 -config ca.cnf -extensions authority -newkey rsa:2048 -nodes \
            -subj /CN=Test -keyout ca.key -out ca.pem; ./issue rsa located",
    );
    for salt in ["0", "20", "32", "max"] {
        site.ok(&format!(
            "openssl ca -config ca.cnf -gencrl {pss}:{salt} -out ca.crl"
        ));
        check("rsa").exits(0);
    }
    site.ok(&format!(
        "openssl ca -config ca.cnf -gencrl {pss}:32 -sigopt rsa_mgf1_md:sha1 -out ca.crl"
    ));
    check("rsa").exits(5).says("an MGF1 mask over SHA-1");
}

#[test]
fn a_servers_chain_and_staple_are_checked() {
    let site = Site::on_sqlite();
    let port = free_port();
    let mock = Mock::of(&site);
    site.issued(&mock.url("none"), &mock.url("none"));
    for (name, code) in [("good", 0), ("bad", 4)] {
        site.answer(name, "ca", "+0", "staple.der");
        let serve = format!(
            "openssl s_server -www -accept 127.0.0.1:{port} -cert {name}.pem -key {name}.key \
                -cert_chain ca.pem -status_file staple.der"
        );
        let _server = site.start(&serve).on_port(port);
        site.sh(&format!("recant check 127.0.0.1:{port}"))
            .exits(code)
            .says("staple  ")
            .says("signed by the CA");
    }
}

#[test]
fn no_answer_that_breaks_a_rule_is_trusted() {
    let site = Site::on_sqlite();
    let mock = Mock::of(&site);
    site.issued(&mock.url("answer"), &mock.url("ca.crl"));
    site.ok(
        "./issue delegate delegate; with-clock -40d ./issue lapsed delegate; \
        echo '<html>Bad gateway' > page
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=Test \
            -keyout forger.key -out forger.pem
        with-clock -9d openssl ca -config ca.cnf -gencrl -out old.crl
        openssl ca -config ca.cnf -gencrl -cert forger.pem -keyfile forger.key -out forged.crl
        printf '[shard]\nissuingDistributionPoint = critical, @point\n[point]\n\
        fullname = URI:http://crl.example/2\n' >> ca.cnf
        openssl ca -config ca.cnf -gencrl -crlexts shard -out shard.crl",
    );
    let check = |ocsp: &str, crl: &str| {
        site.sh(&format!(
            "recant check good.pem --issuer-cert ca.pem --timeout 2s --ocsp-url {} --crl-url {}",
            mock.url(ocsp),
            mock.url(crl)
        ))
    };
    let answers = [
        ("good", "delegate", "+0", 0, "its delegate CN=delegate"),
        ("good", "forger", "+0", 5, "not issued by this CA"),
        ("good", "server", "+0", 5, "lacks the extended key usage"),
        ("good", "lapsed", "+0", 5, "its signer is valid only"),
        ("server", "ca", "+0", 5, "about another certificate"),
        ("good", "ca", "-2d", 5, "it expired"),
        ("good", "ca", "+1h", 5, "in the future"),
    ];
    for (name, signer, clock, code, why) in answers {
        site.answer(name, signer, clock, "answer");
        check("answer", "none").exits(code).says(why);
    }
    for (path, why) in [
        ("page", "an HTML page"),
        ("endless", "is over 262144 bytes"),
        ("loop", "redirects"),
        ("none", "HTTP 404"),
    ] {
        check(path, "none").exits(5).says(why);
    }
    check("none", "ca.crl").exits(0);
    for (path, why) in [
        ("old.crl", "it expired"),
        ("forged.crl", "does not verify"),
        ("shard.crl", "leaves this one out"),
        ("page", "an HTML page"),
        ("endless", "in time"),
    ] {
        check("none", path).exits(5).says(why);
    }
    site.ok("openssl ca -config ca.cnf -revoke good.pem");
    site.answer("good", "ca", "+0", "answer");
    check("answer", "ca.crl").exits(4).says("these disagree");
    site.sh("recant check good.pem --crl-url file:///etc/passwd")
        .exits(2);
}

#[test]
fn openssls_responder_is_checked_and_monitored() {
    let site = Site::on_sqlite();
    site.issued("http://127.0.0.1:8000", "ldap:///unused");
    // It cannot be told to listen on loopback alone, so it gets a network of its own.
    site.write(
        "inside",
        "ip link set lo up; openssl ocsp -index index.txt -CA ca.pem \
            -rsigner ca.pem -rkey ca.key -port 8000 2> log & trap 'kill $!' EXIT
        until grep -q waiting log; do sleep 0.1; done
        recant check good.pem --issuer-cert ca.pem; \
        recant monitor good.pem bad.pem --issuer-cert ca.pem; \
        recant check bad.pem --issuer-cert ca.pem",
    );
    site.sh("timeout 60 unshare --map-root-user --net sh -e inside")
        .exits(4)
        .says("result: good")
        .says("ok      made_up_serial");
}

#[test]
fn cfssls_responder_is_checked_and_monitored() {
    let site = Site::on_sqlite();
    let port = free_port();
    let cfssl = Cfssl::new(&site, Engine::Sqlite);
    for name in ["good", "bad"] {
        cfssl.sign("ca", name);
    }
    site.ok("for one in good:good bad:revoked; do
        cfssl ocspsign -ca ca.pem -responder ca.pem -responder-key ca-key.pem \
            -cert ${one%:*}.pem -status ${one#*:} -reason 1 | cut -d'\"' -f4; done > responses");
    let _server = site
        .start(&format!(
            "cfssl ocspserve -port {port} -responses responses"
        ))
        .on_port(port);
    let flags = format!("--issuer-cert ca.pem --ocsp-url http://127.0.0.1:{port}");
    site.ok(&format!(
        "recant check good.pem {flags}; recant monitor good.pem bad.pem {flags}"
    ));
    site.sh(&format!("recant check bad.pem {flags}")).exits(4);
}

#[test]
fn inspect_explains_each_kind_in_each_encoding_and_never_shows_a_key() {
    let site = Site::on_sqlite();
    site.issued("http://ocsp.example", "http://crl.example/ca.crl");
    site.answer("bad", "ca", "+0", "response");
    site.ok(
        "openssl ocsp -issuer ca.pem -sha224 -serial 0xFFFFFFFF -reqout request
        openssl x509 -in good.pem -outform DER -out certificate; \
        openssl crl -in ca.crl -outform DER -out crl",
    );
    for (file, fact) in [
        ("certificate", "http://ocsp.example"),
        ("crl", "(keyCompromise)"),
        ("request", "decimal 4294967295"),
        ("response", "revoked at"),
    ] {
        for encode in [
            "cat",
            "base64",
            "od -An -v -tx1",
            "base64 | iconv -t UTF-16",
            "(echo -----BEGIN X-----; base64; echo -----END X-----)",
        ] {
            site.ok(&format!("cat {file} | {encode} | recant inspect -"))
                .says(fact);
        }
    }
    let path = site
        .ok("base64 -w0 request | sed 's/+/%2B/g; s/=/%3D/g'")
        .stdout;
    site.ok(&format!(
        "recant inspect 'http://ocsp.example/prefix/{path}'"
    ))
    .says("sha224")
    .says("nonce");
    site.ok(&format!(
        "echo '::1 - [21/Dec/2026] \"GET /{path} HTTP/1.1\" 200 5' > access.log; \
         recant inspect access.log"
    ))
    .says("FFFFFFFF");
    let both = site.ok(&format!(
        "printf '%s\\n' 'http://a.example/{path}' 'http://b.example/{path}' | recant inspect -"
    ));
    assert_eq!(both.stdout.matches("OCSP request").count(), 2);
    site.ok("recant inspect response")
        .says("responder        CN=Test");
    site.sh("head -5 good.pem | recant inspect -")
        .exits(1)
        .says("no END line");
    assert_eq!(
        site.ok("recant inspect good.key").stdout,
        "A PRIVATE KEY block, which is not explained\n"
    );
    site.sh("recant inspect index.txt")
        .exits(1)
        .says("holds no certificate");
}
