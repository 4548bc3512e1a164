use recant_pki::Reason;
use recant_pki::crl::{CrlHeader, CrlNumber, Scope};
use recant_store::CrlHead;
use recant_testkit::on_both_databases;

use crate::Fixture;

on_both_databases!(crate::run: of_two_racing_crls_only_one_is_published, only_expired_entries_leave_the_crl);

async fn of_two_racing_crls_only_one_is_published(f: &Fixture) {
    let number = |number: u8| CrlNumber::from_bytes(&[number]).unwrap();
    let publish = async |replaces: Option<u8>, new: u8| {
        let (der, now) = (vec![new; 2_500_000], f.now);
        let heading = CrlHeader {
            number: number(new),
            this_update: now,
            next_update: now + 9,
        };
        let head = CrlHead {
            scope: Scope::Full,
            heading,
            refresh_at: now,
            entries: 0,
            size: 2_500_000,
            as_of: 0,
            config: "".into(),
        };
        f.store
            .publish_crl(f.id, replaces.map(number).as_ref(), &head, &der, now)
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
}
