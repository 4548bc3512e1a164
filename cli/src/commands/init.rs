//! `recant init`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail};
use recant_pki::IssuerName;
use recant_refresher::config::IssuerConfig;
use recant_refresher::keys::{Keyring, ca_candidates};
use recant_responder::ConfigLocation;
use recant_settings::{Secret, bounded};
use recant_sources::index::certificate_folders;

use crate::exit::{Exit, usage};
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

pub fn run(args: Args, location: &ConfigLocation) -> Result<Exit> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._~:/[]%".contains(c);
    let url = &args.url;
    if !url.starts_with("http") || !url.contains("://") || !url.chars().all(is_plain) {
        bail!(usage!(
            "--url is a plain HTTP address, such as http://status.example.com"
        ));
    }
    let path = location
        .config
        .as_deref()
        .unwrap_or(Path::new("recant.toml"));
    write_config(&args, path, location.database.as_ref())?;
    let advice = include_str!("init_urls.txt")
        .replace("{url}", url.trim_end_matches('/'))
        .replace("{name}", args.name.as_str());
    say!(
        "Wrote {}. Check it with `recant config check`, and start with `recant run`.\n\n{}",
        path.display(),
        advice.trim_end()
    )?;
    Ok(Exit::Success)
}

/// Writes the configuration to `path`, which must not exist.
pub fn write_config(args: &Args, path: &Path, database: Option<&Secret>) -> Result<()> {
    check_files(args)?;
    let absolute = std::path::absolute(path)?;
    let folder = absolute.parent().unwrap_or(Path::new(""));
    let key = match &args.key {
        Some(key) => format!("key = {}", toml_path(key, folder)?),
        None => "# key = \"ca-key.pem\"".into(),
    };
    let text = format!(
        include_str!("init_template.txt"),
        database = toml::Value::from(database_setting(database)),
        name = args.name,
        cert = toml_path(&args.ca, folder)?,
        key = key,
        source = source_tables(args.index.as_deref(), folder)?
    );
    match std::fs::File::create_new(path) {
        Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => bail!(
            usage!("{} exists already", path.display())
                .with_help("edit it, or name another file with --config")
        ),
        file => file
            .and_then(|mut file| file.write_all(text.as_bytes()))
            .with_context(|| format!("cannot write {}", path.display())),
    }
}

fn check_files(args: &Args) -> Result<()> {
    // A PKCS#12 file is not opened, since its password is not needed until something is signed.
    if !bounded::read(&args.ca).is_ok_and(|file| recant_pki::is_pkcs12(&file)) {
        let config = IssuerConfig::new(args.name.clone(), args.ca.clone(), None);
        ca_candidates(&config, &mut Keyring::new())?;
    }
    for file in args.key.iter().chain(&args.index) {
        std::fs::metadata(file)
            .map_err(|error| usage!("cannot read {}: {error}", file.display()))?;
    }
    Ok(())
}

/// A path as a TOML string. It is relative if it is under `folder`, and otherwise absolute.
fn toml_path(path: &Path, folder: &Path) -> Result<String> {
    let absolute = std::path::absolute(path)?;
    let path = absolute.strip_prefix(folder).unwrap_or(&absolute);
    let text = path
        .to_str()
        .with_context(|| format!("{} is not UTF-8", path.display()))?;
    Ok(toml::Value::from(text).to_string())
}

/// The `[[issuer.source]]` tables for an index and the certificates beside it, or else an example.
fn source_tables(index: Option<&Path>, folder: &Path) -> Result<String> {
    let Some(index) = index else {
        return Ok(
            "# [[issuer.source]]\n# type = \"openssl-index\"\n# path = \"index.txt\"".into(),
        );
    };
    let path = toml_path(index, folder)?;
    let mut tables = format!("[[issuer.source]]\ntype = \"openssl-index\"\npath = {path}");
    for certificates in certificate_folders(index) {
        let path = toml_path(&certificates, folder)?;
        tables += &format!(
            "\n\n[[issuer.source]]\ntype = \"certificates\"\npath = {path}\ndetails_only = true"
        );
    }
    Ok(tables)
}

/// The value of `database`. A URL that may hold a password is not written down.
fn database_setting(given: Option<&Secret>) -> String {
    match given {
        None => "sqlite://recant.db".into(),
        Some(Secret::Plain(url)) if !url.contains('@') && !url.contains("password") => {
            url.to_string()
        }
        Some(reference @ (Secret::Env(_) | Secret::File(_))) => reference.to_string(),
        Some(_) => "env:RECANT_DATABASE".into(),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_database_password_is_never_written_to_the_file() {
        for (given, written) in [
            ("postgres://db/recant", "postgres://db/recant"),
            ("postgres://me:secret@db/recant", "env:RECANT_DATABASE"),
            (
                "postgres://db/recant?password=secret",
                "env:RECANT_DATABASE",
            ),
            ("env:URL", "env:URL"),
        ] {
            let secret = given.parse().unwrap();
            assert_eq!(super::database_setting(Some(&secret)), written);
        }
    }
}
