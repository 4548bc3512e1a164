//! A configured source: read again whenever it changes, with its state kept in the store.

use std::time::{Duration, Instant};

use recant_pki::Timestamp;
use recant_service::{Backoff, now};
use recant_store::{Actor, Issuer, SourceState, Store, StoreError};

use crate::cfssl::CertDb;
use crate::{
    Digest, PassCounts, PassError, PassMode, PassObserver, Source, SourceFormat, SourceProblem,
    certificate_files, index, stamp,
};

const POLL: Duration = Duration::from_millis(500);
/// An unchanged source is still read this often, if that is quick: a refused line may have become
/// acceptable, or the database may have been restored.
const REREAD: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(3);

pub struct Follower {
    source: Source,
    issuer: Issuer,
    store: Store,
    actor: Actor,
    /// For cfssl's database, between looks.
    database: Option<CertDb>,
    last: Option<LastPass>,
}

struct LastPass {
    /// How the source looked before it.
    look: Option<Digest>,
    ended: Instant,
    /// How long the source had looked the same by then.
    unchanged_for: Duration,
    took: Duration,
    /// The shorter of this one and the one before. One long reading, such as the first, says little of the next.
    usual: Duration,
    /// What stopped it, if anything did.
    failure: Option<String>,
    /// Whether it counts as having been read.
    is_sound: bool,
}

/// Logs problems, unless they have been logged for this state of the files.
struct Log<'a> {
    issuer: &'a str,
    quiet: bool,
    first: Option<String>,
    /// The problem on record from the reading before.
    recorded: Option<String>,
    progress: &'a mut (dyn FnMut(&PassCounts) + Send),
}

impl PassObserver for Log<'_> {
    fn problem(&mut self, problem: &SourceProblem) {
        let first = self.first.get_or_insert_with(|| problem.to_string());
        // A URL looks the same every time, so what is new there shows only in what is said of it.
        if !self.quiet
            || !self
                .recorded
                .as_ref()
                .is_some_and(|recorded| recorded.starts_with(&*first))
        {
            recant_service::metrics::count_error(self.issuer, "source_record");
            tracing::warn!(issuer = %self.issuer, "{problem}");
        }
    }

    fn warning(&mut self, warning: &SourceProblem) {
        self.problem(warning);
    }

    /// The record was taken, so the source has not failed.
    fn record_warning(&mut self, warning: &SourceProblem, is_news: bool) {
        if is_news {
            tracing::warn!(issuer = %self.issuer, "{warning}");
        }
    }

    fn progress(&mut self, tally: &PassCounts, _bytes: u64) {
        (self.progress)(tally);
    }
}

