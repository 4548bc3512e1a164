//! Joins the opened issuers to the database, to their sources and to their destinations.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use recant_pki::{Help, IssuerName};
use recant_sources::Followers;
pub use recant_sources::SourceProgress;
use recant_store::{Issuer, IssuerId, Store, StoreError};

use super::error::{RegisterError, SupervisorError};
use super::issuer_task::{IssuerSetup, IssuerSummary};
use super::opened::{OpenedIssuer, OpenedIssuers, record_problems};
use super::refresher::Refresher;
use super::register::{register, register_ca};
use crate::config::IssuerConfig;
use crate::context::with_same_subject;
use crate::crl::Renewal;
use crate::keys::{CrlKey, FileWatcher, IssuerKeys};
use crate::publish::{Bucket, CrlDestinations};

/// What a supervisor needs from the configuration and the command line.
pub struct SupervisorConfig {
    /// The `[[issuer]]` tables.
    pub issuers: Vec<IssuerConfig>,
    /// How many seconds an HTTP cache may keep a CRL from a bucket.
    pub max_age: u32,
    /// This machine's name, for the audit trail.
    pub host: String,
    /// The configuration file, if there is one. With `host`, it tells this refresher from others.
    pub file: Option<PathBuf>,
    /// Shows progress while the sources are first read.
    pub progress: SourceProgress,
}

/// A refresher and its sources, ready to run.
pub struct Supervisor {
    pub(super) store: Store,
    pub(super) refresher: Refresher,
    pub(super) followers: Followers,
    pub(super) key_files: FileWatcher,
    /// The issuers that could not be opened in full, or could not be registered.
    pub(super) failed_issuers: BTreeSet<IssuerName>,
    has_source_problems: bool,
}

impl Supervisor {
    /// Registers the issuers, and reads every source once. Nothing is signed yet, so that a first
    /// CRL is not an empty one. An issuer that cannot be registered is logged and left out.
    pub async fn start(
        opened: OpenedIssuers,
        config: &SupervisorConfig,
        store: &Store,
    ) -> Result<Self, SupervisorError> {
        let mut supervisor = Self::attach(opened, config, store).await?;
        supervisor.read_sources(config.progress).await?;
        Ok(supervisor)
    }

    /// Signs what `renewal` asks for, publishes the CRLs, and returns. An issuer's problems are in
    /// its summary, and only a failure of the database is an error.
    pub async fn run_once(&self, renewal: Renewal) -> Result<Vec<IssuerSummary>, StoreError> {
        super::once::run_once(&self.refresher, renewal).await
    }

    /// How many certificates have been signed for so far.
    pub fn signed(&self) -> u64 {
        let tasks = self.refresher.ocsp_tasks();
        tasks.iter().map(|task| task.signed()).sum()
    }

    /// Whether an issuer was left out or lacks a key, or a source could not be read in full.
    pub fn had_problems_starting(&self) -> bool {
        !self.failed_issuers.is_empty() || self.has_source_problems
    }

    pub(super) async fn attach(
        opened: OpenedIssuers,
        config: &SupervisorConfig,
        store: &Store,
    ) -> Result<Self, SupervisorError> {
        let mut problems = opened.problems;
        let mut failed_issuers: BTreeSet<_> =
            problems.iter().map(|one| one.issuer.clone()).collect();
        let mut refusals = Vec::new();
        let mut setups = Vec::new();
        let mut followers = Followers::new(store, &config.host);
        for opened in opened.issuers {
            match register_opened(store, &opened, &setups).await {
                Ok(issuer) if issuer.retired => tracing::warn!(
                    issuer = %issuer.name,
                    "this issuer is retired, so nothing is signed for it"
                ),
                Ok(issuer) => {
                    warn_of_missing_keys(&issuer, &opened.keys);
                    add_followers(&mut followers, &issuer, &opened);
                    setups.push(make_setup(issuer, opened, config.max_age));
                }
                Err(error) if error.is_configuration() => {
                    failed_issuers.insert(opened.config.name);
                    refusals.push(error);
                }
                Err(error) => return Err(error.into()),
            }
        }
        let known = store.issuers().await?;
        for setup in &mut setups {
            resolve_also_lists(setup, &known);
        }
        let fatal = refusals.pop_if(|_| setups.is_empty());
        for refusal in refusals {
            tracing::error!("{}", refusal.one_line());
        }
        if let Some(error) = fatal {
            return Err(error.into());
        }
        // An issuer that has a setup reports its own problems as it runs.
        problems.retain(|problem| {
            let name = problem.issuer.as_str();
            !setups.iter().any(|setup| setup.issuer.answers_to(name))
        });
        record_problems(store, &problems).await?;

        let key_files = setups.iter().flat_map(|setup| setup.config.signer_files());
        let file = std::path::absolute(config.file.as_deref().unwrap_or(Path::new(".")))?;
        let identity = format!("{}:{}", config.host, file.display());
        Ok(Self {
            store: store.clone(),
            key_files: FileWatcher::new(key_files.collect()),
            refresher: Refresher::new(store.clone(), setups, &identity),
            followers,
            failed_issuers,
            has_source_problems: false,
        })
    }

