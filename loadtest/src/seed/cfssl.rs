//! Writes a population as cfssl's certificate database, through the database's own client.

use std::io::{BufWriter, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use rcgen::{CertificateParams, DnType, Issuer, KeyPair, SerialNumber};
use recant_pki::Timestamp;
use recant_testkit::Postgres;

use crate::population::{Population, read_certificate};
use crate::seed::{EXPIRY, revocation, write_private};

pub fn seed(
    dir: &Path,
    ca: &Issuer<KeyPair>,
    population: Population,
    postgres: Option<&str>,
) -> Result<()> {
    let file = std::path::absolute(dir.join("certs.db"))?
        .display()
        .to_string();
    let (mut client, driver, bytes, time) = match postgres {
        Some(_) => (Postgres::client("psql"), "postgres", "bytea", "timestamptz"),
        None => (Command::new("sqlite3"), "sqlite3", "blob", "timestamp"),
    };
    client.args(postgres.map_or(vec!["-bail", &file], |url| {
        vec!["-Xq", "-v", "ON_ERROR_STOP=1", "-d", url]
    }));
    let config = serde_json::json!({ "driver": driver, "data_source": postgres.unwrap_or(&file) });
    write_private(&dir.join("db-config.json"), &config.to_string())?;
    let mut child = client
        .stdin(Stdio::piped())
        .spawn()
        .with_context(|| format!("cannot run {}", client.get_program().display()))?;
    let mut sql = BufWriter::new(child.stdin.take().context("the client has no input")?);

    let identifier = hex::encode(read_certificate(&dir.join("ca.pem"))?.key_identifier());
    let stamp = |time: Timestamp| time.to_string().replace('T', " ").replace('Z', "+00:00");
    let (key, expiry) = (
        KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?,
        Timestamp::saturating_from_unix(EXPIRY),
    );
    writeln!(
        sql,
        "BEGIN; {}",
        recant_testkit::CFSSL_TABLES
            .replace("ID", bytes)
            .replace("BYTES", bytes)
            .replace("TIME", time)
    )?;
    for index in 0..population.certificates {
        let (serial, host) = (Population::serial(index), format!("host-{index}.example"));
        let mut params = CertificateParams::new([host.clone()])?;
        params.distinguished_name.push(DnType::CommonName, host);
        params.serial_number = Some(SerialNumber::from_slice(serial.signed_bytes()));
        params.not_after = std::time::SystemTime::from(expiry).into();
        params.use_authority_key_identifier_extension = true;
        let (status, reason, revoked_at) = match population.is_revoked(index) {
            true => (
                "revoked",
                revocation().reason.code(),
                stamp(revocation().at),
            ),
            false => ("good", 0, "0001-01-01 00:00:00+00:00".into()),
        };
        writeln!(
            sql,
            "INSERT INTO certificates (serial_number, authority_key_identifier, ca_label, status, reason, expiry, revoked_at, pem) \
             VALUES ('{}', '{identifier}', '', '{status}', {reason}, '{}', '{revoked_at}', '{}');",
            serial.to_decimal(),
            stamp(expiry),
            params.signed_by(&key, ca)?.pem()
        )?;
    }
    writeln!(sql, "COMMIT;")?;
    drop(sql.into_inner()?);
    ensure!(
        child.wait()?.success(),
        "cfssl's tables could not be written"
    );
    Ok(())
}
