//! The change log.

use recant_pki::Reason;
use recant_store::EventKind;
use recant_testkit::on_both_databases;

use crate::Fixture;

on_both_databases!(crate::run:
    a_reader_misses_no_change_of_concurrent_writers,
    a_reader_behind_the_pruned_log_is_told_so,
    a_reader_of_a_log_that_was_rewritten_is_told_so,
);

async fn a_reader_misses_no_change_of_concurrent_writers(f: &Fixture) {
    f.register(0..60, 100).await;
    let mut position = f.store.read_log(None, 1).await.unwrap().head;
    let write = async |first: u64| {
        for serial in first..first + 20 {
            f.revoke(serial, Reason::Superseded).await;
        }
    };
    let mut seen = Vec::new();
    let read = async {
        while seen.len() < 60 {
            for event in f
                .store
                .read_log(Some(position), 7)
                .await
                .unwrap()
                .events
                .unwrap()
            {
                assert_eq!(
                    (event.kind, event.position.seq),
                    (EventKind::Status, position.seq + 1)
                );
                position = event.position;
                seen.extend(event.serials);
            }
        }
    };
    tokio::join!(write(0), write(20), write(40), read);
    seen.sort();
    assert_eq!(seen, (0..60).map(Into::into).collect::<Vec<_>>());
}

async fn a_reader_behind_the_pruned_log_is_told_so(f: &Fixture) {
    let behind = f.store.read_log(None, 1).await.unwrap().head;
    f.register([1], 100).await;
    let current = f.store.read_log(None, 1).await.unwrap().head;
    assert!(f.store.prune_log(f.now + 1).await.unwrap() > 0);
    f.register([2], 100).await;
    assert!(
        f.store
            .read_log(Some(behind), 9)
            .await
            .unwrap()
            .events
            .is_none()
    );
    assert_eq!(
        f.store
            .read_log(Some(current), 9)
            .await
            .unwrap()
            .events
            .unwrap()
            .len(),
        1
    );
}

async fn a_reader_of_a_log_that_was_rewritten_is_told_so(f: &Fixture) {
    let before = f.store.read_log(None, 1).await.unwrap().head;
    f.sql("UPDATE changes SET nonce = 1").await.unwrap();
    f.register([1], 100).await;
    assert!(
        f.store
            .read_log(Some(before), 9)
            .await
            .unwrap()
            .events
            .is_none()
    );
}
