//! Follows one source: reads it again whenever it changes, and keeps its state in the store.

use std::sync::Arc;
use std::time::{Duration, Instant};

use recant_pki::Help;
use recant_service::Backoff;
use recant_store::{Actor, Issuer, SourceState, Store, StoreError};

use super::fingerprint::{FileContents, fingerprint_of_files};
use super::log::PassLog;
use super::renewal::{PendingRenewal, RenewalQueue, Unchanged, Verdict, trusted_until};
use super::schedule::{LastPass, POLL_INTERVAL, PassOutcome, RETRY_INTERVAL, renewal_interval};
use super::settled;
use crate::cfssl::CertDb;
use crate::digest::{Digest, digest};
use crate::error::PassError;
use crate::format::SourceFormat;
use crate::importer::Importer;
use crate::known_issuers::IssuerCache;
use crate::pass::{PassCounts, PassMode};
use crate::source::Source;

/// The pause between two fingerprints is at least so many times as long as one takes.
const PAUSE_PER_FINGERPRINT: u32 = 15;

/// Keeps one issuer's records up to date with one source.
pub struct Follower {
    pub source: Source,
    issuer: Issuer,
    store: Store,
    importer: Importer,
    actor: Actor,
    /// For a cfssl source: the connection on which its fingerprint is taken.
    database: Option<CertDb>,
    last_pass: Option<LastPass>,
}

impl Follower {
    /// `origin` is this process's host, for the audit trail.
    pub fn new(
        mut source: Source,
        issuer: Issuer,
        store: Store,
        issuers: Arc<IssuerCache>,
        origin: String,
    ) -> Self {
        source.issuer = Some(issuer.id);
        let actor = Actor {
            metered: false,
            ..Actor::operator(format!("source {}", source.name), origin, None)
        };
        Self {
            source,
            issuer,
            importer: Importer::sharing(&store, issuers),
            store,
            actor,
            database: None,
            last_pass: None,
        }
    }

    /// Reads the source whenever a pass is due, and has its trust renewed in between. It never
    /// returns.
    pub async fn follow(mut self, renewals: RenewalQueue) {
        let renewal_interval = renewal_interval(&self.source);
        let mut renewed_at = Instant::now();
        let mut renewal: Option<PendingRenewal> = None;
        let mut backoff = Backoff::up_to(RETRY_INTERVAL);
        let mut last_fingerprint_took = Duration::ZERO;
        loop {
            let began = Instant::now();
            let fingerprint = self.fingerprint().await;
            let took = began.elapsed();
            // The shorter of two, since one slow turn on a busy machine must not delay a
            // revocation.
            let pause = POLL_INTERVAL.max(took.min(last_fingerprint_took) * PAUSE_PER_FINGERPRINT);
            last_fingerprint_took = took;

            let verdict = renewal.as_mut().and_then(PendingRenewal::verdict);
            if verdict.is_some() {
                renewal = None;
            }
            if verdict == Some(Verdict::Renewed) {
                renewed_at = Instant::now();
            }
            let last_pass = self.last_pass.as_ref();
            let is_due = last_pass
                .is_none_or(|last| last.is_next_due(&self.source, fingerprint, Instant::now()));
            let mut result = Ok(());
            if is_due || verdict == Some(Verdict::NeedsPass) {
                result = self.read(&mut |_| {}).await.map(drop);
            } else if renewal.is_none()
                && renewed_at.elapsed() >= renewal_interval
                && let Some(unchanged) = self.unchanged_since_last_pass(fingerprint).await
            {
                renewal = Some(renewals.ask(unchanged));
            }
            // `read` has logged and recorded any other error.
            if let Err(PassError::Store(error)) = result {
                if backoff.should_log() {
                    tracing::warn!(
                        issuer = %self.issuer.name,
                        error = %error.one_line(),
                        "cannot store what a source says; trying again"
                    );
                }
                backoff.wait().await;
                continue;
            }
            backoff.reset();
            tokio::time::sleep(pause).await;
        }
    }

