//! Logs on stderr, as text or JSON, one line an event.

use std::io::IsTerminal;

use recant_pki::Help;
use recant_pki::text::printable;
use tracing::Level;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::{self, format};
use tracing_subscriber::prelude::*;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Logging")]
pub struct LogArgs {
    /// How logs are written to stderr
    #[arg(
        long,
        global = true,
        env = "RECANT_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text"
    )]
    pub log_format: LogFormat,
    /// The least severe level logged: error, warn, info or debug
    #[arg(
        long,
        global = true,
        env = "RECANT_LOG_LEVEL",
        value_name = "LEVEL",
        default_value = "info"
    )]
    pub log_level: Level,
}

impl LogArgs {
    pub fn install(&self) {
        let filter = Targets::new()
            .with_default(self.log_level.min(Level::ERROR))
            .with_target("recant", self.log_level);
        let layer = fmt::layer().with_writer(std::io::stderr).with_target(false);
        let layer = match self.log_format {
            LogFormat::Json => layer.json().flatten_event(true).boxed(),
            LogFormat::Text => {
                // File names and subjects are other people's text, and must not start a line.
                let fields = format::debug_fn(|out, field, value| {
                    let value = format!("{value:?}").replace("\n  help: ", "; ");
                    let value = printable(&value);
                    if field.name() == "message" {
                        write!(out, "{value}")
                    } else {
                        write!(out, "{field}={value}")
                    }
                });
                let colour =
                    std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
                layer
                    .with_ansi(colour)
                    .fmt_fields(fields.delimited(" "))
                    .boxed()
            }
        };
        tracing_subscriber::registry()
            .with(layer)
            .with(filter)
            .init();
    }

    /// Reports the error that ends the process.
    pub fn fatal(&self, error: &dyn Help) {
        match self.log_format {
            LogFormat::Json => tracing::error!("{}", error.one_line()),
            LogFormat::Text => {
                eprintln!("error: {}", printable(&error.to_string()));
                if let Some(help) = error.help() {
                    eprintln!("  help: {}", printable(&help));
                }
            }
        }
    }
}
