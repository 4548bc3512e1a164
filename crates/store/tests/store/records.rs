use recant_pki::{Certificate, Change, Reason, RefusedChange, Revocation, Status};
use recant_store::{AuditFilter, RecordFilter, StatusReport, StoreError, UpdateOutcome};
use recant_testkit::{Ca, Postgres, on_both_databases};

use crate::{Fixture, open, operator};

on_both_databases!(crate::run:
    a_repeat_changes_nothing_and_an_upgrade_is_audited,
    a_serial_not_on_record_is_not_stored,
    registering_again_never_lowers_a_status,
    writers_that_race_record_each_revocation_once,
    records_come_in_pages_in_numeric_order,
    an_issuer_is_its_name_and_key,
    raw_sql_cannot_undo_a_revocation_or_its_audit_record,
);

async fn a_repeat_changes_nothing_and_an_upgrade_is_audited(f: &Fixture) {
    f.register([1], 100).await;
    assert_eq!(
        f.revoke(1, Reason::Superseded).await.outcome,
        UpdateOutcome::Changed
    );
    assert_eq!(
        f.revoke(1, Reason::Superseded).await.outcome,
        UpdateOutcome::Unchanged
    );
    let earlier = Revocation::new(f.now - 500, Reason::KeyCompromise);
    f.apply(&[StatusReport::change(1.into(), Change::Revoke(earlier))])
        .await;
    let record = f.store.record(f.id, &1.into()).await.unwrap().unwrap();
    assert_eq!(record.standing.status, Status::Revoked(earlier));
    let audit = f.store.audit(&AuditFilter::default(), 10).await.unwrap();
    let [first, second] = &audit[..] else {
        panic!("{audit:?}")
    };
    assert_eq!(
        (first.before.as_deref(), &*first.actor),
        (Some("good"), "tester")
    );
    assert_eq!(second.before, first.after);
    let released = f
        .apply(&[StatusReport::change(1.into(), Change::Release)])
        .await
        .remove(0);
    assert_eq!(
        released.outcome,
        UpdateOutcome::Refused(RefusedChange::Permanent(Reason::KeyCompromise))
    );
}

async fn a_serial_not_on_record_is_not_stored(f: &Fixture) {
    assert_eq!(
        f.revoke(9, Reason::Unspecified).await.outcome,
        UpdateOutcome::NotOnRecord
    );
    assert_eq!(f.lookup(9).await, None);
    assert!(f.claim().await.is_none());
}

async fn registering_again_never_lowers_a_status(f: &Fixture) {
    f.register([1], 100).await;
    f.revoke(1, Reason::CertificateHold).await;
    let certificate = Certificate::first_in(f.ca.issue(1).as_bytes()).unwrap();
    f.apply(&[StatusReport::of(certificate.clone())]).await;
    let record = f.store.record(f.id, &1.into()).await.unwrap().unwrap();
    assert_eq!(
        (record.standing.status.word(), record.expires_at),
        ("revoked", Some(certificate.not_after()))
    );
    assert_eq!(record.subject.as_deref(), Some("CN=host-1.example"));
}

async fn writers_that_race_record_each_revocation_once(f: &Fixture) {
    let new = |serial| StatusReport {
        register: true,
        ..f.revocation(serial, Reason::Superseded)
    };
    let (up, down): (Vec<_>, Vec<_>) = (
        (1..=200).map(new).collect(),
        (1..=200).rev().map(new).collect(),
    );
    let (rival, actor) = (open(&f.url), operator());
    let (ours, theirs) = tokio::join!(f.apply(&up), rival.apply(f.id, &down, &actor, f.now));
    let changed = ours
        .iter()
        .chain(&theirs.unwrap())
        .filter(|one| one.outcome == UpdateOutcome::Changed)
        .count();
    assert_eq!(
        (
            changed,
            f.store
                .audit(&AuditFilter::default(), 1000)
                .await
                .unwrap()
                .len()
        ),
        (200, 200)
    );
}

async fn records_come_in_pages_in_numeric_order(f: &Fixture) {
    f.register([0x100, 0x80, 0x7F, 0], 100).await;
    f.register([5], -100).await;
    f.revoke(0x80, Reason::CertificateHold).await;
    let page = f
        .store
        .records(f.id, &RecordFilter::default(), Some(&5.into()), 2)
        .await
        .unwrap();
    assert_eq!(
        page.iter()
            .map(|record| record.serial.to_string())
            .collect::<Vec<_>>(),
        ["7F", "80"]
    );
    let counts = f.store.counts(f.id, f.now).await.unwrap();
    assert_eq!(
        [
            counts.total,
            counts.good,
            counts.revoked,
            counts.held,
            counts.expired
        ],
        [5, 3, 1, 1, 1]
    );
}

async fn an_issuer_is_its_name_and_key(f: &Fixture) {
    let register = async |name: &str, ca: &Ca| {
        let certificate = Certificate::from_der(&ca.der).unwrap();
        f.store
            .register_issuer(
                &name.parse().unwrap(),
                &certificate,
                &f.issuer.policy,
                f.now,
            )
            .await
    };
    let reissued =
        f.ca.reissued(|params| params.serial_number = Some(99.into()));
    assert_eq!(register("ca", &reissued).await.unwrap().id, f.id);
    assert!(matches!(
        register("other", &reissued).await,
        Err(StoreError::AlreadyNamed { .. })
    ));
    let rekeyed = Ca::new("Test CA");
    f.store
        .rename_issuer(&f.issuer, &"old".parse().unwrap(), &operator(), f.now)
        .await
        .unwrap();
    assert!(matches!(
        register("ca", &rekeyed).await,
        Err(StoreError::NameTaken { .. })
    ));
    assert_ne!(register("new", &rekeyed).await.unwrap().id, f.id);
}

async fn raw_sql_cannot_undo_a_revocation_or_its_audit_record(f: &Fixture) {
    f.register([1], 100).await;
    f.revoke(1, Reason::Superseded).await;
    Postgres::sql(
        &f.url,
        "UPDATE certificates SET reason = NULL, revoked_at = NULL, version = 9",
    )
    .says("cannot be undone");
    Postgres::sql(&f.url, "DELETE FROM audit").says("cannot be changed");
}
