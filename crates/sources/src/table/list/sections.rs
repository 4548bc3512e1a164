//! Refuses a list in which the header comes again under a new title, such as "Do not revoke".
//!
//! Exports that were joined repeat their header too, but under the same titles or none.

use super::bare::is_comment;
use crate::table::error::TableError;
use crate::table::header::TableHeader;
use crate::table::raw_row::RawRow;

pub struct Sections {
    /// The titles above the first header.
    titles: Vec<String>,
    /// Whether a title that is not one of those has come since the last row with a serial.
    is_under_new_title: bool,
}

impl Sections {
    pub fn new<'a>(above_header: impl Iterator<Item = &'a RawRow>) -> Self {
        Self {
            titles: above_header
                .flat_map(RawRow::filled)
                .map(str::to_owned)
                .collect(),
            is_under_new_title: false,
        }
    }

    /// Is called with each row after the first header.
    pub fn check_row(&mut self, header: &TableHeader, raw: &RawRow) -> Result<(), TableError> {
        let title = raw.sole_cell().filter(|_| !is_comment(raw));
        // Most rows end here, without the cost of parsing their serial.
        if title.is_none() && !self.is_under_new_title {
            return Ok(());
        }
        if header.has_serial_in(raw) {
            self.is_under_new_title = false;
        } else if header.is_repeated_by(raw) {
            if self.is_under_new_title {
                return Err(TableError::HeaderUnderNewTitle.at_line(raw.line));
            }
        } else if let Some(title) = title {
            self.is_under_new_title |= !self.titles.iter().any(|known| known == title);
        }
        Ok(())
    }
}
