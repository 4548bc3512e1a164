//! A real CA's folder, served, and checked by OpenSSL, GnuTLS and pkilint.

use base64::Engine;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use recant_testkit::on_both_databases;

use recant_e2e::{Server, Site, get};

on_both_databases!(recant_e2e::run:
    an_easy_rsa_folder_is_served_and_followed,
    every_key_type_gives_answers_and_crls_that_clients_verify,
    a_delegate_signs_ocsp_and_says_why_there_is_no_crl,
);

/// By both clients, both methods and both hashes. The last answer is left in `answer.der`.
fn assert_clients_say(site: &Site, server: &Server, ca: &str, certificate: &str, status: &str) {
    let url = server.url();
    let expected = format!("{certificate}: {status}");
    for hash in ["sha1", "sha256"] {
        let ask =
            format!("openssl ocsp -CAfile {ca} -issuer {ca} -{hash} -cert {certificate} -no_nonce");
        let verified =
            |ran: recant_testkit::Ran| drop(ran.says("Response verify OK").never_says("WARNING"));
        verified(site.until_says(&format!("{ask} -url {url} -reqout request.der"), &expected));

        let request = base64::engine::general_purpose::STANDARD.encode(site.read("request.der"));
        let path = format!("/{}", utf8_percent_encode(&request, NON_ALPHANUMERIC));
        site.write("answer.der", get(&server.address(), &path).unwrap().body);
        verified(
            site.ok(&format!("{ask} -respin answer.der"))
                .says(&expected),
        );
        site.ok(&format!(
            "ocsptool --verify-response --load-signer {ca} --load-response answer.der"
        ))
        .says("Verifying OCSP Response: Success");
    }
    site.ok(&format!(
        "ocsptool --ask={url}/ --load-issuer {ca} --load-cert {certificate} --load-signer {ca}"
    ))
    .says(&format!("Certificate Status: {status}"))
    .says("Verifying OCSP Response: Success");
}

#[test]
fn pkilint_reports_what_is_not_a_crl_or_a_response() {
    let site = Site::on_sqlite();
    site.write("junk.der", b"\x30\x03\x02\x01\x01");
    site.sh("lint_ocsp_response lint -s WARNING junk.der")
        .exits(1);
    site.sh("lint_crl lint -t CRL -p PKIX -s WARNING junk.der")
        .exits(1);
}

fn an_easy_rsa_folder_is_served_and_followed(site: Site) {
    site.ok(
        "easyrsa init-pki; easyrsa --passin=pass:sesame --passout=pass:sesame build-ca
        for name in alpha beta gamma; \
        do easyrsa --passin=pass:sesame build-client-full $name nopass; done",
    );
    let server = site.serve(
        "env PASSWORD=sesame recant run --ca pki/ca.crt --key pki/private/ca.key \
            --index pki/index.txt \
            --key-password env:PASSWORD --crl-out crl.pem",
    );
    let verify = |name: &str| {
        format!("openssl verify -crl_check -CAfile pki/ca.crt -CRLfile crl.pem {name}.crt")
    };
    site.ok("cp pki/issued/*.crt .");
    assert_clients_say(&site, &server, "pki/ca.crt", "alpha.crt", "good");
    site.until_says(&verify("beta"), "beta.crt: OK");

    site.ok("easyrsa --passin=pass:sesame revoke beta superseded");
    site.ok("recant revoke --cert gamma.crt --reason key-compromise")
        .says("keyCompromise");
    for name in ["beta", "gamma"] {
        assert_clients_say(
            &site,
            &server,
            "pki/ca.crt",
            &format!("{name}.crt"),
            "revoked",
        );
        site.until_says(&verify(name), "certificate revoked");
    }
    site.ok(&verify("alpha"));
    site.ok("lint_ocsp_response lint -s WARNING answer.der; \
        lint_crl lint -t CRL -p PKIX -s WARNING crl.pem");
    site.ok("recant status")
        .says("3: 1 good, 2 revoked")
        .says("source lacks  1 revocation");
}

fn every_key_type_gives_answers_and_crls_that_clients_verify(shared: Site) {
    let keys = [
        ("rsa", "RSA -pkeyopt rsa_keygen_bits:2048"),
        ("p256", "EC -pkeyopt ec_paramgen_curve:P-256"),
        ("p384", "EC -pkeyopt ec_paramgen_curve:P-384"),
        ("p521", "EC -pkeyopt ec_paramgen_curve:P-521"),
        ("ed25519", "ED25519"),
    ];
    for (name, algorithm) in keys {
        let site = Site::on(shared.database.clone());
        site.ok(&format!(
            "openssl genpkey -algorithm {algorithm} -out ca.key"
        ));
        site.openssl_ca();
        site.ok(
            "./issue good; ./issue bad; openssl ca -config ca.cnf -revoke bad.pem \
                -crl_compromise 20200101000000Z",
        );
        let server = site.serve(&format!(
            "recant run --name {name} --ca ca.pem --key ca.key --index index.txt"
        ));
        assert_clients_say(&site, &server, "ca.pem", "good.pem", "good");
        assert_clients_say(&site, &server, "ca.pem", "bad.pem", "revoked");
        site.until_says(
            &format!("curl -s {}/crl/{name}.pem | tee crl.pem", server.url()),
            "BEGIN X509 CRL",
        );
        site.sh("openssl verify -crl_check -CAfile ca.pem -CRLfile crl.pem good.pem bad.pem")
            .says("good.pem: OK")
            .says("certificate revoked");
        site.ok("certtool --verify-crl --load-ca-certificate ca.pem --infile crl.pem");
        site.ok("lint_ocsp_response lint -s WARNING answer.der; \
             lint_crl lint -t CRL -p PKIX -s WARNING crl.pem");
    }
}

fn a_delegate_signs_ocsp_and_says_why_there_is_no_crl(site: Site) {
    site.ok("openssl genpkey -algorithm RSA -out ca.key");
    site.openssl_ca();
    site.ok(
        "./issue good; sed -i 's/default_days = 30/default_days = 1/' ca.cnf; \
        ./issue ocsp delegate",
    );
    site.write(
        "recant.toml",
        "[[issuer]]\nname = 'ca'\ncert = 'ca.pem'\n\
         ocsp = { signer_cert = 'ocsp.pem', signer_key = 'ocsp.key' }\n\
         source = [{ type = 'certificates', path = 'newcerts' }]",
    );
    let server = site.serve("recant run");
    assert_clients_say(&site, &server, "ca.pem", "good.pem", "good");
    site.ok("lint_ocsp_response lint -s WARNING answer.der");
    let expiry = site
        .ok("openssl x509 -in ocsp.pem -noout -enddate | cut -d= -f2")
        .stdout;
    site.ok("openssl ocsp -respin answer.der -noverify -text")
        .says(&format!("Next Update: {expiry}"));
    server.until_logged("nextUpdate is capped");
    assert_eq!(server.metric("recant_next_update_capped"), 1.0);
    assert_eq!(get(&server.address(), "/crl/ca.crl").unwrap().status, 404);
    site.until_says("recant status", "only the CA's own key can sign a CRL");
}
