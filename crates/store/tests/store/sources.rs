//! Sources' state, their trust limits, and the CRLs read from them.

use recant_pki::crl::{Coverage, CrlNumber};
use recant_pki::{Owner, Reason};
use recant_store::{
    Actor, RecordFilter, SourceCrl, SourceRenewal, SourceState, StatusReport, TrustLimit,
};
use recant_testkit::on_both_databases;

use crate::{Fixture, operator};

on_both_databases!(crate::run:
    the_least_trusted_source_sets_the_limit_until_it_is_removed,
    a_renewal_extends_trust_that_has_not_lapsed_and_changes_nothing_else,
    an_older_crl_does_not_replace_a_newer,
    a_revocation_that_no_source_reports_is_found,
);

async fn the_least_trusted_source_sets_the_limit_until_it_is_removed(f: &Fixture) {
    f.register([1], 100).await;
    f.sign_everything().await;
    let source = |name: &str, until, good_until| SourceState {
        name: name.into(),
        revokes: true,
        read_at: Some(f.now),
        problem: (name == "a").then(|| "unreadable".into()),
        digests: vec![1],
        accepted: vec![2],
        trust: TrustLimit {
            trusted_until: Some(f.now + until),
            good_until: Some(f.now + good_until),
        },
    };
    let both = [source("a", 10, 40), source("b", 20, 30)];
    for state in &both {
        f.store.put_source(f.id, state, f.now).await.unwrap();
    }
    assert_eq!(f.store.sources(f.id).await.unwrap(), both);
    assert_eq!(
        f.store.trust_limit(f.id).await.unwrap(),
        source("", 10, 30).trust
    );
    let mut health = f.store.health(f.id, f.now).await.unwrap();
    health.sources.sort_by_key(|source| source.name.clone());
    let problems: Vec<_> = health
        .sources
        .iter()
        .map(|source| (&*source.name, source.has_problem))
        .collect();
    assert_eq!(problems, [("a", true), ("b", false)]);
    assert!(!health.sweeping);

    let shortened = source("b", 20, 25);
    f.store.put_source(f.id, &shortened, f.now).await.unwrap();
    assert!(f.store.health(f.id, f.now).await.unwrap().sweeping);
    f.store
        .forget_sources_except(f.id, &["b"], f.now)
        .await
        .unwrap();
    assert_eq!(f.store.sources(f.id).await.unwrap(), [shortened]);
}

async fn a_renewal_extends_trust_that_has_not_lapsed_and_changes_nothing_else(f: &Fixture) {
    let source = |name: &str, read_at, until| SourceState {
        name: name.into(),
        revokes: true,
        read_at: Some(f.now + read_at),
        digests: vec![1],
        trust: TrustLimit {
            trusted_until: Some(f.now + until),
            good_until: Some(f.now + 99),
        },
        ..SourceState::default()
    };
    for state in [
        source("lapsed", -9, 0),
        source("other", -9, 1),
        source("trusted", -9, 1),
    ] {
        f.store.put_source(f.id, &state, f.now).await.unwrap();
    }
    let renewals = ["lapsed", "trusted"].map(|name| SourceRenewal {
        issuer: f.id,
        name,
        trusted_until: Some(f.now + 50),
    });
    f.store.renew_sources(&renewals, f.now).await.unwrap();
    assert_eq!(
        f.store.sources(f.id).await.unwrap(),
        [
            source("lapsed", -9, 0),
            source("other", -9, 1),
            source("trusted", 0, 50)
        ]
    );
}

async fn an_older_crl_does_not_replace_a_newer(f: &Fixture) {
    let crl = |number: u8| SourceCrl {
        coverage: Coverage::default(),
        is_delta: false,
        number: Some(CrlNumber::from_bytes(&[number]).unwrap()),
        this_update: f.now,
        next_update: Some(f.now + 9),
    };
    for number in [4, 6, 5] {
        f.store.record_source_crl(f.id, &crl(number)).await.unwrap();
    }
    assert_eq!(f.store.source_crls(f.id).await.unwrap(), [crl(6)]);
}

async fn a_revocation_that_no_source_reports_is_found(f: &Fixture) {
    let source = Actor {
        owner: Owner::Source("index".into()),
        metered: false,
        ..operator()
    };
    let reports = [
        StatusReport {
            register: true,
            ..f.revocation(1, Reason::CertificateHold)
        },
        StatusReport::registering(2.into()),
    ];
    let preview = f
        .store
        .preview(f.id, &reports, &source.owner, f.now)
        .await
        .unwrap();
    assert_eq!(f.lookup(1).await, None);
    let applied = f.store.apply(f.id, &reports, &source, f.now).await.unwrap();
    assert_eq!(applied, preview);
    f.revoke(2, Reason::Superseded).await;

    let filter = RecordFilter {
        missing_from_source: true,
        ..RecordFilter::default()
    };
    assert_eq!(f.matching(&filter).await, ["02"]);
    let counts = f.store.counts(f.id, f.now).await.unwrap();
    assert_eq!(counts.missing_from_source, 1);
    let exported = f.store.export_records(f.id, None).await.unwrap();
    assert_eq!(
        (exported[0].in_source, exported[1].in_source),
        (true, false)
    );
    assert!(
        exported[0]
            .record
            .status_with_holds
            .holders
            .contains(&source.owner)
    );
}
