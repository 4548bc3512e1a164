//! Keeps OCSP staple files and CRL files fresh, from a folder of specs.

mod file;
mod spec;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use recant_pki::Timestamp;
use recant_service::fetch::Fetcher;
use recant_service::files::{self, stamp};
use recant_service::now;
use tokio_util::task::AbortOnDropHandle;

use crate::metrics::METRICS;
use file::{Held, Kind, Subject};
use spec::Spec;

const TICK: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// Fetch what is missing, or past half of its life.
    Renew,
    /// Fetch everything.
    Force,
    /// Only say how the files stand.
    Check,
}

/// What came of one spec.
#[derive(Default)]
pub struct Outcome {
    pub lines: Vec<String>,
    pub failures: Vec<String>,
    pub is_revoked: bool,
    /// Of each file: its kind, and its renewal and end if it is valid.
    files: Vec<(Kind, Option<[Timestamp; 2]>)>,
}

/// The `.toml` files in a folder, or the one file named.
pub fn specs(place: &Path) -> std::io::Result<Vec<PathBuf>> {
    if place.is_file() {
        return Ok(vec![place.into()]);
    }
    let mut found = place
        .read_dir()?
        .map(|entry| Ok(entry?.path()))
        .collect::<std::io::Result<Vec<_>>>()?;
    found.retain(|path| {
        path.extension()
            .is_some_and(|extension| extension == "toml")
            && !path
                .file_name()
                .is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
    });
    found.sort();
    Ok(found)
}

pub struct Keeper {
    path: PathBuf,
    name: String,
    fetcher: Fetcher,
    subject: Option<Subject>,
    /// The files whose change calls for another look.
    watched: Vec<PathBuf>,
}

/// It lies beside a file from before that is replaced until the reload has worked, so that a
/// failed reload is not forgotten.
fn reload_marker(path: &Path) -> PathBuf {
    path.with_file_name(format!(
        ".{}.reload",
        path.file_name().unwrap_or_default().display()
    ))
}

impl Keeper {
    pub fn new(path: PathBuf, fetcher: Fetcher) -> Self {
        let name = path
            .file_stem()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned();
        Self {
            watched: vec![path.clone()],
            path,
            name,
            fetcher,
            subject: None,
        }
    }

    /// Returns what is in the file afterwards, if that is new.
    async fn renew(
        &self,
        spec: &Spec,
        subject: &Subject,
        (kind, path): (Kind, &Path),
        held: Option<&Held>,
    ) -> Result<Option<Held>> {
        let new = subject.fetch(kind, spec, &self.fetcher).await?;
        if held.is_some_and(|held| !new.is_newer_than(held)) {
            return Ok(None);
        }
        let marker = reload_marker(path);
        let is_marked_now = spec.reload.is_wanted() && marker.symlink_metadata().is_err();
        if is_marked_now {
            std::fs::File::create_new(&marker).context("cannot write beside it")?;
        }
        let written = file::write(kind, path, &new, spec).context("cannot write it");
        if written.is_err() && is_marked_now {
            std::fs::remove_file(marker)?;
        }
        written.map(|()| Some(new))
    }

    async fn keep(&mut self, mode: Mode, outcome: &mut Outcome) -> Result<()> {
        let spec = Spec::read(&self.path)?;
        self.watched = [
            &Some(self.path.clone()),
            &spec.cert,
            &spec.issuer,
            &spec.ocsp,
            &spec.crl,
        ]
        .into_iter()
        .flatten()
        .cloned()
        .collect();
        let files: Vec<_> = [(Kind::Ocsp, &spec.ocsp), (Kind::Crl, &spec.crl)]
            .into_iter()
            .filter_map(|(kind, path)| Some((kind, path.as_deref()?)))
            .collect();
        let subject = Subject::of(&spec, self.subject.take(), &self.fetcher).await?;
        for (kind, path) in files.iter().copied() {
            let (mut held, mut news) = (subject.held(kind, path), "kept");
            if mode == Mode::Force
                || (mode == Mode::Renew && !held.as_ref().is_ok_and(|held| now() < held.renewal()))
            {
                match self
                    .renew(&spec, &subject, (kind, path), held.as_ref().ok())
                    .await
                {
                    Ok(Some(new)) => (held, news) = (Ok(new), "written"),
                    Ok(None) => news = "kept, since nothing newer is served",
                    Err(error) => outcome
                        .failures
                        .push(format!("{}: {error:#}", path.display())),
                }
            }
            if mode != Mode::Check
                && news != "written"
                && held.is_ok()
                && !spec.access()?.is_met_by(path)
            {
                files::replace(path, &[std::fs::read(path)?], spec.access()?)
                    .context("cannot set a mode or an owner")?;
            }
            let is_revoked = held.as_ref().is_ok_and(|held| held.is_revoked);
            outcome.is_revoked |= is_revoked;
            METRICS
                .revoked
                .with_label_values(&[&self.name, kind.name()])
                .set(is_revoked.into());
            outcome.files.push((
                kind,
                held.as_ref().ok().map(|held| [held.renewal(), held.until]),
            ));
            match held {
                Ok(held) => {
                    let revoked = if is_revoked {
                        "; the certificate is REVOKED"
                    } else {
                        ""
                    };
                    outcome.lines.push(format!(
                        "{}: {news}; valid until {}{revoked}",
                        path.display(),
                        held.until
                    ));
                }
                Err(why) if mode == Mode::Check => {
                    outcome.failures.push(format!("{}: {why}", path.display()))
                }
                Err(_) => {}
            }
        }
        self.subject = Some(subject);
        let markers: Vec<_> = files
            .iter()
            .map(|(_, path)| reload_marker(path))
            .filter(|marker| marker.exists())
            .collect();
        match mode {
            _ if markers.is_empty() => Ok(()),
            Mode::Check => Err(anyhow!("its last reload has not worked yet")),
            _ => {
                spec.reload.run().await.context("the reload failed")?;
                Ok(markers.iter().try_for_each(std::fs::remove_file)?)
            }
        }
    }

