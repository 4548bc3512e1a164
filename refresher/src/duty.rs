//! What a refresher does for one issuer, and how that is going.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use arc_swap::ArcSwapOption;
use recant_pki::Timestamp;
use recant_pki::policy::{CLOCK_SKEW, Policy, Schedule};
use recant_service::now;
use recant_store::{Adoption, Issuer, IssuerId, RefreshOutcome, StoreError};
use tokio::sync::Notify;

use crate::ocsp::delegate::DelegationError;
use crate::publish::hook::News;
use crate::{AutoDelegate, Outlets, Refresher, Signer, lock, metrics};

/// An issuer as configured, with whichever of its keys could be opened.
pub struct Assignment {
    pub issuer: Issuer,
    pub policy: Policy,
    /// With `auto`, the CA, which then signs only delegates.
    pub ocsp: Option<Arc<Signer>>,
    pub auto: Option<AutoDelegate>,
    /// How long a live answer lasts, in seconds.
    pub live_validity: i64,
    /// The signer, or why this issuer gets no CRL.
    pub crl: Result<Arc<Signer>, String>,
    /// Other issuers whose revocations its full CRL and delta list too.
    pub also_lists: Vec<IssuerId>,
    pub outlets: Outlets,
    /// What went wrong in opening the keys.
    pub problems: Vec<String>,
}

#[derive(Clone, Debug, Default)]
pub struct Summary {
    /// Certificates, not responses.
    pub signed: u64,
    pub purged: u64,
    pub crls: u64,
    pub problems: Vec<String>,
}

pub(crate) struct Duty {
    pub assignment: Assignment,
    /// Fingerprints of everything that shapes a response, and a CRL.
    pub ocsp_config: String,
    pub crl_config: String,
    /// Whether there may be due work that has not been cut into jobs.
    pub unplanned: AtomicBool,
    pub crl_stale: Notify,
    pub crl_built: Notify,
    /// A process brings the CRL to its own configuration once, so two that differ do not take turns.
    pub crl_config_applied: AtomicBool,
    pub signed: AtomicU64,
    pub purged: AtomicU64,
    pub crls: AtomicU64,
    /// What signs its answers now, once that is on record.
    pub signer: Arc<ArcSwapOption<Signer>>,
    pub renewing: tokio::sync::Mutex<()>,
    pub news: Mutex<News>,
    pub takeover: Mutex<crate::publish::takeover::Memory>,
    state: Mutex<State>,
}

#[derive(Default)]
pub(crate) struct State {
    /// `None` until the configuration has been offered.
    pub in_force: Option<bool>,
    /// No jobs are taken until then, so that a broken signer does not hold them from others.
    pub paused_until: Option<Instant>,
    last_clock_sweep: Option<Instant>,
    /// The latest problem of each cause, and when it was met.
    problems: BTreeMap<&'static str, (String, Instant)>,
}

fn fingerprint(signer: Option<&Signer>, schedule: Schedule, more: &str) -> String {
    let Schedule {
        validity,
        refresh,
        backdate,
    } = schedule;
    let mut bytes = format!("{validity} {refresh} {backdate} {more} ").into_bytes();
    if let Some(signer) = signer {
        bytes.extend(
            [
                signer.certificate.der(),
                &signer.key.algorithm().identifier(),
            ]
            .concat(),
        );
    }
    hex::encode(&recant_pki::sha256(&bytes)[..12])
}

impl Duty {
    pub fn new(assignment: Assignment) -> Self {
        let Policy { ocsp, crl, .. } = &assignment.policy;
        let hashes: String = ocsp.hashes.iter().map(|hash| hash.name()).collect();
        let of_answers = format!("{hashes} {} {}", assignment.auto.is_some(), ocsp.retention);
        let of_crls = format!(
            "{:?}",
            (
                &crl.base_url,
                crl.shards,
                crl.delta,
                &assignment.also_lists,
                ocsp.retention,
                assignment.policy.webpki,
                assignment.issuer.names().count()
            )
        );
        Self {
            ocsp_config: fingerprint(assignment.ocsp.as_deref(), ocsp.schedule, &of_answers),
            crl_config: fingerprint(assignment.crl.as_deref().ok(), crl.schedule, &of_crls),
            assignment,
            unplanned: AtomicBool::new(true),
            crl_stale: Notify::new(),
            crl_built: Notify::new(),
            crl_config_applied: AtomicBool::new(false),
            signed: AtomicU64::new(0),
            purged: AtomicU64::new(0),
            crls: AtomicU64::new(0),
            signer: Arc::default(),
            renewing: Default::default(),
            news: Mutex::default(),
            takeover: Mutex::default(),
            state: Mutex::default(),
        }
    }

