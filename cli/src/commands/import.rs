//! `recant import`.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use indicatif::ProgressBar;
use recant_sources::{Detected, Format, Observer, PassError, Problem, Source, Tally, detect};

use crate::context::{self, Context, select, the_one};
use crate::exit::Done;
use crate::terminal::{count, progress, say};

#[derive(clap::Args)]
pub struct Args {
    /// An index.txt, or certificates: PEM or DER files, bundles and folders
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Whose they are. An index needs it when there are several issuers
    #[arg(long, value_name = "NAME")]
    issuer: Option<String>,
    /// openssl-index or certificates [default: detected]
    #[arg(long)]
    format: Option<Format>,
    /// The name under which an index owns its holds [default: its full path]
    #[arg(long, value_name = "NAME")]
    source: Option<String>,
}

struct Shown(ProgressBar);

impl Observer for Shown {
    fn problem(&mut self, problem: &Problem) {
        self.0.suspend(|| tracing::warn!("{problem}"));
    }

    fn progress(&mut self, tally: &Tally, bytes: u64) {
        self.0.set_position(bytes);
        self.0.set_message(count(tally.records, "record"));
    }
}

pub async fn run(args: Args, context: Context) -> Result<Done> {
    let store = context.prepare(false).await?;
    let issuers = select(context.issuers_with_configured(&store).await?, args.issuer.as_deref())?;
    let (mut total, mut sources) = (Tally::default(), Vec::new());
    let mut complain = |path: &Path, message: String| {
        tracing::warn!("{}: {message}", path.display());
        total.problems += 1;
    };
    for path in &args.files {
        let format = match args.format.map_or_else(|| detect(path), |format| Ok(Detected::Records(format))) {
            Ok(Detected::Records(format)) => format,
            Ok(Detected::Bystander) => continue,
            Ok(Detected::Unknown) => {
                complain(
                    path,
                    "this is neither an index.txt nor certificates; if it is, say which with --format".into(),
                );
                continue;
            }
            Err(error) => {
                complain(path, error.to_string());
                continue;
            }
        };
        let issuer = match format {
            Format::OpensslIndex => Some(the_one(&issuers, "an index does not say who its issuer is")?),
            Format::Certificates => args.issuer.as_ref().and(issuers.first()),
        };
        let mut source =
            Source::new(args.source.clone(), format, path.clone(), issuer.map(|issuer| issuer.id));
        let configured = context.config.issuers().flat_map(|issuer| &issuer.sources);
        let same = configured
            .filter(|other| Source::new(None, other.format, other.path.clone(), None).name == source.name);
        source.name = same.filter_map(|other| other.name.clone()).next().unwrap_or(source.name);
        sources.push(source);
    }
    sources.sort_by_key(|source| source.format);
    if sources.first().is_some_and(|source| source.format != Format::OpensslIndex) {
        for index in args.files.iter().map(|path| path.join("index.txt")).filter(|index| index.exists()) {
            tracing::warn!(
                "certificates do not say whether they are revoked; import {} too",
                index.display()
            );
        }
    }
    let mut read_an_index = false;
    for source in sources {
        let size = (source.format == Format::OpensslIndex)
            .then(|| std::fs::metadata(&source.path).map_or(0, |file| file.len()));
        let mut shown = Shown(progress(&source.path.display().to_string(), size));
        match source.import(&store, &context::host(), &mut shown).await {
            Ok(tally) => {
                read_an_index |= size.is_some() && tally.problems == 0;
                total = total + tally;
            }
            Err(PassError::Store(error)) => return Err(error.into()),
            Err(error) => {
                shown.0.suspend(|| tracing::warn!("{error}"));
                total.problems += 1;
            }
        }
    }
    store.close().await;
    let Tally { records, registered, changed, problems } = total;
    if records == 0 && !read_an_index {
        bail!("nothing was imported{}", if problems == 0 { ": no certificate was found" } else { "" });
    }
    let problems_named = if problems > 0 { format!("; {} not taken", problems) } else { String::new() };
    say!("{}: {registered} new, {changed} revoked or released{problems_named}", count(records, "record"))?;
    Ok(Done::unless(problems > 0))
}
