//! Live signing, and the clients that need their nonce back.

use recant_e2e::{OcspAnswer, OcspOutcome, Server, Site, post};
use recant_testkit::{free_port, on_both_databases};

on_both_databases!(recant_e2e::run: nonces_several_certificates_and_longer_hashes_are_answered);

const LIVE: &str = "[issuer.ocsp]\ndelegate = 'auto'\nlive = true\n";

fn ask(server: &Server, flags: &str) -> String {
    format!(
        "openssl ocsp -CAfile ca.pem -url {} -issuer ca.pem {flags}",
        server.url()
    )
}

/// A request about serial 1, with this as its nonce extension's value.
fn with_nonce(site: &Site, nonce: &[u8]) -> Vec<u8> {
    site.ok("openssl ocsp -issuer ca.pem -serial 1 -reqout nonce.der");
    let mut request: rasn_ocsp::OcspRequest = rasn::der::decode(&site.read("nonce.der")).unwrap();
    let mut extensions = request.tbs_request.request_extensions.unwrap().to_vec();
    extensions[0].extn_value = nonce.to_vec().into();
    request.tbs_request.request_extensions = Some(extensions.into());
    rasn::der::encode(&request).unwrap()
}

fn nonces_several_certificates_and_longer_hashes_are_answered(site: Site) {
    site.configured(2, "");
    site.ca("other");
    let server = site.serve("recant run --live");
    site.ok("recant revoke --serial 2 --wait");
    for hash in ["sha1", "sha256", "sha384", "sha512"] {
        let asking = ask(
            &server,
            &format!("-{hash} -serial 1 -serial 2 -serial 3 -respout answer.der"),
        );
        let ran = site.until_says(&asking, "verify OK");
        ran.says("1: good")
            .says("2: revoked")
            .says("3: unknown")
            .never_says("WARNING");
    }
    site.ok("lint_ocsp_response lint -s WARNING answer.der");
    let many = |count: usize| {
        (0..count)
            .map(|serial| format!("-serial {serial} "))
            .collect::<String>()
    };
    site.ok(&ask(&server, &many(16))).says("15: unknown");
    site.sh(&ask(&server, &many(17))).says("unauthorized");
    site.sh(&ask(&server, "-serial 1 -issuer other.pem -serial 1"))
        .says("unauthorized");

    for length in [1, 8, 128] {
        let nonce = vec![0xAB; length];
        let reply = post(&server.address(), &with_nonce(&site, &nonce)).unwrap();
        let answer = OcspAnswer::read(&reply.body);
        assert_eq!(
            (answer.outcome, reply.header("cache-control")),
            (OcspOutcome::Good, "no-store")
        );
        assert_eq!(answer.next_update - answer.this_update, 16 * 60);
        assert!(
            reply
                .body
                .windows(length + 1)
                .any(|bytes| bytes[0] == length as u8 && bytes[1..] == nonce)
        );
    }
    for nonce in [&[4, 0][..], &[0xAB; 129]] {
        assert_eq!(
            OcspAnswer::read(
                &post(&server.address(), &with_nonce(&site, nonce))
                    .unwrap()
                    .body
            )
            .outcome,
            OcspOutcome::Malformed
        );
    }
}

#[test]
fn live_signing_is_refused_without_a_delegate() {
    let site = Site::on_sqlite();
    site.configured(0, "[issuer.ocsp]\nlive = true");
    site.sh("recant config check")
        .exits(2)
        .says("live needs a delegate");
}

