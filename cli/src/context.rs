//! What most commands start from: the configuration, the database, and who is running them.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::Result;
use recant_pki::{Diagnostic, Help};
use recant_refresher::supervisor::{SupervisorConfig, connections_needed, register};
use recant_responder::ConfigLocation;
use recant_service::Backoff;
use recant_settings::ConfigFile;
use recant_store::{Access, Actor, DatabaseUrl, Issuer, Store, StoreError, StoreOptions};

use crate::config::Config;

/// The flags that every command takes to find its configuration and its database.
#[derive(Clone)]
pub struct GlobalArgs {
    pub location: ConfigLocation,
    /// How long to keep trying a database that is not there, or not yet migrated.
    pub wait_for_database: Duration,
}

/// When a command may create the database and migrate its schema.
#[derive(Clone, Copy, PartialEq)]
pub enum Migrate {
    Always,
    /// Only a SQLite file, and only if an issuer is configured. Migrating Postgres needs the
    /// owner's role, which the other commands should not have.
    OnlySqlite,
}

/// The configuration, read and checked.
pub struct Context {
    pub global: GlobalArgs,
    pub file: ConfigFile,
    pub config: Config,
}

impl Context {
    pub fn load(global: &GlobalArgs) -> Result<Self> {
        let file = ConfigFile::find(global.location.config.as_deref())?;
        Ok(Self {
            global: global.clone(),
            config: Config::parse(&file)?,
            file,
        })
    }

    pub fn database_url(&self) -> Result<DatabaseUrl> {
        let configured = self.config.database.as_ref();
        Ok(self.global.location.database(&self.file, configured)?)
    }

    /// What a refresher needs of the configuration.
    pub fn supervisor_config(&self) -> SupervisorConfig {
        SupervisorConfig {
            issuers: self.config.issuers().cloned().collect(),
            max_age: self.config.responder.max_age.0,
            host: host_name(),
            file: self.file.path().map(Into::into),
            progress: crate::terminal::source_progress,
        }
    }

    /// Opens a database that exists and is migrated.
    pub async fn open(&self, access: Access) -> Result<Store> {
        let store = Store::new(self.database_url()?, access);
        self.wait_for(async || store.check_schema().await).await?;
        Ok(store)
    }

    /// Opens the database for a command that may be the first ever run, and that writes much.
    pub async fn open_or_create(&self, migrate: Migrate) -> Result<Store> {
        let url = self.database_url()?;
        let creates = migrate == Migrate::Always || (url.is_sqlite() && self.config.has_issuers());
        let access = if creates {
            Access::Create
        } else {
            Access::Write
        };
        let options = StoreOptions {
            connections: connections_needed(),
            ..access.into()
        };
        let store = Store::new(url, options);
        if creates {
            self.wait_for(async || store.migrate().await).await?;
        } else {
            self.wait_for(async || store.check_schema().await).await?;
        }
        Ok(store)
    }

    /// Registers the configured issuers that the database lacks, and returns all of its issuers.
    /// One that cannot be registered is logged, unless that leaves the database with none.
    pub async fn register_missing_issuers(&self, store: &Store) -> Result<Vec<Issuer>> {
        let known = store.issuers().await?;
        let names: BTreeSet<_> = known.iter().flat_map(Issuer::names).collect();
        let mut missing: Vec<_> = self.config.issuers().collect();
        missing.retain(|config| !names.contains(&config.name));
        if missing.is_empty() {
            return Ok(known);
        }
        let mut errors = Vec::new();
        let mut known = known.clone();
        for config in missing {
            errors.extend(register(store, &mut known, config).await.err());
        }
        let issuers = store.issuers().await?;
        if let Some(error) = errors.pop_if(|_| issuers.is_empty()) {
            return Err(error.into());
        }
        for error in errors {
            tracing::error!("{}", error.one_line());
        }
        Ok(issuers)
    }

    /// Repeats `attempt` for as long as `--wait-for-database` allows, unless waiting cannot help.
    async fn wait_for(
        &self,
        attempt: impl AsyncFn() -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        let began = Instant::now();
        let mut backoff = Backoff::up_to(Duration::from_secs(3));
        while let Err(error) = attempt().await {
            let is_final = matches!(
                error,
                StoreError::SchemaTooNew { .. } | StoreError::Migration(_)
            );
            if is_final || began.elapsed() >= self.global.wait_for_database {
                return Err(error);
            }
            if backoff.should_log() {
                tracing::warn!(error = %error.one_line(), "waiting for the database");
            }
            backoff.wait().await;
        }
        Ok(())
    }
}

/// What a supervisor is given at a reload, from a fresh attempt to load the configuration.
pub fn reloaded(context: Result<Context>) -> Result<SupervisorConfig, Diagnostic> {
    match context {
        Ok(context) => Ok(context.supervisor_config()),
        Err(error) => Err(crate::exit::diagnostic(&error)),
    }
}

fn host_name() -> String {
    rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .into_owned()
}

/// The person at this command line, as far as the system can say, for the audit trail.
pub fn operator(comment: Option<String>) -> Actor {
    let uid = rustix::process::getuid().as_raw();
    let user = ["SUDO_USER", "USER", "LOGNAME"]
        .into_iter()
        .find_map(|name| std::env::var(name).ok());
    let name = match user {
        Some(user) => format!("{user} (uid {uid})"),
        None => format!("uid {uid}"),
    };
    Actor::operator(name, host_name(), comment)
}
