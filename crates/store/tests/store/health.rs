//! The figures that responders export for each issuer.

use recant_pki::policy::Policy;
use recant_pki::{Certificate, Reason};
use recant_testkit::{Ca, on_both_databases};

use crate::Fixture;

on_both_databases!(crate::run:
    each_issuer_gets_its_own_figures_from_one_read,
    a_fault_counts_only_while_its_crl_is_current,
);

async fn each_issuer_gets_its_own_figures_from_one_read(f: &Fixture) {
    let certificate = Certificate::from_der(&Ca::new("Other CA").der).unwrap();
    let name = "other".parse().unwrap();
    let policy = Policy::default();
    let other = f.store.register_issuer(&name, &certificate, &policy, f.now);
    let other = other.await.unwrap().id;
    f.register(1..=3, 1000).await;
    f.sign_everything().await;
    f.revoke(1, Reason::KeyCompromise).await;
    for sql in [
        "INSERT INTO unserved (issuer_id, serial) SELECT issuer_id, serial FROM certificates",
        "INSERT INTO checks (issuer_id, stepped_at, walked_at, crl_scope, crl_due_at)
         SELECT id, 0, 77, 0, 0 FROM issuers WHERE name = 'ca'",
    ] {
        f.sql(sql).await.unwrap();
    }
    let mut health = f.store.health_of(&[f.id, other], f.now).await.unwrap();
    let busy = health.remove(&f.id).unwrap().unwrap();
    assert_eq!((busy.backlog, busy.unsigned_revocations), (1, 1));
    assert_eq!((busy.unserved, busy.checked_at.unwrap().unix()), (3, 77));
    let idle = health.remove(&other).unwrap().unwrap();
    assert_eq!((idle.backlog, idle.unserved, idle.checked_at), (0, 0, None));
}

async fn a_fault_counts_only_while_its_crl_is_current(f: &Fixture) {
    for (sql, expected) in [
        (
            "INSERT INTO crl_faults (issuer_id, scope, unlisted)
             VALUES (1, 0, 4), (1, 1, 2), (1, 2, 3)",
            5,
        ),
        (
            "INSERT INTO crls (issuer_id, scope, number, this_update, next_update, refresh_at,
                               entries, size, as_of, config)
             SELECT id, 2, identity, 0, 0, 0, 0, 0, 0, '' FROM issuers",
            4,
        ),
        (
            "UPDATE crl_faults SET number = (SELECT number FROM crls)",
            3,
        ),
    ] {
        f.sql(sql).await.unwrap();
        let health = f.store.health(f.id, f.now).await.unwrap();
        assert_eq!(health.unlisted, expected, "{sql}");
    }
}
