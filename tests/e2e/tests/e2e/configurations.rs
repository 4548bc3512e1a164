//! Changes of configuration that reach one refresher before another, or are rolled back.

use recant_e2e::{CrlContents, OcspOutcome, Site, unix_now};
use recant_testkit::{on_both_databases, until};
use rustix::process::Signal;

on_both_databases!(recant_e2e::run:
    a_revocation_reaches_its_shard_while_shards_are_being_turned_on,
    the_slower_refresher_signs_nothing_with_a_replaced_delegate,
    the_next_cron_pass_undoes_one_that_was_rolled_back,
    a_rollback_takes_effect_when_the_last_holder_stops,
);

const SHARDS: &str = "[issuer.crl]\nbase_url = 'http://crl.example'\nshards = 2\n";

/// Writes a copy of `recant.toml` that ends in `more`. A refresher that is given it has another
/// name, as a new pod has.
fn variant(site: &Site, name: &str, more: &str) {
    let base = String::from_utf8(site.read("recant.toml")).unwrap();
    site.write(name, base + more);
}

/// Issues an OCSP delegate into `NAME.pem` and `NAME.key`, and returns the table that names it.
pub fn delegate(site: &Site, name: &str, serial: &str) -> String {
    site.ok(&format!(
        "recant delegate request --key-out {name}.key |
        openssl x509 -req -CA ca.pem -CAkey ca-key.pem -copy_extensions copy \
            -set_serial 0x{serial} -days 30 -out {name}.pem"
    ));
    format!("[issuer.ocsp]\nsigner_cert = '{name}.pem'\nsigner_key = '{name}.key'\n")
}

/// The serials of the delegates that have signed any stored response.
pub fn signers(site: &Site) -> String {
    let hex = if site.database.starts_with("sqlite") {
        "hex(substr(d.serial, 2))"
    } else {
        "upper(encode(substr(d.serial, 2), 'hex'))"
    };
    site.sql(&format!(
        "SELECT DISTINCT {hex} FROM responses r JOIN delegates d ON d.id = r.delegate_id"
    ))
}

fn a_revocation_reaches_its_shard_while_shards_are_being_turned_on(site: Site) {
    site.configured(4, "");
    variant(&site, "sharded.toml", SHARDS);
    site.ok("recant migrate");
    let old = site.serve("recant refresh --watch");
    let responder = site.serve("recant-responder");
    CrlContents::until(&responder, &[]);
    let new = site.serve("recant refresh --watch --config sharded.toml");
    CrlContents::fetched(&responder, "/crl/ca/2.crl", |_| true);
    old.until_metric("recant_config_conflict", 1.0);

    // Only the refresher that knows nothing of shards is there to act.
    new.signal(Signal::KILL);
    site.ok("recant revoke --serial 1; recant revoke --serial 2");
    until("each is on a shard", || {
        let on = |path| CrlContents::fetched(&responder, path, |_| true).entries;
        let listed = on("/crl/ca/1.crl").into_keys();
        listed.chain(on("/crl/ca/2.crl").into_keys()).sum::<u64>() == 3
    });

    // Certificates may now name shards, so the old configuration does not come back by default.
    site.until_says("recant status", "cannot come back");
    until("the new refresher no longer counts as running", || {
        site.sql("SELECT count(settings) FROM refreshers") == "0"
    });
    site.ok("recant revoke --serial 3; recant revoke --serial 4");
    CrlContents::fetched(&responder, "/crl/ca/1.crl", |crl| crl.entries.len() == 2);
}

fn the_slower_refresher_signs_nothing_with_a_replaced_delegate(site: Site) {
    site.configured(3000, "");
    let brief = "validity = '1h'\nrefresh = '4s'\n";
    variant(&site, "slow.toml", &(delegate(&site, "old", "11") + brief));
    variant(&site, "fast.toml", &(delegate(&site, "new", "22") + brief));
    site.ok("recant migrate");
    let slow = site.serve("recant refresh --watch --config slow.toml");
    until("the old delegate signs", || signers(&site) == "11");
    let _fast = site.serve("recant refresh --watch --config fast.toml");
    until("the new delegate has signed all", || signers(&site) == "22");

    site.ok("recant revoke --serial 1 --config fast.toml");
    let since = unix_now();
    until("everything has been signed again", || {
        assert_eq!(signers(&site), "22");
        let oldest = site.sql("SELECT min(this_update) + 60 FROM responses WHERE version = 1");
        oldest.parse::<i64>().unwrap() > since
    });
    assert_eq!(slow.metric("recant_config_conflict"), 1.0);
    site.sh("recant doctor --config fast.toml")
        .exits(1)
        .says("slow.toml is running with a configuration that is not in force");
}

