//! CAs whose files are right, but not as Recant's own tests would make them.

use recant_e2e::Site;
use recant_testkit::Ran;

const INDEX: &str = "[[issuer.source]]\ntype = 'openssl-index'\npath = 'index.txt'";

/// A CA in `ca.pem` and `ca.key`, made with these options of `openssl genpkey`, and its certificate
/// `leaf.pem`.
fn ca_with(algorithm: &str) -> Site {
    let site = Site::on_sqlite();
    site.ok(&format!(
        "openssl genpkey -algorithm {algorithm} -out ca.key"
    ));
    site.openssl_ca();
    site.ok("./issue leaf");
    site
}

fn p256_ca() -> Site {
    ca_with("EC -pkeyopt ec_paramgen_curve:P-256")
}

fn check(site: &Site, cert: &str, more: &str) -> Ran {
    site.write(
        "recant.toml",
        format!(
            "[[issuer]]\nname = 'ca'\ncert = '{cert}'\nkey_password = 'sesame'\n{more}\n{INDEX}"
        ),
    );
    site.sh("recant config check")
}

/// Has OpenSSL verify an answer and, if the CA's key is configured, a CRL.
#[track_caller]
fn assert_serves(site: &Site, cert: &str, more: &str) {
    check(site, cert, more).exits(0);
    site.ok("rm -f recant.db*; recant import leaf.pem; recant refresh");
    if more.starts_with("key") {
        site.ok("recant crl export --out crl.pem; openssl crl -in crl.pem -CAfile ca.pem -noout")
            .says("verify OK");
    }
    let responder = site.serve("recant-responder");
    site.ok(&format!(
        "openssl ocsp -CAfile ca.pem -issuer ca.pem -cert leaf.pem -no_nonce -url {}",
        responder.url()
    ))
    .says("verify OK")
    .says("leaf.pem: good");
}

#[test]
fn an_rsa_pss_key_signs_as_its_parameters_say() {
    for (hash, salt) in [("sha384", 48), ("sha512", 100), ("sha256", 20)] {
        let site = ca_with(&format!(
            "RSA-PSS -pkeyopt rsa_pss_keygen_md:{hash} -pkeyopt rsa_pss_keygen_mgf1_md:{hash} \
                -pkeyopt rsa_pss_keygen_saltlen:{salt}"
        ));
        // The same key without its parameters, which are then in the certificate alone.
        site.ok(
            "openssl asn1parse -in ca.key -strparse $(openssl asn1parse -in ca.key | \
                awk -F: '/OCTET STRING/ {print $1}') -noout -out plain.der",
        );
        for key in [
            "key = 'ca.key'",
            "key = 'plain.der'\nocsp.delegate = 'auto'",
        ] {
            assert_serves(&site, "ca.pem", key);
        }
    }
    let site =
        ca_with("RSA-PSS -pkeyopt rsa_pss_keygen_md:sha384 -pkeyopt rsa_pss_keygen_mgf1_md:sha1");
    check(&site, "ca.pem", "key = 'ca.key'")
        .exits(2)
        .says("restricted to RSA-PSS with SHA-384 and an MGF1 mask over SHA-1");
}

