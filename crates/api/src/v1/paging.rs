//! Cuts a listing into pages, each of which gives the cursor for the next.

use std::str::FromStr;

use crate::problem::{Problem, Result};
use crate::wire::Page;

const DEFAULT_SIZE: usize = 100;
const MAX_SIZE: usize = 1000;

/// The page that a request asks for. `K` is the key that the listing is sorted by.
pub struct Pager<K> {
    size: usize,
    /// The key of the last row of the page before.
    pub cursor: Option<K>,
}

impl<K: FromStr + ToString> Pager<K> {
    pub fn new(limit: Option<usize>, cursor: Option<&str>) -> Result<Self> {
        let size = limit.unwrap_or(DEFAULT_SIZE);
        if !(1..=MAX_SIZE).contains(&size) {
            return Err(Problem::invalid(
                "limit",
                format!("it is from 1 to {MAX_SIZE}"),
            ));
        }
        let Ok(cursor) = cursor.map(str::parse).transpose() else {
            return Err(Problem::invalid(
                "cursor",
                "it is not one that this route gave",
            ));
        };
        Ok(Self { size, cursor })
    }

    /// One more than the page holds. The extra row shows whether there is another page.
    pub fn rows_to_fetch(&self) -> usize {
        self.size + 1
    }

    pub fn page<R, T>(
        &self,
        mut rows: Vec<R>,
        key_of: impl Fn(&R) -> K,
        to_item: impl Fn(R) -> T,
    ) -> Page<T> {
        let has_more = rows.len() > self.size;
        rows.truncate(self.size);
        let last = rows.last().filter(|_| has_more);
        Page {
            next: last.map(|row| key_of(row).to_string()),
            items: rows.into_iter().map(to_item).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_page_with_rows_after_it_has_a_cursor() {
        let pager = Pager::<i64>::new(Some(2), None).unwrap();
        let cases = [
            (vec![], vec![], None),
            (vec![1, 2], vec![1, 2], None),
            (vec![1, 2, 3], vec![1, 2], Some("2")),
        ];
        for (rows, items, next) in cases {
            let page = pager.page(rows, |row| *row, |row| row);
            assert_eq!((page.items, page.next.as_deref()), (items, next));
        }
    }
}
