//! A row as the file has it, before anything is known of its columns.

use super::error::UnreadableLine;

/// The cells of one row.
#[derive(Clone, Default)]
pub struct RawRow {
    /// The line on which it starts, from 1.
    pub line: usize,
    /// Without the spaces and invisible marks around each.
    pub cells: Vec<String>,
    /// The row as it was written.
    pub text: String,
    /// Why it has no cells, if it could not be read.
    pub error: Option<UnreadableLine>,
}

impl RawRow {
    /// An empty row that starts on this line.
    pub fn at(line: usize) -> Self {
        Self {
            line,
            ..Self::default()
        }
    }

    /// The cells that are not empty.
    pub fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells
            .iter()
            .map(String::as_str)
            .filter(|cell| !cell.is_empty())
    }

    /// Its one cell that is not empty, if it has just one.
    pub fn sole_cell(&self) -> Option<&str> {
        let mut filled = self.filled();
        filled.next().filter(|_| filled.next().is_none())
    }

    /// Whether it has a value beyond its first `columns` cells.
    pub fn is_wider_than(&self, columns: usize) -> bool {
        self.cells.iter().skip(columns).any(|cell| !cell.is_empty())
    }

    /// Whether it is empty, or only a rule under a header.
    pub fn is_blank(&self) -> bool {
        let mut characters = self.filled().flat_map(str::chars);
        self.error.is_none() && characters.all(|c| " \t-+=:,;|\"".contains(c))
    }
}
