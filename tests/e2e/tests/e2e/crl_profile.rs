//! Who may sign a CRL, and the fields of full CRLs, shards and deltas as OpenSSL reads them
//! (RFC 5280 §5).

use recant_e2e::{CrlContents, OcspOutcome, Site, get};
use recant_testkit::Ran;

const PUBLISHED: &str = "[issuer.crl]\nbase_url = 'http://crl.example'\n";

/// Exports a CRL to `exported.crl`, and gives OpenSSL's text of it.
fn export(site: &Site, flags: &str) -> Ran {
    site.ok(&format!(
        "recant crl export {flags} --der --out exported.crl
        openssl crl -inform DER -in exported.crl -noout -text"
    ))
}

fn parsed(site: &Site, flags: &str) -> CrlContents {
    export(site, flags);
    CrlContents::read(&site.read("exported.crl"))
}

/// The lines that OpenSSL prints for the CRL's own extensions, without their indentation.
fn extensions(crl: &Ran) -> Vec<&str> {
    let (_, rest) = crl.stdout.split_once("CRL extensions:\n").unwrap();
    let indented = rest.lines().take_while(|line| line.starts_with("     "));
    indented.map(str::trim).collect()
}

/// RFC 5280 §5.1.1.3 and §6.3.3 (f).
#[test]
fn a_ca_whose_key_usage_lacks_crl_sign_gets_answers_and_no_crl() {
    let site = Site::on_sqlite();
    site.configured(1, "");
    let reissue = |usage: &str| {
        site.ok(&format!(
            "openssl req -x509 -key ca-key.pem -subj /CN=ca -days 90 \
                -addext keyUsage=critical,{usage} -out ca.pem"
        ))
    };
    reissue("keyCertSign,digitalSignature");
    let server = site.serve("recant run");
    site.ocsp_client("ca.pem")
        .until(&server, 1, OcspOutcome::Good);
    site.until_says("recant status", "lacks the key usage cRLSign");
    assert_eq!(get(&server.address(), "/crl/ca.crl").unwrap().status, 404);
    drop(server);

    reissue("keyCertSign,digitalSignature,cRLSign");
    site.ok("recant refresh; recant crl export | openssl crl -CAfile ca.pem -noout")
        .says("verify OK");
}

/// RFC 5280 §5.1.1.3.
#[test]
fn cfssls_gencrl_signs_nothing_with_a_key_that_lacks_crl_sign() {
    let site = Site::on_sqlite();
    site.ca("ca");
    let gencrl = |usage: &str| {
        site.sh(&format!(
            "openssl req -x509 -key ca-key.pem -subj /CN=ca -addext keyUsage={usage} -out ca.pem
            echo 1 > serials; recant cfssl gencrl serials ca.pem ca-key.pem"
        ))
    };
    gencrl("keyCertSign,cRLSign").exits(0);
    assert_eq!(gencrl("keyCertSign").exits(1).says("cRLSign").stdout, "");
}

/// RFC 5280 §5.2.1 and §5.2.3. The Baseline Requirements (§7.2.2) want no other extension.
#[test]
fn a_full_crl_has_the_cas_own_key_identifier_a_number_and_no_other_extension() {
    let site = Site::on_sqlite();
    site.issued("http://ocsp.example", "http://crl.example");
    site.configure(&format!("{PUBLISHED}shards = 2"));
    site.ok("recant refresh");
    let number = parsed(&site, "").number.to_string();
    assert_eq!(
        extensions(&export(&site, "").says("Version 2")),
        [
            "X509v3 Authority Key Identifier:",
            "01:02:03:04:05:06:07:08",
            "X509v3 CRL Number:",
            &number
        ]
    );
}

