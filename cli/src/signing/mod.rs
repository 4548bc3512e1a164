//! Wires the configured issuers to their sources and a refresher.

mod running;

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;
use recant_pki::IssuerName;
use recant_refresher::{Assignment, Bucket, Outlets, Refresher};
use recant_service::{metrics, now};
use recant_settings::Secret;
use recant_sources::Follower;
use recant_store::{Issuer, IssuerId, RefreshOutcome, Store, StoreError};

use crate::ca_certificate;
use crate::config::{Config, IssuerConfig};
use crate::context::{self, Context};
use crate::exit::usage;
use crate::keys::{Keyring, Signers};
use crate::watched::Watched;

/// The configured issuers with their certificates read and their keys opened. No database yet:
/// a wrong key must not leave an issuer's name bound to a certificate given by mistake.
pub struct Opened {
    issuers: Vec<(IssuerConfig, Signers)>,
    /// By issuer.
    pub problems: Vec<(IssuerName, String)>,
    token_is_away: bool,
}

pub struct Signing {
    pub refresher: Arc<Refresher>,
    followers: Vec<Follower>,
    watched: Watched,
    /// The issuers that are not fully working.
    pub troubled: BTreeSet<IssuerName>,
}

impl Opened {
    pub fn open(config: &Config, keyring: &mut Keyring) -> Self {
        let mut opened = Self {
            issuers: Vec::new(),
            problems: Vec::new(),
            token_is_away: false,
        };
        keyring.token_is_away = false;
        for config in config.issuers() {
            config.warn();
            match ca_certificate::choose(config, keyring, None) {
                Ok(certificate) => {
                    let signers = keyring.signers(config, &certificate);
                    opened.problems.extend(
                        signers
                            .problems
                            .iter()
                            .map(|problem| (config.name.clone(), problem.clone())),
                    );
                    opened.issuers.push((config.clone(), signers));
                }
                Err(error) => opened
                    .problems
                    .push((config.name.clone(), error.to_string())),
            }
        }
        Self {
            token_is_away: keyring.token_is_away,
            ..opened
        }
    }

    pub fn issuers(&self) -> &[(IssuerConfig, Signers)] {
        &self.issuers
    }

    /// An error if problems leave nothing that can sign. The last is the error; others are logged.
    pub fn usable(mut self) -> Result<Self> {
        let signs = self
            .issuers
            .iter()
            .any(|(_, signers)| signers.ocsp.is_some() || signers.crl.is_ok());
        let fatal = self.problems.pop_if(|_| !signs);
        for (issuer, problem) in &self.problems {
            metrics::count_error(issuer.as_str(), "setup");
            tracing::error!("{problem}");
        }
        match fatal {
            None => Ok(self),
            Some((_, problem)) if self.token_is_away => anyhow::bail!("{problem}"),
            Some((_, problem)) => Err(usage!("{problem}")),
        }
    }

    /// Registers the issuers. One whose name belongs to another CA is logged and left out.
    pub async fn attach(self, context: &Context, store: &Store) -> Result<Signing> {
        let mut troubled: BTreeSet<_> = self
            .problems
            .iter()
            .map(|(issuer, _)| issuer.clone())
            .collect();
        let (mut assignments, mut followers, mut refused) =
            (Vec::<Assignment>::new(), Vec::new(), Vec::new());
        let (mut watched, mut kin) = (Vec::new(), Vec::new());
        for (
            config,
            Signers {
                ca,
                ocsp,
                crl,
                mut problems,
            },
        ) in self.issuers
        {
            // With no key to go by, the database may know better which CA of a chain is meant.
            let registered = if config.key.is_none() && config.ocsp.signer_cert.is_none() {
                context::register(store, &config).await
            } else {
                context::register_as(store, &config, &ca).await
            };
            let issuer = match registered {
                Ok(issuer) if assignments.iter().any(|other| other.issuer.id == issuer.id) => {
                    Err(usage!("the issuer \"{}\" is configured twice", issuer.name))
                }
                Err(error)
                    if error
                        .downcast_ref()
                        .is_some_and(|error: &StoreError| !error.is_configuration()) =>
                {
                    return Err(error);
                }
                other => other,
            };
            let Ok(issuer) = issuer.map_err(|error| refused.push(error)) else {
                troubled.insert(config.name);
                continue;
            };
            match &crl {
                _ if issuer.retired => {
                    tracing::warn!(issuer = %issuer.name, "this issuer is retired, so nothing is signed for it");
                    continue;
                }
                Err(why) if ocsp.is_some() => {
                    tracing::warn!(issuer = %issuer.name, "OCSP only, no CRL: {why}")
                }
                Err(_) if problems.is_empty() => {
                    tracing::warn!(issuer = %issuer.name, "no key is configured, so this process signs nothing for it")
                }
                _ => {}
            }
            let sources = config.followed();
            if !sources.is_empty() || ocsp.is_some() {
                store
                    .keep_sources(
                        issuer.id,
                        &sources
                            .iter()
                            .map(|source| &*source.name)
                            .collect::<Vec<_>>(),
                        now(),
                    )
                    .await?;
            }
            followers.extend(sources.into_iter().map(|source| {
                Follower::new(source, issuer.clone(), store.clone(), context::host())
            }));
            let outlets = outlets(&config, context).unwrap_or_else(|(outlets, problem)| {
                tracing::error!(issuer = %issuer.name, "{problem}");
                problems.push(problem);
                *outlets
            });
            watched.extend(config.signer_files());
            kin.push(config.crl.also_lists.clone());
            let (auto, live_validity) =
                (config.auto_delegate(), config.ocsp.live_validity.0.into());
            assignments.push(Assignment {
                issuer,
                policy: config.policy(),
                ocsp,
                auto,
                live_validity,
                crl,
                also_lists: Vec::new(),
                outlets,
                problems,
            });
        }
        let known = store.issuers().await?;
        for (assignment, names) in assignments.iter_mut().zip(kin) {
            match namesakes(&assignment.issuer, &names, &known) {
                Ok(others) => assignment.also_lists = others,
                Err(error) => {
                    tracing::error!("{error}");
                    assignment.problems.push(error.to_string());
                }
            }
        }
        let fatal = refused.pop_if(|_| assignments.is_empty());
        refused
            .iter()
            .for_each(|error| tracing::error!("{error:#}"));
        fatal.map_or(Ok(()), Err)?;
        let unreadable = self.problems.iter().filter(|(name, _)| {
            !assignments
                .iter()
                .any(|own| own.issuer.answers_to(name.as_str()))
        });
        record_problems(store, unreadable).await?;
        followers.sort_by_key(|follower| follower.source().format);
        let place = std::path::absolute(context.file.path().unwrap_or(".".as_ref()))?;
        let identity = format!("{}:{}", context::host(), place.display());
        Ok(Signing {
            refresher: Refresher::new(store.clone(), assignments, identity),
            followers,
            troubled,
            watched: Watched::new(watched),
        })
    }
}

