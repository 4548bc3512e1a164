//! `recant-loadtest seed`.

mod cfssl;

use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, IsCa, KeyPair, KeyUsagePurpose, PublicKeyData,
};
use recant_pki::policy::Policy;
use recant_pki::response::ResponderId;
use recant_pki::{Change, PublicKey, Reason, Revocation, Timestamp};
use recant_service::now;
use recant_sources::index::digits;
use recant_store::{Access, Actor, BATCH, DatabaseUrl, StatusReport, Store};

use crate::population::{Population, read_certificate};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Form {
    /// A Recant database, ready for `recant refresh`
    Recant,
    /// OpenSSL's index.txt
    Index,
    /// A cfssl certificate database, and its db-config.json
    Cfssl,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum KeyType {
    P256,
    Rsa2048,
}

#[derive(clap::Args)]
pub struct Args {
    /// A new folder for the CA and its records
    pub dir: PathBuf,
    #[arg(long, short = 'n', default_value = "100000", value_parser = clap::value_parser!(u64).range(1..))]
    pub certificates: u64,
    /// The share that is revoked, from 0 to 1
    #[arg(long, default_value = "0.01", value_parser = share)]
    pub revoked: f64,
    /// The forms to keep the records in
    #[arg(
        long = "as",
        value_name = "FORM",
        value_delimiter = ',',
        default_value = "recant"
    )]
    pub forms: Vec<Form>,
    #[arg(long, default_value = "p256")]
    pub key: KeyType,
    /// The Recant database, which must have no issuer yet; a SQLite path is inside DIR
    #[arg(long, value_name = "URL", default_value = "sqlite://recant.db")]
    pub database: String,
    /// An empty Postgres database for cfssl's tables [default: certs.db, in DIR]
    #[arg(long, value_name = "URL")]
    pub cfssl_database: Option<String>,
}

pub fn share(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or("a share is a number from 0 to 1")
}

/// 2049-01-01.
pub const EXPIRY: i64 = 2_493_072_000;

/// On 2025-01-01.
pub fn revocation() -> Revocation {
    Revocation::new(
        Timestamp::saturating_from_unix(1_735_689_600),
        Reason::KeyCompromise,
    )
}

pub fn actor() -> Actor {
    Actor::operator("recant-loadtest".into(), "localhost".into(), None)
}

pub fn run(args: &Args) -> Result<()> {
    let Args {
        dir,
        certificates,
        revoked,
        ..
    } = args;
    let in_use = dir
        .read_dir()
        .is_ok_and(|mut entries| entries.next().is_some());
    ensure!(!in_use, "{} is not empty; name a new folder", dir.display());
    let url = DatabaseUrl::parse(&args.database, dir)?;
    std::fs::create_dir_all(dir).with_context(|| format!("cannot make {}", dir.display()))?;
    let population = Population {
        certificates: *certificates,
        revoked: *revoked,
    };
    let ca = make_ca(dir, args.key)?;
    std::fs::write(
        dir.join("population.json"),
        serde_json::to_string(&population)?,
    )?;
    let issuer = "[[issuer]]\nname = \"ca\"\ncert = \"ca.pem\"\nkey = \"ca-key.pem\"\n";
    let database = serde_json::to_string(&args.database)?;
    write_private(
        &dir.join("recant.toml"),
        &format!("database = {database}\n\n{issuer}"),
    )?;
    args.forms.iter().try_for_each(|form| match form {
        Form::Recant => crate::block_on(fill_database(dir, url.clone(), population)),
        Form::Index => write_index(dir, population),
        Form::Cfssl => cfssl::seed(dir, &ca, population, args.cfssl_database.as_deref()),
    })
}

pub fn write_private(path: &Path, text: &str) -> Result<()> {
    Ok(File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)?
        .write_all(text.as_bytes())?)
}

fn make_ca(dir: &Path, key: KeyType) -> Result<rcgen::Issuer<'static, KeyPair>> {
    let key = KeyPair::generate_for(match key {
        KeyType::P256 => &rcgen::PKCS_ECDSA_P256_SHA256,
        KeyType::Rsa2048 => &rcgen::PKCS_RSA_SHA256,
    })?;
    let mut params = CertificateParams::default();
    params
        .distinguished_name
        .push(DnType::CommonName, "Recant Load Test CA");
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![
        KeyUsagePurpose::KeyCertSign,
        KeyUsagePurpose::CrlSign,
        KeyUsagePurpose::DigitalSignature,
    ];
    // cfssl finds a response only if the key identifier is the key's SHA-1.
    let identifier = ResponderId::of(&PublicKey::from_spki(&key.subject_public_key_info())?);
    params.key_identifier_method = rcgen::KeyIdMethod::PreSpecified(identifier.0.into());
    params.not_after = rcgen::date_time_ymd(2049, 12, 31);
    std::fs::write(dir.join("ca.pem"), params.self_signed(&key)?.pem())?;
    write_private(&dir.join("ca-key.pem"), &key.serialize_pem())?;
    Ok(rcgen::Issuer::new(params, key))
}

pub fn write_index(dir: &Path, population: Population) -> Result<()> {
    let expiry = digits(Timestamp::saturating_from_unix(EXPIRY));
    let revocation = format!("{},{}", digits(revocation().at), revocation().reason);
    let mut out = BufWriter::new(File::create(dir.join("index.txt"))?);
    for index in 0..population.certificates {
        let (status, revocation) = if population.is_revoked(index) {
            ('R', &*revocation)
        } else {
            ('V', "")
        };
        let serial = Population::serial(index);
        writeln!(
            out,
            "{status}\t{expiry}\t{revocation}\t{serial}\tunknown\t/CN=host-{index}.example"
        )?;
    }
    Ok(out.flush()?)
}

async fn fill_database(dir: &Path, url: DatabaseUrl, population: Population) -> Result<()> {
    let store = Store::new(url, Access::Create);
    store.migrate().await?;
    ensure!(
        store.issuers().await?.is_empty(),
        "{} has issuers already; seed an empty database",
        store.url()
    );
    let certificate = read_certificate(&dir.join("ca.pem"))?;
    let issuer = store
        .register_issuer(&"ca".parse()?, &certificate, &Policy::default(), now())
        .await?;
    let report = |index| StatusReport {
        serial: Population::serial(index),
        expires_at: Timestamp::from_unix(EXPIRY),
        details: None,
        change: population
            .is_revoked(index)
            .then(|| Change::Revoke(revocation())),
        register: true,
    };
    for first in (0..population.certificates).step_by(BATCH) {
        let reports: Vec<_> = (first..population.certificates)
            .take(BATCH)
            .map(report)
            .collect();
        store.apply(issuer.id, &reports, &actor(), now()).await?;
    }
    store.close().await;
    Ok(())
}