#[test]
fn a_remote_signer_needs_only_a_delegate_and_its_absence_costs_only_the_nonce() {
    let site = Site::on_postgres();
    let signer = "[signer]\ntoken = 'sixteen characters'\ntls_cert = 'tls.crt'\n\
        tls_key = 'tls.key'\nrate = 5";
    site.configured(2, &format!("{LIVE}delegate_state = 'state'\n{signer}"));
    site.with_roles();
    site.ok("recant refresh; rm ca-key.pem
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=signer \
            -keyout tls.key -out tls.crt \
            -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE");
    let signer = site.serve(&format!(
        "recant signer --database {}",
        site.as_role("responder")
    ));
    let responder_with_token = |token: &str| {
        let url = format!("https://{}", signer.listener("signer"));
        site.serve(&format!(
            "recant-responder --signer {url} --signer-ca tls.crt --signer-token '{token}'"
        ))
    };
    let stranger = responder_with_token("another");
    let responder = responder_with_token("sixteen characters");
    site.ok(&ask(&stranger, "-serial 1"))
        .says("no nonce in response");
    // No refresher runs, so only a signer that reads the database can say this.
    site.ok("recant revoke --serial 2");
    site.until_says(&ask(&responder, "-serial 2"), "2: revoked")
        .says("verify OK")
        .never_says("WARNING");

    let request = with_nonce(&site, b"12345678");
    let address = responder.address();
    let is_stored = || {
        let reply = post(&address, &request).unwrap();
        assert_eq!(OcspAnswer::read(&reply.body).outcome, OcspOutcome::Good);
        reply.header("cache-control").contains("max-age")
    };
    recant_testkit::until("the rate is passed", is_stored);
    recant_testkit::until("the rate allows one again", || !is_stored());
    signer.signal(rustix::process::Signal::STOP);
    assert!(is_stored());
    site.sh(&ask(&responder, "-serial 1 -serial 2"))
        .says("trylater");
    site.sh("recant-responder --signer http://signer.example --signer-token x")
        .exits(2)
        .says("https://");
}

#[test]
fn apache_checks_client_certificates_on_its_default_settings() {
    for (more, lets_in) in [(LIVE, true), ("", false)] {
        let site = Site::on_sqlite();
        let port = free_port();
        let _recant = site.served(more);
        let modules: String = ["mpm_event", "authz_core", "ssl"]
            .map(|name| {
                format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n")
            })
            .concat();
        site.write(
            "httpd.conf",
            format!(
                "{modules}Listen 127.0.0.1:{port}\nServerName localhost\nPidFile httpd.pid\n\
                 ErrorLog /dev/stderr\nUser #65534\nGroup #65534
                DocumentRoot /usr/share\nSSLEngine on\nSSLCertificateFile server.pem\n\
                SSLCertificateKeyFile server.key
                SSLCACertificateFile ca.pem\nSSLVerifyClient require\nSSLOCSPEnable on\n"
            ),
        );
        let _apache = site.start("apache2 -X -d $PWD -f httpd.conf").on_port(port);
        let visit = |name: &str| {
            site.sh(&format!(
                "curl -sS --cacert ca.pem --cert {name}.pem \
                    --key {name}.key https://localhost:{port}/"
            ))
        };
        let good = visit("good");
        assert_eq!(good.code == Some(0), lets_in, "{}", good.output());
        visit("bad").says(if lets_in {
            "certificate revoked"
        } else {
            "alert"
        });
    }
}

#[test]
fn freeradius_checks_eap_tls_clients_on_its_default_nonce_setting() {
    for (more, verdict) in [(LIVE, "SUCCESS"), ("", "FAILURE")] {
        let site = Site::on_sqlite();
        let port = free_port();
        let _recant = site.served(more);
        site.write(
            "radiusd.conf",
            include_str!("../scripts/radiusd.conf").replace("PORT", &port.to_string()),
        );
        let radius = site.start("freeradius -X -d $PWD -n radiusd");
        radius.until_logged("Ready to process requests");
        for (name, verdict) in [("good", verdict), ("bad", "FAILURE")] {
            let files = format!(
                "ca_cert=\"ca.pem\"\nclient_cert=\"{name}.pem\"\nprivate_key=\"{name}.key\""
            );
            site.write(
                "peer.conf",
                format!(
                    "network={{\nkey_mgmt=WPA-EAP\neap=TLS\nidentity=\"{name}\"\n{files}\n}}\n"
                ),
            );
            let ran = site.sh(&format!(
                "eapol_test -c peer.conf -a 127.0.0.1 -A 127.0.0.1 -p {port} -s secret"
            ));
            assert_eq!(ran.stdout.lines().last(), Some(verdict));
        }
        radius.until_logged(if more == LIVE {
            "Cert status: revoked"
        } else {
            "wrong nonce"
        });
    }
}
