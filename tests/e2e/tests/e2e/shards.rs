//! Sharded and delta CRLs, and a CA with two keys.

use recant_e2e::{CrlContents, Site};
use recant_testkit::{Ca, on_both_databases};

on_both_databases!(recant_e2e::run:
    a_revocation_rebuilds_the_shard_that_its_certificate_names_and_no_other,
    base_plus_delta_is_always_the_full_crl,
);

const CRL: &str = "[issuer.crl]\nbase_url = 'http://crl.example'\n";

fn exported(site: &Site, flags: &str) -> CrlContents {
    site.ok(&format!(
        "recant crl export {flags} --der --out exported.crl"
    ));
    CrlContents::read(&site.read("exported.crl"))
}

fn a_revocation_rebuilds_the_shard_that_its_certificate_names_and_no_other(site: Site) {
    let server = site.served(&format!("{CRL}shards = 4"));
    site.write(
        "rest.txt",
        (1..=8)
            .map(|serial| Site::index_line(serial, ""))
            .collect::<String>(),
    );
    site.ok("recant import rest.txt; recant crl url 06")
        .says("http://crl.example/crl/ca/3.crl");
    site.locate("http://ocsp.example", "http://crl.example/crl/ca/2.crl");
    site.ok("./issue named located; recant import named.pem");
    let shard = |number: usize, holds: &dyn Fn(&CrlContents) -> bool| {
        CrlContents::fetched(&server, &format!("/crl/ca/{number}.crl"), holds)
    };
    let numbers = || [1, 2, 3, 4].map(|number| shard(number, &|_| true));
    let verify = |number| {
        format!(
            "curl -s {}/crl/ca/{number}.pem > shard.pem; \
             openssl verify -crl_check -CAfile ca.pem -CRLfile shard.pem named.pem",
            server.url()
        )
    };

    let before = numbers();
    site.ok(&verify(2)).says("named.pem: OK");
    site.sh(&verify(1)).says("different CRL scope");
    site.ok(
        "lint_crl lint -t CRL -p PKIX -s WARNING shard.pem; recant revoke --serial 06; \
        recant revoke --cert named.pem",
    );
    site.until_says(&verify(2), "certificate revoked");
    shard(3, &|crl| crl.entries.contains_key(&6));
    let rebuilt: Vec<_> = numbers()
        .iter()
        .zip(&before)
        .map(|(new, old)| new.number > old.number)
        .collect();
    assert_eq!(rebuilt, [false, true, true, false]);

    assert_eq!(site.json("recant crl urls").as_array().unwrap().len(), 4);
    site.configure(&format!("{CRL}shards = 8"));
    site.sh("recant refresh").exits(2).says("would strand");
}

#[test]
fn shards_can_be_added_when_every_certificate_names_its_own() {
    let site = Site::on_sqlite();
    let ca = site.configured(0, &format!("{CRL}shards = 2"));
    site.ok("recant refresh; recant crl urls").says("[\"\"]");
    let url = "http://crl.example/crl/ca/2.crl";
    site.write(
        "leaf.pem",
        ca.issue_with(8, &recant_testkit::new_key(), |params| {
            params
                .crl_distribution_points
                .push(rcgen::CrlDistributionPoint {
                    uris: vec![url.into()],
                });
        }),
    );
    site.ok("recant revoke --cert leaf.pem");
    assert_eq!(site.json("recant crl urls"), serde_json::json!([url]));
    site.configure(&format!("{CRL}shards = 1"));
    site.sh("recant refresh")
        .exits(2)
        .says("1 name a shard that would not exist");
    site.configure(&format!("{CRL}shards = 3"));
    site.ok("recant refresh");
    assert_eq!(
        [1, 2, 3].map(|shard| exported(&site, &format!("--shard {shard}")).entries.len()),
        [0, 1, 0]
    );

    site.write(
        "stray.pem",
        ca.issue_with(9, &recant_testkit::new_key(), |params| {
            params
                .crl_distribution_points
                .push(rcgen::CrlDistributionPoint {
                    uris: vec![url.replace('2', "9")],
                });
        }),
    );
    site.ok("recant revoke --cert stray.pem; recant refresh; recant crl urls")
        .says("name a shard that is not served");
    assert!(exported(&site, "--shard 3").entries.contains_key(&9));
}

