//! Sends sources to the API. Of a folder only the certificates are sent, never the keys beside
//! them.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context as _, Result, anyhow, ensure};
use recant_api::wire::{ImportQuery, ImportResponse, LineProblem};
use recant_pki::Certificate;
use recant_settings::bounded;
use recant_sources::certificate_files::{files, scan};
use recant_sources::index::next_crl_number;
use recant_sources::{PassCounts, PassMode, Source, SourceFormat, SourceProblem};
use tokio::sync::mpsc;

use crate::api_client::{ApiClient, Payload};
use crate::issuers::only_issuer;
use crate::terminal::{count, progress};

/// How many certificates are sent in one request.
const BUNDLE_SIZE: usize = 1000;

/// Sends the sources that can revoke, and then the certificates.
pub async fn import(
    client: &ApiClient,
    sources: Vec<Source>,
    issuer: Option<&str>,
    mode: PassMode,
) -> Result<PassCounts> {
    let (certificates, others): (Vec<_>, Vec<_>) = sources
        .into_iter()
        .partition(|source| source.format == SourceFormat::Certificates);
    let base_query = || ImportQuery {
        issuer: issuer.map(str::to_owned),
        dry_run: Some(mode == PassMode::DryRun),
        confirmed: Some(mode == PassMode::Confirmed),
        ..ImportQuery::default()
    };
    let bar = progress("sending", None);
    let mut total = PassCounts::default();
    for source in &others {
        total = total + send_file(client, source, base_query()).await?;
    }

    let (sender, mut bundles) = mpsc::channel(2);
    let scanning = tokio::task::spawn_blocking(move || {
        bundle_certificates(&certificates, &sender).unwrap_or(0)
    });
    while let Some(Bundle { pem, origins, .. }) = bundles.recv().await {
        let imported = client
            .post("/v1/imports", &base_query(), Payload::Text(pem))
            .await?;
        total = total + report(imported, |unmatched| trace_back(unmatched, &origins));
        bar.set_message(count(total.records, "record"));
    }
    total.problems += scanning.await?;
    Ok(total)
}

/// Sends a source that is not certificates, as it is.
async fn send_file(
    client: &ApiClient,
    source: &Source,
    base_query: ImportQuery,
) -> Result<PassCounts> {
    ensure!(
        source.url().is_none(),
        "with --server, fetch the CRL first, and import the file"
    );
    ensure!(
        source.format != SourceFormat::Cfssl,
        "cfssl's database is imported without --server"
    );
    let mut crl_number = None;
    if source.format == SourceFormat::OpensslIndex {
        let issuers = client.issuers(base_query.issuer.as_deref()).await?;
        only_issuer(&issuers, "an index does not say who its issuer is")?;
        crl_number = next_crl_number(&source.path).map_err(|problem| anyhow!("{problem}"))?;
    }
    let options = &source.options;
    let query = ImportQuery {
        format: Some(source.format),
        source: Some(source.name.clone()),
        crl_number: crl_number.map(|number| hex::encode(number.to_bytes())),
        max_revocations: options.max_revocations,
        columns: crate::table_flags::columns_parameter(&options.columns),
        sheet: options.sheet.clone(),
        date_order: options.date_order,
        serial_format: options.serial_format,
        own: options.is_own,
        ..base_query
    };
    let file = std::fs::File::open(&source.path)
        .and_then(|file| bounded::check_size(&file, recant_api::MAX_UPLOAD_BYTES).map(|_| file))
        .with_context(|| format!("cannot read {}", source.path.display()))?;
    let imported = client
        .post("/v1/imports", &query, Payload::File(file))
        .await?;
    Ok(report(imported, |LineProblem { line, problem }| {
        SourceProblem::new(&source.path, line.map(|line| line as usize), problem)
    }))
}

/// Logs an import's warnings and problems, and returns its counts. `locate` names a problem's file.
fn report(imported: ImportResponse, locate: impl Fn(LineProblem) -> SourceProblem) -> PassCounts {
    for warning in &imported.warnings {
        tracing::warn!("{warning}");
    }
    for unmatched in imported.problems {
        tracing::warn!("{}", locate(unmatched));
    }
    PassCounts {
        records: imported.records,
        registered: imported.registered,
        changed: imported.changed,
        problems: imported.not_taken,
    }
}

/// Certificates from any number of files, as one PEM text.
#[derive(Default)]
struct Bundle {
    pem: String,
    line_count: u64,
    origins: Vec<Origin>,
}

/// Where one certificate of a bundle came from.
struct Origin {
    /// Its first line in the bundle.
    bundle_line: u64,
    path: Arc<Path>,
    /// Its first line in that file, if the file is PEM.
    file_line: Option<usize>,
}

impl Bundle {
    fn push(&mut self, certificate: &Certificate, path: Arc<Path>, file_line: Option<usize>) {
        self.origins.push(Origin {
            bundle_line: self.line_count + 1,
            path,
            file_line,
        });
        let pem = certificate.to_pem();
        self.line_count += pem.lines().count() as u64;
        self.pem += &pem;
    }
}

/// Turns a problem at a line of a bundle into one at a line of the operator's file.
fn trace_back(unmatched: LineProblem, origins: &[Origin]) -> SourceProblem {
    let started = origins.partition_point(|origin| Some(origin.bundle_line) <= unmatched.line);
    let origin = &origins[started.saturating_sub(1)];
    SourceProblem::new(&origin.path, origin.file_line, unmatched.problem)
}

/// Scans the sources and sends their certificates on. Returns how many files or blocks could not be
/// read. It blocks.
fn bundle_certificates(
    sources: &[Source],
    bundles: &mpsc::Sender<Bundle>,
) -> Result<usize, mpsc::error::SendError<Bundle>> {
    let mut bundle = Bundle::default();
    let mut problems = 0;
    for file in sources.iter().flat_map(|source| files(&source.path)) {
        let path: Arc<Path> = match file {
            Ok(path) => path.into(),
            Err(problem) => {
                tracing::warn!("{problem}");
                problems += 1;
                continue;
            }
        };
        scan(&path, &mut |found| {
            match found {
                Ok((line, certificate)) => bundle.push(&certificate, path.clone(), line),
                Err(problem) => {
                    tracing::warn!("{problem}");
                    problems += 1;
                }
            }
            if bundle.origins.len() == BUNDLE_SIZE {
                bundles.blocking_send(std::mem::take(&mut bundle))?;
            }
            Ok(())
        })?;
    }
    if !bundle.origins.is_empty() {
        bundles.blocking_send(bundle)?;
    }
    Ok(problems)
}
