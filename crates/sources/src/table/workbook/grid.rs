//! The cells of one sheet as text, and the rows that they make.

use std::collections::{BTreeMap, BTreeSet};

use calamine::Data;
use recant_pki::text;

use crate::table::error::TableError;
use crate::table::raw_row::RawRow;

/// The limit on a workbook's file, and on its contents once unpacked.
pub const MAX_BYTES: usize = 256 << 20;
/// The limit on the rectangle that a sheet's cells span. A sheet is kept in memory.
const MAX_CELLS: usize = 10_000_000;
/// A spreadsheet keeps 15 digits of a number, so one of this size has been rounded.
const ROUNDED_FROM: f64 = 1e15;

/// A row and a column, from 0.
pub type CellPosition = (u32, u32);

/// A cell that is merged with those below it, as far as `last_row`.
pub struct MergedCell {
    pub top: CellPosition,
    pub last_row: u32,
}

/// The cells of a sheet that are not empty.
pub type Grid = BTreeMap<CellPosition, String>;

/// Fails if so many cells, with so many bytes in them, would take too much memory.
pub fn check_size(cells: usize, bytes: usize) -> Result<(), TableError> {
    if cells > MAX_CELLS || bytes > MAX_BYTES {
        return Err(TableError::TooManyCells { limit: MAX_CELLS });
    }
    Ok(())
}

/// A cell as a CSV export would have it.
///
/// A number that is not what was typed comes out in scientific notation, which no serial is. For
/// example, `12E4` is stored as 120000, and that would be another certificate.
pub fn cell_text(value: &Data, is_shown_as_scientific: impl Fn(f64) -> bool) -> String {
    match value {
        Data::Float(number) if number.abs() >= ROUNDED_FROM || is_shown_as_scientific(*number) => {
            format!("{number:.2E}")
                .replace('E', "E+")
                .replace("+-", "-")
        }
        Data::Int(number) => cell_text(&Data::Float(*number as f64), is_shown_as_scientific),
        Data::DateTime(time) => match time.as_datetime() {
            Some(time) => time.to_string().trim_end_matches(" 00:00:00").to_owned(),
            None => "#VALUE!".into(),
        },
        other => text::trim(&other.to_string()).to_owned(),
    }
}

/// A merged cell is stored in its first row alone. This copies it to each of its other rows that
/// has anything in it.
pub fn unmerge(mut grid: Grid, merged: &[MergedCell]) -> Result<Grid, TableError> {
    let rows: BTreeSet<_> = grid.keys().map(|(row, _)| *row).collect();
    let mut copies = 0;
    let mut bytes = 0;
    for MergedCell { top, last_row } in merged {
        let (row, column) = *top;
        let Some(text) = grid.get(top).filter(|_| row < *last_row).cloned() else {
            continue;
        };
        for below in rows.range(row + 1..=*last_row) {
            copies += 1;
            bytes += text.len();
            check_size(copies, bytes)?;
            grid.insert((*below, column), text.clone());
        }
    }
    Ok(grid)
}

/// The rows that are not empty. Each is as wide as the sheet, as in its CSV export.
pub fn into_rows(grid: Grid) -> Result<Vec<RawRow>, TableError> {
    let last_column = grid.keys().map(|(_, column)| *column as usize).max();
    let width = last_column.map_or(0, |last| last + 1);
    let mut rows = Vec::new();
    let mut cells = grid.into_iter().peekable();
    while let Some(&((row, _), _)) = cells.peek() {
        check_size((rows.len() + 1) * width, 0)?;
        let mut raw = RawRow::at(row as usize + 1);
        raw.cells = vec![String::new(); width];
        while let Some(((_, column), text)) = cells.next_if(|((next_row, _), _)| *next_row == row) {
            raw.cells[column as usize] = text;
        }
        raw.text = raw.filled().collect::<Vec<_>>().join(", ");
        rows.push(raw);
    }
    Ok(rows)
}
