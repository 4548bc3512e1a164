//! Keys in every form, and the checks made before anything is signed.

use recant_e2e::Site;

fn check(site: &Site, settings: &str) -> recant_testkit::Ran {
    site.write(
        "recant.toml",
        format!("[[issuer]]\nname = 'ca'\ncert = 'ca.pem'\n{settings}"),
    );
    site.sh("recant config check")
}

#[test]
fn keys_are_read_in_every_encoding_and_under_every_password_scheme() {
    for algorithm in ["RSA", "EC -pkeyopt ec_paramgen_curve:P-384"] {
        let site = Site::on_sqlite();
        site.ok(&format!(
            "openssl genpkey -algorithm {algorithm} -out ca.key; echo sesame > password"
        ));
        site.openssl_ca();
        let conversions = [
            "pkey -traditional",
            "pkey -outform DER",
            "pkcs8 -topk8 -nocrypt -outform DER",
            "pkcs8 -topk8 -v2 aes256 -passout pass:sesame",
            "pkcs8 -topk8 -v2 des3 -v2prf hmacWithSHA1 -outform DER -passout pass:sesame",
            "pkcs8 -topk8 -scrypt -scrypt_N 1024 -passout pass:sesame",
            "pkey -traditional -aes128 -passout pass:sesame",
            "pkey -traditional -aes256 -passout pass:sesame",
            "pkey -traditional -des3 -passout pass:sesame",
        ];
        for conversion in conversions {
            site.ok(&format!("openssl {conversion} -in ca.key -out other.key"));
            check(&site, "key = 'other.key'\nkey_password = 'file:password'")
                .exits(0)
                .says("signed by the CA");
            if conversion.contains("sesame") {
                check(
                    &site,
                    "key = 'other.key'\nkey_password = 'exec:echo hunter2'",
                )
                .exits(2)
                .says("the password is wrong")
                .never_says("hunter2");
                check(&site, "key = 'other.key'")
                    .exits(2)
                    .says("protected by a password")
                    .says("key_password");
            }
        }
    }
}

#[test]
fn a_terminal_is_asked_for_the_password() {
    let site = Site::on_sqlite();
    site.configured(1, "");
    site.ok(
        "openssl pkey -aes256 -passout pass:sesame -in ca-key.pem -out locked; \
        mv locked ca-key.pem",
    );
    site.ok(
        "timeout 60 sh -c 'until grep -qs Password screen; do sleep 0.1; done; echo sesame
        until grep -qs COMMAND_EXIT screen; do sleep 0.1; \
        done' | timeout 60 script -qfec 'recant refresh' screen",
    )
    .says("Password for ca-key.pem")
    .says("signed 1 certificate");
}

#[test]
fn rsa_keys_are_taken_from_2048_to_8192_bits() {
    for (size, code) in [("1024", 2), ("8192 -pkeyopt rsa_keygen_primes:2", 0)] {
        let site = Site::on_sqlite();
        site.ok(&format!(
            "openssl genpkey -algorithm RSA -pkeyopt rsa_keygen_bits:{size} -out ca.key"
        ));
        site.openssl_ca();
        check(&site, "key = 'ca.key'").exits(code);
    }
}

#[test]
fn a_signer_that_clients_would_refuse_is_refused_first() {
    let site = Site::on_sqlite();
    site.ok("openssl genpkey -algorithm RSA -out ca.key");
    site.openssl_ca();
    site.ca("stranger");
    site.ok("./issue leaf; with-clock -40d ./issue old delegate");
    check(&site, "key = 'leaf.key'")
        .exits(2)
        .says("the key in leaf.key does not belong to the certificate in ca.pem")
        .says("the certificate's key is RSA 2048; this key is P-256");
    check(&site, "key = 'ca.pem'")
        .exits(2)
        .says("holds no private key");
    let delegate = |cert, key| {
        check(
            &site,
            &format!("ocsp = {{ signer_cert = '{cert}', signer_key = '{key}' }}"),
        )
    };
    delegate("leaf.pem", "leaf.key")
        .exits(2)
        .says("lacks the extended key usage OCSPSigning");
    delegate("stranger.pem", "stranger-key.pem")
        .exits(2)
        .says("not issued by this CA");
    delegate("old.pem", "old.key")
        .exits(2)
        .says("old.pem cannot sign: it expired");
}

#[test]
fn one_issuers_bad_key_does_not_stop_another() {
    let site = Site::on_sqlite();
    site.configured(2, &Site::issuer_table("broken"));
    site.ca("broken");
    site.write("broken-key.pem", "nonsense");
    site.sh("recant refresh")
        .exits(3)
        .says("ca: signed 2 certificates and 1 CRL")
        .says("broken-key.pem");
    site.ok("recant status --issuer broken").says("PROBLEM");
}