    /// Makes a pass now. Its problems are logged, and recorded for `recant status`.
    pub async fn read(
        &mut self,
        progress: &mut (dyn FnMut(&PassCounts) + Send),
    ) -> Result<PassCounts, PassError> {
        let began = Instant::now();
        let fingerprint = self.fingerprint().await;
        let contents = self.contents().await;
        // If the store fails, the next pass is due at once.
        let last = self.last_pass.take();
        let mut state = self.state_for_pass().await?;
        let digests_before = state.digests.clone();
        let unchanged_since = last.as_ref().filter(|last| last.fingerprint == fingerprint);
        let unchanged_for = match unchanged_since {
            Some(last) => last.unchanged_for + last.ended.elapsed(),
            None => Duration::ZERO,
        };
        let mut log = PassLog {
            issuer: self.issuer.name.as_str(),
            already_logged: unchanged_since.and(state.problem.clone()),
            first_problem: None,
            progress,
        };
        let result = self
            .source
            .pass(
                &mut self.importer,
                &self.actor,
                &mut state,
                PassMode::Normal,
                &mut log,
            )
            .await;
        self.importer.flush().await?;
        let outcome = match &result {
            Ok(counts) => self.note_counts(*counts, log.first_problem, digests_before, &mut state),
            Err(PassError::Store(_)) => return result,
            Err(error) => {
                let problem = self.log_failure(error, last.as_ref());
                // An operator may have confirmed the source meanwhile, and that must not be
                // overwritten.
                state = self.source.stored_state(&self.store).await?;
                state.problem = Some(problem.clone());
                PassOutcome::Failed(problem)
            }
        };
        let mut is_settled = false;
        if outcome == PassOutcome::Read {
            self.mark_as_read(&mut state);
            let has_records = result.as_ref().is_ok_and(|counts| counts.records > 0);
            let contents = contents
                .filter(|contents| settled::can_settle(self.source.format, contents, has_records));
            is_settled =
                self.fingerprint().await == fingerprint && self.settle(contents, &mut state).await;
        }
        self.store
            .put_source(self.issuer.id, &state, self.store.now())
            .await?;
        let took = began.elapsed();
        self.last_pass = Some(LastPass {
            fingerprint,
            ended: Instant::now(),
            unchanged_for,
            took,
            usually_takes: last.map_or(Duration::ZERO, |last| last.took.min(took)),
            outcome,
            is_settled,
        });
        result
    }

    /// The source's stored state, with two changes that are stored before the pass begins.
    ///
    /// Its seal is removed, since the pass may be cut short. And a source that can revoke and was
    /// never followed is recorded as unread, which holds back every `good`, and the issuer's first
    /// CRL.
    async fn state_for_pass(&self) -> Result<SourceState, StoreError> {
        let mut state = self.source.stored_state(&self.store).await?;
        let now = self.store.now();
        let was_sealed = settled::unseal(&mut state);
        let is_new = state.revokes && state.trust.trusted_until.is_none();
        if is_new {
            state.trust.trusted_until = match (state.read_at, self.source.options.max_age) {
                (Some(imported_at), Some(max_age)) => Some(imported_at + max_age),
                _ => Some(now),
            };
        }
        if was_sealed || is_new {
            self.store.put_source(self.issuer.id, &state, now).await?;
        }
        Ok(state)
    }

    /// Judges a pass that reached the end of the source, and puts its problem in `state`.
    fn note_counts(
        &self,
        counts: PassCounts,
        first_problem: Option<String>,
        digests_before: Vec<u8>,
        state: &mut SourceState,
    ) -> PassOutcome {
        let location = self.source.location();
        if counts.registered + counts.changed > 0 {
            tracing::info!(
                issuer = %self.issuer.name,
                source = %location,
                registered = counts.registered,
                changed = counts.changed,
                "read a source"
            );
        }
        state.problem = first_problem.map(|first| match counts.problems {
            0 | 1 => first,
            problems => format!("{first} (and {} more)", problems - 1),
        });
        if counts.records > 0 {
            return PassOutcome::Read;
        }
        // A file with nothing but bad lines is the wrong file.
        if counts.problems > 0 {
            return PassOutcome::Implausible;
        }
        if self.source.format == SourceFormat::OpensslIndex && !digests_before.is_empty() {
            // The old digests are kept, so that the next pass also knows that it had records.
            state.digests = digests_before;
            state.problem = Some(format!("{location} had records, and is empty"));
            return PassOutcome::Implausible;
        }
        PassOutcome::Read
    }

