//! Holds `docs/reference/commands.md` to the program's own help.

use clap::{Arg, Command, CommandFactory};

fn row(arg: &Arg) -> String {
    let mut help = arg.get_help().map(ToString::to_string).unwrap_or_default();
    if let [default] = arg.get_default_values()
        && arg.get_action().takes_values()
    {
        help += &format!(" [default: {}]", default.display());
    }
    if let Some(variable) = arg.get_env() {
        help += &format!(" (`{}`)", variable.display());
    }
    format!("| `{arg}` | {help} |\n")
}

fn table<'a>(args: impl Iterator<Item = &'a Arg>) -> String {
    let rows: String = args
        .filter(|arg| !["help", "version"].contains(&arg.get_id().as_str()))
        .map(row)
        .collect();
    if rows.is_empty() {
        return rows;
    }
    format!("\n| argument | meaning |\n|---|---|\n{rows}")
}

/// Adds a section for each command under `parent`, whose own name is `path`.
fn add_sections(parent: &Command, path: &str, page: &mut String) {
    for command in parent
        .get_subcommands()
        .filter(|command| command.get_name() != "help")
    {
        let path = format!("{path} {}", command.get_name());
        if !command.has_subcommands() {
            let about = command.get_about().unwrap();
            let own_args = table(command.get_arguments().filter(|arg| !arg.is_global_set()));
            *page += &format!("\n## {path}\n\n{about}.\n{own_args}");
        }
        add_sections(command, &path, page);
    }
}

#[test]
fn the_command_reference_is_the_programs_own_help() {
    let mut cli = crate::Cli::command();
    cli.build();
    let mut page = format!(
        "# Commands\n\n\
         This page is generated from `recant --help`. A command prints its results on stdout, and \
         its logs, questions and progress on stderr.\n\n\
         {}\n\n\
         `recant-responder` takes the arguments of `recant respond`. \
         Every command takes these:\n{}",
        cli.get_after_help().unwrap(),
        table(cli.get_arguments().filter(|arg| arg.is_global_set()))
    );
    add_sections(&cli, "recant", &mut page);
    recant_testkit::assert_generated("docs/reference/commands.md", &page);
}
