//! Registering, revoking and finding certificates, and their issuers.

use recant_pki::{Certificate, Change, Reason, RefusedChange, Revocation, Status};
use recant_store::{
    AuditFilter, CertificateDetails, Labels, RecordFilter, StatusReport, StoreError, UpdateOutcome,
};
use recant_testkit::{Ca, on_both_databases};

use crate::{Fixture, open, operator};

on_both_databases!(crate::run:
    a_repeat_changes_nothing_and_an_upgrade_is_audited,
    a_serial_not_on_record_is_not_stored,
    registering_again_never_lowers_a_status,
    writers_that_race_record_each_revocation_once,
    records_come_in_pages_in_numeric_order,
    an_issuer_is_its_name_and_key,
    raw_sql_cannot_undo_a_revocation_or_its_audit_record,
    records_are_found_by_name_and_by_label,
    a_certificate_that_names_another_issuer_is_not_covered_by_ocsp,
    an_issuer_keeps_its_former_name_and_can_be_reinstated,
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
    f.apply(&[StatusReport::if_on_record(
        1.into(),
        Change::Revoke(earlier),
    )])
    .await;
    let record = f.store.record(f.id, &1.into()).await.unwrap().unwrap();
    assert_eq!(record.status_with_holds.status, Status::Revoked(earlier));
    let audit = f
        .store
        .audit_records(&AuditFilter::default(), 10)
        .await
        .unwrap();
    let [first, second] = &audit[..] else {
        panic!("{audit:?}")
    };
    assert_eq!(
        (first.before.as_deref(), &*first.actor),
        (Some("good"), "tester")
    );
    assert_eq!(second.before, first.after);
    let released = f
        .apply(&[StatusReport::if_on_record(1.into(), Change::Release)])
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
        (record.status_with_holds.status.name(), record.expires_at),
        ("revoked", Some(certificate.not_after()))
    );
    assert_eq!(record.subject.as_deref(), Some("CN=host-1.example"));
}

async fn writers_that_race_record_each_revocation_once(f: &Fixture) {
    let new = |serial| StatusReport {
        register: true,
        ..f.revocation(serial, Reason::Superseded)
    };
    let up: Vec<_> = (1..=200).map(new).collect();
    let down: Vec<_> = (1..=200).rev().map(new).collect();
    let rival = open(&f.url);
    let actor = operator();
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
                .audit_records(&AuditFilter::default(), 1000)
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
    let refusal = f
        .sql("UPDATE certificates SET reason = NULL, revoked_at = NULL, version = 9")
        .await
        .unwrap_err();
    assert!(refusal.to_string().contains("cannot be undone"));
    let refusal = f.sql("DELETE FROM audit").await.unwrap_err();
    assert!(refusal.to_string().contains("cannot be changed"));
}

async fn records_are_found_by_name_and_by_label(f: &Fixture) {
    let certificate = Certificate::first_in(f.ca.issue(1).as_bytes()).unwrap();
    let subject_only = StatusReport {
        details: Some(CertificateDetails::Subject(
            "/O=Shop/CN=till.example".into(),
        )),
        ..StatusReport::registering(2.into())
    };
    f.apply(&[StatusReport::of(certificate.clone()), subject_only])
        .await;
    f.register([3], 100).await;
    f.sign_everything().await;
    let labels = Labels::from([("team".into(), "web".into())]);
    f.store
        .set_labels(f.id, &[(1.into(), &labels)])
        .await
        .unwrap();

    let named = |kind, name: &str| RecordFilter {
        names: vec![(kind, name.into())],
        ..RecordFilter::default()
    };
    let by_label = RecordFilter {
        label: Some("team=web".into()),
        ..RecordFilter::default()
    };
    let by_text = RecordFilter {
        text: Some("SHOP".into()),
        ..RecordFilter::default()
    };
    let cases = [
        (named(Some("dns"), "HOST-1.example"), &["01"][..]),
        (named(None, "till.example"), &["02"]),
        (named(None, ".example"), &["01", "02"]),
        (named(Some("email"), ".example"), &[]),
        (by_label, &["01"]),
        (by_text, &["02"]),
    ];
    for (filter, serials) in cases {
        assert_eq!(f.matching(&filter).await, serials, "{filter:?}");
    }
    let filter = named(None, "till.example");
    assert_eq!(
        f.store.count_unjudged(f.id, &filter, f.now).await.unwrap(),
        1
    );

    let exported = f.store.export_records(f.id, None).await.unwrap().remove(0);
    assert_eq!(exported.der.unwrap(), certificate.der());
    assert_eq!(exported.record.labels, labels);
    assert_eq!(exported.record.signed_until, Some(f.now + 1000));
    let stored = f.store.certificate(f.id, &1.into()).await.unwrap().unwrap();
    assert_eq!(stored.der(), certificate.der());
    assert_eq!(f.store.certificates(f.id, None).await.unwrap().len(), 1);
}

async fn a_certificate_that_names_another_issuer_is_not_covered_by_ocsp(f: &Fixture) {
    let report = |pem: String| StatusReport::of(Certificate::first_in(pem.as_bytes()).unwrap());
    f.apply(&[report(f.ca.issue(1)), report(Ca::new("Other CA").issue(2))])
        .await;
    let serials = [1.into(), 2.into(), 3.into()];
    let uncovered = f
        .store
        .not_covered_by_ocsp(&f.issuer, &serials)
        .await
        .unwrap();
    assert_eq!(uncovered, [2.into()]);
}

async fn an_issuer_keeps_its_former_name_and_can_be_reinstated(f: &Fixture) {
    let name = "new".parse().unwrap();
    f.store
        .rename_issuer(&f.issuer, &name, &operator(), f.now)
        .await
        .unwrap();
    f.store
        .retire_issuer(f.id, &operator(), f.now)
        .await
        .unwrap();
    let issuer = f.store.issuers().await.unwrap().remove(0);
    assert!(issuer.retired && issuer.name == name && issuer.answers_to("ca"));
    f.store
        .reinstate_issuer(f.id, &operator(), f.now)
        .await
        .unwrap();
    assert!(!f.store.issuers().await.unwrap()[0].retired);
    let audit = f
        .store
        .audit_records(&AuditFilter::default(), 9)
        .await
        .unwrap();
    let actions: Vec<_> = audit.iter().map(|record| &*record.action).collect();
    assert_eq!(actions, ["rename", "retire", "reinstate"]);
    assert_eq!(audit[0].issuer, Some(name));
}
