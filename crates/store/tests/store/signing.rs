use recant_pki::{Change, Reason};
use recant_store::{Adoption, JobKind, JobOutput, StatusReport};
use recant_testkit::{Postgres, on_both_databases};

use crate::Fixture;

on_both_databases!(crate::run:
    a_slow_refresher_cannot_undo_a_revocation,
    a_revocation_withholds_the_stored_good_at_once,
    a_revocation_goes_before_a_backlog,
    a_lapsed_job_is_taken_over_and_its_first_owner_writes_nothing,
    due_responses_are_queued_once_and_expired_ones_purged,
    an_unreadable_row_fails_alone,
    differing_configurations_settle_on_the_newer,
    a_lease_has_one_holder,
);

async fn a_slow_refresher_cannot_undo_a_revocation(f: &Fixture) {
    f.register([1, 2], 100).await;
    let slow = f.claim().await.unwrap();
    let good = f.sign(&slow).await;
    f.revoke(1, Reason::KeyCompromise).await;
    f.sign_everything().await;
    f.store.finish_job(&slow, &good, f.now).await.unwrap();
    assert_eq!(
        [f.answer(1).await.unwrap(), f.answer(2).await.unwrap()],
        ["revoked", "good"]
    );
}

async fn a_revocation_withholds_the_stored_good_at_once(f: &Fixture) {
    f.register([1], 100).await;
    f.sign_everything().await;
    f.revoke(1, Reason::CertificateHold).await;
    assert_eq!(f.lookup(1).await.unwrap().signed, None);
    assert_eq!(
        f.store
            .health(f.id, f.now)
            .await
            .unwrap()
            .unsigned_revocations,
        1
    );
    f.apply(&[StatusReport::change(1.into(), Change::Release)])
        .await;
    assert_eq!(f.answer(1).await, None);
    f.sign_everything().await;
    assert_eq!(f.answer(1).await.unwrap(), "good");
}

async fn a_revocation_goes_before_a_backlog(f: &Fixture) {
    f.register(1..=1000, 100).await;
    f.revoke(500, Reason::KeyCompromise).await;
    let job = f.claim().await.unwrap();
    assert_eq!(
        (job.kind, job.serials),
        (JobKind::Revoked, vec![500.into()])
    );
}

async fn a_lapsed_job_is_taken_over_and_its_first_owner_writes_nothing(f: &Fixture) {
    f.register([1], 100).await;
    let frozen = f.claim().await.unwrap();
    Postgres::sql(&f.url, "UPDATE jobs SET leased_until = 1").exits(0);
    let heir = f.claim().await.unwrap();
    assert!(!f.store.renew_job(&frozen).await.unwrap());
    assert_eq!(
        f.store
            .finish_job(&frozen, &f.sign(&frozen).await, f.now)
            .await
            .unwrap(),
        None
    );
    assert_eq!(
        f.store
            .finish_job(&heir, &f.sign(&heir).await, f.now)
            .await
            .unwrap(),
        Some(1)
    );
}

async fn due_responses_are_queued_once_and_expired_ones_purged(f: &Fixture) {
    f.register([1], 50).await;
    f.register([2], 5000).await;
    f.sign_everything().await;
    f.store
        .plan_jobs(f.id, f.now + 99, true, f.now)
        .await
        .unwrap();
    assert!(f.claim().await.is_none());
    for _ in 0..2 {
        f.store
            .plan_jobs(f.id, f.now + 100, true, f.now)
            .await
            .unwrap();
    }
    let job = f.claim().await.unwrap();
    assert_eq!((job.kind, job.serials.len()), (JobKind::Due, 2));
    let batch = JobOutput {
        expired: job.serials.clone(),
        ..JobOutput::default()
    };
    f.store.finish_job(&job, &batch, f.now + 100).await.unwrap();
    assert!(f.claim().await.is_none());
    assert_eq!(
        (f.lookup(1).await.unwrap().signed, f.answer(2).await),
        (None, Some("good".into()))
    );
}

async fn an_unreadable_row_fails_alone(f: &Fixture) {
    f.register([1], 100).await;
    Postgres::sql(
        &f.url,
        "UPDATE certificates SET expires_at = 999999999999999",
    )
    .exits(0);
    f.register([2], 100).await;
    f.store.start_sweep(f.id).await.unwrap();
    f.store.plan_jobs(f.id, f.now, true, f.now).await.unwrap();
    let mut sweep = None;
    while let Some(job) = f.claim().await.filter(|_| sweep.is_none()) {
        sweep = Some(job).filter(|job| job.kind == JobKind::Sweep);
    }
    let read = f.store.read_job(&sweep.unwrap()).await.unwrap();
    assert_eq!(
        read.iter()
            .map(|(_, record)| record.is_ok())
            .collect::<Vec<_>>(),
        [false, true]
    );
}

async fn differing_configurations_settle_on_the_newer(f: &Fixture) {
    let offer = async |config, refresher, at| {
        f.store
            .offer_config(f.id, (config, &f.issuer.policy), refresher, at + 30, at)
            .await
            .unwrap()
    };
    assert_eq!(offer("old", "a", f.now).await, Adoption::InForce);
    assert_eq!(offer("new", "b", f.now).await, Adoption::Replaced);
    assert!(f.store.is_sweeping(f.id).await.unwrap());
    assert_eq!(
        offer("old", "a", f.now + 5).await,
        Adoption::Outranked("b".into())
    );
    assert_eq!(offer("new", "b", f.now + 5).await, Adoption::InForce);
    assert_eq!(offer("old", "a", f.now + 60).await, Adoption::Replaced);
}

async fn a_lease_has_one_holder(f: &Fixture) {
    let lease = f.store.take_lease("crl".into()).await.unwrap().unwrap();
    assert!(f.store.take_lease("crl".into()).await.unwrap().is_none());
    f.store.end_lease(lease).await.unwrap();
    assert!(f.store.take_lease("crl".into()).await.unwrap().is_some());
}
