//! Follows a configured source: reads it again whenever it changes, and keeps its state in the
//! store.

mod log;
mod schedule;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use recant_pki::{Help, Timestamp};
use recant_service::files::stamp;
use recant_service::{Backoff, now};
use recant_store::{Actor, Issuer, SourceState, Store, StoreError};

use crate::cfssl::CertDb;
use crate::digest::Digest;
use crate::error::PassError;
use crate::format::SourceFormat;
use crate::pass::{PassCounts, PassMode};
use crate::source::Source;
use crate::{certificate_files, index};
use log::PassLog;
use schedule::{LastPass, POLL_INTERVAL, PassOutcome, RETRY_INTERVAL};

/// The most seconds between two renewals of the trust in an unchanged source.
const MAX_RENEWAL_SECONDS: i64 = 60;
/// The pause between two fingerprints is at least so many times as long as one takes.
const PAUSE_PER_FINGERPRINT: u32 = 15;

/// Keeps one issuer's records up to date with one source.
pub struct Follower {
    source: Source,
    issuer: Issuer,
    store: Store,
    actor: Actor,
    /// For a cfssl source: the connection on which its fingerprint is taken.
    database: Option<CertDb>,
    last_pass: Option<LastPass>,
}

/// A value that changes whenever a file of the source is changed, added or removed.
fn fingerprint_of_files(format: SourceFormat, path: &Path) -> Digest {
    let files: Box<dyn Iterator<Item = PathBuf>> = match format {
        SourceFormat::OpensslIndex => {
            Box::new([index::crl_number_file(path), path.to_owned()].into_iter())
        }
        _ => Box::new(certificate_files::files(path).flatten()),
    };
    // A sum does not depend on the order in which a folder is listed.
    let stamps = files
        .filter_map(|file| stamp(&file))
        .map(u64::from_le_bytes);
    stamps.fold(0, u64::wrapping_add).to_le_bytes()
}

impl Follower {
    /// `origin` is this process's host, for the audit trail.
    pub fn new(mut source: Source, issuer: Issuer, store: Store, origin: String) -> Self {
        source.issuer = Some(issuer.id);
        let actor = Actor {
            metered: false,
            ..Actor::operator(format!("source {}", source.name), origin, None)
        };
        Self {
            source,
            issuer,
            store,
            actor,
            database: None,
            last_pass: None,
        }
    }

    /// The source that it follows.
    pub fn source(&self) -> &Source {
        &self.source
    }

    /// Reads the source whenever a pass is due. It never returns.
    pub async fn follow(mut self) {
        let renewal_seconds = match self.source.options.max_age {
            Some(max_age) => (max_age / 3).min(MAX_RENEWAL_SECONDS),
            None => MAX_RENEWAL_SECONDS,
        };
        let renewal_interval = Duration::from_secs(renewal_seconds.unsigned_abs());
        let mut renewed_at = Instant::now();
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

            let last_pass = self.last_pass.as_ref();
            let is_due = last_pass
                .is_none_or(|last| last.is_next_due(&self.source, fingerprint, Instant::now()));
            let result = if is_due {
                self.read(&mut |_| {}).await.map(drop)
            } else if renewed_at.elapsed() >= renewal_interval {
                renewed_at = Instant::now();
                self.renew_trust(fingerprint).await.map_err(PassError::from)
            } else {
                Ok(())
            };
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
        let mut state = self.state_with_trust_limit().await?;
        let digests_before = state.digests.clone();
        let last = self.last_pass.take();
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
                &self.store,
                &self.actor,
                &mut state,
                PassMode::Normal,
                &mut log,
            )
            .await;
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
        if outcome == PassOutcome::Read {
            self.mark_as_read(&mut state);
        }
        self.store.put_source(self.issuer.id, &state, now()).await?;
        let took = began.elapsed();
        self.last_pass = Some(LastPass {
            fingerprint,
            ended: Instant::now(),
            unchanged_for,
            took,
            usually_takes: last.map_or(Duration::ZERO, |last| last.took.min(took)),
            outcome,
        });
        result
    }

    /// The source's stored state. A source that can revoke and was never followed is first recorded
    /// as unread, which holds back every `good`, and the issuer's first CRL.
    async fn state_with_trust_limit(&self) -> Result<SourceState, StoreError> {
        let mut state = self.source.stored_state(&self.store).await?;
        if state.revokes && state.trust.trusted_until.is_none() {
            state.trust.trusted_until = match (state.read_at, self.source.options.max_age) {
                (Some(imported_at), Some(max_age)) => Some(imported_at + max_age),
                _ => Some(now()),
            };
            self.store.put_source(self.issuer.id, &state, now()).await?;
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

    /// Counts a source as read if its fingerprint shows that it has not changed.
    async fn renew_trust(&self, fingerprint: Option<Digest>) -> Result<(), StoreError> {
        let last_pass = self.last_pass.as_ref();
        if last_pass.is_some_and(|last| last.is_still_current(&self.source, fingerprint)) {
            let mut state = self.source.stored_state(&self.store).await?;
            self.mark_as_read(&mut state);
            self.store.put_source(self.issuer.id, &state, now()).await?;
        }
        Ok(())
    }

    /// Lets `good` be signed for another `max_age`.
    fn mark_as_read(&self, state: &mut SourceState) {
        let trusted_until = match self.source.options.max_age {
            Some(max_age) => now() + max_age,
            None => Timestamp::MAX,
        };
        state.read_at = Some(now());
        state.trust.trusted_until = state.revokes.then_some(trusted_until);
    }
}
