//! `recant-loadtest seed`: makes a CA in a new folder, and its records in each format asked for.

mod cfssl;
pub mod index;
mod recant;

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, IsCa, KeyPair, KeyUsagePurpose, PublicKeyData,
};
use recant_pki::PublicKey;
use recant_pki::response::ResponderId;
use recant_store::DatabaseUrl;

pub use index::write as write_index;

use crate::population::{POPULATION_FILE, Population, parse_share};
use cfssl::CfsslDatabase;

/// Where a seeded CA's records are kept.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum RecordFormat {
    /// A Recant database, ready for `recant refresh`
    Recant,
    /// OpenSSL's index.txt
    Index,
    /// A cfssl certificate database, and its db-config.json
    Cfssl,
}

/// The type of a seeded CA's key.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum CaKeyType {
    P256,
    Rsa2048,
}

#[derive(clap::Args)]
pub struct Args {
    /// A new folder for the CA and its records
    pub dir: PathBuf,
    #[arg(long, short = 'n', default_value = "100000")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    pub certificates: u64,
    /// The share that is revoked, from 0 to 1
    #[arg(long, default_value = "0.01", value_parser = parse_share)]
    pub revoked: f64,
    /// The forms to keep the records in
    #[arg(long = "as", value_name = "FORM")]
    #[arg(value_delimiter = ',', default_value = "recant")]
    pub formats: Vec<RecordFormat>,
    #[arg(long, default_value = "p256")]
    pub key: CaKeyType,
    /// The Recant database, which must have no issuer yet; a SQLite path is inside DIR
    #[arg(long, value_name = "URL", default_value = "sqlite://recant.db")]
    pub database: String,
    /// An empty Postgres database for cfssl's tables [default: certs.db, in DIR]
    #[arg(long, value_name = "URL")]
    pub cfssl_database: Option<String>,
}

/// Writes `ca.pem`, `ca-key.pem`, `recant.toml` and the records into `args.dir`.
pub fn run(args: &Args) -> Result<()> {
    let dir = &args.dir;
    let in_use = dir
        .read_dir()
        .is_ok_and(|mut entries| entries.next().is_some());
    ensure!(!in_use, "{} is not empty; name a new folder", dir.display());
    let url = DatabaseUrl::parse(&args.database, dir)?;
    std::fs::create_dir_all(dir).with_context(|| format!("cannot make {}", dir.display()))?;

    let ca = make_ca(dir, args.key)?;
    let population = Population {
        certificates: args.certificates,
        revoked: args.revoked,
    };
    std::fs::write(
        dir.join(POPULATION_FILE),
        serde_json::to_string(&population)?,
    )?;
    write_config(dir, &args.database)?;
    for format in &args.formats {
        match format {
            RecordFormat::Recant => recant::write(dir, url.clone(), population)?,
            RecordFormat::Index => write_index(dir, population)?,
            RecordFormat::Cfssl => {
                let database = match &args.cfssl_database {
                    Some(url) => CfsslDatabase::postgres(url),
                    None => CfsslDatabase::sqlite(&dir.join("certs.db"))?,
                };
                write_private(&dir.join("db-config.json"), &database.config())?;
                database.write(dir, &ca, population)?;
            }
        }
    }
    Ok(())
}

/// Writes a new file that only its owner can read, for a key or a database's password.
pub fn write_private(path: &Path, text: &str) -> Result<()> {
    let mut file = File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)?;
    Ok(file.write_all(text.as_bytes())?)
}

fn write_config(dir: &Path, database: &str) -> Result<()> {
    // A JSON string is a TOML string too.
    let database = serde_json::to_string(database)?;
    let issuer = "[[issuer]]\nname = \"ca\"\ncert = \"ca.pem\"\nkey = \"ca-key.pem\"\n";
    write_private(
        &dir.join("recant.toml"),
        &format!("database = {database}\n\n{issuer}"),
    )
}

fn make_ca(dir: &Path, key_type: CaKeyType) -> Result<rcgen::Issuer<'static, KeyPair>> {
    let key = KeyPair::generate_for(match key_type {
        CaKeyType::P256 => &rcgen::PKCS_ECDSA_P256_SHA256,
        CaKeyType::Rsa2048 => &rcgen::PKCS_RSA_SHA256,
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
