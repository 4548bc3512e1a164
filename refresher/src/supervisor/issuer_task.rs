//! The parts that work for one issuer, and the report of how they are doing.

use std::sync::Arc;

use recant_pki::IssuerName;
use recant_service::now;
use recant_store::{Issuer, IssuerId, RefreshOutcome, Store, StoreError};
use tokio::sync::{Notify, Semaphore};

use crate::config::IssuerConfig;
use crate::context::IssuerContext;
use crate::crl::CrlTask;
use crate::keys::{CrlKey, IssuerKeys, NoCrlReason};
use crate::live::LiveIssuer;
use crate::ocsp::OcspTask;
use crate::problems::ProblemLog;
use crate::publish::{CrlDestinations, Hook, HookCommand, PublisherSetup};

/// A registered issuer, with everything that its parts are made from.
pub(super) struct IssuerSetup {
    pub issuer: Issuer,
    pub config: IssuerConfig,
    pub keys: IssuerKeys,
    pub also_lists: Vec<IssuerId>,
    pub destinations: CrlDestinations,
    /// What went wrong in setting it up, each on one line.
    pub problems: Vec<String>,
}

/// What a refresher has done for an issuer since it started.
#[derive(Clone, Debug)]
pub struct IssuerSummary {
    /// The issuer's name in the database.
    pub issuer: IssuerName,
    /// How many certificates were signed for. Each has a response for each hash.
    pub signed: u64,
    /// How many expired certificates' responses were deleted.
    pub purged: u64,
    /// How many CRLs were signed.
    pub crls: u64,
    /// The problems that still hold, each on one line.
    pub problems: Vec<String>,
}

/// Whether this refresher builds an issuer's CRLs.
pub(super) enum CrlPart {
    Builds(CrlTask),
    Absent(NoCrlReason),
}

/// One issuer's signing parts. Which of them it has depends on its keys.
pub(super) struct IssuerTask {
    pub context: Arc<IssuerContext>,
    pub ocsp: Option<Arc<OcspTask>>,
    pub crl: CrlPart,
    pub live: Option<Arc<LiveIssuer>>,
    pub hook: Arc<Hook>,
    /// Wakes the loop that builds the CRLs.
    pub crl_may_be_due: Arc<Notify>,
    /// Wakes the loop that publishes them.
    pub crl_was_stored: Notify,
}

impl IssuerTask {
    /// Also returns what the issuer's publisher is to be made from.
    pub fn new(
        setup: IssuerSetup,
        store: &Store,
        identity: &str,
        crl_build_slots: &Arc<Semaphore>,
    ) -> (Self, PublisherSetup) {
        let IssuerSetup { config, keys, .. } = setup;
        let context = Arc::new(IssuerContext {
            store: store.clone(),
            problems: ProblemLog::new(setup.issuer.name.clone(), setup.problems),
            issuer: setup.issuer,
            policy: config.policy(),
            also_lists: setup.also_lists,
        });
        let command = config.hook.clone().map(|script| HookCommand {
            script,
            folder: config.folder.clone(),
        });
        let hook = Arc::new(Hook::new(context.clone(), command));
        let ocsp = keys.ocsp.map(|signer| {
            let auto = config.auto_delegate();
            Arc::new(OcspTask::new(
                context.clone(),
                signer,
                auto,
                hook.clone(),
                identity,
            ))
        });
        let live = ocsp.as_ref().filter(|_| config.ocsp.live).map(|ocsp| {
            LiveIssuer::new(
                context.issuer.clone(),
                context.policy.ocsp.clone(),
                config.ocsp.live_validity.0.into(),
                ocsp.shared_signer(),
            )
        });
        let crl = match keys.crl {
            CrlKey::Usable(signer) => CrlPart::Builds(CrlTask::new(
                context.clone(),
                signer,
                hook.clone(),
                crl_build_slots.clone(),
                ocsp.as_ref().map(|ocsp| ocsp.watch_config_state()),
            )),
            CrlKey::Unavailable(reason) => CrlPart::Absent(reason),
        };
        let task = Self {
            context: context.clone(),
            ocsp,
            crl,
            live,
            hook: hook.clone(),
            crl_may_be_due: Arc::default(),
            crl_was_stored: Notify::new(),
        };
        let publisher = PublisherSetup {
            context,
            destinations: setup.destinations,
            hook,
            crl_builder: task.crl_task().map(|_| task.crl_may_be_due.clone()),
        };
        (task, publisher)
    }

    pub fn crl_task(&self) -> Option<&CrlTask> {
        match &self.crl {
            CrlPart::Builds(task) => Some(task),
            CrlPart::Absent(_) => None,
        }
    }

    pub fn summary(&self) -> IssuerSummary {
        IssuerSummary {
            issuer: self.context.issuer.name.clone(),
            signed: self.ocsp.as_ref().map_or(0, |ocsp| ocsp.signed()),
            purged: self.ocsp.as_ref().map_or(0, |ocsp| ocsp.purged()),
            crls: self.crl_task().map_or(0, CrlTask::built),
            problems: self.context.problems.current(),
        }
    }

    /// Records how the issuer is doing, for `recant status` and the responders' metrics.
    pub async fn record_outcome(&self) -> Result<(), StoreError> {
        let problems = self.context.problems.current();
        // An issuer for which this refresher has no key is another refresher's to report on.
        if self.ocsp.is_none() && problems.is_empty() {
            return Ok(());
        }
        let outcome = RefreshOutcome {
            problem: (!problems.is_empty()).then(|| problems.join("; ")),
            signer_expiry: self.ocsp.as_ref().map(|ocsp| ocsp.signer_expiry()),
            no_crl: match &self.crl {
                CrlPart::Builds(_) => None,
                CrlPart::Absent(reason) => Some(reason.to_string()),
            },
        };
        let store = &self.context.store;
        store
            .record_refresh(self.context.id(), &outcome, now())
            .await
    }
}
