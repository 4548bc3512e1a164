//! Running the responder as a process of its own.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use recant_service::http::{ListenError, listen};
use recant_service::{admin, signals};
use recant_settings::{ConfigFile, FileError, Secret, SecretError};
use recant_store::{Access, DatabaseUrl, Store, StoreError, UrlError};
use serde::de::IgnoredAny;

use crate::{Overrides, Responder, Settings};

/// Where the configuration and the database are.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Configuration")]
pub struct Location {
    /// The configuration file [default: ./recant.toml, if there is one]
    #[arg(long, global = true, env = "RECANT_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// sqlite://PATH or postgres://...; or env:NAME, file:PATH or exec:COMMAND that gives one
    /// [default: the configuration's, or sqlite://recant.db]
    #[arg(
        long,
        global = true,
        env = "RECANT_DATABASE",
        value_name = "URL",
        hide_env_values = true
    )]
    pub database: Option<Secret>,
}

impl Location {
    /// The database: from the flag, or else `configured` in `file`, or else the default.
    pub fn database(
        &self,
        file: &ConfigFile,
        configured: Option<&Secret>,
    ) -> Result<DatabaseUrl, Failure> {
        let (secret, folder) = match &self.database {
            Some(flag) => (Some(flag), Path::new("")),
            None => (configured, file.folder()),
        };
        let url = secret.map(|secret| secret.text(folder)).transpose()?;
        Ok(DatabaseUrl::parse(
            url.as_ref().map_or("sqlite://recant.db", |url| url),
            folder,
        )?)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("the database URL: {0}")]
    Secret(#[from] SecretError),
    #[error(transparent)]
    Url(#[from] UrlError),
    #[error("the signer: {0}")]
    Signer(String),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Schema(StoreError),
    #[error("cannot start: {0}")]
    Start(#[from] std::io::Error),
}

impl recant_pki::Help for Failure {}

impl Failure {
    pub fn exit_code(&self) -> u8 {
        match self {
            Self::File(_) | Self::Secret(_) | Self::Url(_) | Self::Signer(_) => 2,
            Self::Listen(_) | Self::Schema(_) | Self::Start(_) => 1,
        }
    }
}

/// The responder's view of a file that it may share with the other parts.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    database: Option<Secret>,
    #[serde(default)]
    responder: Settings,
    #[serde(rename = "refresher")]
    _refresher: Option<IgnoredAny>,
    #[serde(rename = "signer")]
    _signer: Option<IgnoredAny>,
    #[serde(rename = "api")]
    _api: Option<IgnoredAny>,
    #[serde(rename = "issuer")]
    _issuer: Option<IgnoredAny>,
}

/// A runtime with this many threads, or one for each core if it is 0.
pub fn runtime(threads: usize) -> std::io::Result<tokio::runtime::Runtime> {
    let cores = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    let threads = if threads == 0 { cores() } else { threads };
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(threads)
        .enable_all()
        .build()
}

/// Serves until SIGTERM or SIGINT.
pub fn respond(location: &Location, overrides: Overrides) -> Result<(), Failure> {
    let file = ConfigFile::find(location.config.as_deref())?;
    let parsed: File = file.parse()?;
    let database = location.database(&file, parsed.database.as_ref())?;
    let settings = parsed.responder.with(overrides);
    runtime(settings.threads)?.block_on(async {
        let stopping = signals::shutdown()?;
        // Issuers come from the database, so there is nothing to reload.
        let _ignored = signals::hangups()?;
        let listener = listen("responder", &settings.listen, "--listen")?;
        let admin = listen("admin", &settings.admin_listen, "--admin-listen")?;
        let signer = crate::live::remote(&settings, file.folder()).map_err(Failure::Signer)?;
let responder = Responder::new(database.clone(), settings, signer);
        admin::spawn(admin, vec![responder.clone()], stopping.clone());
        // It waits out every other trouble with the database, but no waiting cures this one.
        let too_old = async {
            match Store::new(database, Access::Read).check_schema().await {
                Err(error @ StoreError::SchemaTooNew { .. }) => Failure::Schema(error),
                _ => std::future::pending().await,
            }
        };
        tokio::select! {
            served = tokio::spawn(responder.serve(listener, stopping)) => Ok(served.map_err(std::io::Error::other)?),
            failure = too_old => Err(failure),
        }
    })
}
