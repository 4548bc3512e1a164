//! A message about one line or one file of a source.

use std::fmt;
use std::path::{Path, PathBuf};

use recant_pki::text::printable;

/// Why a line or a file was not taken, or a warning about one that was. It does not stop a pass.
#[derive(Clone, Debug, PartialEq)]
pub struct SourceProblem {
    /// The file, or the URL, that it is about.
    pub path: PathBuf,
    /// From 1.
    pub line: Option<usize>,
    /// On one line, with any help after a semicolon.
    pub message: String,
}

impl SourceProblem {
    /// For an error that has help, give its `one_line()` as the message.
    pub fn new(path: &Path, line: Option<usize>, message: impl ToString) -> Self {
        Self {
            path: path.to_owned(),
            line,
            message: message.to_string(),
        }
    }
}

impl fmt::Display for SourceProblem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = self.path.display();
        let text = match self.line {
            Some(line) => format!("{path}, line {line}: {}", self.message),
            None => format!("{path}: {}", self.message),
        };
        f.write_str(&printable(&text))
    }
}
