//! The manual's table of clients. Each accepts `good.pem` and refuses `bad.pem`, by their own URLs
//! where it can.

use recant_e2e::{Site, get};
use recant_testkit::{free_port, repository, until};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, UnixTime};

const DELEGATE: &str = "[issuer.ocsp]\ndelegate = 'auto'";

/// Runs `script` with `$name` as each certificate's, under the CA's signature and a delegate's.
fn judged_by(script: &str, [accepted, refused]: [&str; 2]) {
    for more in ["", DELEGATE] {
        let site = Site::on_sqlite();
        let _recant = site.served(more);
        let run = |name| {
            site.sh(&format!(
                "name={name} scripts={}; {script}",
                repository().join("tests/e2e/tests/scripts").display()
            ))
        };
        run("good").exits(0).says(accepted).never_says(refused);
        run("bad").says(refused);
    }
}

#[test]
fn openssl() {
    let ask = "openssl ocsp -CAfile ca.pem -issuer ca.pem -cert $name.pem -url $(openssl x509 \
        -in $name.pem -noout -ocsp_uri)";
    judged_by(ask, ["good.pem: good", "bad.pem: revoked"]);
    judged_by(
        "openssl verify -CAfile ca.pem -crl_check -crl_download $name.pem",
        ["good.pem: OK", "certificate revoked"],
    );
}

#[test]
fn gnutls() {
    judged_by(
        "ocsptool --ask --load-issuer ca.pem --load-cert $name.pem --load-signer ca.pem",
        ["Response: Success", "Status: revoked"],
    );
}

#[test]
fn nss() {
    let script = "mkdir $name; certutil -N -d $name --empty-password; \
         certutil -A -d $name -n ca -t C,, -i ca.pem
        vfychain -d $name -pp -u 1 -g leaf -h requireFreshInfo -m ocsp -s failIfNoInfo \
            -a $name.pem";
    judged_by(script, ["Chain is good", "has been revoked"]);
}

#[test]
fn java() {
    for by in ["ocsp", "crl"] {
        judged_by(
            &format!("java -XX:TieredStopAtLevel=1 $scripts/Revocation.java $name.pem {by}"),
            ["accepted", "REVOKED"],
        );
    }
}

#[test]
fn go() {
    let cache = repository().join("target/go");
    let script = format!(
        "GO111MODULE=off CGO_ENABLED=0 GOPATH=/usr/share/gocode GOCACHE={} go run \
            $scripts/revocation.go $name.pem",
        cache.display()
    );
    judged_by(&script, ["good", "revoked"]);
}

#[test]
fn python() {
    judged_by(
        "python $scripts/revocation.py $name.pem",
        ["GOOD, not listed", "REVOKED, listed"],
    );
}

#[test]
fn rustls() {
    let site = Site::on_sqlite();
    let server = site.served("");
    let read = |name| CertificateDer::from_pem_slice(&site.read(name)).unwrap();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(read("ca.pem")).unwrap();
    let builder = WebPkiServerVerifier::builder_with_provider(
        roots.into(),
        rustls::crypto::aws_lc_rs::default_provider().into(),
    );
    let verifier = builder
        .with_crls([get(&server.address(), "/crl/ca.crl").unwrap().body.into()])
        .enforce_revocation_expiration()
        .build()
        .unwrap();
    let verify = |name| {
        verifier
            .verify_server_cert(
                &read(name),
                &[],
                &"localhost".try_into().unwrap(),
                &[],
                UnixTime::now(),
            )
            .map(drop)
    };
    assert_eq!(
        [verify("good.pem"), verify("bad.pem")],
        [Ok(()), Err(rustls::CertificateError::Revoked.into())]
    );
}

fn curl(port: u16) -> String {
    format!("curl -sS --cert-status --cacert ca.pem https://127.0.0.1:{port}/")
}

#[test]
fn curl_and_nginx_stapling_from_the_responder() {
    let site = Site::on_sqlite();
    let _recant = site.served(DELEGATE);
    let ports = [free_port(), free_port()];
    let host = |name, port| {
        format!(
            "server {{ listen 127.0.0.1:{port} ssl; ssl_certificate {name}.chain; \
             ssl_certificate_key {name}.key; return 200 welcome; }}"
        )
    };
    site.ok("cat good.pem ca.pem > good.chain; cat bad.pem ca.pem > bad.chain");
    let stapling = "ssl_stapling on; ssl_stapling_verify on; ssl_trusted_certificate ca.pem;";
    let nginx = site.nginx(&[stapling, &host("good", ports[0]), &host("bad", ports[1])].concat());
    site.until_says(&curl(ports[0]), "welcome");
    // nginx staples only `good`, so the client that insists on a staple gets none.
    until("nginx has asked", || {
        site.sh(&curl(ports[1])).never_says("welcome");
        nginx.log().contains("certificate status \"revoked\"")
    });
}

#[test]
fn haproxy_fed_by_staple() {
    let site = Site::on_sqlite();
    let port = free_port();
    let _recant = site.served("");
    site.write(
        "haproxy.cfg",
        format!(
            "defaults\n mode http\n timeout client 9s\n\
         frontend web\n bind 127.0.0.1:{port} ssl crt site.pem\n http-request return \
             content-type text/plain string welcome\n"
        ),
    );
    site.write(
        "specs/web.toml",
        "cert = '../site.pem'\nocsp = '../site.pem.ocsp'\n\
        reload = { signal = 'USR2', pid_file = '../haproxy.pid' }",
    );
    site.ok("cat good.pem ca.pem good.key > site.pem; recant staple specs");
    let _haproxy = site
        .start("haproxy -W -f haproxy.cfg -p haproxy.pid")
        .on_port(port);
    site.until_says(&curl(port), "welcome");
    site.ok("recant revoke --cert good.pem --reason superseded --wait");
    site.until_says("recant staple specs --force", "REVOKED");
    site.until_says(&curl(port), "revocation reason: superseded");
}
