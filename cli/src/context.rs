//! What every command starts from: the configuration, the database and its issuers.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use anyhow::Result;
use recant_pki::{Help, IssuerName};
use recant_refresher::supervisor::{SupervisorConfig, connections_needed, register};
use recant_responder::Location;
use recant_service::Backoff;
use recant_settings::ConfigFile;
use recant_store::{Access, Actor, DatabaseUrl, Issuer, Options, Store, StoreError};

use crate::config::Config;
use crate::exit::usage;

/// How long this process waits for its database at the start.
pub static PATIENCE: OnceLock<Duration> = OnceLock::new();

async fn reach(store: &Store, migrate: bool) -> Result<(), StoreError> {
    let (began, mut backoff) = (Instant::now(), Backoff::up_to(Duration::from_secs(3)));
    loop {
        match if migrate {
            store.migrate().await
        } else {
            store.check_schema().await
        } {
            Err(error @ (StoreError::SchemaTooNew { .. } | StoreError::Migration(_))) => {
                return Err(error);
            }
            Err(error)
                if PATIENCE
                    .get()
                    .is_some_and(|patience| began.elapsed() < *patience) =>
            {
                if backoff.is_news() {
                    tracing::warn!(%error, "waiting for the database");
                }
                backoff.wait().await;
            }
            outcome => return outcome,
        }
    }
}

pub struct Context {
    pub location: Location,
    pub file: ConfigFile,
    pub config: Config,
}

impl Context {
    pub fn load(location: Location) -> Result<Self> {
        let file = ConfigFile::find(location.config.as_deref())?;
        Ok(Self {
            config: Config::parse(&file)?,
            file,
            location,
        })
    }

    pub fn database(&self) -> Result<DatabaseUrl> {
        Ok(self
            .location
            .database(&self.file, self.config.database.as_ref())?)
    }

    /// What a refresher needs of the configuration.
    pub fn supervisor_config(&self) -> SupervisorConfig {
        SupervisorConfig {
            issuers: self.config.issuers().cloned().collect(),
            max_age: self.config.responder.max_age.0,
            host: host(),
            file: self.file.path().map(Into::into),
            progress: crate::terminal::source_progress,
        }
    }

    /// The database as it is.
    pub async fn open(&self, access: Access) -> Result<Store> {
        let store = Store::new(self.database()?, access);
        reach(&store, false).await?;
        Ok(store)
    }

    /// The database, for a command that may be the first ever run. A SQLite file is made and
    /// migrated; Postgres is migrated only if `migrate`, since that needs the owner's role.
    pub async fn prepare(&self, migrate: bool) -> Result<Store> {
        let url = self.database()?;
        let creates = migrate || (url.is_sqlite() && self.config.issuers().next().is_some());
        let access = if creates {
            Access::Create
        } else {
            Access::Write
        };
        let store = Store::new(
            url,
            Options {
                connections: connections_needed(),
                ..access.into()
            },
        );
        reach(&store, creates).await?;
        Ok(store)
    }

    /// The issuers in the database, after adding those that are configured and missing. One that
    /// cannot be added is logged, and stops nothing.
    pub async fn issuers_with_configured(&self, store: &Store) -> Result<Vec<Issuer>> {
        let known = store.issuers().await?;
        let mut failures = Vec::new();
        for config in self.config.issuers().filter(|config| {
            !known
                .iter()
                .any(|issuer| issuer.answers_to(config.name.as_str()))
        }) {
            failures.extend(register(store, config).await.err());
        }
        let issuers = store.issuers().await?;
        if let Some(only) = failures.pop_if(|_| issuers.is_empty()) {
            return Err(only.into());
        }
        failures
            .iter()
            .for_each(|failure| tracing::error!("{}", failure.one_line()));
        Ok(issuers)
    }
}

/// An issuer, as the store or the API describes it.
pub trait Named {
    /// Its name now, then its former ones.
    fn all_names(&self) -> Vec<&str>;
    fn is_retired(&self) -> bool;
}

macro_rules! named {
    ($($type:ty),*) => {$(
        impl Named for $type {
            fn all_names(&self) -> Vec<&str> {
                [&self.name].into_iter().chain(&self.former_names).map(IssuerName::as_str).collect()
            }

            fn is_retired(&self) -> bool {
                self.retired
            }
        }
    )*};
}
named!(Issuer, recant_api::wire::Issuer);

/// The issuer of that name, or with no name, all that are not retired.
pub fn select<I: Named>(mut issuers: Vec<I>, name: Option<&str>) -> Result<Vec<I>> {
    let names = names(&issuers);
    issuers.retain(|issuer| {
        name.map_or(!issuer.is_retired(), |name| {
            issuer.all_names().contains(&name)
        })
    });
    match name {
        _ if !issuers.is_empty() => Ok(issuers),
        Some(name) if !names.is_empty() => Err(usage!(
            "there is no issuer {name:?}\n  help: the issuers are {names}"
        )),
        _ => Err(usage!(
            "the database has no issuer in service\n  help: `recant init` describes one, and `recant migrate` registers it"
        )),
    }
}

/// The one issuer among `issuers`; `why` says what needs there to be just one.
pub fn the_one<'a, I: Named>(issuers: &'a [I], why: &str) -> Result<&'a I> {
    match issuers {
        [issuer] => Ok(issuer),
        _ => Err(usage!(
            "{why}\n  help: add --issuer, with one of {}",
            names(issuers)
        )),
    }
}

fn names(issuers: &[impl Named]) -> String {
    issuers
        .iter()
        .map(|issuer| issuer.all_names()[0])
        .collect::<Vec<_>>()
        .join(", ")
}

pub fn host() -> String {
    rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .into_owned()
}

/// The person at this command line, as far as the system can say.
pub fn operator(comment: Option<String>) -> Actor {
    let uid = rustix::process::getuid().as_raw();
    let user = ["SUDO_USER", "USER", "LOGNAME"]
        .into_iter()
        .find_map(|name| std::env::var(name).ok());
    let name = user.map_or_else(
        || format!("uid {uid}"),
        |user| format!("{user} (uid {uid})"),
    );
    Actor::operator(name, host(), comment)
}
