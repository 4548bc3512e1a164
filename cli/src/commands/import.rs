//! `recant import`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use indicatif::ProgressBar;
use recant_pki::{Serial, SerialFormat, Status};
use recant_sources::{
    Consent, DateOrder, Detected, Format, Observer, PassError, Problem, Source, Tally, crl_kind_in,
    detect,
};
use recant_store::{Access, Store};

use super::upload;
use crate::client::Remote;
use crate::context::{Context, operator, select, the_one};
use crate::exit::{Done, usage};
use crate::table_flags::TableFlags;
use crate::terminal::{self, confirm, count, progress, say};

/// How many changes a dry run lists.
const SAMPLE: usize = 100;

#[derive(Default, clap::Args)]
pub struct Args {
    /// An index.txt; certificates, bundles or folders; a CRL or its URL; CSV, .xlsx or .ods; JSON lines; cfssl's db-config.json; an export
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Whose they are. An index or a table needs it when there are several issuers
    #[arg(long, value_name = "NAME")]
    issuer: Option<String>,
    /// openssl-index, certificates, crl, csv, xlsx, ods, jsonl, cfssl or recant [default: detected]
    #[arg(long)]
    format: Option<Format>,
    /// The name under which it owns its holds [default: its full path]
    #[arg(long, value_name = "NAME")]
    source: Option<String>,
    /// Show what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Go ahead, though it contradicts stored expiries or passes the limit
    #[arg(long, short)]
    yes: bool,
    /// Ask before revoking more than this
    #[arg(long, value_name = "N")]
    max_revocations: Option<u64>,
    #[command(flatten)]
    table: TableFlags,
    /// How to read 03/04/2026 in a table: dmy or mdy
    #[arg(long, value_name = "ORDER")]
    date_order: Option<DateOrder>,
    /// A table's serials: hex or decimal [default: hex]
    #[arg(long, value_name = "FORMAT")]
    serial_format: Option<SerialFormat>,
    /// The CRL is Recant's own, so its holds are the operators' [default: told by its number]
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    own: Option<bool>,
    #[command(flatten)]
    remote: Remote,
}

struct Shown {
    bar: ProgressBar,
    changes: usize,
}

impl Observer for Shown {
    fn problem(&mut self, problem: &Problem) {
        self.bar.suspend(|| tracing::warn!("{problem}"));
    }

    fn warning(&mut self, warning: &Problem) {
        self.problem(warning);
    }

    fn change(&mut self, serial: Serial, status: Status) {
        self.changes += 1;
        let _ = self.bar.suspend(|| match self.changes {
            ..=SAMPLE => say!("{serial} would be {status}"),
            next if next == SAMPLE + 1 => say!("and more"),
            _ => Ok(()),
        });
    }

    fn progress(&mut self, tally: &Tally, bytes: u64) {
        self.bar.set_position(bytes);
        self.bar.set_message(count(tally.records, "record"));
    }
}

impl Args {
    /// For `refresh --dry-run`.
    pub fn rehearsal_of(context: &Context) -> Self {
        let files = context
            .config
            .issuers()
            .flat_map(|issuer| &issuer.sources)
            .map(|source| source.path.clone());
        Self {
            files: files
                .collect::<std::collections::BTreeSet<_>>()
                .into_iter()
                .collect(),
            dry_run: true,
            ..Self::default()
        }
    }

    /// What the flags say comes before what the configuration does.
    fn adjust(&self, mut source: Source) -> Source {
        let options = &mut source.options;
        options.columns.extend(self.table.column.iter().cloned());
        options.sheet = self.table.sheet.clone().or(options.sheet.take());
        options.date_order = self.date_order.or(options.date_order);
        options.serial_format = self.serial_format.or(options.serial_format);
        options.max_revocations = self.max_revocations.or(options.max_revocations);
        options.is_own = self.own.or(options.is_own);
        source
    }

    /// Each with the name of its issuer, if it is a configured source; and how many files could not be told.
    fn sources(&self, context: Option<&Context>) -> (Vec<(Source, Option<String>)>, usize) {
        let (mut sources, mut problems) = (Vec::new(), 0);
        let place = |path: &PathBuf| Source::new(None, Format::Crl, path.clone(), None).name;
        let issuers = context.iter().flat_map(|context| context.config.issuers());
        let issuers = issuers.filter(|issuer| {
            self.issuer
                .as_ref()
                .is_none_or(|name| name == issuer.name.as_str())
        });
        let configured: Vec<_> = issuers
            .flat_map(|issuer| {
                issuer
                    .followed_sources()
                    .into_iter()
                    .map(|source| (source, Some(issuer.name.to_string())))
            })
            .collect();
        for path in &self.files {
            let is_it = |source: &Source| {
                self.source.is_none()
                    && self.format.is_none_or(|format| format == source.format)
                    && place(&source.path) == place(path)
            };
            let same: Vec<_> = configured
                .iter()
                .filter(|(source, _)| is_it(source))
                .cloned()
                .collect();
            let problem = match self
                .format
                .map_or_else(|| detect(path), |format| Ok(Detected::Records(format)))
            {
                _ if !same.is_empty() => {
                    sources.extend(same);
                    continue;
                }
                Ok(Detected::Records(format)) => {
                    if format == Format::Certificates
                        && self.format.is_none()
                        && crl_kind_in(path).is_some()
                    {
                        sources.push((Source::new(None, Format::Crl, path.clone(), None), None));
                    }
                    sources.push((
                        Source::new(self.source.clone(), format, path.clone(), None),
                        None,
                    ));
                    continue;
                }
                Ok(Detected::Bystander) => continue,
                Ok(Detected::Binary) => "it is a binary file of no kind that Recant reads".into(),
                Ok(Detected::Unknown) => {
                    "it is empty, or its format cannot be told; say which with --format".into()
                }
                Err(error) => error.to_string(),
            };
            tracing::warn!("{}: {problem}", path.display());
            problems += 1;
        }
        // A delta comes after its base.
        sources.sort_by_cached_key(|(source, _)| {
            (
                source.format,
                source.format == Format::Crl && crl_kind_in(&source.path) == Some(true),
            )
        });
        if sources
            .first()
            .is_some_and(|(source, _)| source.format == Format::Certificates)
        {
            for index in self
                .files
                .iter()
                .map(|path| path.join("index.txt"))
                .filter(|index| index.exists())
            {
                tracing::warn!(
                    "certificates do not say whether they are revoked; import {} too",
                    index.display()
                );
            }
        }
        (
            sources
                .into_iter()
                .map(|(source, issuer)| (self.adjust(source), issuer))
                .collect(),
            problems,
        )
    }
}

