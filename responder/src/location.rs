//! The flags that say where the configuration and the database are.

use std::path::{Path, PathBuf};

use recant_settings::{ConfigFile, Secret};
use recant_store::DatabaseUrl;

use crate::start_error::StartError;

const DEFAULT_DATABASE: &str = "sqlite://recant.db";

/// Where the configuration and the database are.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Configuration")]
pub struct ConfigLocation {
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

impl ConfigLocation {
    /// The database: from the flag, or else `configured` in `file`, or else the default.
    ///
    /// A relative path is taken from the working directory if the flag gave it, and otherwise
    /// from the file's folder.
    pub fn database(
        &self,
        file: &ConfigFile,
        configured: Option<&Secret>,
    ) -> Result<DatabaseUrl, StartError> {
        let folder = match self.database {
            Some(_) => Path::new(""),
            None => file.folder(),
        };
        let url = match self.database.as_ref().or(configured) {
            Some(secret) => DatabaseUrl::parse(&secret.text(folder)?, folder)?,
            None => DatabaseUrl::parse(DEFAULT_DATABASE, folder)?,
        };
        Ok(url)
    }
}
