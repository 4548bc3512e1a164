//! `recant staple`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use recant_client::staple::{self, Keeper, Mode};
use recant_pki::text::printable;
use recant_service::fetch::Fetcher;
use recant_service::http::listen;
use recant_service::{admin, signals};
use recant_settings::Seconds;

use crate::exit::{Done, usage};
use crate::terminal::say;

#[derive(clap::Args)]
pub struct Args {
    /// A folder of .toml specs, or one spec
    #[arg(value_name = "DIR")]
    specs: PathBuf,
    /// Keep on, renewing each file at half of its life
    #[arg(long)]
    watch: bool,
    /// Change nothing. Exit with 4 if a certificate is revoked, and 5 if a file is missing or not valid
    #[arg(long, conflicts_with_all = ["watch", "force"])]
    check: bool,
    /// Fetch now, due or not
    #[arg(long, conflicts_with = "watch")]
    force: bool,
    /// How long each fetch may take
    #[arg(long, value_name = "DURATION", default_value = "60s")]
    timeout: Seconds,
    /// Where --watch serves /metrics, /healthz and /readyz
    #[arg(
        long,
        value_name = "ADDR",
        env = "RECANT_STAPLE_ADMIN_LISTEN",
        default_value = "127.0.0.1:9892"
    )]
    admin_listen: String,
}

pub async fn run(args: Args) -> Result<Done> {
    let specs = staple::specs(&args.specs)
        .map_err(|error| usage!("cannot read {}: {error}", args.specs.display()))?;
    let fetcher = Fetcher::new(args.timeout.duration())?;
    if args.watch {
        let (stopping, _ignored) = (signals::shutdown()?, signals::hangups()?);
        admin::spawn(
            listen("admin", &args.admin_listen, "--admin-listen")?,
            Vec::new(),
            stopping.clone(),
        );
        stopping
            .run_until_cancelled(staple::watch(&args.specs, fetcher))
            .await;
        return Ok(Done::Fully);
    } else if specs.is_empty() {
        return Err(usage!("{} has no .toml file in it", args.specs.display()));
    }
    let mode = [(args.check, Mode::Check), (args.force, Mode::Force)]
        .into_iter()
        .find(|(is_asked, _)| *is_asked)
        .map_or(Mode::Renew, |(_, mode)| mode);
    let (mut any_valid, mut any_failed, mut any_revoked) = (false, false, false);
    for path in specs {
        let outcome = Keeper::new(path.clone(), fetcher.clone()).once(mode).await;
        outcome
            .lines
            .iter()
            .for_each(|line| drop(say!("{}", printable(line))));
        outcome
            .failures
            .iter()
            .for_each(|failure| tracing::error!("{failure}"));
        if outcome.is_revoked {
            tracing::error!("{}: the certificate is revoked", path.display());
        }
        any_valid |= !outcome.lines.is_empty();
        any_failed |= !outcome.failures.is_empty();
        any_revoked |= outcome.is_revoked;
    }
    Ok(match mode {
        Mode::Check if any_revoked => Done::Revoked,
        Mode::Check if any_failed => Done::Unsure,
        _ if !any_valid => bail!("no file is valid"),
        _ => Done::unless(any_failed),
    })
}
