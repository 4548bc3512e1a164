//! The database's own settings: what is reported of them, and what a transaction overrides.

use recant_pki::Reason;
use recant_store::{Access, DatabaseRole, DatabaseUrl, RolePrefix, Severity, Store};
use recant_testkit::{Postgres, until};

use crate::{Fixture, open, run};

const ON_POSTGRES: bool = true;

fn set_for_database(f: &Fixture, setting: &str) {
    let name = f.url.rsplit('/').next().unwrap();
    Postgres::sql(&f.url, &format!("ALTER DATABASE {name} SET {setting}")).exits(0);
}

#[test]
fn every_role_gets_the_report_even_where_a_view_is_refused() {
    let test = async |f: &Fixture| {
        let prefix: RolePrefix = "report_test".parse().unwrap();
        f.store.create_roles(&prefix, &[]).await.unwrap();
        let refuse = "REVOKE SELECT ON pg_stat_replication FROM PUBLIC";
        f.sql(refuse).await.unwrap();
        set_for_database(f, "synchronous_commit = off");
        for role in DatabaseRole::ALL {
            let store = open(&format!("{}?user={}", f.url, prefix.name(role)));
            let report = store.database_report().await.unwrap();
            // The shared server runs without fsync.
            assert_eq!(report[0].severity, Severity::Problem);
            assert!(report[0].message.starts_with("fsync is off"));
            assert!(report[1].message.starts_with("synchronous_commit is off"));
        }
    };
    run(test, ON_POSTGRES);
}

#[test]
fn a_sqlite_file_that_is_not_in_wal_mode_is_reported() {
    let test = async |f: &Fixture| {
        assert_eq!(f.store.database_report().await.unwrap(), []);
        let copy = format!("{}.copy", f.url);
        let path = copy.trim_start_matches("sqlite://");
        Postgres::sql(&f.url, &format!("VACUUM INTO '{path}'")).exits(0);
        let url = DatabaseUrl::parse(&copy, "".as_ref()).unwrap();
        let report = Store::new(url, Access::Read).database_report().await;
        assert!(report.unwrap()[0].message.contains("mode is delete"));
    };
    run(test, !ON_POSTGRES);
}

#[test]
fn synchronous_commit_is_raised_from_off_and_never_lowered() {
    let test = async |f: &Fixture| {
        let spy = "
            CREATE TABLE seen (setting TEXT);
            CREATE FUNCTION spy() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                INSERT INTO seen VALUES (current_setting('synchronous_commit'));
                RETURN NULL;
            END $$;
            CREATE TRIGGER spy AFTER INSERT ON changes EXECUTE FUNCTION spy()";
        f.register(1..=3, 1000).await;
        f.sql(spy).await.unwrap();
        for (serial, setting, expected) in [
            (1, "off", "on"),
            (2, "local", "local"),
            (3, "remote_apply", "remote_apply"),
        ] {
            set_for_database(f, &format!("synchronous_commit = {setting}"));
            f.store.close().await;
            f.revoke(serial, Reason::KeyCompromise).await;
            let seen = Postgres::sql(&f.url, "DELETE FROM seen RETURNING setting");
            assert_eq!(seen.stdout.trim(), expected);
        }
    };
    run(test, ON_POSTGRES);
}

#[test]
fn a_scan_that_its_caller_gave_up_does_not_stay_on_the_server() {
    use sqlx::{Connection, Executor};
    let test = async |f: &Fixture| {
        let mut locker = sqlx::PgConnection::connect(&f.url).await.unwrap();
        locker.execute("BEGIN; LOCK certificates").await.unwrap();
        let waiting = || {
            let sql = "SELECT count(*) FROM pg_stat_activity \
                WHERE datname = current_database() AND wait_event_type = 'Lock'";
            Postgres::sql(&f.url, sql).stdout.trim().to_owned()
        };
        let (store, id, now) = (f.store.clone(), f.id, f.now);
        let scan = tokio::spawn(async move { store.counts(id, now).await });
        until("the scan waits", || waiting() == "1");
        scan.abort();
        until("the server drops it", || waiting() == "0");
    };
    run(test, ON_POSTGRES);
}
