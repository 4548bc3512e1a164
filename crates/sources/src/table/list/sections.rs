//! Refuses a list in which the header comes again under a new title, such as "Do not revoke". Exports
//! that were joined repeat their header too, but under the same titles or none.

use std::io;

use super::bare::is_comment;
use crate::table::columns::Header;
use crate::table::{RawRow, refusal};

pub struct Sections {
    /// Those above the first header.
    titles: Vec<String>,
    is_under_new_title: bool,
}

impl Sections {
    pub fn under(titles: &[RawRow]) -> Self {
        let titles = titles
            .iter()
            .flat_map(RawRow::filled)
            .map(str::to_owned)
            .collect();
        Self {
            titles,
            is_under_new_title: false,
        }
    }

    /// For each record after the first header.
    pub fn see(&mut self, layout: &Header, record: &RawRow) -> io::Result<()> {
        let is_title = record.filled().count() == 1 && !is_comment(record);
        // Most rows end here, without their serial being read for this.
        if !is_title && !self.is_under_new_title {
            return Ok(());
        }
        if layout.has_serial_in(record) {
            self.is_under_new_title = false;
        } else if !layout.is_repeated_by(record) {
            let is_new = |cell: &str| !self.titles.iter().any(|title| title == cell);
            self.is_under_new_title |= is_title && record.filled().all(is_new);
        } else if self.is_under_new_title {
            return Err(refusal(format!(
                "line {}: the header comes again under another title, so the rows after it may not be meant\n  \
                 help: give each list a file of its own",
                record.line
            )));
        }
        Ok(())
    }
}
