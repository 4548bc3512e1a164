//! Bulk revocations, the approval limit and blocked keys.

use recant_pki::policy::Policy;
use recant_pki::{Certificate, Reason, Serial, Status};
use recant_store::{
    Actor, BulkMatches, BulkRequest, BulkState, RecordFilter, StatusReport, StoreError,
    UnmatchedLine, UpdateOutcome,
};
use recant_testkit::{new_key, on_both_databases};

use crate::{Fixture, operator};

on_both_databases!(crate::run:
    a_bulk_revocation_revokes_its_parts_and_a_retry_joins_it,
    going_over_the_limit_needs_a_second_operator,
    a_blocked_key_is_revoked_wherever_it_turns_up,
    the_parts_of_a_cancelled_bulk_revocation_are_pruned,
);

fn request(f: &Fixture) -> BulkRequest {
    BulkRequest {
        issuers: vec![f.id],
        what: "a list".into(),
        reason: Reason::KeyCompromise,
        at: None,
        key_hash: None,
        actor: Actor::operator("tester".into(), "here".into(), Some("a leak".into())),
    }
}

/// Makes a draft of these serials, and returns its id.
async fn draft(f: &Fixture, request: &BulkRequest, serials: &[u64]) -> i64 {
    let serials: Vec<Serial> = serials.iter().map(|serial| (*serial).into()).collect();
    let matches = BulkMatches {
        matched: serials.len() as u64,
        ..BulkMatches::default()
    };
    let id = f.store.open_bulk(request, f.now).await.unwrap();
    f.store
        .add_to_bulk(id, f.id, &serials, &[], matches.matched)
        .await
        .unwrap();
    f.store.seal_bulk(id, &matches, b"same").await.unwrap();
    id
}

async fn state(f: &Fixture, id: i64) -> BulkState {
    f.store.bulk(id).await.unwrap().unwrap().state
}

async fn a_bulk_revocation_revokes_its_parts_and_a_retry_joins_it(f: &Fixture) {
    f.register([1, 2, 3], 100).await;
    f.revoke(2, Reason::KeyCompromise).await;
    let id = draft(f, &request(f), &[1, 2]).await;
    let unmatched = UnmatchedLine {
        line: Some(7),
        problem: "not a serial".into(),
    };
    f.store.add_unmatched_lines(id, &[unmatched]).await.unwrap();
    assert_eq!(f.store.start_bulk(id, f.now).await.unwrap(), id);
    let retry = draft(f, &request(f), &[1, 2]).await;
    assert_eq!(f.store.start_bulk(retry, f.now).await.unwrap(), id);
    f.store.finish_bulks().await.unwrap();

    let bulk = f.store.bulk(id).await.unwrap().unwrap();
    assert_eq!(bulk.state, BulkState::Done);
    assert_eq!((bulk.processed, bulk.revoked), (2, 1));
    assert_eq!((bulk.matches.matched, bulk.created_at), (2, f.now));
    assert_eq!(bulk.request.issuers, [f.id]);
    assert_eq!(
        (&*bulk.request.what, bulk.request.at),
        ("a list", Some(f.now))
    );
    let actor = bulk.request.actor;
    assert_eq!((&*actor.name, &*actor.origin), ("tester", "here"));
    assert_eq!(actor.comment.unwrap(), "a leak");
    assert!(f.lookup(1).await.unwrap().revoked && !f.lookup(3).await.unwrap().revoked);

    let (cursor, line) = f.store.unmatched_lines(id, 0, 9).await.unwrap().remove(0);
    assert_eq!((line.line, &*line.problem), (Some(7), "not a serial"));
    assert!(
        f.store
            .unmatched_lines(id, cursor, 9)
            .await
            .unwrap()
            .is_empty()
    );
    let listed = f.store.bulks(None, i64::MAX, 9).await.unwrap();
    let ids: Vec<_> = listed.iter().map(|bulk| bulk.id).collect();
    assert_eq!(ids, [retry, id]);
}

