//! `recant delegate`.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use anyhow::{Context as _, Result, bail};
use rcgen::{
    CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, KeyPair, KeyUsagePurpose,
};
use recant_pki::Serial;
use recant_pki::text::printable;
use recant_service::now;
use recant_store::Access;

use crate::context::{Context, operator, select};
use crate::exit::Done;
use crate::terminal::say;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the OCSP delegates that have been used
    List {
        /// Only this issuer's
        #[arg(long, value_name = "NAME")]
        issuer: Option<String>,
    },
    /// Withdraw a delegate's answers, and have them signed again by another
    Retire {
        /// Its serial, as `list` shows it
        serial: Serial,
        /// Whose it is
        #[arg(long, value_name = "NAME")]
        issuer: Option<String>,
        /// For the audit trail
        #[arg(long, value_name = "TEXT")]
        comment: Option<String>,
    },
    /// Make a P-256 key, and print a certificate request for an offline CA to sign
    Request {
        /// A new file for the key
        #[arg(long, value_name = "FILE")]
        key_out: PathBuf,
        /// The certificate's common name
        #[arg(long, default_value = "OCSP signer")]
        name: String,
    },
}

fn request(key_out: &PathBuf, name: &str) -> Result<()> {
    let (key, mut params) = (
        KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?,
        CertificateParams::default(),
    );
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::OcspSigning];
    let no_check =
        rcgen::CustomExtension::from_oid_content(&[1, 3, 6, 1, 5, 5, 7, 48, 1, 5], vec![5, 0]);
    params.custom_extensions.push(no_check);
    let file = std::fs::File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(key_out);
    file.and_then(|mut file| file.write_all(key.serialize_pem().as_bytes()))
        .with_context(|| format!("cannot write {}", key_out.display()))?;
    say!("{}", params.serialize_request(&key)?.pem()?.trim_end())
}

pub async fn run(command: Command, context: Context) -> Result<Done> {
    let (wanted, access) = match &command {
        Command::Request { key_out, name } => return request(key_out, name).map(|()| Done::Fully),
        Command::List { issuer } => (issuer, Access::Read),
        Command::Retire { issuer, .. } => (issuer, Access::Write),
    };
    let (store, mut all) = (context.open(access).await?, Vec::new());
    for issuer in select(store.issuers().await?, wanted.as_deref())? {
        all.extend(
            store
                .delegates(issuer.id)
                .await?
                .into_iter()
                .map(|delegate| (issuer.clone(), delegate)),
        );
    }
    let Command::Retire {
        serial, comment, ..
    } = command
    else {
        for (issuer, (certificate, retired)) in &all {
            let expiry = certificate.not_after();
            let state = if retired.is_some() {
                "retired"
            } else if expiry < now() {
                "expired"
            } else {
                "valid"
            };
            say!(
                "{}\t{}\t{state}\t{expiry}\t{}",
                issuer.name,
                certificate.serial(),
                printable(&certificate.subject())
            )?;
        }
        return Ok(Done::Fully);
    };
    all.retain(|(_, (certificate, _))| certificate.serial() == serial);
    let [(issuer, (certificate, _))] = &all[..] else {
        bail!(
            "{} delegates have the serial {serial}\n  help: `recant delegate list` shows them, and --issuer narrows it",
            all.len()
        );
    };
    store
        .retire_delegate(issuer.id, certificate, &operator(comment), now())
        .await?;
    say!(
        "{} {serial} is retired; its answers are tryLater until a refresher has signed them again",
        issuer.name
    )?;
    Ok(Done::Fully)
}