    pub fn name(&self) -> &str {
        self.assignment.issuer.name.as_str()
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Logs and counts a problem, and keeps it for the next report. A repeat is logged once a minute.
    pub fn complain(&self, cause: &'static str, problem: impl ToString) {
        let problem = problem.to_string();
        recant_service::metrics::count_error(self.name(), cause);
        let mut state = self.state();
        if !state
            .problems
            .get(cause)
            .is_some_and(|(last, at)| *last == problem && at.elapsed().as_secs() < 60)
        {
            tracing::error!(issuer = %self.name(), "{problem}");
            state.problems.insert(cause, (problem, Instant::now()));
        }
    }

    pub fn resolve(&self, cause: &'static str) {
        self.state().problems.remove(cause);
    }

    /// Forgets problems that have not come back. A bad row is tried again within this time.
    pub fn forget_old_problems(&self) {
        self.state()
            .problems
            .retain(|_, (_, at)| at.elapsed().as_secs() < 120);
    }

    pub fn summary(&self) -> Summary {
        let met: Vec<_> = self
            .state()
            .problems
            .values()
            .map(|(problem, _)| problem.clone())
            .collect();
        Summary {
            signed: self.signed.load(SeqCst),
            purged: self.purged.load(SeqCst),
            crls: self.crls.load(SeqCst),
            problems: [&self.assignment.problems[..], &met].concat(),
        }
    }
}

impl Refresher {
    /// Offers this refresher's configuration as in use until `live_until`, and notes the verdict.
    pub(crate) async fn take_up(
        &self,
        duty: &Duty,
        live_until: Timestamp,
    ) -> Result<(), StoreError> {
        let Assignment {
            issuer,
            policy,
            ocsp: Some(signer),
            ..
        } = &duty.assignment
        else {
            return Ok(());
        };
        // A live answer is always due, and must find a delegate waiting.
        if policy.ocsp.live || duty.assignment.auto.is_none() {
            match self.signer(duty).await {
                Err(DelegationError::Store(error)) if !matches!(error, StoreError::Retired) => {
                    return Err(error);
                }
                Err(error) => duty.complain("signing", error),
                Ok(_) => {}
            }
        }
        let offer = (&*duty.ocsp_config, policy);
        let adoption = self
            .store
            .offer_config(issuer.id, offer, &self.identity, live_until, now())
            .await?;
        let in_force = !matches!(adoption, Adoption::Outranked(_));
        let before = duty.state().in_force.replace(in_force);
        let capped = signer.expiry() < now() + policy.ocsp.schedule.validity;
        metrics::set_standing(duty.name(), in_force, capped);
        if capped && before.is_none() {
            let expiry = signer.expiry();
            tracing::warn!(issuer = %issuer.name, %expiry, "the signer expires within the validity, so nextUpdate is capped; renew it");
        }
        match adoption {
            Adoption::Replaced => {
                tracing::info!(issuer = %issuer.name, "the signing configuration changed; re-signing everything")
            }
            Adoption::Outranked(other) if before != Some(false) => tracing::warn!(
                issuer = %issuer.name,
                other,
                "another refresher's configuration differs from this one's and is in force; make them the same"
            ),
            _ => {}
        }
        if in_force {
            self.mend_clock_step(duty).await?;
        }
        Ok(())
    }

    /// What was signed before the clock stepped back is "not yet valid" to clients, and would not
    /// fall due for a long time. Certificates that seemed expired then have no answer at all.
    async fn mend_clock_step(&self, duty: &Duty) -> Result<(), StoreError> {
        let Assignment { issuer, policy, .. } = &duty.assignment;
        let recently = duty
            .state()
            .last_clock_sweep
            .is_some_and(|at| at.elapsed().as_secs() < 3600);
        if recently
            || !self
                .store
                .signed_after(issuer.id, now() + CLOCK_SKEW, policy.ocsp.schedule.validity)
                .await?
        {
            return Ok(());
        }
        // A shortened validity looks the same, and has started a sweep already.
        if !self.store.is_sweeping(issuer.id).await? {
            tracing::warn!(issuer = %issuer.name, "some answers are dated in the future; has the clock stepped back? Re-signing");
            self.store.start_sweep(issuer.id).await?;
            duty.state().last_clock_sweep = Some(Instant::now());
        }
        Ok(())
    }

    /// An issuer for which this refresher has no key is another refresher's to report on.
    pub(crate) async fn report(&self, duty: &Duty) -> Result<(), StoreError> {
        let Assignment {
            issuer, ocsp, crl, ..
        } = &duty.assignment;
        duty.report_lost_entries(&self.store).await?;
        let problems = duty.summary().problems;
        if ocsp.is_none() && problems.is_empty() {
            return Ok(());
        }
        let outcome = RefreshOutcome {
            problem: (!problems.is_empty())
                .then(|| problems.join("; ").replace("\n  help: ", "; ")),
            signer_expiry: ocsp.as_ref().map(|signer| signer.expiry()),
            no_crl: crl.as_ref().err().cloned(),
        };
        self.store.record_refresh(issuer.id, &outcome, now()).await
    }
}