async fn going_over_the_limit_needs_a_second_operator(f: &Fixture) {
    let policy = Policy {
        approval_above: Some(2),
        ..Policy::default()
    };
    f.store.set_policy(f.id, &policy, f.now).await.unwrap();
    f.register(1..=4, 100).await;
    f.revoke(1, Reason::Superseded).await;
    let id = draft(f, &request(f), &[2, 3]).await;
    f.store.start_bulk(id, f.now).await.unwrap();
    f.store.approve_bulk(id, &operator(), f.now).await.unwrap();
    assert_eq!(state(f, id).await, BulkState::AwaitingApproval);

    // What awaits approval has not used up the operator's limit.
    f.revoke(4, Reason::Superseded).await;
    let third = [f.revocation(2, Reason::Superseded)];
    assert!(matches!(
        f.store.apply(f.id, &third, &operator(), f.now).await,
        Err(StoreError::NeedsApproval { limit: 2, .. })
    ));

    let second = Actor::operator("second".into(), "there".into(), None);
    f.store.approve_bulk(id, &second, f.now).await.unwrap();
    f.store.finish_bulks().await.unwrap();
    let bulk = f.store.bulk(id).await.unwrap().unwrap();
    assert_eq!((bulk.state, bulk.revoked), (BulkState::Done, 2));
    assert_eq!(bulk.approved_by.unwrap(), "second");
}

async fn a_blocked_key_is_revoked_wherever_it_turns_up(f: &Fixture) {
    let key = new_key();
    let with_key = |serial| {
        let pem = f.ca.issue_with(serial, &key, |_| {});
        Certificate::first_in(pem.as_bytes()).unwrap()
    };
    let hash = with_key(1).key_hash().to_vec();
    f.apply(&[StatusReport::of(with_key(1))]).await;
    assert!(
        f.store
            .key_with_hash(&[f.id], &[0; 32])
            .await
            .unwrap()
            .is_none()
    );
    let found = f
        .store
        .key_with_hash(&[f.id], &hash)
        .await
        .unwrap()
        .unwrap();
    let hashes = f.store.hashes_of_key(&[f.id], &found).await.unwrap();
    assert!(hashes.contains(&hash));

    let request = BulkRequest {
        key_hash: Some(hash.clone()),
        ..request(f)
    };
    let id = f.store.open_bulk(&request, f.now).await.unwrap();
    // Certificate 2 is given in full, and is not on record. Certificate 1 is in no part.
    f.store
        .add_to_bulk(id, f.id, &[], &[&with_key(2)], 1)
        .await
        .unwrap();
    f.store
        .seal_bulk(id, &BulkMatches::default(), b"key")
        .await
        .unwrap();
    f.store.start_bulk(id, f.now).await.unwrap();
    f.store.finish_bulks().await.unwrap();
    let later = f.apply(&[StatusReport::of(with_key(3))]).await.remove(0);
    assert_eq!(later.outcome, UpdateOutcome::Changed);

    let filter = RecordFilter {
        key_hashes: hashes,
        ..RecordFilter::default()
    };
    let records = f.store.records(f.id, &filter, None, 9).await.unwrap();
    assert_eq!(records.len(), 3);
    assert!(
        records
            .iter()
            .all(|record| record.status_with_holds.status != Status::Good)
    );

    f.store
        .block_key(f.id, &[0; 32], Reason::Superseded)
        .await
        .unwrap();
    assert_eq!(
        f.store.blocked_keys(f.id).await.unwrap(),
        [
            (vec![0; 32], Reason::Superseded),
            (hash, Reason::KeyCompromise)
        ]
    );
}

async fn the_parts_of_a_cancelled_bulk_revocation_are_pruned(f: &Fixture) {
    let id = draft(f, &request(f), &[1]).await;
    f.store.cancel_bulk(id, &operator(), f.now).await.unwrap();
    assert_eq!(state(f, id).await, BulkState::Cancelled);
    let store = f.store.clone();
    let worker = tokio::spawn(async move { store.keep_finishing_bulks().await });
    let pruned = async {
        while f.sql("SELECT 1 FROM bulk_parts").await.unwrap() > 0 {
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    };
    let outcome = tokio::time::timeout(std::time::Duration::from_secs(60), pruned).await;
    worker.abort();
    outcome.unwrap();
}