#[test]
fn openssl_applies_a_delta_to_its_base() {
    let site = Site::on_sqlite();
    let server = site.served("[issuer.crl]\nbase_url = '$URL'\ndelta = '10m'");
    site.ok(
        "recant revoke --cert server.pem --reason certificateHold; recant refresh --all; \
        recant crl export --out base.pem
        recant revoke --cert good.pem; recant release --cert server.pem",
    );
    CrlContents::fetched(&server, "/crl/ca/delta.crl", |delta| {
        delta.entries.len() == 2
    });
    site.ok(
        "recant crl export --delta --out delta.pem; cat base.pem delta.pem > both.pem; \
        openssl crl -in base.pem -text",
    )
    .says(&format!("{}/crl/ca/delta.crl", server.url()));
    let verify = |flags: &str| {
        site.sh(&format!(
            "openssl verify -crl_check -CAfile ca.pem {flags} good.pem server.pem bad.pem"
        ))
    };
    verify("-CRLfile base.pem")
        .says("good.pem: OK")
        .says("error server.pem");
    // Without -extended_crl, OpenSSL may take the delta for a complete CRL.
    verify("-CRLfile both.pem -use_deltas -extended_crl")
        .says("error good.pem")
        .says("server.pem: OK")
        .says("error bad.pem");
}

fn base_plus_delta_is_always_the_full_crl(site: Site) {
    const REMOVE_FROM_CRL: u8 = 8;
    site.configured(6, &format!("{CRL}delta = '10m'"));
    site.ok("recant migrate; recant refresh");
    let mut random = fastrand::Rng::with_seed(5);
    let mut removals = 0;
    let hold = "revoke --reason certificateHold";
    let release = "release";
    let steps = [
        hold,
        hold,
        hold,
        hold,
        release,
        release,
        release,
        release,
        "revoke --reason superseded",
        "revoke --reason keyCompromise",
    ];
    for round in 0..12 {
        for _ in 0..3 {
            site.sh(&format!(
                "recant {} --serial {}",
                random.choice(steps).unwrap(),
                random.u8(1..=6)
            ));
        }
        site.ok("recant refresh");
        let mut combined = exported(&site, "").entries;
        combined.extend(exported(&site, "--delta").entries);
        removals += combined
            .extract_if(.., |_, (_, reason)| *reason == REMOVE_FROM_CRL)
            .count();
        let recorded = site.sql(
            "SELECT revoked_at || ' ' || reason FROM certificates WHERE reason IS NOT NULL \
                ORDER BY serial",
        );
        assert_eq!(
            combined
                .values()
                .map(|(at, reason)| format!("{at} {reason}"))
                .collect::<Vec<_>>()
                .join("\n"),
            recorded
        );
        if round % 3 == 2 {
            site.ok("recant refresh --all");
            assert_eq!(exported(&site, "").entries, combined);
        }
    }
    assert!(removals > 0);
}

#[test]
fn a_rekeyed_cas_crl_can_list_the_old_keys_revocations() {
    let site = Site::on_sqlite();
    let old = site.configured(0, &Site::issuer_table("new"));
    let new = Ca::new("ca");
    site.write("new.pem", &new.pem);
    site.write("new-key.pem", &new.key_pem);
    site.write("both.pem", old.issue(1) + &new.issue(2));
    site.ok("recant refresh").says("has the same subject");
    site.configure(&format!(
        "{}crl.also_lists = ['ca']",
        Site::issuer_table("new")
    ));
    site.ok("recant refresh; recant revoke --from-file both.pem --yes; recant refresh");
    assert!(exported(&site, "--issuer new").entries.keys().eq(&[1, 2]));
    assert!(exported(&site, "--issuer ca").entries.keys().eq(&[1]));
}
