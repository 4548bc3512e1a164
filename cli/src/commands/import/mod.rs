//! `recant import`. `inputs` tells what each file is; then `local` reads them into the database, or
//! `upload` sends them to the API.

mod inputs;
mod local;
mod upload;

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Result, bail};
use recant_pki::SerialFormat;
use recant_sources::{DateOrder, PassCounts, PassMode, SourceFormat, SourceOptions};
use recant_store::Access;

use crate::api_client::ServerArgs;
use crate::context::{Context, GlobalArgs};
use crate::exit::Exit;
use crate::table_flags::TableFlags;
use crate::terminal::{count, say};
use inputs::{Hints, Inputs};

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
    format: Option<SourceFormat>,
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
    #[arg(long, value_name = "BOOL")]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    own: Option<bool>,
    #[command(flatten)]
    remote: ServerArgs,
}

impl Args {
    /// A dry run of every configured source, for `refresh --dry-run`.
    pub fn dry_run_of_sources(context: &Context) -> Self {
        let sources = context.config.issuers().flat_map(|issuer| &issuer.sources);
        let paths: BTreeSet<_> = sources.map(|source| source.path.clone()).collect();
        Self {
            files: paths.into_iter().collect(),
            dry_run: true,
            ..Self::default()
        }
    }

    /// A flag overrides what the configuration says of a source.
    fn override_options(&self, options: &mut SourceOptions) {
        options.columns.extend(self.table.column.iter().cloned());
        options.sheet = self.table.sheet.clone().or(options.sheet.take());
        options.date_order = self.date_order.or(options.date_order);
        options.serial_format = self.serial_format.or(options.serial_format);
        options.max_revocations = self.max_revocations.or(options.max_revocations);
        options.is_own = self.own.or(options.is_own);
    }
}

pub async fn run(args: Args, global: &GlobalArgs) -> Result<Exit> {
    let context = match args.remote.server {
        Some(_) => None,
        None => Some(Context::load(global)?),
    };
    let hints = Hints {
        issuer: args.issuer.as_deref(),
        format: args.format,
        source_name: args.source.as_deref(),
    };
    let mut inputs = Inputs::identify(&args.files, &hints, context.as_ref());
    for input in &mut inputs.sources {
        args.override_options(&mut input.source.options);
    }
    // A new CA's index or CRL is rightly empty, but a file of certificates is not.
    let may_be_empty = inputs
        .sources
        .iter()
        .any(|input| input.source.format != SourceFormat::Certificates);
    let issuer = args.issuer.as_deref();
    let mode = PassMode::from_flags(args.dry_run, args.yes);
    let mut counts = match &context {
        Some(context) => local::import(context, inputs.sources, issuer, mode).await?,
        None => {
            let client = args.remote.connect(global, Access::Write).await?;
            let sources = inputs.sources.into_iter().map(|input| input.source);
            upload::import(&client, sources.collect(), issuer, mode).await?
        }
    };
    counts.problems += inputs.unrecognised;
    if counts.records == 0 && counts.problems > 0 {
        bail!("nothing was imported");
    }
    if counts.records == 0 && !may_be_empty {
        bail!("nothing was imported: no certificate was found");
    }
    say!("{}", describe(&counts, mode))?;
    Ok(Exit::partial_if(counts.problems > 0))
}

fn describe(counts: &PassCounts, mode: PassMode) -> String {
    let mut line = format!(
        "{}: {} new, {} revoked or released",
        count(counts.records, "record"),
        counts.registered,
        counts.changed
    );
    if counts.problems > 0 {
        line += &format!("; {} not taken", counts.problems);
    }
    if mode == PassMode::DryRun {
        line += ". A dry run changes nothing.";
    }
    line
}
