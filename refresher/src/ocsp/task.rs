//! One issuer's OCSP signing: which jobs it can take, and how it signs one.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use recant_pki::{Diagnostic, Help, Serial, Timestamp};
use recant_service::now;
use recant_store::{IssuerId, Job, JobKind, JobOutput, StoreError, ToSign, TrustLimit};
use tokio::sync::watch;

use super::adoption::{ConfigState, OfferedConfig};
use super::batch::{BatchSigner, SigningError, Urgency};
use super::delegate::{CurrentSigner, NoSigner};
use super::triage::{Treatment, treatment};
use crate::config::AutoDelegate;
use crate::context::IssuerContext;
use crate::keys::Signer;
use crate::problems::Cause;
use crate::publish::Hook;
use crate::tasks::{blocking, lock, while_leased};
use crate::{fingerprint, metrics};

/// Seconds before a certificate that could not be signed is tried again.
const RETRY_AFTER: i64 = 60;
/// How long an issuer whose signer has failed takes no jobs, so that other refreshers get them.
const PAUSE: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
enum JobError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Signing(#[from] SigningError),
    #[error(transparent)]
    NoSigner(NoSigner),
}

impl Help for JobError {
    fn help(&self) -> Option<String> {
        match self {
            Self::Store(error) => error.help(),
            Self::Signing(error) => error.help(),
            Self::NoSigner(error) => error.help(),
        }
    }
}

impl From<NoSigner> for JobError {
    fn from(error: NoSigner) -> Self {
        match error {
            NoSigner::Store(error) => Self::Store(error),
            other => Self::NoSigner(other),
        }
    }
}

/// Signs the OCSP responses of an issuer for which this refresher has a key.
pub(crate) struct OcspTask {
    context: Arc<IssuerContext>,
    signer: CurrentSigner,
    offer: OfferedConfig,
    hook: Arc<Hook>,
    /// Whether responses may be due that have not been cut into jobs.
    needs_planning: AtomicBool,
    paused_until: Mutex<Option<Instant>>,
    signed: AtomicU64,
    purged: AtomicU64,
}

impl OcspTask {
    /// With `auto`, `configured` is the CA, which then signs only delegates.
    pub fn new(
        context: Arc<IssuerContext>,
        configured: Arc<Signer>,
        auto: Option<AutoDelegate>,
        hook: Arc<Hook>,
        identity: &str,
    ) -> Self {
        let fingerprint = fingerprint::of_ocsp(&context.policy, &configured, auto.is_some());
        let expiry = configured.expiry();
        Self {
            offer: OfferedConfig::new(context.clone(), fingerprint, identity.into(), expiry),
            signer: CurrentSigner::new(context.clone(), configured, auto, identity.into()),
            context,
            hook,
            needs_planning: AtomicBool::new(true),
            paused_until: Mutex::default(),
            signed: AtomicU64::new(0),
            purged: AtomicU64::new(0),
        }
    }

    pub fn issuer(&self) -> IssuerId {
        self.context.id()
    }

    pub fn config_state(&self) -> ConfigState {
        self.offer.state()
    }

    /// Lets another part follow [`Self::config_state`].
    pub fn watch_config_state(&self) -> watch::Receiver<ConfigState> {
        self.offer.subscribe()
    }

    /// Lets the live signer follow the delegate as it is renewed.
    pub fn shared_signer(&self) -> Arc<ArcSwapOption<Signer>> {
        self.signer.shared()
    }

    /// When the configured certificate expires. With automatic delegates, that is the CA's.
    pub fn signer_expiry(&self) -> Timestamp {
        self.signer.configured().expiry()
    }

    /// How many certificates it has signed for.
    pub fn signed(&self) -> u64 {
        self.signed.load(SeqCst)
    }

    /// How many expired certificates' responses it has deleted.
    pub fn purged(&self) -> u64 {
        self.purged.load(SeqCst)
    }

    /// Checks the signer, and offers the configuration as in use until `in_use_until`. No job is
    /// taken before the first call.
    pub async fn offer_config(&self, in_use_until: Timestamp) -> Result<(), StoreError> {
        // An automatic delegate is issued only when a job needs it. But a live request can come at
        // any time, and must find one waiting.
        if self.context.policy.ocsp.live || !self.signer.is_automatic() {
            match self.signer.get().await {
                Ok(_) => {}
                Err(NoSigner::Store(error)) => return Err(error),
                Err(error) => self.context.problems.report(Cause::Signing, &error),
            }
        }
        self.offer.renew(in_use_until).await
    }

    /// Has the next [`Self::plan_jobs`] look for responses that have fallen due.
    pub fn request_planning(&self) {
        self.needs_planning.store(true, SeqCst);
    }

