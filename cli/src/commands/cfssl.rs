//! `recant cfssl`.

use anyhow::Result;
use recant_cfssl::{Invocation, usage_text};

use crate::exit::Done;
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
    pub fn log_level(&self) -> Option<tracing::Level> {
        Invocation::parse(&self.words).ok()??.log_level
    }
}

pub async fn run(args: Args) -> Result<Done> {
    match Invocation::parse(&args.words)? {
        Some(asked) => Ok(Done::unless(recant_cfssl::run(&asked).await? > 0)),
        None => say!("{}", usage_text().trim_end()).map(|()| Done::Fully),
    }
}
