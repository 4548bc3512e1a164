//! Migrations, and connecting to Postgres.

use std::process::Command;

use recant_testkit::{Postgres, Run, on_both_databases};

use crate::{Fixture, block_on, open};

on_both_databases!(crate::run:
    a_newer_schema_is_used_until_it_says_not_to,
);

async fn a_newer_schema_is_used_until_it_says_not_to(f: &Fixture) {
    f.sql("UPDATE schema_info SET version = 900").await.unwrap();
    f.store.migrate().await.unwrap();
    f.sql("UPDATE schema_info SET oldest_version = 900, oldest_release = '9.1.0'")
        .await
        .unwrap();
    let error = f.store.migrate().await.unwrap_err().to_string();
    assert!(
        error.contains("schema 900, which needs Recant 9.1.0"),
        "{error}"
    );
}

#[test]
fn postgres_is_reached_over_tls_and_its_certificate_is_checked() {
    let folder = tempfile::tempdir().unwrap();
    let script = "for name in server other; do
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
            -subj /CN=$name -keyout $name.key -out $name.crt \
            -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE; done";
    Command::new("sh")
        .args(["-ec", script])
        .current_dir(&folder)
        .ok();
    let server = Postgres::init("ssl = on");
    for file in ["server.crt", "server.key"] {
        server.put_file(file, std::fs::read(folder.path().join(file)).unwrap());
    }
    server.put_file("pg_hba.conf", "hostssl all all 127.0.0.1/32 trust");
    server.resume();
    let with = |options: &str| open(&format!("{}?{options}", server.url("postgres")));
    let trusting = |name| {
        with(&format!(
            "sslmode=verify-full&sslrootcert={}/{name}.crt",
            folder.path().display()
        ))
    };
    block_on(async {
        trusting("server").migrate().await.unwrap();
        assert!(
            trusting("other")
                .check_schema()
                .await
                .unwrap_err()
                .to_string()
                .contains("certificate")
        );
        assert!(
            with("sslmode=disable")
                .check_schema()
                .await
                .unwrap_err()
                .to_string()
                .contains("no encryption")
        );
    });
}
