//! API tokens and console sessions.

use recant_store::{AuditFilter, Role, Token};
use recant_testkit::on_both_databases;

use crate::{Fixture, operator};

on_both_databases!(crate::run: a_session_ends_with_its_token);

async fn a_session_ends_with_its_token(f: &Fixture) {
    let token = Token {
        name: "ci".into(),
        role: Role::Revoker,
        issuers: Some(vec![f.id]),
        created_at: f.now,
        expires_at: Some(f.now + 100),
        revoked_at: None,
    };
    assert!(
        f.store
            .create_token(&token, "one", &operator())
            .await
            .unwrap()
    );
    assert!(
        !f.store
            .create_token(&token, "two", &operator())
            .await
            .unwrap()
    );
    let found = f
        .store
        .token_by_secret("one", f.now)
        .await
        .unwrap()
        .unwrap();
    assert_eq!(format!("{found:?}"), format!("{token:?}"));
    assert!(
        f.store
            .token_by_secret("one", f.now + 100)
            .await
            .unwrap()
            .is_none()
    );

    let is_open = async |session, at| {
        f.store
            .token_by_session(session, at)
            .await
            .unwrap()
            .is_some()
    };
    for session in ["kept", "closed"] {
        f.store
            .open_session(session, "one", f.now + 50, f.now)
            .await
            .unwrap();
    }
    f.store.close_session("closed").await.unwrap();
    assert!(is_open("kept", f.now).await);
    assert!(!is_open("kept", f.now + 50).await);
    assert!(!is_open("closed", f.now).await);
    assert!(
        f.store
            .revoke_token("ci", &operator(), f.now + 1)
            .await
            .unwrap()
    );
    assert!(!is_open("kept", f.now).await);
    assert_eq!(
        f.store.tokens().await.unwrap()[0].revoked_at,
        Some(f.now + 1)
    );

    let filter = AuditFilter {
        actor: Some("EST".into()),
        newest_first: true,
        ..AuditFilter::default()
    };
    let last = f.store.audit_records(&filter, 1).await.unwrap().remove(0);
    assert_eq!((&*last.action, last.at), ("token_revoke", f.now + 1));
    assert_eq!((last.issuer, &*last.origin), (None, "here"));
}
