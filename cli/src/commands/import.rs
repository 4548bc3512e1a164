//! `recant import`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use indicatif::ProgressBar;
use recant_sources::{Detected, Format, Observer, PassError, Problem, Source, Tally, detect};
use recant_store::Access;

use super::upload;
use crate::client::Remote;
use crate::context::{Context, operator, select, the_one};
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
    #[command(flatten)]
    remote: Remote,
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

/// The files that hold records, indexes first, and how many could not be told.
fn sources(args: &Args) -> (Vec<Source>, usize) {
    let (mut sources, mut problems) = (Vec::new(), 0);
    for path in &args.files {
        let problem = match args.format.map_or_else(|| detect(path), |format| Ok(Detected::Records(format))) {
            Ok(Detected::Records(format)) => {
                sources.push(Source::new(args.source.clone(), format, path.clone(), None));
                continue;
            }
            Ok(Detected::Bystander) => continue,
            Ok(Detected::Unknown) => {
                "this is neither an index.txt nor certificates; if it is, say which with --format".into()
            }
            Err(error) => error.to_string(),
        };
        tracing::warn!("{}: {problem}", path.display());
        problems += 1;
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
    (sources, problems)
}

async fn into_database(sources: Vec<Source>, issuer: Option<&str>, context: Context) -> Result<Tally> {
    let store = context.prepare(false).await?;
    let (issuers, mut total) =
        (select(context.issuers_with_configured(&store).await?, issuer)?, Tally::default());
    for mut source in sources {
        let is_index = source.format == Format::OpensslIndex;
        if is_index || issuer.is_some() {
            source.issuer = Some(the_one(&issuers, "an index does not say who its issuer is")?.id);
        }
        let configured = context.config.issuers().flat_map(|issuer| &issuer.sources);
        let same = configured
            .filter(|other| Source::new(None, other.format, other.path.clone(), None).name == source.name);
        source.name = same.filter_map(|other| other.name.clone()).next().unwrap_or(source.name);

        let size = is_index.then(|| std::fs::metadata(&source.path).map_or(0, |file| file.len()));
        let mut shown = Shown(progress(&source.path.display().to_string(), size));
        match source.import(&store, &operator(None), &mut shown).await {
            Ok(tally) => total = total + tally,
            Err(PassError::Store(error)) => return Err(error.into()),
            Err(error) => {
                shown.0.suspend(|| tracing::warn!("{error}"));
                total.problems += 1;
            }
        }
    }
    store.close().await;
    Ok(total)
}

pub async fn run(args: Args, context: impl FnOnce() -> Result<Context>) -> Result<Done> {
    let ((sources, untold), issuer) = (sources(&args), args.issuer.as_deref());
    // A new CA's index is rightly empty.
    let has_index = sources.iter().any(|source| source.format == Format::OpensslIndex);
    let Tally { records, registered, changed, problems } = match args.remote.server {
        Some(_) => upload::run(&args.remote.connect(context, Access::Write).await?, &sources, issuer).await?,
        None => into_database(sources, issuer, context()?).await?,
    };
    let problems = problems + untold;
    if records == 0 && (problems > 0 || !has_index) {
        bail!("nothing was imported{}", if problems == 0 { ": no certificate was found" } else { "" });
    }
    let problems_named = if problems > 0 { format!("; {problems} not taken") } else { String::new() };
    say!("{}: {registered} new, {changed} revoked or released{problems_named}", count(records, "record"))?;
    Ok(Done::unless(problems > 0))
}
