//! Keeps a folder's specs for as long as the process runs, with a task for each.

use std::collections::HashMap;
use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::time::Duration;

use recant_service::fetch::Fetcher;
use recant_service::files::stamp;
use recant_service::now;
use tokio_util::task::AbortOnDropHandle;

use super::file::StapleKind;
use super::schedule::{FileLifetime, StapleMode, next_renewal, next_retry};
use super::spec::list_specs;
use super::stapler::{StapleOutcome, Stapler};
use crate::metrics::METRICS;

/// How often the folder is listed, for specs that have come or gone.
const FOLDER_POLL: Duration = Duration::from_secs(1);
/// How often a spec's files are checked for changes.
const FILE_POLL: Duration = Duration::from_millis(500);

/// The task that keeps one spec. Dropping this stops it.
struct SpecTask {
    name: String,
    _handle: AbortOnDropHandle<Infallible>,
}

/// Keeps the files of the specs at `path` fresh, for ever. Specs may come and go.
pub async fn watch(path: &Path, fetcher: Fetcher) -> Infallible {
    let mut tasks = HashMap::<PathBuf, SpecTask>::new();
    loop {
        if let Ok(spec_paths) = list_specs(path) {
            for (_, task) in tasks.extract_if(|spec_path, _| !spec_paths.contains(spec_path)) {
                remove_gauges(&task.name);
            }
            for spec_path in spec_paths {
                tasks.entry(spec_path).or_insert_with_key(|spec_path| {
                    let stapler = Stapler::new(spec_path.clone(), fetcher.clone());
                    SpecTask {
                        name: stapler.name.clone(),
                        _handle: AbortOnDropHandle::new(tokio::spawn(keep_fresh(stapler))),
                    }
                });
            }
        }
        tokio::time::sleep(FOLDER_POLL).await;
    }
}

/// Makes a pass whenever one is due, or a file of the spec's changes.
async fn keep_fresh(mut stapler: Stapler) -> Infallible {
    let mut attempts = 0;
    let mut files = Vec::new();
    loop {
        // These are taken first, so that a certificate renewed during the pass is not missed.
        let stamps: HashMap<_, _> = stapler
            .watched
            .iter()
            .map(|path| (path.clone(), stamp(path)))
            .collect();
        let outcome = stapler.run_once(StapleMode::Renew).await;
        log(&outcome);
        // A pass that failed before it reached the files leaves them as they were.
        if !outcome.files.is_empty() {
            files = outcome.files;
        }

        let lifetimes: Vec<_> = files.iter().map(|(_, lifetime)| *lifetime).collect();
        let next_pass = match next_renewal(&lifetimes, now()) {
            Some(renewal) if outcome.failures.is_empty() => {
                attempts = 0;
                renewal
            }
            _ => {
                attempts += 1;
                next_retry(&lifetimes, attempts, fastrand::f64(), now())
            }
        };
        let has_changed = |path: &PathBuf| stamps.get(path) != Some(&stamp(path));
        loop {
            set_expiry_gauges(&stapler.name, &files);
            tokio::time::sleep(FILE_POLL).await;
            if now() >= next_pass || stapler.watched.iter().any(has_changed) {
                break;
            }
        }
    }
}

fn log(outcome: &StapleOutcome) {
    for failure in &outcome.failures {
        tracing::error!("{failure}");
    }
    for line in &outcome.lines {
        if outcome.is_revoked {
            tracing::error!("{line}");
        } else {
            tracing::info!("{line}");
        }
    }
}

fn set_expiry_gauges(spec: &str, files: &[(StapleKind, Option<FileLifetime>)]) {
    for (kind, lifetime) in files {
        let seconds_left = lifetime.map_or(0, |lifetime| lifetime.valid_until - now());
        let gauge = METRICS
            .staple_expiry
            .with_label_values(&[spec, kind.name()]);
        gauge.set(seconds_left.max(0) as f64);
    }
}

fn remove_gauges(spec: &str) {
    for kind in StapleKind::ALL {
        // These fail for a kind of file that the spec never kept.
        let labels = [spec, kind.name()];
        let _ = METRICS.staple_expiry.remove_label_values(&labels);
        let _ = METRICS.staple_revoked.remove_label_values(&labels);
    }
}
