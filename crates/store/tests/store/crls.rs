//! Published CRLs, and the entries that go on them.

use recant_pki::crl::{CrlNumber, Entry, Scope, ShardKey};
use recant_pki::{Change, Reason, Revocation};
use recant_store::{BeyondShards, CrlHead, StatusReport};
use recant_testkit::on_both_databases;

use crate::Fixture;

on_both_databases!(crate::run:
    of_two_racing_crls_only_one_is_published,
    only_expired_entries_leave_the_crl,
    changes_reach_deltas_and_shards,
    a_crl_is_read_back_until_it_is_withdrawn,
);

async fn of_two_racing_crls_only_one_is_published(f: &Fixture) {
    let number = |number: u8| CrlNumber::from_bytes(&[number]).unwrap();
    let publish = async |replaces: Option<u8>, new: u8| {
        let der = vec![new; 2_500_000];
        let now = f.now;
        let head = CrlHead {
            size: 2_500_000,
            ..f.crl_head(new)
        };
        f.store
            .store_crl(f.id, replaces.map(number).as_ref(), &head, &der, None, now)
            .await
            .unwrap()
    };
    assert_eq!(
        [publish(None, 5).await, publish(None, 6).await],
        [true, false]
    );
    assert_eq!(
        [publish(Some(5), 4).await, publish(Some(5), 7).await],
        [false, true]
    );
    assert!(!publish(Some(5), 8).await);
    let head = f.store.crl_head(f.id, Scope::Full).await.unwrap().unwrap();
    assert!(f.store.crl_bytes(f.id, &head).await.unwrap() == vec![7; 2_500_000]);
}

async fn only_expired_entries_leave_the_crl(f: &Fixture) {
    f.register([1], -100).await;
    f.register([2, 3], 100).await;
    f.apply(&[
        f.revocation(1, Reason::Superseded),
        f.revocation(2, Reason::Superseded),
    ])
    .await;
    let listed = async || {
        f.store
            .crl_entries(f.id, None)
            .await
            .unwrap()
            .into_iter()
            .map(|(entry, _)| entry)
            .collect::<Vec<_>>()
    };
    let both = listed().await;
    assert_eq!(both.len(), 2);
    f.store.delist(f.id, &both, f.now).await.unwrap();
    assert_eq!(listed().await, both[1..]);
    assert!(f.lookup(1).await.unwrap().revoked);
    f.store.relist(f.id, f.now - 100).await.unwrap();
    assert_eq!(listed().await, both);
}

async fn changes_reach_deltas_and_shards(f: &Fixture) {
    f.register([1, 2, 3], 100).await;
    let before = f.store.crl_state(&[f.id]).await.unwrap();
    assert_eq!((before.last_change, before.last_release), (0, None));
    f.revoke(1, Reason::Superseded).await;
    f.revoke(2, Reason::CertificateHold).await;
    f.apply(&[StatusReport::if_on_record(2.into(), Change::Release)])
        .await;
    let seed = CrlNumber::from_bytes(&[9]).unwrap();
    f.store.raise_crl_seed(f.id, &seed).await.unwrap();
    let after = f.store.crl_state(&[f.id]).await.unwrap();
    assert_eq!(
        (after.log_head, after.last_change),
        (before.log_head + 3, after.log_head)
    );
    assert_eq!((after.seed, after.last_release), (Some(seed), Some(f.now)));

    let changed = f
        .store
        .changed_since(&[f.id], before.log_head)
        .await
        .unwrap()
        .unwrap();
    let revoked = Entry::new(1.into(), Revocation::new(f.now, Reason::Superseded));
    let shard_key = ShardKey::by_serial(&1.into());
    let released = (
        Entry::removal(2.into(), f.now),
        ShardKey::by_serial(&2.into()),
    );
    let delta = f.store.delta_entries(f.id, &changed).await.unwrap();
    assert_eq!(delta, [(revoked, shard_key), released]);
    let shard = f
        .store
        .shard_entries(f.id, shard_key.shard(100), 100)
        .await
        .unwrap();
    assert_eq!(shard, [revoked]);
    let full = f.store.crl_entries(f.id, None).await.unwrap();
    assert_eq!(full, [(revoked, Some(f.now + 100))]);
    assert_eq!(
        f.store.count_beyond_shards(f.id, 2, f.now).await.unwrap(),
        BeyondShards {
            known: 0,
            possible: 3
        }
    );

    f.store.prune_log(f.now + 1).await.unwrap();
    assert_eq!(
        f.store
            .changed_since(&[f.id], before.log_head)
            .await
            .unwrap(),
        None
    );
}

async fn a_crl_is_read_back_until_it_is_withdrawn(f: &Fixture) {
    let mut head = f.crl_head(1);
    let version = f.version().await;
    assert!(
        f.store
            .store_crl(f.id, None, &head, b"der", Some(version), f.now)
            .await
            .unwrap()
    );
    f.store
        .confirm_crls(f.id, &[&head], 8, version)
        .await
        .unwrap();
    head.as_of = 8;
    assert_eq!(
        f.store.crl_head(f.id, Scope::Full).await.unwrap().unwrap(),
        head
    );
    assert_eq!(
        f.store.health(f.id, f.now).await.unwrap().crl.unwrap(),
        head
    );
    f.store
        .withdraw_crl(f.id, Scope::Full, version, f.now)
        .await
        .unwrap();
    assert_eq!(f.store.crl_head(f.id, Scope::Full).await.unwrap(), None);
}