/// RFC 5280 §5.2.5, and the Baseline Requirements' §7.2.2.1.
#[test]
fn shards_name_their_own_url_alone_and_between_them_list_every_revocation_once() {
    let site = Site::on_sqlite();
    site.configured(7, &format!("{PUBLISHED}shards = 3"));
    site.ok("recant refresh; seq 7 > all; recant revoke --from-file all --yes; recant refresh");
    assert_eq!(
        site.json("recant crl urls --full"),
        serde_json::json!(["http://crl.example/crl/ca.crl"])
    );
    let server = site.serve("recant-responder");
    let mut listed = Vec::new();
    for url in site.json("recant crl urls").as_array().unwrap() {
        let url = url.as_str().unwrap();
        let path = url.strip_prefix("http://crl.example").unwrap();
        listed.extend(
            CrlContents::fetched(&server, path, |_| true)
                .entries
                .into_keys(),
        );
        site.write("shard.crl", get(&server.address(), path).unwrap().body);
        let shard = site.ok("openssl crl -inform DER -in shard.crl -noout -text");
        // OpenSSL would print onlySomeReasons, indirectCRL and each onlyContains flag here.
        assert_eq!(
            extensions(&shard)[4..].join(" ").trim(),
            format!("X509v3 Issuing Distribution Point: critical Full Name: URI:{url}")
        );
    }
    listed.sort();
    assert_eq!(listed, [1, 2, 3, 4, 5, 6, 7]);
}

/// RFC 5280 §5.2.3, §5.2.4 and §5.2.6.
#[test]
fn a_delta_names_its_published_base_and_shares_its_sequence_of_numbers() {
    let site = Site::on_sqlite();
    site.configured(1, &format!("{PUBLISHED}delta = '10m'"));
    site.ok("recant refresh");
    let base = parsed(&site, "");
    assert_eq!(
        extensions(&export(&site, ""))[4..].join(" ").trim(),
        "X509v3 Freshest CRL: Full Name: URI:http://crl.example/crl/ca/delta.crl"
    );

    site.ok("recant revoke --serial 1; recant refresh");
    let delta = parsed(&site, "--delta");
    assert!(delta.entries.contains_key(&1));
    assert_eq!(
        extensions(&export(&site, "--delta"))[4..],
        [
            "X509v3 Delta CRL Indicator: critical",
            &base.number.to_string()
        ]
    );
    site.ok("recant refresh --all");
    assert!(base.number < delta.number);
    assert!(delta.number < parsed(&site, "").number);
}

/// RFC 5280 §5.2.4.
#[test]
fn an_expired_certificate_stays_on_the_deltas_until_a_full_crl_has_listed_it() {
    let site = Site::on_sqlite();
    site.configured(0, &format!("{PUBLISHED}delta = '10m'"));
    site.ok("recant refresh");
    let expired = Site::index_line(1, "200101000000Z").replace("2099", "2021");
    site.write("index.txt", expired);
    site.ok("recant refresh");
    let first = parsed(&site, "--delta");
    site.ok("recant revoke --unrecorded --serial 2; recant refresh");
    let second = parsed(&site, "--delta");
    assert!(parsed(&site, "").entries.is_empty());
    assert!(first.entries.keys().eq(&[1]));
    assert!(second.entries.keys().eq(&[1, 2]));

    site.ok("recant refresh --all");
    assert!(parsed(&site, "").entries.keys().eq(&[1, 2]));
}

/// RFC 5280 §5.3.2.
#[test]
fn a_new_revocation_is_not_dated_before_the_crl_that_lacked_it() {
    let site = Site::on_sqlite();
    site.configured(1, "[issuer.crl]\nbackdate = '0s'");
    let issued = site.ok("recant refresh > /dev/null
        date +%s -d \"$(recant crl export | openssl crl -noout -lastupdate | cut -d= -f2)\"");
    site.ok("recant revoke --serial 1; recant refresh");
    let (revoked_at, _) = parsed(&site, "").entries[&1];
    assert!(revoked_at >= issued.stdout.trim().parse().unwrap());
}
