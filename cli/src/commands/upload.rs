//! `recant import --server`. Of a folder only the certificates are sent, never the keys beside them.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use recant_api::wire::{Import, Imported, Unmatched};
use recant_sources::certificate_files::{files, scan};
use recant_sources::index::next_crl_number;
use recant_sources::{Consent, Format, Problem, Source, Tally};
use tokio::sync::mpsc;

use crate::client::{Client, Payload};
use crate::context::the_one;
use crate::terminal::{count, progress};

/// Certificates in PEM, and for each, its first line here and where it came from.
#[derive(Default)]
struct Bundle {
    text: String,
    lines: u64,
    origins: Vec<(u64, Arc<Path>, Option<usize>)>,
}

fn report(imported: Imported, place: impl Fn(Unmatched) -> Problem) -> Tally {
    let Imported {
        records,
        registered,
        changed,
        not_taken,
        problems,
        warnings,
    } = imported;
    warnings
        .iter()
        .for_each(|warning| tracing::warn!("{warning}"));
    problems
        .into_iter()
        .for_each(|problem| tracing::warn!("{}", place(problem)));
    Tally {
        records,
        registered,
        changed,
        problems: not_taken,
    }
}

/// Anything but certificates.
async fn records(client: &Client, source: &Source, common: Import) -> Result<Tally> {
    anyhow::ensure!(
        source.url().is_none(),
        "with --server, fetch the CRL first, and import the file"
    );
    let (options, mut number) = (&source.options, None);
    if source.format == Format::OpensslIndex {
        the_one(
            &client.issuers(common.issuer.as_deref()).await?,
            "an index does not say who its issuer is",
        )?;
        number = next_crl_number(&source.path).map_err(|problem| anyhow::anyhow!("{problem}"))?;
    }
    anyhow::ensure!(
        source.format != Format::Cfssl,
        "cfssl's database is imported without --server"
    );
    let asked = Import {
        format: Some(source.format),
        source: Some(source.name.clone()),
        crl_number: number.map(|number| hex::encode(number.to_bytes())),
        max_revocations: options.max_revocations,
        columns: crate::table_flags::columns_parameter(&options.columns),
        sheet: options.sheet.clone(),
        date_order: options.date_order,
        serial_format: options.serial_format,
        own: options.is_own,
        ..common
    };
    let file = std::fs::File::open(&source.path)
        .and_then(|file| {
            recant_settings::bounded::check_size(&file, recant_api::MAX_LIST).map(|_| file)
        })
        .with_context(|| format!("cannot read {}", source.path.display()))?;
    let imported = client
        .post("/v1/imports", &asked, Payload::File(file))
        .await?;
    Ok(report(imported, |miss| {
        Problem::new(
            &source.path,
            miss.line.map(|line| line as usize),
            miss.problem,
        )
    }))
}

/// Returns how many files or blocks could not be read.
fn gather(
    sources: &[Source],
    bundles: &mpsc::Sender<Bundle>,
) -> Result<usize, mpsc::error::SendError<Bundle>> {
    let (mut bundle, mut problems) = (Bundle::default(), 0);
    let mut complain = |problem: &dyn std::fmt::Display| {
        tracing::warn!("{problem}");
        problems += 1;
    };
    for file in sources.iter().flat_map(|source| files(&source.path)) {
        let Ok(path) = file
            .map(Arc::<Path>::from)
            .map_err(|error| complain(&error))
        else {
            continue;
        };
        scan(&path, &mut |found| {
            let Ok((line, certificate)) = found.map_err(|problem| complain(&problem)) else {
                return Ok(());
            };
            let pem = certificate.to_pem();
            bundle.origins.push((bundle.lines + 1, path.clone(), line));
            bundle.lines += pem.lines().count() as u64;
            bundle.text += &pem;
            if bundle.origins.len() < 1000 {
                Ok(())
            } else {
                bundles.blocking_send(std::mem::take(&mut bundle))
            }
        })?;
    }
    if bundle.origins.is_empty() {
        Ok(problems)
    } else {
        bundles.blocking_send(bundle).map(|()| problems)
    }
}

pub async fn run(
    client: &Client,
    sources: Vec<Source>,
    issuer: Option<&str>,
    consent: Consent,
) -> Result<Tally> {
    let (others, revoking): (Vec<_>, Vec<_>) = sources
        .into_iter()
        .partition(|source| source.format == Format::Certificates);
    let (bar, mut total) = (progress("sending", None), Tally::default());
    let (dry_run, confirmed) = (
        Some(consent == Consent::DryRun),
        Some(consent == Consent::Confirmed),
    );
    let common = || Import {
        issuer: issuer.map(str::to_owned),
        dry_run,
        confirmed,
        ..Import::default()
    };
    for source in &revoking {
        total = total + records(client, source, common()).await?;
    }
    let (sender, mut bundles) = mpsc::channel(2);
    let gathering = tokio::task::spawn_blocking(move || gather(&others, &sender).unwrap_or(0));
    let asked = common();
    while let Some(Bundle { text, origins, .. }) = bundles.recv().await {
        let place = |miss: Unmatched| {
            let index = origins.partition_point(|(first, ..)| Some(*first) <= miss.line);
            let (_, path, line) = &origins[index.saturating_sub(1)];
            Problem::new(path, *line, miss.problem)
        };
        total = total
            + report(
                client
                    .post("/v1/imports", &asked, Payload::Text(text))
                    .await?,
                place,
            );
        bar.set_message(count(total.records, "record"));
    }
    total.problems += gathering.await?;
    Ok(total)
}