    pub(super) fn is_paused(&self) -> bool {
        lock(&self.paused_until).is_some_and(|until| until > Instant::now())
    }

    /// Cuts some of what is due at `as_of` into jobs. Returns whether there may be more.
    pub(super) async fn plan_jobs(
        &self,
        least_urgent: JobKind,
        as_of: Timestamp,
    ) -> Result<bool, StoreError> {
        if !self.needs_planning.swap(false, SeqCst) {
            return Ok(false);
        }
        let horizon = as_of + self.context.policy.ocsp.schedule.lead();
        let store = &self.context.store;
        let has_more = store
            .plan_jobs(self.issuer(), horizon, least_urgent, now())
            .await?;
        if has_more {
            self.request_planning();
        }
        Ok(has_more)
    }

    /// Signs a claimed job. One that fails is claimed again when its lease runs out.
    pub(super) async fn run_job(self: Arc<Self>, job: Job) -> Result<(), StoreError> {
        let renew = || self.context.store.renew_job(&job);
        let Some(Err(error)) = while_leased(self.sign_job(&job), renew).await else {
            return Ok(());
        };
        match error {
            JobError::Store(StoreError::Conflict | StoreError::Retired) => Ok(()),
            JobError::Store(error) => Err(error),
            JobError::Signing(_) | JobError::NoSigner(_) => {
                self.context.problems.report(Cause::Signing, &error);
                *lock(&self.paused_until) = Some(Instant::now() + PAUSE);
                Ok(())
            }
        }
    }

    async fn sign_job(&self, job: &Job) -> Result<(), JobError> {
        let store = &self.context.store;
        let trust = store.trust_limit(job.issuer).await?;
        let records = store.read_job(job).await?;
        let read_at = now();
        let (to_sign, mut output) = self.sort_records(records, &trust, read_at);
        self.report_withholding(&trust, read_at);

        if !to_sign.is_empty() {
            let signer = self.signer.get().await?;
            let context = self.context.clone();
            let urgency = match job.kind {
                JobKind::StatusChanged | JobKind::Registered => Urgency::Urgent,
                _ => Urgency::Routine,
            };
            output.signed = blocking(move || {
                let ca = &context.issuer.certificate;
                BatchSigner::new(ca, &signer, &context.policy.ocsp, trust.limit(), read_at)
                    .sign_all(&to_sign, urgency)
            })
            .await?;
        }
        metrics::count_signed(self.context.name(), output.signed.len());

        if let Some(stored) = store.finish_job(job, &output, now()).await? {
            self.signed.fetch_add(stored, SeqCst);
            self.purged.fetch_add(output.expired.len() as u64, SeqCst);
            self.context.problems.resolve(Cause::Signing);
            if matches!(
                job.kind,
                JobKind::StatusChanged | JobKind::ManyStatusChanged
            ) {
                self.hook.responses_changed(&job.serials);
            }
        }
        Ok(())
    }

    /// Returns the records to sign, and the job's output with all the others filled in.
    fn sort_records(
        &self,
        records: Vec<(Serial, Result<ToSign, StoreError>)>,
        trust: &TrustLimit,
        now: Timestamp,
    ) -> (Vec<(Serial, ToSign)>, JobOutput) {
        let policy = &self.context.policy.ocsp;
        let retry_at = now + RETRY_AFTER + policy.schedule.lead();
        let mut to_sign = Vec::with_capacity(records.len());
        let mut output = JobOutput {
            provisional: self.config_state() != ConfigState::InForce,
            ..JobOutput::default()
        };
        for (serial, record) in records {
            match record {
                Ok(record) => match treatment(&record, policy.retention, trust, now) {
                    Treatment::Sign => to_sign.push((serial, record)),
                    Treatment::Withhold => output.failed.push((serial, retry_at)),
                    Treatment::Purge => output.expired.push(serial),
                    Treatment::Ignore => {}
                },
                Err(error) => {
                    let subject = format!("certificate {serial} cannot be signed");
                    let problem = error.diagnostic().about(subject);
                    self.context.problems.report(Cause::Record, &problem);
                    output.failed.push((serial, retry_at));
                }
            }
        }
        (to_sign, output)
    }

    fn report_withholding(&self, trust: &TrustLimit, now: Timestamp) {
        if trust.has_lapsed(now) {
            let problem = Diagnostic::new(
                "`good` is not being signed: a source is unread, past its max_age, \
                 or an out-of-date CRL",
            );
            self.context.problems.report(Cause::Withheld, &problem);
        } else {
            self.context.problems.resolve(Cause::Withheld);
        }
    }
}