#[test]
fn a_chain_may_be_in_any_order() {
    let site = p256_ca();
    site.ok("./issue sub authority; ./issue delegate delegate
        cat sub.pem ca.pem leaf.pem > upward.pem; cat ca.pem sub.pem > downward.pem; \
        cat ca.pem delegate.pem > signer.pem");
    assert_serves(&site, "upward.pem", "key = 'ca.key'");
    assert_serves(
        &site,
        "upward.pem",
        "ocsp = { signer_cert = 'signer.pem', signer_key = 'delegate.key' }",
    );
    for more in ["key = 'sub.key'", ""] {
        check(&site, "downward.pem", more).exits(0);
        site.ok("rm recant.db*; recant migrate").says("ca: CN=sub");
    }
    // A name that is bound already stays so, and one is never bound on a guess.
    check(&site, "ca.pem", "").exits(0);
    site.ok(
        "rm recant.db*; recant migrate; sed -i s/ca.pem/downward.pem/ recant.toml; \
        recant migrate; recant refresh",
    )
    .never_says("CN=sub");
    check(&site, "downward.pem", "key = 'absent.key'").exits(2);
    site.sh("rm recant.db*; recant migrate")
        .exits(2)
        .says("its key must say which");
}

#[test]
fn pkcs12_is_read_from_nss_with_several_keys_and_as_the_certificate() {
    let site = p256_ca();
    site.ok(
        "for name in leaf ca; do openssl pkcs12 -export -name $name -in $name.pem \
            -inkey $name.key -passout pass:sesame -out $name.p12
            keytool -importkeystore -srckeystore $name.p12 -srcstorepass sesame \
                -destkeystore both.p12 -deststorepass sesame; done
        openssl pkcs12 -export -legacy -in ca.pem -inkey ca.key -passout pass:sesame -out legacy.p12
        openssl pkcs12 -export -in ca.pem -inkey ca.key -passout pass: -out open.p12
        mkdir nss; certutil -N -d nss --empty-password; pk12util -i ca.p12 -d nss -W sesame; \
        pk12util -o nss.p12 -n ca -d nss -W sesame
        cat leaf.key ca.key > both.key",
    );
    assert_eq!(
        site.read("nss.p12")[1],
        0x80,
        "NSS no longer writes an indefinite length"
    );
    // NSS derives each key in 600,000 rounds, so its file is opened once. The check has the key
    // sign.
    check(&site, "nss.p12", "key = 'nss.p12'")
        .exits(0)
        .says("signed by the CA");
    for file in ["both.p12", "legacy.p12", "open.p12"] {
        assert_serves(&site, file, &format!("key = '{file}'"));
    }
    assert_serves(&site, "ca.pem", "key = 'both.key'");
    site.ok("head -c 600 nss.p12 > short.p12");
    check(&site, "ca.pem", "key = 'short.p12'")
        .exits(2)
        .says("damaged or cut short");
    site.sh("sed -i 's/short/both/; s/sesame/wrong/' recant.toml; recant config check")
        .exits(2)
        .says("the password is wrong");
    site.sh("recant revoke --cert leaf.p12")
        .exits(1)
        .says("it is a PKCS#12 file");
}

#[test]
fn pkcs8_is_read_under_the_schemes_of_pkcs12() {
    let site = p256_ca();
    for (scheme, code, says) in [
        ("PBE-SHA1-3DES", 0, "is good"),
        ("PBE-SHA1-2DES", 0, "is good"),
        ("PBE-SHA1-RC4-128", 2, "openssl pkcs8"),
    ] {
        site.ok(&format!(
            "openssl pkcs8 -provider default -provider legacy -topk8 -v1 {scheme} \
                -in ca.key -passout pass:sesame -out old.key"
        ));
        check(&site, "ca.pem", "key = 'old.key'")
            .exits(code)
            .says(says);
    }
}

#[test]
fn a_supported_curve_may_be_spelled_out_or_its_point_compressed() {
    for curve in ["P-256", "P-384", "P-521"] {
        let site = ca_with(&format!(
            "EC -pkeyopt ec_paramgen_curve:{curve} -pkeyopt ec_param_enc:explicit"
        ));
        site.ok("openssl ec -in ca.key -out sec1.key");
        for key in ["ca.key", "sec1.key"] {
            check(&site, "ca.pem", &format!("key = '{key}'")).exits(0);
            site.ok(
                "recant import leaf.pem; recant refresh; recant crl export | \
                    openssl crl -CAfile ca.pem -noout",
            )
            .says("verify OK");
        }
    }
    let site = p256_ca();
    site.ok(
        "openssl pkey -in ca.key -ec_conv_form compressed -out new.key; mv new.key ca.key; \
        rm -r newcerts index.txt*",
    );
    site.openssl_ca();
    site.ok("./issue leaf");
    assert_serves(&site, "ca.pem", "key = 'ca.key'");
}

#[test]
fn a_certificate_may_be_valid_from_before_1970() {
    let site = p256_ca();
    site.ok("for start in 691231000000Z 19000101000000Z; do
        openssl req -new -key leaf.key -subj /CN=$start | openssl ca -batch -config ca.cnf \
            -startdate $start -in /dev/stdin -out old-$start.pem; done");
    check(&site, "ca.pem", "").exits(0);
    site.ok("recant import old-*.pem; recant inspect old-69*.pem")
        .says("2 new")
        .says("1969-12-31T00:00:00Z");
}

#[test]
fn an_unsupported_kind_of_key_is_named_and_not_blamed_on_the_files() {
    let curve = |name| format!("EC -pkeyopt ec_paramgen_curve:{name}");
    for (algorithm, name) in [
        (curve("brainpoolP256r1"), "brainpoolP256r1"),
        (curve("secp256k1"), "secp256k1"),
        ("ED448".into(), "Ed448"),
    ] {
        let site = ca_with(&algorithm);
        site.ok("./issue delegate delegate; openssl ca -config ca.cnf -gencrl -out ca.crl");
        let names_it = |ran: Ran| {
            ran.says(name)
                .never_says("does not belong")
                .never_says("not issued by")
        };
        for signer in [
            "key = 'ca.key'",
            "ocsp = { signer_cert = 'delegate.pem', signer_key = 'delegate.key' }",
        ] {
            names_it(check(&site, "ca.pem", signer).exits(2)).says("can keep its records");
        }
        for command in [
            "import leaf.pem",
            "import ca.crl",
            "revoke --cert leaf.pem",
            "check leaf.pem --issuer-cert ca.pem",
            "monitor leaf.pem --issuer-cert ca.pem",
        ] {
            names_it(site.sh(&format!("recant {command}")));
        }
        // What the help says does work.
        site.ok(
            "recant import index.txt; recant revoke --serial $(openssl x509 -in leaf.pem \
                -noout -serial)
            recant export --format openssl-index > index.txt; \
            openssl ca -config ca.cnf -gencrl | openssl crl -text",
        )
        .says("Serial Number");
    }
}