    pub async fn once(&mut self, mode: Mode) -> Outcome {
        let mut outcome = Outcome::default();
        if let Err(error) = self.keep(mode, &mut outcome).await {
            let place = if error.is::<recant_settings::FileError>() {
                String::new()
            } else {
                format!("{}: ", self.path.display())
            };
            outcome.failures.push(format!("{place}{error:#}"));
        }
        METRICS
            .failures
            .with_label_values(&[&self.name])
            .inc_by(outcome.failures.len() as u64);
        outcome
    }

    async fn watch(mut self) {
        let (mut tries, mut files) = (0, Vec::new());
        loop {
            // Taken before, so that a certificate renewed during the fetch is not missed.
            let before: HashMap<_, _> = self
                .watched
                .iter()
                .map(|path| (path.clone(), stamp(path)))
                .collect();
            let outcome = self.once(Mode::Renew).await;
            outcome
                .failures
                .iter()
                .for_each(|failure| tracing::error!("{failure}"));
            outcome.lines.iter().for_each(|line| {
                if outcome.is_revoked {
                    tracing::error!("{line}")
                } else {
                    tracing::info!("{line}")
                }
            });
            files = if outcome.files.is_empty() {
                files
            } else {
                outcome.files
            };
            let times = |which: usize| {
                files
                    .iter()
                    .map(move |(_, times): &(Kind, Option<[Timestamp; 2]>)| {
                        times.map_or(now(), |times| times[which])
                    })
            };
            let mut due = times(0)
                .min()
                .filter(|due| *due > now() && outcome.failures.is_empty());
            tries = if due.is_some() { 0 } else { tries + 1 };
            // Ever longer, up to an hour, but always with several tries left before a valid file runs out.
            let left = times(1)
                .map(|end| end - now())
                .filter(|left| *left > 0)
                .min()
                .map_or(300, |left| (left / 4).clamp(1, 3600));
            let due = *due.get_or_insert(
                now()
                    + (((1 << tries.min(12)).min(left) as f64 * (0.75 + fastrand::f64() / 2.0))
                        as i64)
                        .max(1),
            );
            loop {
                for ((kind, _), end) in files.iter().zip(times(1)) {
                    METRICS
                        .expiry
                        .with_label_values(&[&self.name, kind.name()])
                        .set((end - now()).max(0) as f64);
                }
                tokio::time::sleep(TICK).await;
                if now() >= due
                    || self
                        .watched
                        .iter()
                        .any(|path| before.get(path) != Some(&stamp(path)))
                {
                    break;
                }
            }
        }
    }
}

/// Keeps on for ever, taking up specs as they come and go. Each has a task of its own.
pub async fn watch(place: &Path, fetcher: Fetcher) -> std::convert::Infallible {
    let mut tasks = HashMap::<PathBuf, (String, _)>::new();
    loop {
        if let Ok(found) = specs(place) {
            for (_, (name, _)) in tasks.extract_if(|path, _| !found.contains(path)) {
                for (gauge, kind) in [&METRICS.expiry, &METRICS.revoked]
                    .into_iter()
                    .flat_map(|gauge| [(gauge, Kind::Ocsp), (gauge, Kind::Crl)])
                {
                    let _ = gauge.remove_label_values(&[&name, kind.name()]);
                }
            }
            for path in found {
                tasks.entry(path.clone()).or_insert_with(|| {
                    let keeper = Keeper::new(path, fetcher.clone());
                    (
                        keeper.name.clone(),
                        AbortOnDropHandle::new(tokio::spawn(keeper.watch())),
                    )
                });
            }
        }
        tokio::time::sleep(2 * TICK).await;
    }
}