impl Follower {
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
            last: None,
        }
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    /// Changes whenever the source does; `None` if it cannot be told.
    async fn look(&mut self) -> Option<Digest> {
        let (format, path) = (self.source.format, self.source.path.clone());
        if format == SourceFormat::Cfssl {
            let mut database = match self.database.take() {
                Some(open) => open,
                None => CertDb::open(&path).await.ok()?,
            };
            let look = database.fingerprint().await.ok()?;
            self.database = Some(database);
            return Some(look);
        }
        let look = move || {
            let files: Box<dyn Iterator<Item = _>> = match format {
                SourceFormat::OpensslIndex => {
                    Box::new([index::crl_number_file(&path), path].into_iter())
                }
                _ => Box::new(certificate_files::files(&path).flatten()),
            };
            files
                .filter_map(|file| stamp(&file))
                .map(u64::from_le_bytes)
                .fold(0, u64::wrapping_add)
                .to_le_bytes()
        };
        tokio::task::spawn_blocking(look).await.ok()
    }

    fn mark_as_read(&self, state: &mut SourceState) {
        state.read_at = Some(now());
        state.trust.until = state.revokes.then(|| {
            self.source
                .options
                .max_age
                .map_or(Timestamp::MAX, |age| now() + age)
        });
    }

    /// Reads the source now. Its problems are logged, and recorded for `status`.
    pub async fn read(
        &mut self,
        progress: &mut (dyn FnMut(&PassCounts) + Send),
    ) -> Result<PassCounts, PassError> {
        let (began, look, name) = (Instant::now(), self.look().await, self.issuer.name.as_str());
        let mut state = self.source.state(&self.store).await?;
        if state.revokes && state.trust.until.is_none() {
            // On record as unread, it holds back every `good`, and the issuer's first CRL.
            state.trust.until = Some(
                state
                    .read_at
                    .zip(self.source.options.max_age)
                    .map_or(now(), |(at, age)| at + age),
            );
            self.store.put_source(self.issuer.id, &state, now()).await?;
        }
        let (last, digests) = (self.last.take(), state.digests.clone());
        let took_before = last.as_ref().map_or(Duration::ZERO, |last| last.took);
        let unchanged = last.as_ref().filter(|last| last.look == look);
        let unchanged_for = unchanged.map_or(Duration::ZERO, |last| {
            last.unchanged_for + last.ended.elapsed()
        });
        let mut log = Log {
            issuer: name,
            quiet: unchanged.is_some(),
            first: None,
            recorded: state.problem.clone(),
            progress,
        };
        let outcome = self
            .source
            .pass(
                &self.store,
                &self.actor,
                &mut state,
                PassMode::Usual,
                &mut log,
            )
            .await;
        let (mut failure, mut is_sound) = (None, false);
        match &outcome {
            Err(PassError::Store(_)) => return outcome,
            Err(error) => {
                let place = self.source.place();
                let help =
                    format!("; see `recant import {place} --dry-run`, and confirm with --yes");
                let problem = error.to_string().replace("\n  help: ", "; ")
                    + if matches!(error, PassError::Doubtful(..)) {
                        &help
                    } else {
                        ""
                    };
                recant_service::metrics::count_error(name, "source");
                if last.and_then(|last| last.failure).as_ref() != Some(&problem) {
                    tracing::error!(issuer = %name, "{problem}");
                }
                // An operator may have confirmed it meanwhile, and that must not be written over.
                state = SourceState {
                    problem: Some(problem.clone()),
                    ..self.source.state(&self.store).await?
                };
                failure = Some(problem);
            }
            Ok(PassCounts {
                records,
                registered,
                changed,
                problems,
            }) => {
                if registered + changed > 0 {
                    tracing::info!(issuer = %name, source = %self.source.place(), registered, changed, "read a source");
                }
                let more = if *problems > 1 {
                    format!(" (and {} more)", problems - 1)
                } else {
                    String::new()
                };
                state.problem = log.first.map(|first| first + &more);
                // A file with nothing but bad lines is the wrong file.
                is_sound = *records > 0 || *problems == 0;
                if is_sound
                    && *records == 0
                    && self.source.format == SourceFormat::OpensslIndex
                    && !digests.is_empty()
                {
                    (is_sound, state.digests, state.problem) = (
                        false,
                        digests,
                        Some(format!("{} had records, and is empty", self.source.place())),
                    );
                }
            }
        }
        if is_sound {
            self.mark_as_read(&mut state);
        }
        self.store.put_source(self.issuer.id, &state, now()).await?;
        let (ended, took) = (Instant::now(), began.elapsed());
        self.last = Some(LastPass {
            look,
            ended,
            unchanged_for,
            took,
            usual: took.min(took_before),
            failure,
            is_sound,
        });
        outcome
    }

    fn is_due(&self, look: Option<Digest>) -> bool {
        let Some(last) = &self.last else { return true };
        let wait = match self.source.url().and(self.source.options.interval) {
            Some(interval) if last.failure.is_some() => interval.min(5 * RETRY),
            Some(interval) => interval,
            None if last.failure.is_some() => RETRY.max(last.took * 10),
            None if look.is_none() || look != last.look => {
                last.usual.saturating_sub(Duration::from_secs(1))
            }
            // The index's line for a new certificate may be read a moment later than the certificate.
            None if self.source.options.details_only && last.unchanged_for < REREAD => {
                last.unchanged_for.max(POLL).max(last.usual * 10)
            }
            None if self.source.has_linked_delta => self.source.options.interval.unwrap_or(REREAD),
            None => REREAD.max(last.took * 100),
        };
        (self.source.url().is_none() && last.failure.is_some() && look != last.look)
            || last.ended.elapsed() >= wait
    }

    /// A source that is seen to be unchanged is as good as read.
    async fn renew(&self, look: Option<Digest>) -> Result<(), StoreError> {
        if self.source.url().is_none()
            && self
                .last
                .as_ref()
                .is_some_and(|last| last.is_sound && look.is_some() && last.look == look)
        {
            let mut state = self.source.state(&self.store).await?;
            self.mark_as_read(&mut state);
            self.store.put_source(self.issuer.id, &state, now()).await?;
        }
        Ok(())
    }

    /// Never returns. Looking at a large source takes a while, so the interval stretches to fit.
    pub async fn follow(mut self) {
        let (mut backoff, mut renewed) = (Backoff::up_to(RETRY), Instant::now());
        let renewal = Duration::from_secs(
            self.source
                .options
                .max_age
                .map_or(60, |age| (age / 3).min(60).unsigned_abs()),
        );
        let mut looks_took = [Duration::ZERO; 2];
        loop {
            let began = Instant::now();
            let look = self.look().await;
            // One slow look, on a busy machine, must not hold up the next revocation.
            looks_took = [looks_took[1], began.elapsed()];
            let pause = POLL.max(looks_took[0].min(looks_took[1]) * 15);
            let outcome = if self.is_due(look) {
                self.read(&mut |_| {}).await.map(drop)
            } else if renewed.elapsed() >= renewal {
                renewed = Instant::now();
                self.renew(look).await.map_err(PassError::from)
            } else {
                Ok(())
            };
            if let Err(PassError::Store(error)) = outcome {
                if backoff.is_news() {
                    tracing::warn!(issuer = %self.issuer.name, %error, "cannot store what a source says; trying again");
                }
                backoff.wait().await;
                continue;
            }
            backoff.reset();
            tokio::time::sleep(pause).await;
        }
    }
}
