//! The binary `recant`: configuration, commands and wiring.

mod client;
mod commands;
mod config;
mod context;
mod exit;
mod leaked_key;
mod table_flags;
mod target;
mod terminal;

use std::process::ExitCode;

use clap::Parser;
use recant_responder::Location;
use recant_service::logging::LogArgs;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// OCSP and CRLs for any certificate authority.
#[derive(Parser)]
#[command(name = "recant", version)]
#[command(
    after_help = "Exit codes: 0 done; 1 failed; 2 bad usage or configuration; 3 partly done, the failures named; from a check, 4 revoked and 5 no trustworthy answer."
)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
    #[command(flatten)]
    location: Location,
    #[command(flatten)]
    log: LogArgs,
    /// Keep trying for this long if the database is not there, or not yet migrated
    #[arg(
        long,
        global = true,
        env = "RECANT_WAIT_FOR_DATABASE",
        value_name = "DURATION",
        help_heading = "Configuration"
    )]
    wait_for_database: Option<recant_settings::Seconds>,
}

fn main() -> ExitCode {
    let mut cli = Cli::parse();
    if let commands::Command::Cfssl(args) = &cli.command {
        cli.log.log_level = args.log_level().unwrap_or(cli.log.log_level);
    }
    cli.log.install();
    let _ = context::PATIENCE.set(
        cli.wait_for_database
            .map(recant_settings::Seconds::duration)
            .unwrap_or_default(),
    );
    exit::end(match cli.command.run(cli.location) {
        Ok(done) => done.into(),
        // `recant list | head` is not a failure.
        Err(error) if error.is::<terminal::OutputClosed>() => 0,
        Err(error) => {
            cli.log.fatal(&exit::diagnostic(&error));
            exit::code_for(&error)
        }
    })
}

#[cfg(test)]
mod tests {
    use clap::{Command, CommandFactory};

    fn table(command: &Command, global: bool) -> String {
        let row = |arg: &clap::Arg| {
            let mut help = arg.get_help().map(ToString::to_string).unwrap_or_default();
            if let ([default], true) = (arg.get_default_values(), arg.get_action().takes_values()) {
                help += &format!(" [default: {}]", default.display());
            }
            let variable = arg
                .get_env()
                .map(|name| format!(" (`{}`)", name.display()))
                .unwrap_or_default();
            format!("| `{arg}` | {help}{variable} |\n")
        };
        let shown = |arg: &&clap::Arg| {
            arg.is_global_set() == global && !["help", "version"].contains(&arg.get_id().as_str())
        };
        match command
            .get_arguments()
            .filter(shown)
            .map(row)
            .collect::<String>()
        {
            rows if rows.is_empty() => rows,
            rows => format!("\n| argument | meaning |\n|---|---|\n{rows}"),
        }
    }

    fn describe(command: &Command, name: &str, page: &mut String) {
        for child in command
            .get_subcommands()
            .filter(|child| child.get_name() != "help")
        {
            let name = format!("{name} {}", child.get_name());
            if !child.has_subcommands() {
                *page += &format!(
                    "\n## {name}\n\n{}.\n{}",
                    child.get_about().unwrap(),
                    table(child, false)
                );
            }
            describe(child, &name, page);
        }
    }

    #[test]
    fn the_command_reference_is_the_programs_own_help() {
        let mut cli = super::Cli::command();
        cli.build();
        let mut page = format!(
            "# Commands\n\nGenerated from `recant --help`. Results go to stdout; logs, questions and progress to stderr.\n\n\
             {}\n\n`recant-responder` takes the arguments of `recant respond`. Every command takes these:\n{}",
            cli.get_after_help().unwrap(),
            table(&cli, true)
        );
        describe(&cli, "recant", &mut page);
        recant_testkit::assert_generated("docs/reference/commands.md", &page);
    }
}