/// A bucket that cannot be set up leaves the other outlets working.
fn outlets(config: &IssuerConfig, context: &Context) -> Result<Outlets, (Box<Outlets>, String)> {
    let hook = config
        .hook
        .clone()
        .map(|script| (script, config.folder.clone()));
    let outlets = Outlets {
        files: config.crl.out.clone(),
        folder: config.crl.folder.clone(),
        bucket: None,
        hook,
    };
    let Some(s3) = &config.crl.s3 else {
        return Ok(outlets);
    };
    let open = || {
        let text = |secret: &Option<Secret>| {
            secret
                .as_ref()
                .map(|secret| secret.text(&config.folder))
                .transpose()
                .map_err(|error| error.to_string())
        };
        let (id, secret) = (text(&s3.access_key)?, text(&s3.secret_key)?);
        let credentials = id
            .as_ref()
            .zip(secret.as_ref())
            .map(|(id, secret)| (id.as_str(), secret.as_str()));
        Bucket::new(
            &s3.url,
            s3.endpoint.as_deref(),
            s3.region.as_deref(),
            credentials,
            context.config.responder.max_age.0,
        )
    };
    match open() {
        Ok(bucket) => Ok(Outlets {
            bucket: Some(bucket),
            ..outlets
        }),
        Err(problem) => Err((outlets.into(), format!("[issuer.crl.s3]: {problem}"))),
    }
}

/// The issuers that `also_lists` names. A CRL's scope follows the CA's name, not its key (RFC 5280 §5).
fn namesakes(issuer: &Issuer, names: &[IssuerName], known: &[Issuer]) -> Result<Vec<IssuerId>> {
    let alike = |other: &&Issuer| {
        other.id != issuer.id && other.certificate.has_subject_of(&issuer.certificate)
    };
    let is_named = |other: &Issuer| other.names().any(|name| names.contains(name));
    for other in known
        .iter()
        .filter(alike)
        .filter(|other| !is_named(other) && !other.retired)
    {
        tracing::warn!(
            issuer = %issuer.name,
            "\"{0}\" has the same subject, and a client may check its certificates against this CRL; if their serials never clash, set also_lists = [\"{0}\"]",
            other.name
        );
    }
    let id = |name: &IssuerName| {
        let found = known
            .iter()
            .filter(alike)
            .find(|other| other.answers_to(name.as_str()));
        found.map(|other| other.id).ok_or_else(|| {
            usage!(
                "issuer \"{}\": also_lists names \"{name}\", which is no other issuer with the same subject",
                issuer.name
            )
        })
    };
    names.iter().map(id).collect()
}

/// Puts on record why issuers got no refresh at all, so that `status` and the alerts show it.
pub async fn record_problems(
    store: &Store,
    problems: impl Iterator<Item = &(IssuerName, String)>,
) -> Result<()> {
    let issuers = store.issuers().await?;
    for (name, problem) in problems {
        if let Some(issuer) = issuers
            .iter()
            .find(|issuer| issuer.answers_to(name.as_str()))
        {
            let outcome = RefreshOutcome {
                problem: Some(problem.replace("\n  help: ", "; ")),
                ..RefreshOutcome::default()
            };
            store.record_refresh(issuer.id, &outcome, now()).await?;
        }
    }
    Ok(())
}
