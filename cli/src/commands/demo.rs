//! `recant demo`.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context as _, Result};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, KeyPair, KeyUsagePurpose,
};
use recant_responder::Location;
use recant_service::now;
use recant_sources::index::digits;

use super::run::{self, Running};
use crate::exit::{Done, usage};
use crate::terminal::{say, shell_word};

const DAY: Duration = Duration::from_secs(86_400);
/// What shows that a folder is the demo's own.
const MARKER: &str = "README.txt";
const ABOUT: &str = "A sample CA made by `recant demo`. Delete this folder when you are done.\n";

#[derive(clap::Args)]
pub struct Args {
    /// Where to keep the sample CA and its database. A later run carries on with them
    #[arg(long, default_value = "recant-demo")]
    dir: PathBuf,
    #[command(flatten)]
    listeners: run::Listeners,
}

pub fn run(args: Args) -> Result<Done> {
    let dir = std::path::absolute(&args.dir)?;
    let config = dir.join("recant.toml");
    let is_ours = std::fs::read_to_string(dir.join(MARKER)).is_ok_and(|text| text == ABOUT);
    if !is_ours
        && dir
            .read_dir()
            .is_ok_and(|mut entries| entries.next().is_some())
    {
        return Err(usage!(
            "{} is not empty, and not a demo's folder\n  help: name another with --dir",
            dir.display()
        ));
    }
    if !config.exists() {
        make_ca(&dir).with_context(|| format!("cannot make the sample CA in {}", dir.display()))?;
        let (ca, key, index) = (
            dir.join("ca.pem"),
            Some(dir.join("ca-key.pem")),
            Some(dir.join("index.txt")),
        );
        super::init::write(
            &super::init::Args {
                ca,
                key,
                index,
                name: "ca".parse()?,
                url: String::new(),
            },
            &config,
            None,
        )?;
    }
    // The demo never touches a database named by the environment.
    let location = Location {
        config: Some(config),
        database: None,
    };
    let mut run = run::Args::default();
    run.listeners = args.listeners;
    run::run_then(run, &location, async |running| {
        announce(&dir, running).await
    })
}

async fn announce(dir: &Path, running: Running<'_>) -> Result<()> {
    for issuer in running.store.issuers().await? {
        while running
            .store
            .health(issuer.id, now())
            .await
            .map(|health| health.backlog > 0 || health.crl.is_none())?
        {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
    // Only its hash is kept, so each run replaces the last one's.
    running
        .store
        .revoke_token("demo", &crate::context::operator(None), now())
        .await?;
    let token =
        super::token::create(running.store, "demo", recant_store::Role::Admin, &[], None).await?;
    say!(
        include_str!("demo_steps.txt"),
        dir = shell_word(dir),
        recant = shell_word(std::env::current_exe()?),
        url = shell_word(format!("http://{}", running.responder)),
        admin = running.admin,
        console = running.console,
        token = token
    )
}

fn params(name: &str, days: u32) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_before = (SystemTime::now() - DAY).into();
    params.not_after = (SystemTime::now() + DAY * days).into();
    params
}

/// A CA with two good certificates and a revoked one, kept as `openssl ca` would keep them.
fn make_ca(dir: &Path) -> Result<()> {
    std::fs::create_dir_all(dir)?;
    std::fs::write(dir.join(MARKER), ABOUT)?;
    let (key, mut ca) = (KeyPair::generate()?, params("Recant Demo CA", 3650));
    ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    ca.key_usages = vec![
        KeyUsagePurpose::KeyCertSign,
        KeyUsagePurpose::CrlSign,
        KeyUsagePurpose::DigitalSignature,
    ];
    std::fs::write(dir.join("ca.pem"), ca.self_signed(&key)?.pem())?;
    let mut key_file = std::fs::File::options()
        .write(true)
        .create(true)
        .truncate(true)
        .mode(0o600)
        .open(dir.join("ca-key.pem"))?;
    key_file.write_all(key.serialize_pem().as_bytes())?;

    let (issuer, mut index) = (rcgen::Issuer::new(ca, key), String::new());
    for (serial, name) in (0x1001..).zip(["good", "revoked", "spare"]) {
        let host = format!("{name}.example");
        let mut leaf = params(&host, 365);
        leaf.serial_number = Some(serial.into());
        leaf.use_authority_key_identifier_extension = true;
        leaf.subject_alt_names
            .push(rcgen::SanType::DnsName(host.as_str().try_into()?));
        std::fs::write(
            dir.join(format!("{name}.pem")),
            leaf.signed_by(&KeyPair::generate()?, &issuer)?.pem(),
        )?;
        let (status, revocation) = if name == "revoked" {
            ("R", format!("{},keyCompromise", digits(now() - 3600)))
        } else {
            ("V", String::new())
        };
        let expiry = digits(SystemTime::from(leaf.not_after).into());
        index += &format!("{status}\t{expiry}\t{revocation}\t{serial:X}\tunknown\t/CN={host}\n");
    }
    Ok(std::fs::write(dir.join("index.txt"), index)?)
}
