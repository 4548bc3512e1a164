//! `recant init`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use recant_pki::IssuerName;
use recant_refresher::config::IssuerConfig;
use recant_refresher::keys::{Keyring, ca_candidates};
use recant_responder::Location;
use recant_settings::bounded;
use recant_sources::index::certificate_folders;

use crate::exit::{Done, usage};
use crate::terminal::say;

#[derive(clap::Args)]
pub struct Args {
    /// The CA's certificate
    #[arg(long, value_name = "CERT")]
    pub ca: PathBuf,
    /// The CA's private key
    #[arg(long)]
    pub key: Option<PathBuf>,
    /// The CA's index.txt. The folders of certificates beside it are followed too
    #[arg(long, value_name = "FILE")]
    pub index: Option<PathBuf>,
    /// The issuer's short name, as in /crl/NAME.crl
    #[arg(long, default_value = "ca")]
    pub name: IssuerName,
    /// Where clients will reach the responder
    #[arg(long, default_value = "http://127.0.0.1:8888")]
    pub url: String,
}

pub fn run(args: Args, location: &Location) -> Result<Done> {
    let path = location
        .config
        .as_deref()
        .unwrap_or(Path::new("recant.toml"));
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._~:/[]%".contains(c);
    if !args.url.starts_with("http") || !args.url.contains("://") || !args.url.chars().all(is_plain)
    {
        return Err(usage!(
            "--url is a plain HTTP address, such as http://status.example.com"
        ));
    }
    write(&args, path, location.database.as_ref())?;
    let url = args.url.trim_end_matches('/');
    let text = include_str!("init_urls.txt")
        .replace("{url}", url)
        .replace("{name}", args.name.as_str());
    say!(
        "Wrote {}. Check it with `recant config check`, and start with `recant run`.\n\n{}",
        path.display(),
        text.trim_end()
    )?;
    Ok(Done::Fully)
}

/// Writes the configuration to `path`, which must not exist.
pub fn write(args: &Args, path: &Path, database: Option<&recant_settings::Secret>) -> Result<()> {
    // The password of a PKCS#12 file is not needed until something is signed.
    if !bounded::read(&args.ca).is_ok_and(|file| recant_pki::is_pkcs12(&file)) {
        ca_candidates(
            &IssuerConfig::new(args.name.clone(), args.ca.clone(), None),
            &mut Keyring::new(),
        )?;
    }
    for file in args.key.iter().chain(&args.index) {
        std::fs::metadata(file)
            .map_err(|error| usage!("cannot read {}: {error}", file.display()))?;
    }
    let folder = std::path::absolute(path)?
        .parent()
        .map(Path::to_owned)
        .unwrap_or_default();
    let quoted = |file: &PathBuf| -> Result<String> {
        let file = std::path::absolute(file)?;
        let file = file.strip_prefix(&folder).unwrap_or(&file);
        Ok(toml::Value::from(
            file.to_str()
                .with_context(|| format!("{} is not UTF-8", file.display()))?,
        )
        .to_string())
    };
    let key = args
        .key
        .as_ref()
        .map(quoted)
        .transpose()?
        .map_or("# key = \"ca-key.pem\"".into(), |key| {
            format!("key = {key}")
        });
    let mut source = match args.index.as_ref().map(quoted).transpose()? {
        Some(index) => format!("[[issuer.source]]\ntype = \"openssl-index\"\npath = {index}"),
        None => "# [[issuer.source]]\n# type = \"openssl-index\"\n# path = \"index.txt\"".into(),
    };
    for folder in args
        .index
        .iter()
        .flat_map(|index| certificate_folders(index))
    {
        source += &format!(
            "\n\n[[issuer.source]]\ntype = \"certificates\"\npath = {}\ndetails_only = true",
            quoted(&folder)?
        );
    }
    // A URL given in place may hold a password, and is not written down.
    let database = match database {
        None => "sqlite://recant.db".into(),
        Some(recant_settings::Secret::Plain(url))
            if !url.contains('@') && !url.contains("password") =>
        {
            url.to_string()
        }
        Some(reference @ (recant_settings::Secret::Env(_) | recant_settings::Secret::File(_))) => {
            reference.to_string()
        }
        Some(_) => "env:RECANT_DATABASE".into(),
    };
    let text = format!(
        include_str!("init_template.txt"),
        database = toml::Value::from(database),
        name = args.name,
        cert = quoted(&args.ca)?,
        key = key,
        source = source
    );
    match std::fs::File::create_new(path) {
        Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => Err(usage!(
            "{} exists already\n  help: edit it, or name another file with --config",
            path.display()
        )),
        file => file
            .and_then(|mut file| file.write_all(text.as_bytes()))
            .with_context(|| format!("cannot write {}", path.display())),
    }
}
