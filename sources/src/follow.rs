//! A configured source: read again whenever it changes, with its state kept in the store.

use std::time::{Duration, Instant};

use recant_service::{Backoff, now};
use recant_store::{Actor, Issuer, Store};

use crate::{Digest, Format, Observer, PassError, Problem, Source, Tally, certificate_files, index, stamp};

const POLL: Duration = Duration::from_millis(500);
/// An unchanged source is still read this often: a refused line may have become acceptable, or
/// the database may have been restored.
const REREAD: Duration = Duration::from_secs(60);

pub struct Follower {
    source: Source,
    issuer: Issuer,
    store: Store,
    actor: Actor,
    /// How the files looked when they were last read, and when that was.
    seen: Option<(Digest, Instant)>,
}

/// Logs problems, unless they have been logged for this state of the files.
struct Log<'a> {
    issuer: &'a str,
    quiet: bool,
    first: Option<String>,
    progress: &'a mut (dyn FnMut(&Tally) + Send),
}

impl Observer for Log<'_> {
    fn problem(&mut self, problem: &Problem) {
        self.first.get_or_insert_with(|| problem.to_string());
        if !self.quiet {
            recant_service::metrics::count_error(self.issuer, "source_record");
            tracing::warn!(issuer = %self.issuer, "{problem}");
        }
    }

    fn progress(&mut self, tally: &Tally, _bytes: u64) {
        (self.progress)(tally);
    }
}

impl Follower {
    pub fn new(source: Source, issuer: Issuer, store: Store, origin: String) -> Self {
        let actor =
            Actor { metered: false, ..Actor::operator(format!("source {}", source.name), origin, None) };
        Self { source, issuer, store, actor, seen: None }
    }

    pub fn source(&self) -> &Source {
        &self.source
    }

    async fn look(&self) -> Digest {
        let (format, path) = (self.source.format, self.source.path.clone());
        let look = move || {
            let files: Box<dyn Iterator<Item = _>> = match format {
                Format::OpensslIndex => Box::new([index::crl_number_file(&path), path].into_iter()),
                Format::Certificates => Box::new(certificate_files::files(&path).flatten()),
            };
            files
                .filter_map(|file| stamp(&file))
                .map(u64::from_le_bytes)
                .fold(0, u64::wrapping_add)
                .to_le_bytes()
        };
        tokio::task::spawn_blocking(look).await.unwrap_or_default()
    }

    /// Reads the source now. Its problems are logged, and recorded for `status`.
    pub async fn read(&mut self, progress: &mut (dyn FnMut(&Tally) + Send)) -> Result<Tally, PassError> {
        let (look, name) = (self.look().await, self.issuer.name.as_str());
        let mut state = self.source.state(&self.store, self.issuer.id).await?;
        if state.read_at.is_none() {
            // On record as unread, it holds back the issuer's first CRL.
            self.store.put_source(self.issuer.id, &state).await?;
        }
        let quiet = self.seen.is_some_and(|(seen, _)| seen == look);
        let mut log = Log { issuer: name, quiet, first: None, progress };
        let outcome = self.source.pass(&self.store, &self.actor, &mut state.digests, &mut log).await;
        match &outcome {
            Err(PassError::Store(_)) => return outcome,
            Err(error) => {
                recant_service::metrics::count_error(name, "source");
                if !quiet {
                    tracing::error!(issuer = %name, "{error}");
                }
                state.problem = Some(error.to_string());
            }
            Ok(Tally { records, registered, changed, problems }) => {
                if registered + changed > 0 {
                    tracing::info!(issuer = %name, source = %self.source.path.display(), registered, changed, "read a source");
                }
                let more =
                    if *problems > 1 { format!(" (and {} more)", problems - 1) } else { String::new() };
                state.problem = log.first.map(|first| first + &more);
                // A file with nothing but bad lines is the wrong file, and does not count as read.
                if *records > 0 || *problems == 0 {
                    state.read_at = Some(now());
                }
            }
        }
        self.store.put_source(self.issuer.id, &state).await?;
        self.seen = Some((look, Instant::now()));
        outcome
    }

    /// Never returns. Looking at a large folder takes a while, so the interval stretches to fit.
    pub async fn follow(mut self) {
        let mut backoff = Backoff::up_to(Duration::from_secs(3));
        loop {
            let began = Instant::now();
            let look = self.look().await;
            let pause = POLL.max(began.elapsed() * 10);
            if self.seen.is_none_or(|(seen, at)| seen != look || at.elapsed() > REREAD.max(pause * 10))
                && let Err(PassError::Store(error)) = self.read(&mut |_| {}).await
            {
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