    /// Logs the error, unless it stopped the last pass too. Returns it on one line, with its help.
    fn log_failure(&self, error: &PassError, last: Option<&LastPass>) -> String {
        let problem = match error {
            PassError::NeedsConfirmation { .. } => format!(
                "{error}; see `recant import {} --dry-run`, and confirm with --yes",
                self.source.location()
            ),
            _ => error.one_line(),
        };
        let issuer = self.issuer.name.as_str();
        recant_service::metrics::count_error(issuer, "source");
        if last.is_none_or(|last| last.outcome != PassOutcome::Failed(problem.clone())) {
            tracing::error!(issuer = %issuer, "{problem}");
        }
        problem
    }

    /// A value that changes whenever the source does. `None` if it cannot be had.
    async fn fingerprint(&mut self) -> Option<Digest> {
        let format = self.source.format;
        let path = self.source.path.clone();
        if format != SourceFormat::Cfssl {
            let task = tokio::task::spawn_blocking(move || fingerprint_of_files(format, &path));
            return task.await.ok();
        }
        // A connection that fails is dropped, and a new one is opened next time.
        let mut database = match self.database.take() {
            Some(database) => database,
            None => CertDb::open(&path).await.ok()?,
        };
        let fingerprint = database.fingerprint().await.ok()?;
        self.database = Some(database);
        Some(fingerprint)
    }

    /// What to ask a renewal with, if the fingerprint shows that the source has not changed.
    async fn unchanged_since_last_pass(&self, fingerprint: Option<Digest>) -> Option<Unchanged> {
        let last = self.last_pass.as_ref()?;
        if !last.is_still_current(&self.source, fingerprint) {
            return None;
        }
        let mut unchanged = self.unchanged();
        if last.is_settled {
            // A file that cannot be read now matches no seal, so it gets a pass.
            unchanged.contents = Some(self.contents().await.unwrap_or_default());
        }
        Some(unchanged)
    }

    /// A request for a renewal, without the contents to compare.
    pub fn unchanged(&self) -> Unchanged {
        Unchanged {
            issuer: self.issuer.id,
            name: self.source.name.clone(),
            format: self.source.format,
            max_age: self.source.options.max_age,
            settings: self.settings(),
            contents: None,
        }
    }

    /// Takes note that the store has the source settled, as it was with this fingerprint.
    pub fn skip_pass(&mut self, fingerprint: Digest) {
        self.last_pass = Some(LastPass {
            fingerprint: Some(fingerprint),
            ended: Instant::now(),
            unchanged_for: Duration::ZERO,
            took: Duration::ZERO,
            usually_takes: Duration::ZERO,
            outcome: PassOutcome::Read,
            is_settled: true,
        });
    }

    /// A digest of all but the source's contents that decides what a pass makes of it.
    fn settings(&self) -> Digest {
        let Source {
            format,
            path,
            options,
            ..
        } = &self.source;
        let settings = (
            env!("CARGO_PKG_VERSION"),
            format,
            path,
            options,
            self.issuer.name.as_str(),
            self.issuer.policy.profile(),
        );
        digest(format!("{settings:?}").as_bytes())
    }

    async fn contents(&self) -> Option<FileContents> {
        let format = self.source.format;
        let path = self.source.path.clone();
        let task = tokio::task::spawn_blocking(move || FileContents::read(format, &path));
        task.await.ok().flatten()
    }

    /// Seals `state` if the pass that has just ended took all of `contents`, so that another could
    /// change nothing. Returns whether it did.
    async fn settle(&self, contents: Option<FileContents>, state: &mut SourceState) -> bool {
        let is_all_taken =
            state.problem.is_none() && !self.source.has_unlisted && !self.source.has_linked_delta;
        match contents {
            Some(contents) if is_all_taken && self.contents().await.as_ref() == Some(&contents) => {
                settled::seal(state, self.settings(), &contents, self.source.newest_crl);
                true
            }
            _ => false,
        }
    }

    /// Lets `good` be signed for another `max_age`.
    fn mark_as_read(&self, state: &mut SourceState) {
        let now = self.store.now();
        state.read_at = Some(now);
        state.trust.trusted_until =
            trusted_until(self.source.format, self.source.options.max_age, now);
    }
}
