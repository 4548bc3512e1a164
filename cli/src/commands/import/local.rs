//! Reads sources straight into the database.

use anyhow::{Result, bail};
use indicatif::ProgressBar;
use recant_pki::{Help, IssuerName, Serial, Status};
use recant_sources::{
    Importer, PassCounts, PassError, PassMode, PassObserver, Source, SourceFormat, SourceProblem,
};
use recant_store::Issuer;

use super::inputs::Input;
use crate::context::{Context, Migrate, operator};
use crate::exit::usage;
use crate::issuers::{only_issuer, select_issuers};
use crate::terminal::{self, confirm, count, progress, say};

/// How many changes a dry run lists.
const MAX_LISTED_CHANGES: usize = 100;

/// Imports each source in turn. One that cannot be read is an error only if it is the only one.
pub async fn import(
    context: &Context,
    inputs: Vec<Input>,
    issuer_flag: Option<&str>,
    mode: PassMode,
) -> Result<PassCounts> {
    // An export brings its own issuers, so it can go into a new database.
    let has_export = inputs
        .iter()
        .any(|input| input.source.format == SourceFormat::Recant);
    let migrate = if has_export && mode != PassMode::DryRun {
        Migrate::Always
    } else {
        Migrate::OnlySqlite
    };
    let store = context.open_or_create(migrate).await?;
    if !inputs.is_empty() {
        context.register_missing_issuers(&store).await?;
    }
    let mut importer = Importer::new(&store);
    let result = import_each(&mut importer, context, inputs, issuer_flag, mode).await;
    let flushed = importer.flush().await;
    store.close().await;
    let total = result?;
    flushed?;
    Ok(total)
}

async fn import_each(
    importer: &mut Importer,
    context: &Context,
    inputs: Vec<Input>,
    issuer_flag: Option<&str>,
    mode: PassMode,
) -> Result<PassCounts> {
    let is_only_source = inputs.len() == 1;
    let mut total = PassCounts::default();
    for Input {
        mut source,
        configured_for,
    } in inputs
    {
        let issuer_name = configured_for
            .as_ref()
            .map(IssuerName::as_str)
            .or(issuer_flag);
        assign_issuer(
            &mut source,
            issuer_name,
            context,
            &importer.issuers().await?,
        )?;
        let mut result = read(&mut source, importer, mode).await;
        while let Err(doubt @ PassError::NeedsConfirmation { .. }) = &result {
            if !terminal::is_interactive() {
                let help = "--dry-run shows what would change, and --yes goes ahead";
                bail!(usage!("{doubt}").with_help(help));
            }
            importer.flush().await?;
            confirm(&format!("{doubt}. Go ahead?"))?;
            result = read(&mut source, importer, PassMode::Confirmed).await;
        }
        match result {
            Ok(counts) => total = total + counts,
            Err(PassError::Store(error)) => bail!(error),
            Err(error) if is_only_source => bail!(error.diagnostic()),
            Err(error) => {
                tracing::warn!("{}", error.one_line());
                total.problems += 1;
            }
        }
    }
    Ok(total)
}

/// Gives a source its issuer, if it needs one or only one is possible. Otherwise each of its
/// records must say whose it is.
fn assign_issuer(
    source: &mut Source,
    name: Option<&str>,
    context: &Context,
    known: &[Issuer],
) -> Result<()> {
    if source.format == SourceFormat::Recant && name.is_none() {
        return Ok(());
    }
    let issuers = select_issuers(known.iter().collect(), name)?;
    let needs_issuer = source.format.needs_issuer() || name.is_some();
    let has_one_choice = issuers.len() == 1 && source.format != SourceFormat::Certificates;
    if needs_issuer || has_one_choice {
        let issuer = only_issuer(&issuers, "an index does not say who its issuer is")?;
        let is_followed = source.options.interval.is_some();
        source.options.mirrors |= !is_followed && has_no_crl_of_its_own(issuer, context);
        source.issuer = Some(issuer.id);
    }
    Ok(())
}

/// Whether an issuer is configured with neither a key nor a CRL to serve, so that an imported CRL
/// is served as its own.
fn has_no_crl_of_its_own(issuer: &Issuer, context: &Context) -> bool {
    context.config.issuers().any(|config| {
        issuer.answers_to(config.name.as_str())
            && config.key.is_none()
            && !config
                .followed_sources()
                .iter()
                .any(|source| source.options.mirrors)
    })
}

async fn read(
    source: &mut Source,
    importer: &mut Importer,
    mode: PassMode,
) -> Result<PassCounts, PassError> {
    // Only an index reports how far into the file it is.
    let size = (source.format == SourceFormat::OpensslIndex)
        .then(|| std::fs::metadata(&source.path).map_or(0, |file| file.len()));
    let mut observer = TerminalObserver {
        bar: progress(&source.location(), size),
        changes: 0,
    };
    source
        .import_with(importer, &operator(None), mode, &mut observer)
        .await
}

/// Shows an import's progress, its problems, and the changes that a dry run would make.
struct TerminalObserver {
    bar: ProgressBar,
    changes: usize,
}

impl PassObserver for TerminalObserver {
    fn problem(&mut self, problem: &SourceProblem) {
        self.bar.suspend(|| tracing::warn!("{problem}"));
    }

    fn warning(&mut self, warning: &SourceProblem) {
        self.problem(warning);
    }

    fn change(&mut self, serial: Serial, status: Status) {
        self.changes += 1;
        if self.changes <= MAX_LISTED_CHANGES {
            let _ = self.bar.suspend(|| say!("{serial} would be {status}"));
        } else if self.changes == MAX_LISTED_CHANGES + 1 {
            let _ = self.bar.suspend(|| say!("and more"));
        }
    }

    fn progress(&mut self, counts: &PassCounts, bytes: u64) {
        self.bar.set_position(bytes);
        self.bar.set_message(count(counts.records, "record"));
    }
}
