//! Logs on stderr, as text or JSON, one line an event.

use std::fmt::Debug;
use std::io::IsTerminal;

use recant_pki::Help;
use recant_pki::text::printable;
use tracing::Level;
use tracing::field::Field;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::{self, format};
use tracing_subscriber::prelude::*;

// Doc comments on the variants would change the flag's help.
/// How log lines are written.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// The logging flags, which every command takes.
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
    /// Starts logging, for the whole process. Libraries log only their errors.
    ///
    /// # Panics
    ///
    /// If it is called twice.
    pub fn install(&self) {
        let filter = Targets::new()
            .with_default(Level::ERROR)
            .with_target("recant", self.log_level);
        let layer = fmt::layer().with_writer(std::io::stderr).with_target(false);
        let layer = match self.log_format {
            LogFormat::Json => layer.json().flatten_event(true).boxed(),
            LogFormat::Text => layer
                .with_ansi(wants_colour())
                .fmt_fields(format::debug_fn(write_field).delimited(" "))
                .boxed(),
        };
        tracing_subscriber::registry()
            .with(layer)
            .with(filter)
            .init();
    }

    /// Reports the error that ends the process, with its help.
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

fn wants_colour() -> bool {
    std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()
}

/// Escapes control characters. File names and subjects are other people's text, and must not be
/// able to start a line of the log.
fn write_field(out: &mut format::Writer, field: &Field, value: &dyn Debug) -> std::fmt::Result {
    let value = format!("{value:?}");
    let value = printable(&value);
    match field.name() {
        "message" => write!(out, "{value}"),
        name => write!(out, "{name}={value}"),
    }
}
