//! Opens every configured issuer's keys, before the database is touched.
//!
//! The order matters: a wrong key must not leave an issuer's name bound to a certificate that was
//! given by mistake.

use recant_pki::{Diagnostic, Help, IssuerName};
use recant_service::{metrics, now};
use recant_store::{RefreshOutcome, Store, StoreError};

use super::error::SupervisorError;
use crate::config::IssuerConfig;
use crate::keys::{IssuerKeyError, IssuerKeys, Keyring, choose_ca};

/// An issuer whose CA certificate could be read.
pub struct OpenedIssuer {
    /// Its `[[issuer]]` table.
    pub config: IssuerConfig,
    /// Whichever of its keys could be opened.
    pub keys: IssuerKeys,
}

/// What went wrong in opening one issuer.
pub(super) struct SetupProblem {
    pub issuer: IssuerName,
    pub diagnostic: Diagnostic,
}

/// The configured issuers, with their keys opened as far as that was possible.
pub struct OpenedIssuers {
    pub(super) issuers: Vec<OpenedIssuer>,
    pub(super) problems: Vec<SetupProblem>,
    /// Whether an HSM is among the problems, which may then pass by themselves.
    pub(super) hsm_failed: bool,
}

impl OpenedIssuers {
    /// Opens each issuer. One issuer's problem does not stop the others.
    pub fn open<'a>(
        configs: impl IntoIterator<Item = &'a IssuerConfig>,
        keyring: &mut Keyring,
    ) -> Self {
        let to_problem = |error: &IssuerKeyError| SetupProblem {
            issuer: error.issuer.clone(),
            diagnostic: error.diagnostic(),
        };
        let mut issuers = Vec::new();
        let mut problems = Vec::new();
        keyring.hsm_failed = false;
        for config in configs {
            config.log_warnings();
            match choose_ca(config, keyring, &[]) {
                Ok(ca) => {
                    let keys = IssuerKeys::open(config, keyring, ca);
                    problems.extend(keys.errors.iter().map(to_problem));
                    let config = config.clone();
                    issuers.push(OpenedIssuer { config, keys });
                }
                Err(error) => problems.push(to_problem(&error)),
            }
        }
        Self {
            issuers,
            problems,
            hsm_failed: keyring.hsm_failed,
        }
    }

    /// The issuers whose CA certificates could be read.
    pub fn issuers(&self) -> &[OpenedIssuer] {
        &self.issuers
    }

    /// Everything that could not be opened.
    pub fn problems(&self) -> impl Iterator<Item = &Diagnostic> {
        self.problems.iter().map(|problem| &problem.diagnostic)
    }

    /// Logs the problems. If they leave nothing that can sign, the last is returned instead.
    pub fn require_usable(&self) -> Result<(), SupervisorError> {
        let can_sign = self.issuers.iter().any(|issuer| issuer.keys.can_sign());
        let (fatal, logged) = match self.problems.split_last() {
            Some((last, others)) if !can_sign => (Some(last.diagnostic.clone()), others),
            _ => (None, &self.problems[..]),
        };
        for problem in logged {
            metrics::count_error(problem.issuer.as_str(), "setup");
            tracing::error!("{}", problem.diagnostic.one_line());
        }
        match fatal {
            None => Ok(()),
            Some(problem) if self.hsm_failed => Err(SupervisorError::HsmUnavailable(problem)),
            Some(problem) => Err(SupervisorError::NoUsableKey(problem)),
        }
    }

    /// Puts the problems in the database, where `recant status` and the alerts find them. It is for
    /// a refresher that cannot start: under cron, nobody reads its output.
    pub async fn record_problems(&self, store: &Store) -> Result<(), StoreError> {
        record_problems(store, &self.problems).await
    }
}

pub(super) async fn record_problems(
    store: &Store,
    problems: &[SetupProblem],
) -> Result<(), StoreError> {
    let issuers = store.issuers().await?;
    for problem in problems {
        let name = problem.issuer.as_str();
        if let Some(issuer) = issuers.iter().find(|issuer| issuer.answers_to(name)) {
            let outcome = RefreshOutcome {
                problem: Some(problem.diagnostic.one_line()),
                ..RefreshOutcome::default()
            };
            store.record_refresh(issuer.id, &outcome, now()).await?;
        }
    }
    Ok(())
}
