//! The queue of signing jobs, and the responses that they store.

use recant_pki::{Certificate, Change, Reason};
use recant_store::{
    DelegateId, JobKind, JobOutput, RefreshOutcome, RefresherId, StatusReport, StoreError,
    StoredResponse, TimeColumn,
};
use recant_testkit::on_both_databases;

use crate::{Fixture, operator};

on_both_databases!(crate::run:
    a_slow_refresher_cannot_undo_a_revocation,
    a_revocation_withholds_the_stored_good_at_once,
    a_revocation_goes_before_a_backlog,
    a_lapsed_job_is_taken_over_and_its_first_owner_writes_nothing,
    due_responses_are_queued_once_and_expired_ones_purged,
    an_unreadable_row_fails_alone,
    a_lease_has_one_holder,
    health_follows_the_queue_and_the_last_refresh,
    a_lookup_returns_what_was_stored_in_the_order_asked_for,
    nothing_is_signed_or_stored_for_a_retired_delegate,
    a_sweep_passes_over_long_expired_certificates,
);

async fn a_slow_refresher_cannot_undo_a_revocation(f: &Fixture) {
    f.register([1, 2], 100).await;
    let slow = f.claim().await.unwrap();
    let good = f.sign(&slow).await;
    f.revoke(1, Reason::KeyCompromise).await;
    f.sign_everything().await;
    f.finish(&slow, &good).await.unwrap();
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
    f.apply(&[StatusReport::if_on_record(1.into(), Change::Release)])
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
        (JobKind::StatusChanged, vec![500.into()])
    );
}

async fn a_lapsed_job_is_taken_over_and_its_first_owner_writes_nothing(f: &Fixture) {
    f.register([1], 100).await;
    let frozen = f.claim().await.unwrap();
    f.sql("UPDATE jobs SET leased_until = 1").await.unwrap();
    let heir = f.claim().await.unwrap();
    assert!(!f.store.renew_job(&frozen).await.unwrap());
    assert_eq!(
        f.finish(&frozen, &f.sign(&frozen).await).await.unwrap(),
        None
    );
    assert_eq!(
        f.finish(&heir, &f.sign(&heir).await).await.unwrap(),
        Some(1)
    );
}

async fn due_responses_are_queued_once_and_expired_ones_purged(f: &Fixture) {
    f.register([1], 50).await;
    f.register([2], 5000).await;
    f.sign_everything().await;
    f.store.plan_jobs(f.id, f.now + 99, f.now).await.unwrap();
    assert!(f.claim().await.is_none());
    for _ in 0..2 {
        f.store.plan_jobs(f.id, f.now + 100, f.now).await.unwrap();
    }
    let job = f.claim().await.unwrap();
    assert_eq!((job.kind, job.serials.len()), (JobKind::Due, 2));
    let batch = JobOutput {
        expired: job.serials.clone(),
        ..JobOutput::default()
    };
    f.store
        .finish_job(&job, &batch, f.version().await, f.now + 100)
        .await
        .unwrap();
    assert!(f.claim().await.is_none());
    assert_eq!(
        (f.lookup(1).await.unwrap().signed, f.answer(2).await),
        (None, Some("good".into()))
    );
}

