//! `recant cfssl`.

use anyhow::Result;
use recant_cfssl::{Invocation, usage_text};

use crate::exit::Exit;
use crate::terminal::say;

#[derive(clap::Args)]
#[command(after_help = usage_text())]
pub struct Args {
    /// The command and its flags, as for cfssl
    #[arg(
        required = true,
        allow_hyphen_values = true,
        trailing_var_arg = true,
        value_name = "COMMAND"
    )]
    words: Vec<String>,
}

impl Args {
    /// cfssl's own `-loglevel`, which is needed before logging starts.
    pub fn log_level(&self) -> Option<tracing::Level> {
        Invocation::parse(&self.words).ok()??.log_level
    }
}

pub async fn run(args: Args) -> Result<Exit> {
    let Some(invocation) = Invocation::parse(&args.words)? else {
        say!("{}", usage_text().trim_end())?;
        return Ok(Exit::Success);
    };
    let failed_rows = recant_cfssl::run(&invocation).await?;
    Ok(Exit::partial_if(failed_rows > 0))
}
