//! Postgres's roles.

use recant_store::{DatabaseRole, RolePrefix, StatusReport, StoreError};

use crate::{open, operator, run};

#[test]
fn a_responders_role_reads_and_cannot_write() {
    let test = async |f: &crate::Fixture| {
        let prefix: RolePrefix = "store_test".parse().unwrap();
        let role = DatabaseRole::Responder;
        f.store
            .create_roles(&prefix, &[(role, "it's")])
            .await
            .unwrap();
        let separator = if f.url.contains('?') { '&' } else { '?' };
        let user = prefix.name(role);
        let responder = open(&format!("{}{separator}user={user}&password=it%27s", f.url));
        responder.health(f.id, f.now).await.unwrap();
        let reports = [StatusReport::registering(1.into())];
        let written = responder.apply(f.id, &reports, &operator(), f.now).await;
        assert!(matches!(written, Err(StoreError::Denied(_))), "{written:?}");
    };
    let on_postgres = true;
    run(test, on_postgres);
}
