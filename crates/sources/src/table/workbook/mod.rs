//! Cuts one sheet of an .xlsx or .ods file into rows.
//!
//! `survey` looks over the file's XML first. calamine then reads the cells, and `grid` makes rows
//! of them.

mod grid;
mod survey;

use std::collections::HashSet;
use std::io::Cursor;

use calamine::{Data, Ods, Reader, SheetType, Xlsx};
use recant_pki::text::excerpt;

use super::error::TableError;
use super::raw_row::RawRow;
pub use grid::MAX_BYTES;
use grid::{CellPosition, Grid, MergedCell, cell_text, check_size, unmerge};
use survey::{Survey, WorkbookKind};

/// Stands for a formula's missing result. Like a spreadsheet's own errors, it is no serial, status
/// or date.
const UNCALCULATED: &str = "#UNCALCULATED-FORMULA!";

pub struct Worksheet {
    pub rows: Vec<RawRow>,
    /// Whether any sheet of the workbook has.
    pub has_hidden_rows: bool,
}

/// Reads the sheet of this name, or else the only one that has anything in it.
pub fn read(file: &[u8], sheet: Option<&str>) -> Result<Worksheet, TableError> {
    let survey = Survey::of(file)?;
    let grid = match survey.kind {
        WorkbookKind::Xlsx => {
            let mut book = Xlsx::new(Cursor::new(file)).map_err(TableError::damaged_workbook)?;
            let names = worksheet_names(book.sheets_metadata());
            choose_sheet(&names, sheet, |name| xlsx_grid(&mut book, name, &survey))?
        }
        WorkbookKind::Ods => {
            let mut book = Ods::new(Cursor::new(file)).map_err(TableError::damaged_workbook)?;
            let names = worksheet_names(book.sheets_metadata());
            choose_sheet(&names, sheet, |name| ods_grid(&mut book, name, &survey))?
        }
    };
    Ok(Worksheet {
        rows: grid::into_rows(grid)?,
        has_hidden_rows: survey.has_hidden_rows,
    })
}

/// Charts and macro sheets are left out.
fn worksheet_names(sheets: &[calamine::Sheet]) -> Vec<String> {
    let worksheets = sheets
        .iter()
        .filter(|sheet| sheet.typ == SheetType::WorkSheet);
    worksheets.map(|sheet| sheet.name.clone()).collect()
}

fn choose_sheet(
    names: &[String],
    wanted: Option<&str>,
    mut read: impl FnMut(&str) -> Result<Grid, TableError>,
) -> Result<Grid, TableError> {
    let quoted: Vec<_> = names
        .iter()
        .map(|name| format!("{:?}", excerpt(name)))
        .collect();
    let sheets = quoted.join(", ");
    if let Some(wanted) = wanted {
        return match names
            .iter()
            .find(|name| name.to_lowercase() == wanted.to_lowercase())
        {
            Some(name) => read(name),
            None => Err(TableError::NoSuchSheet {
                wanted: wanted.into(),
                sheets,
            }),
        };
    }
    let mut only = Grid::new();
    for name in names {
        let grid = read(name)?;
        if only.is_empty() {
            only = grid;
        } else if !grid.is_empty() {
            return Err(TableError::SeveralSheets { sheets });
        }
    }
    Ok(only)
}

fn formula_positions(
    book: &mut Xlsx<Cursor<&[u8]>>,
    name: &str,
) -> Result<HashSet<CellPosition>, TableError> {
    let damaged = TableError::damaged_workbook;
    let mut reader = book.worksheet_cells_reader(name).map_err(damaged)?;
    let mut positions = HashSet::new();
    while let Some(cell) = reader.next_formula().map_err(damaged)? {
        if !cell.get_value().is_empty() {
            positions.insert(cell.get_position());
        }
    }
    Ok(positions)
}

fn xlsx_grid(
    book: &mut Xlsx<Cursor<&[u8]>>,
    name: &str,
    survey: &Survey,
) -> Result<Grid, TableError> {
    let damaged = TableError::damaged_workbook;
    let formulas = if survey.has_formulas {
        formula_positions(book, name)?
    } else {
        HashSet::new()
    };
    let mut merged = Vec::new();
    for range in book.merge_cells_by_sheet_name(name).map_err(damaged)? {
        let (last_row, _) = range.end;
        merged.push(MergedCell {
            top: range.start,
            last_row,
        });
    }
    let mut reader = book.worksheet_cells_reader(name).map_err(damaged)?;
    let mut cells = Vec::new();
    let mut bytes = 0;
    while let Some((cell, style)) = reader.next_cell_with_style_id().map_err(damaged)? {
        let style = reader.styles().get(style);
        let format = style.and_then(|style| style.number_format.as_ref());
        let is_scientific =
            format.is_some_and(|format| format.format_code.to_uppercase().contains("E+"));
        let value: Data = cell.get_value().clone().into();
        // Libraries that write workbooks calculate nothing, and store no result, or a 0.
        let is_placeholder =
            value == Data::Empty || (survey.awaits_calculation && value == Data::Float(0.0));
        let text = if is_placeholder && formulas.contains(&cell.get_position()) {
            UNCALCULATED.into()
        } else {
            cell_text(&value, |_| is_scientific)
        };
        // One long shared string may be used in every cell.
        bytes += text.len();
        check_size(cells.len(), bytes)?;
        if !text.is_empty() {
            cells.push((cell.get_position(), text));
        }
    }
    unmerge(Grid::from_iter(cells), &merged)
}

fn ods_grid(
    book: &mut Ods<Cursor<&[u8]>>,
    name: &str,
    survey: &Survey,
) -> Result<Grid, TableError> {
    let range = book
        .worksheet_range(name)
        .map_err(TableError::damaged_workbook)?;
    let (top, left) = range.start().unwrap_or_default();
    let is_scientific = |number: f64| survey.shown_as_scientific.contains(&number.to_bits());
    let mut cells = Vec::new();
    for (row, column, value) in range.used_cells() {
        let text = cell_text(value, is_scientific);
        if !text.is_empty() {
            cells.push(((top + row as u32, left + column as u32), text));
        }
    }
    let merged = survey.merged_cells.get(name).map_or(&[][..], Vec::as_slice);
    unmerge(Grid::from_iter(cells), merged)
}