fn the_next_cron_pass_undoes_one_that_was_rolled_back(site: Site) {
    site.configured(3, "");
    variant(&site, "mistake.toml", "[issuer.ocsp]\nhashes = ['sha256']");
    variant(&site, "next.toml", "");
    variant(&site, "last.toml", "");
    site.ok("recant migrate; recant refresh; recant refresh --config mistake.toml");
    let with_sha1 = || site.sql("SELECT count(sha1) FROM responses");
    assert_eq!(with_sha1(), "0");
    site.sh("recant doctor")
        .exits(1)
        .says("the configuration in force differs from this file in its OCSP settings");

    site.ok("recant refresh --config next.toml")
        .says("signed 3 certificates");
    assert_eq!(with_sha1(), "3");
    site.ok("recant refresh --config mistake.toml; recant refresh --all --config last.toml");
    assert_eq!(with_sha1(), "3");
}

fn a_rollback_takes_effect_when_the_last_holder_stops(site: Site) {
    site.configured(2, "");
    let mistake = format!("{}approval_above = 7\n", Site::issuer_table("ca"));
    site.write("mistake.toml", mistake);
    site.ok("recant migrate; recant refresh");
    let has_mistake = || site.sql("SELECT policy FROM issuers").contains(":7");
    let mut holders = [0, 1].map(|_| site.serve("recant refresh --watch --config mistake.toml"));
    until("both hold it", || {
        site.sql("SELECT count(settings) FROM refreshers") == "2"
    });
    let rolled_back = site.serve("recant refresh --watch");
    rolled_back.until_metric("recant_config_conflict", 1.0);

    variant(&site, "pod.toml", "");
    site.sh("recant refresh --all --config pod.toml")
        .exits(3)
        .says("this configuration was not applied");
    site.ok("recant migrate")
        .says("a running refresher holds another policy in force");
    holders[0].signal(Signal::TERM);
    assert_eq!(holders[0].exit_code(), Some(0));
    site.ok("recant refresh --config pod.toml");
    assert!(has_mistake());

    holders[1].signal(Signal::KILL);
    until("the rollback is in force", || !has_mistake());
    rolled_back.until_metric("recant_config_conflict", 0.0);
}

#[test]
fn an_issuer_that_cannot_be_reloaded_keeps_no_other_from_its_new_delegate() {
    let site = Site::on_sqlite();
    site.configured(1, "");
    let with_delegate = delegate(&site, "ocsp", "11");
    // It has eight seconds left.
    site.ok(
        "with-clock -86392 openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
            -subj /CN=brief -days 1 -keyout brief-key.pem -out brief.pem",
    );
    site.configure(&(with_delegate + &Site::issuer_table("brief")));
    let server = site.serve("recant run");
    until("the first delegate signs", || signers(&site) == "11");
    site.until_says("recant status --issuer brief", "expired at");

    delegate(&site, "next", "22");
    site.ok("mv next.key ocsp.key; mv next.pem ocsp.pem");
    until("the renewed delegate signs", || signers(&site) == "22");
    site.until_says(
        "recant status --issuer brief",
        "keeping the old configuration",
    );
    site.until_says("recant doctor --issuer ca", "all is well");
    site.ocsp_client("ca.pem")
        .until(&server, 1, OcspOutcome::Good);
}

#[test]
fn a_refused_change_of_one_issuer_lets_the_others_change() {
    let site = Site::on_sqlite();
    site.ca("other");
    let other = Site::issuer_table("other");
    site.configured(2, &format!("{SHARDS}{other}"));
    let server = site.serve("recant run");
    CrlContents::fetched(&server, "/crl/ca/2.crl", |_| true);

    site.configure(&format!("{other}approval_above = 7"));
    server.signal(Signal::HUP);
    site.until_says("recant status --issuer ca", "keeping the old configuration")
        .says("would strand");
    until("the other's change is in force", || {
        site.sql("SELECT policy FROM issuers WHERE name = 'other'")
            .contains(":7")
    });
    site.ok("recant revoke --issuer ca --serial 1; recant revoke --issuer ca --serial 2");
    CrlContents::fetched(&server, "/crl/ca/2.crl", |crl| crl.entries.len() == 1);
}

#[test]
fn a_healthy_refresher_does_not_hide_one_that_could_not_open_an_issuer() {
    let site = Site::on_sqlite();
    site.ca("other");
    site.configured(1, &Site::issuer_table("other"));
    site.ok("recant refresh; sed s/other.pem/gone.pem/ recant.toml > broken.toml");
    let _broken = site.serve("recant refresh --watch --config broken.toml");
    site.until_says("recant status --issuer other", "gone.pem");
    site.ok("recant refresh; recant status --issuer other")
        .says("gone.pem");
}