    pub(super) async fn read_sources(
        &mut self,
        progress: SourceProgress,
    ) -> Result<(), StoreError> {
        self.has_source_problems |= !self.followers.read_all(progress).await?;
        Ok(())
    }
}

async fn register_opened(
    store: &Store,
    OpenedIssuer { config, keys }: &OpenedIssuer,
    earlier: &[IssuerSetup],
) -> Result<Issuer, RegisterError> {
    // With no key to go by, the database may know better which CA of a chain is meant.
    let issuer = if config.key.is_none() && config.ocsp.signer_cert.is_none() {
        register(store, config).await?
    } else {
        register_ca(store, config, &keys.ca).await?
    };
    if earlier.iter().any(|setup| setup.issuer.id == issuer.id) {
        return Err(RegisterError::ConfiguredTwice(issuer.name));
    }
    Ok(issuer)
}

fn warn_of_missing_keys(issuer: &Issuer, keys: &IssuerKeys) {
    let CrlKey::Unavailable(reason) = keys.crl else {
        return;
    };
    if keys.ocsp.is_some() {
        tracing::warn!(issuer = %issuer.name, "OCSP only, no CRL: {reason}");
    } else if keys.errors.is_empty() {
        tracing::warn!(
            issuer = %issuer.name,
            "no key is configured, so this process signs nothing for it"
        );
    }
}

/// Follows the issuer's sources, in place of any that it had before.
fn add_followers(followers: &mut Followers, issuer: &Issuer, opened: &OpenedIssuer) {
    let sources = opened.config.followed_sources();
    // A process with neither sources nor a key has no say in which sources the issuer has.
    if !sources.is_empty() || opened.keys.ocsp.is_some() {
        followers.add(issuer, sources);
    }
}

/// A bucket that cannot be set up is a problem, and leaves the other destinations working.
fn make_setup(issuer: Issuer, opened: OpenedIssuer, max_age: u32) -> IssuerSetup {
    let OpenedIssuer { config, keys } = opened;
    let mut problems: Vec<_> = keys.errors.iter().map(Help::one_line).collect();
    let mut bucket = None;
    if let Some(s3) = &config.crl.s3 {
        match Bucket::new(s3, &config.folder, max_age) {
            Ok(opened) => bucket = Some(opened),
            Err(error) => {
                let problem = format!("[issuer.crl.s3]: {error}");
                tracing::error!(issuer = %issuer.name, "{problem}");
                problems.push(problem);
            }
        }
    }
    IssuerSetup {
        issuer,
        destinations: CrlDestinations {
            files: config.crl.out.clone(),
            folder: config.crl.folder.clone(),
            bucket,
        },
        config,
        keys,
        also_lists: Vec::new(),
        problems,
    }
}

/// Finds the issuers that `also_lists` names, and warns of any that it should perhaps name.
fn resolve_also_lists(setup: &mut IssuerSetup, known: &[Issuer]) {
    let issuer = &setup.issuer.name;
    let names = &setup.config.crl.also_lists;
    let same_subject = with_same_subject(&setup.issuer, known.to_vec());
    for other in &same_subject {
        if !other.retired && !other.names().any(|name| names.contains(name)) {
            tracing::warn!(
                %issuer,
                "\"{0}\" has the same subject, and a client may check its certificates against \
                 this CRL; if their serials never clash, set also_lists = [\"{0}\"]",
                other.name
            );
        }
    }
    let id_of = |name: &IssuerName| -> Result<IssuerId, IssuerName> {
        let mut others = same_subject.iter();
        let found = others.find(|other| other.answers_to(name.as_str()));
        found.map(|other| other.id).ok_or_else(|| name.clone())
    };
    match names.iter().map(id_of).collect() {
        Ok(ids) => setup.also_lists = ids,
        Err(name) => {
            let problem = format!(
                "issuer \"{issuer}\": also_lists names \"{name}\", which is no other issuer with \
                 the same subject"
            );
            tracing::error!("{problem}");
            setup.problems.push(problem);
        }
    }
}
