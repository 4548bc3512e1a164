//! What Postgres itself refuses each part, whatever SQL it sends.

use recant_e2e::Site;
use recant_testkit::Postgres;

#[test]
fn no_runtime_role_can_undo_a_revocation_or_alter_the_audit_trail() {
    let site = Site::on_postgres();
    site.configured(2, "");
    site.with_roles();
    let responder = site.as_role("responder");
    let refresher = site.as_role("refresher");
    let api = site.as_role("api");
    site.ok(&format!(
        "recant refresh --database {refresher}; \
         recant revoke --serial 1 --reason 4 --database {api}"
    ));
    site.ok("recant revoke --serial AB --unrecorded");
    let refused = |url: &str, sql: &str| {
        let ran = Postgres::sql(url, sql).exits(1);
        let causes = [
            "permission denied",
            "must be owner",
            "cannot be",
            "stays on the CRL",
            "must raise",
            "check constraint",
        ];
        assert!(
            causes.iter().any(|cause| ran.stderr.contains(cause)),
            "{sql}: {}",
            ran.stderr
        );
    };
    let never = [
        "UPDATE certificates SET revoked_at = NULL, reason = NULL, version = 9 WHERE reason = 4",
        "UPDATE certificates SET reason = 6, version = 9 WHERE reason = 4",
        "UPDATE certificates SET revoked_at = revoked_at + 1, version = 9 WHERE reason = 4",
        "UPDATE certificates SET revoked_at = -1e12, version = 9 WHERE reason = 4",
        "UPDATE certificates SET expires_at = 1, on_crl = FALSE WHERE expires_at IS NULL",
        "UPDATE certificates SET version = 1 WHERE reason = 4",
        "UPDATE certificates SET on_crl = FALSE WHERE reason = 4",
        "UPDATE certificates SET expires_at = 1 WHERE reason = 4",
        "UPDATE certificates SET serial = 'x' WHERE reason = 4",
        "UPDATE certificates SET issuer_id = 9 WHERE reason = 4",
        "DELETE FROM certificates",
        "TRUNCATE certificates",
        "ALTER TABLE certificates DISABLE TRIGGER revocation_is_permanent",
        "SET session_replication_role = replica",
        "UPDATE audit SET actor = 'someone else'",
        "DELETE FROM audit",
        "TRUNCATE audit",
        "UPDATE change_head SET seq = 0",
    ];
    for url in [&responder, &refresher, &api] {
        never.iter().for_each(|sql| refused(url, sql));
    }
    for sql in [
        "UPDATE responses SET version = 2",
        "DELETE FROM responses",
        "UPDATE crls SET size = 0",
        "DELETE FROM crl_parts",
    ] {
        refused(&responder, sql);
        refused(&api, sql);
        Postgres::sql(&refresher, sql).exits(0);
    }
    refused(&responder, "SELECT * FROM audit");
    site.sh(&format!("recant revoke --serial 2 --database {responder}"))
        .exits(1)
        .says("more privileges");
}

#[test]
fn a_role_gets_its_password_as_text() {
    let server = Postgres::init("fsync = off");
    let password = "it's $$ a;b";
    server.put_file(
        "pg_hba.conf",
        "host all postgres 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 scram-sha-256",
    );
    server.resume();
    let site = Site::on(server.new_database());
    site.configured(1, "");
    site.write("password", password);
    site.ok("recant migrate; recant roles --api-password file:password; recant roles")
        .never_says(password);
    let status = |user: &str| {
        site.sh(&format!(
            "recant status --database {}",
            site.database.replace("postgres@", user)
        ))
    };
    status("recant_api:wrong@")
        .exits(1)
        .says("password authentication failed");
    status("recant_api:it%27s%20%24%24%20a%3Bb@").exits(0);
}