async fn an_unreadable_row_fails_alone(f: &Fixture) {
    f.register([1], 100).await;
    f.sql("UPDATE certificates SET expires_at = 999999999999999")
        .await
        .unwrap();
    f.register([2], 100).await;
    f.store.start_sweep(f.id).await.unwrap();
    f.store.plan_jobs(f.id, f.now, f.now).await.unwrap();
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

async fn a_lease_has_one_holder(f: &Fixture) {
    let lease = f.store.take_lease("crl".into()).await.unwrap().unwrap();
    assert!(f.store.take_lease("crl".into()).await.unwrap().is_none());
    f.store.end_lease(lease).await.unwrap();
    assert!(f.store.take_lease("crl".into()).await.unwrap().is_some());
}

async fn health_follows_the_queue_and_the_last_refresh(f: &Fixture) {
    f.register([1, 2, 3], 100).await;
    f.revoke(1, Reason::Superseded).await;
    let queued = f.store.health(f.id, f.now).await.unwrap();
    assert_eq!((queued.backlog, queued.unsigned_revocations), (4, 1));
    assert_eq!(queued.oldest_unsigned_revocation, Some(f.now));
    let issuers = [f.id];
    let (oldest, newest) = f
        .store
        .job_id_range(&issuers, JobKind::Sweep)
        .await
        .unwrap()
        .unwrap();
    assert!(oldest < newest);

    f.sign_everything().await;
    assert_eq!(
        f.store
            .job_id_range(&issuers, JobKind::Sweep)
            .await
            .unwrap(),
        None
    );
    let outcome = RefreshOutcome {
        problem: Some("a problem".into()),
        signer_expiry: Some(f.now + 7),
        no_crl: Some("no key".into()),
    };
    f.store
        .record_refreshes(
            Some(&RefresherId::new("a".into())),
            &[(f.id, outcome.clone())],
            f.now + 1,
        )
        .await
        .unwrap();
    let signed = f.store.health(f.id, f.now).await.unwrap();
    assert_eq!((signed.backlog, signed.refreshed_at), (0, Some(f.now + 1)));
    assert_eq!(signed.refresh, outcome);
    assert_eq!(signed.soonest_next_update, Some(f.now + 1000));

    let histogram = async |of| f.store.histogram(f.id, of, f.now, 600, 3).await.unwrap();
    assert_eq!(histogram(TimeColumn::Revocation).await, [1, 0, 0]);
    assert_eq!(histogram(TimeColumn::NextUpdate).await, [0, 3, 0]);
}

async fn a_lookup_returns_what_was_stored_in_the_order_asked_for(f: &Fixture) {
    f.register([1, 2], 100).await;
    let job = f.claim().await.unwrap();
    let mut output = f.sign(&job).await;
    output.signed.retain(|(serial, _)| *serial == 1.into());
    output.signed[0].1.parts[1] = Some(b"sha256".to_vec());
    output.failed = vec![(2.into(), f.now + 5)];
    f.finish(&job, &output).await.unwrap();

    let keys = [(f.id, 9.into()), (f.id, 2.into()), (f.id, 1.into())];
    let lookup = f.store.lookup(&keys).await.unwrap();
    let stored = |signed| StoredResponse {
        revoked: false,
        expires_at: Some(f.now + 100),
        signed,
    };
    let signed = Some(output.signed.remove(0).1);
    assert_eq!(
        lookup.found,
        [None, Some(stored(None)), Some(stored(signed))]
    );
    assert_eq!(
        lookup.as_of,
        f.store.read_log(None, 1).await.unwrap().head.seq
    );

    f.revoke(1, Reason::Superseded).await;
    let again = f.claim().await.unwrap();
    let first = f.store.read_job(&again).await.unwrap().remove(0).1.unwrap();
    assert_eq!(
        (first.this_update, first.refresh_at),
        (Some(f.now), Some(f.now + 100))
    );
}

async fn nothing_is_signed_or_stored_for_a_retired_delegate(f: &Fixture) {
    let certificate = Certificate::first_in(f.ca.issue(7).as_bytes()).unwrap();
    let delegate = DelegateId::of(&certificate);
    f.store
        .register_delegate(f.id, &certificate, &operator(), f.now)
        .await
        .unwrap();
    assert_eq!(
        f.store.delegate(delegate).await.unwrap().unwrap(),
        certificate.der()
    );
    f.register([1], 100).await;
    let keys = [(f.id, 9.into()), (f.id, 1.into())];
    let mut live = f.store.read_live(&keys, &[delegate]).await.unwrap();
    let record = live.remove(1).unwrap().unwrap();
    assert_eq!(
        (record.expires_at, record.this_update),
        (Some(f.now + 100), None)
    );
    assert!(live[0].is_none());
    let job = f.claim().await.unwrap();
    let mut output = f.sign(&job).await;
    output.signed[0].1.delegate = Some(delegate);

    f.store
        .retire_delegate(f.id, &certificate, &operator(), f.now)
        .await
        .unwrap();
    let states = f.store.delegate_states(&[(f.id, &certificate)]).await;
    assert!(states.unwrap()[0].is_retired);
    assert_eq!(f.store.delegate(delegate).await.unwrap(), None);
    assert_eq!(f.store.delegates(f.id).await.unwrap()[0].1, Some(f.now));
    let live = f.store.read_live(&keys, &[delegate]).await;
    assert!(matches!(live, Err(StoreError::Retired)));
    let stored = f.finish(&job, &output).await;
    assert!(matches!(stored, Err(StoreError::Retired)));
}

async fn a_sweep_passes_over_long_expired_certificates(f: &Fixture) {
    f.register(1..=1000, 100).await;
    f.register([1001], -f.issuer.policy.ocsp.retention - 1)
        .await;
    f.register([1002], 100).await;
    f.store.start_sweep(f.id).await.unwrap();
    assert!(!f.store.plan_jobs(f.id, f.now, f.now).await.unwrap());
    let mut sizes = Vec::new();
    while let Some(job) = f.claim().await {
        if job.kind == JobKind::Sweep {
            sizes.push(job.serials.len());
        }
        f.finish(&job, &JobOutput::default()).await.unwrap();
    }
    assert_eq!(sizes, [1000, 1]);
    assert!(!f.store.is_sweeping(f.id).await.unwrap());
}
