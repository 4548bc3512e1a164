//! A primary that crashes, or that comes back after its replica has taken over.

use recant_e2e::{Cfssl, CrlContents, Engine, OcspOutcome, Site};
use recant_testkit::{Postgres, until};

const IS_REVOKED: &str = "SELECT count(*) FROM certificates WHERE revoked_at IS NOT NULL";

/// A primary and its replica, and a site whose URL lists them in that order. `sql` is run first.
fn pair(sql: &str) -> (Postgres, Postgres, Site) {
    let primary = Postgres::start("fsync = off");
    let mut site = Site::on(primary.new_database());
    site.configured(2, "");
    site.with_roles();
    site.ok("recant refresh");
    site.sql(sql);
    let replica = primary.replica();
    let first = format!(":{}", primary.port);
    let both = format!("{first},127.0.0.1:{}", replica.port);
    site.database = site.database.replace(&first, &both);
    (primary, replica, site)
}

fn revocations_on(server: &Postgres, site: &Site) -> String {
    let url = server.same_database(&site.database);
    Postgres::sql(&url, IS_REVOKED).stdout.trim().to_owned()
}

#[test]
fn a_revived_primary_brings_back_no_good_and_gets_no_write() {
    let (old, new, site) = pair("SELECT 1");
    let respond = format!("recant-responder --database {}", site.as_role("responder"));
    let running = site.serve(&respond);
    let ocsp_client = site.ocsp_client("ca.pem");
    old.crash();
    until("the responder has moved to the replica", || {
        let url = new.same_database(&site.database);
        let sql = "SELECT count(*) FROM pg_stat_activity WHERE usename LIKE '%responder'";
        Postgres::sql(&url, sql).stdout.trim() != "0"
    });
    new.promote();
    site.ok("recant revoke --serial 1; recant refresh");
    ocsp_client.until(&running, 1, OcspOutcome::Revoked);

    old.resume();
    let started_since = site.serve(&respond);
    ocsp_client.until(&started_since, 1, OcspOutcome::Revoked);
    let api = site.as_role("api");
    site.ok(&format!("recant revoke --serial 2 --database {api}"));
    assert_eq!(revocations_on(&old, &site), "0");
    assert_eq!(revocations_on(&new, &site), "2");

    new.crash();
    for responder in [&running, &started_since] {
        responder.until_logged("it is an old primary");
        assert_eq!(ocsp_client.ask(responder, 1), OcspOutcome::Revoked);
        assert_eq!(responder.metric("recant_cache_resets_total"), 0.0);
    }
}

#[test]
fn processes_leave_a_primary_that_was_replaced_without_going_down() {
    let (old, new, site) = pair("SELECT 1");
    let responder = site.serve("recant-responder");
    let _refresher = site.serve("recant refresh --watch");
    let ocsp_client = site.ocsp_client("ca.pem");
    ocsp_client.until(&responder, 1, OcspOutcome::Good);
    new.promote();
    site.ok("recant revoke --serial 1");
    ocsp_client.until(&responder, 1, OcspOutcome::Revoked);
    CrlContents::until(&responder, &[1]);
    assert_eq!(revocations_on(&old, &site), "0");
}

#[test]
fn a_failover_works_where_the_timeline_is_refused() {
    let (old, new, site) = pair("REVOKE EXECUTE ON FUNCTION pg_control_system FROM PUBLIC");
    let url = site.as_role("responder");
    let responder = site.serve(&format!("recant-responder --database {url}"));
    old.crash();
    new.promote();
    let url = site.as_role("refresher");
    site.ok(&format!(
        "recant revoke --serial 1; recant refresh --database {url}"
    ));
    let ocsp_client = site.ocsp_client("ca.pem");
    ocsp_client.until(&responder, 1, OcspOutcome::Revoked);
}

#[test]
fn a_backup_from_before_a_failover_can_be_restored_under_a_running_responder() {
    let (old, new, site) = pair("SELECT 1");
    old.crash();
    new.promote();
    let responder = site.serve("recant-responder");
    let ocsp_client = site.ocsp_client("ca.pem");
    ocsp_client.until(&responder, 1, OcspOutcome::Good);
    new.crash();
    new.restore_from(&old);
    site.ok("recant revoke --serial 1; recant refresh");
    ocsp_client.until(&responder, 1, OcspOutcome::Revoked);
}

#[test]
fn a_crash_loses_no_revocation_and_no_crl_with_synchronous_commit_off() {
    let postgres = Postgres::start("fsync = off\nsynchronous_commit = off\nwal_writer_delay = 10s");
    let site = Site::on(postgres.new_database());
    site.configured(1, "");
    site.ok("recant migrate; recant refresh");
    site.sql("CHECKPOINT");
    for (command, sql) in [
        ("recant revoke --serial 1", IS_REVOKED),
        ("recant refresh", "SELECT entries FROM crls"),
    ] {
        site.ok(command);
        postgres.crash();
        postgres.resume();
        assert_eq!(site.sql(sql), "1", "{command}");
    }
}

#[test]
fn a_revocation_in_cfssl_s_tables_raises_synchronous_commit_too() {
    let site = Site::on_sqlite();
    let cfssl = Cfssl::new(&site, Engine::Postgres);
    let bad = cfssl.sign("ca", "bad");
    cfssl.sql(
        "CREATE TABLE seen (setting TEXT);
         CREATE FUNCTION spy() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             INSERT INTO seen VALUES (current_setting('synchronous_commit'));
             RETURN NULL;
         END $$;
         CREATE CONSTRAINT TRIGGER spy AFTER UPDATE ON certificates
             DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION spy();
         DO $$ BEGIN
             EXECUTE format('ALTER DATABASE %I SET synchronous_commit = off', current_database());
         END $$",
    );
    site.ok(&format!(
        "recant cfssl revoke -db-config db.json {bad} -reason 1"
    ));
    assert_eq!(cfssl.sql("SELECT setting FROM seen"), "on");
}