/// Gives the source its issuer, where it needs or can have one.
async fn place(
    source: &mut Source,
    name: Option<&str>,
    context: &Context,
    store: &Store,
) -> Result<()> {
    let known = context.issuers_with_configured(store).await?;
    if source.format == Format::Recant && name.is_none() {
        return Ok(());
    }
    let issuers = select(known, name)?;
    if source.format == Format::OpensslIndex
        || name.is_some()
        || (issuers.len() == 1 && source.format != Format::Certificates)
    {
        let issuer = the_one(&issuers, "an index does not say who its issuer is")?;
        let is_keyless = |config: &recant_refresher::config::IssuerConfig| {
            issuer.answers_to(config.name.as_str())
                && config.key.is_none()
                && !config
                    .followed_sources()
                    .iter()
                    .any(|source| source.options.mirrors)
        };
        source.options.mirrors |=
            source.options.interval.is_none() && context.config.issuers().any(is_keyless);
        source.issuer = Some(issuer.id);
    }
    Ok(())
}

async fn into_database(
    sources: Vec<(Source, Option<String>)>,
    args: &Args,
    context: &Context,
) -> Result<Tally> {
    let brings_issuers = sources
        .iter()
        .any(|(source, _)| source.format == Format::Recant);
    let (store, mut total) = (
        context.prepare(brings_issuers && !args.dry_run).await?,
        Tally::default(),
    );
    let is_alone = sources.len() == 1;
    for (mut source, configured) in sources {
        place(
            &mut source,
            configured.as_deref().or(args.issuer.as_deref()),
            context,
            &store,
        )
        .await?;
        let size = (source.format == Format::OpensslIndex)
            .then(|| std::fs::metadata(&source.path).map_or(0, |file| file.len()));
        let mut consent = Consent::of(args.dry_run, args.yes);
        loop {
            let mut shown = Shown {
                bar: progress(&source.place(), size),
                changes: 0,
            };
            let outcome = source
                .import(&store, &operator(None), consent, &mut shown)
                .await;
            drop(shown);
            match outcome {
                Ok(tally) => total = total + tally,
                Err(error @ PassError::Doubtful(..)) if terminal::is_interactive() => {
                    confirm(&format!("{error}. Go ahead?"), false)?;
                    consent = Consent::Confirmed;
                    continue;
                }
                Err(error @ PassError::Doubtful(..)) => {
                    return Err(usage!(
                        "{error}\n  help: --dry-run shows what would change, and --yes goes ahead"
                    ));
                }
                Err(PassError::Store(error)) => return Err(error.into()),
                Err(error) if is_alone => bail!("{error}"),
                Err(error) => {
                    tracing::warn!("{error}");
                    total.problems += 1;
                }
            }
            break;
        }
    }
    store.close().await;
    Ok(total)
}

pub async fn run(args: Args, context: impl Fn() -> Result<Context>) -> Result<Done> {
    let local = args.remote.server.is_none().then(&context).transpose()?;
    let (sources, untold) = args.sources(local.as_ref());
    // A new CA's index or CRL is rightly empty.
    let may_be_empty = sources
        .iter()
        .any(|(source, _)| source.format != Format::Certificates);
    let Tally {
        records,
        registered,
        changed,
        problems,
    } = match &local {
        Some(context) => into_database(sources, &args, context).await?,
        None => {
            let (client, sources) = (
                args.remote.connect(context, Access::Write).await?,
                sources.into_iter().map(|(source, _)| source),
            );
            upload::run(
                &client,
                sources.collect(),
                args.issuer.as_deref(),
                Consent::of(args.dry_run, args.yes),
            )
            .await?
        }
    };
    let problems = problems + untold;
    if records == 0 && (problems > 0 || !may_be_empty) {
        bail!(
            "nothing was imported{}",
            if problems == 0 {
                ": no certificate was found"
            } else {
                ""
            }
        );
    }
    let problems_named = if problems > 0 {
        format!("; {problems} not taken")
    } else {
        String::new()
    };
    let dry = if args.dry_run {
        ". A dry run changes nothing."
    } else {
        ""
    };
    say!(
        "{}: {registered} new, {changed} revoked or released{problems_named}{dry}",
        count(records, "record")
    )?;
    Ok(Done::unless(problems > 0))
}
