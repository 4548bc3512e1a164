//! Talking to the person: results on stdout; questions and progress on stderr.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anyhow::{Result, bail};
use indicatif::{ProgressBar, ProgressStyle};

use crate::exit::usage;

#[derive(Debug, thiserror::Error)]
#[error("stdout was closed")]
pub struct OutputClosed;

/// `println!` that returns an error where that would panic.
macro_rules! say {
    ($($format:tt)*) => {
        $crate::terminal::print(format_args!("{}\n", format_args!($($format)*)))
    };
}
pub(crate) use say;

/// Prints on stdout, with no line ending.
pub fn print(text: impl std::fmt::Display) -> Result<()> {
    check_write(write!(io::stdout(), "{text}"))
}

/// Turns the failure of a write to stdout into [`OutputClosed`], if that is what it means.
pub fn check_write(outcome: io::Result<()>) -> Result<()> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(OutputClosed.into()),
        other => Ok(other?),
    }
}

/// "1 certificate", "2 certificates".
pub fn count(number: impl TryInto<u64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Whether a person is there to answer a question.
pub fn is_interactive() -> bool {
    io::stdin().is_terminal() && io::stderr().is_terminal()
}

/// Asks a question, and fails unless the answer is yes.
pub fn confirm(question: &str) -> Result<()> {
    eprint!("{question} [y/N] ");
    let mut answer = String::new();
    if io::stdin().read_line(&mut answer)? == 0 {
        eprintln!();
        bail!(
            usage!("there is no answer on stdin, and nothing was changed")
                .with_help("to go ahead without the question, add --yes")
        );
    }
    anyhow::ensure!(
        matches!(&*answer.trim().to_lowercase(), "y" | "yes"),
        "nothing was changed"
    );
    Ok(())
}

/// A bar if `total` is known, and a counter if not. It shows only on a terminal, and goes when
/// dropped.
pub fn progress(label: &str, total: Option<u64>) -> ProgressBar {
    let template = match total {
        Some(_) => "{prefix} [{bar:30}] {percent}% {msg} ({eta} left)",
        None => "{spinner} {prefix} {msg}",
    };
    let style = ProgressStyle::with_template(template)
        .expect("the templates are literals")
        .progress_chars("=> ");
    let bar = total
        .map_or_else(ProgressBar::new_spinner, ProgressBar::new)
        .with_style(style);
    bar.set_prefix(recant_pki::text::printable(label).into_owned());
    bar.enable_steady_tick(Duration::from_millis(200));
    bar.with_finish(indicatif::ProgressFinish::AndClear)
}

/// Counts the records of a source that a refresher reads as it starts.
pub fn source_progress(source: &str) -> Box<dyn FnMut(usize) + Send> {
    let bar = progress(&format!("reading {source}"), None);
    Box::new(move |records| bar.set_message(count(records, "record")))
}

/// Quotes a word for a POSIX shell, if it needs it.
pub fn shell_word(word: impl AsRef<std::ffi::OsStr>) -> String {
    let word = word.as_ref().to_string_lossy();
    let is_safe = |c: char| c.is_ascii_alphanumeric() || "/._-+:=@".contains(c);
    if !word.is_empty() && word.chars().all(is_safe) {
        return word.into_owned();
    }
    format!("'{}'", word.replace('\'', "'\\''"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_word_is_quoted_only_where_a_shell_would_act_on_it() {
        for (word, quoted) in [
            ("http://127.0.0.1:8888", "http://127.0.0.1:8888"),
            ("", "''"),
            ("my dir", "'my dir'"),
            ("$(id)'", r"'$(id)'\'''"),
        ] {
            assert_eq!(super::shell_word(word), quoted);
        }
    }
}
