//! Cuts one sheet of an .xlsx or .ods file into records.

mod survey;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io::{self, Cursor};

use calamine::{Data, Ods, Reader, SheetType, Xlsx};
use recant_pki::text::{self, excerpt};

use super::{RawRow, refusal};
use survey::{Survey, WorkbookKind};

/// Of the file, and of its contents once unpacked.
pub const MAX_BYTES: usize = 256 << 20;
/// In the rectangle that a sheet's cells span. A sheet is held whole.
const MAX_CELLS: usize = 10_000_000;
/// A spreadsheet keeps 15 digits of a number.
const ROUNDED_FROM: f64 = 1e15;
/// Stands for a formula's missing result. Like a spreadsheet's own errors, it is no serial, status or date.
const UNCALCULATED: &str = "#UNCALCULATED-FORMULA!";

pub struct Worksheet {
    pub records: Vec<RawRow>,
    pub has_hidden_rows: bool,
}

fn damaged(error: impl std::fmt::Display) -> io::Error {
    refusal(format!(
        "it is a spreadsheet that is damaged or under a password ({error})"
    ))
}

fn too_many_cells() -> io::Error {
    refusal(format!(
        "a sheet may span {MAX_CELLS} cells at most\n  help: save it as CSV"
    ))
}

/// A cell as a CSV export would have it. A number that is not what was typed comes out in scientific
/// notation, which no serial is: `12E4` is stored as 120000, and that would be another certificate.
fn text_of(value: &Data, is_scientific: impl Fn(f64) -> bool) -> String {
    match value {
        Data::Float(number) if number.abs() >= ROUNDED_FROM || is_scientific(*number) => {
            format!("{number:.2E}")
                .replace('E', "E+")
                .replace("+-", "-")
        }
        Data::Int(number) => text_of(&Data::Float(*number as f64), is_scientific),
        Data::DateTime(time) => {
            let text = time
                .as_datetime()
                .map_or("#VALUE!".into(), |time| time.to_string());
            text.trim_end_matches(" 00:00:00").to_owned()
        }
        other => text::trim(&other.to_string()).to_owned(),
    }
}

/// A row and a column, from 0.
type CellPosition = (u32, u32);
type Cells = Vec<(CellPosition, String)>;

/// A cell that is merged with those below it, as far as `last_row`.
pub struct Merge {
    top: CellPosition,
    last_row: u32,
}

/// A sheet's cells that are not empty, and its merged ones.
struct Grid {
    cells: Cells,
    merges: Vec<Merge>,
}

/// The positions of the cells that have a formula.
fn formulas(book: &mut Xlsx<Cursor<&[u8]>>, name: &str) -> io::Result<HashSet<CellPosition>> {
    let mut reader = book.worksheet_cells_reader(name).map_err(damaged)?;
    let mut found = HashSet::new();
    while let Some(cell) = reader.next_formula().map_err(damaged)? {
        found.extend((!cell.get_value().is_empty()).then(|| cell.get_position()));
    }
    Ok(found)
}

fn xlsx_grid(book: &mut Xlsx<Cursor<&[u8]>>, name: &str, survey: &Survey) -> io::Result<Grid> {
    let formulas = if survey.has_formulas {
        formulas(book, name)?
    } else {
        HashSet::new()
    };
    let merged = book.merge_cells_by_sheet_name(name).map_err(damaged)?;
    let merges = merged
        .iter()
        .map(|range| Merge {
            top: range.start,
            last_row: range.end.0,
        })
        .collect();
    let mut reader = book.worksheet_cells_reader(name).map_err(damaged)?;
    let mut cells = Cells::new();
    let mut bytes = 0;
    while let Some((cell, style)) = reader.next_cell_with_style_id().map_err(damaged)? {
        let format = reader
            .styles()
            .get(style)
            .and_then(|style| style.number_format.as_ref());
        let is_scientific =
            format.is_some_and(|format| format.format_code.to_uppercase().contains("E+"));
        let value: Data = cell.get_value().clone().into();
        // Libraries that write workbooks calculate nothing, and store no result or a 0.
        let is_stand_in =
            value == Data::Empty || (survey.awaits_calculation && value == Data::Float(0.0));
        let text = if is_stand_in && formulas.contains(&cell.get_position()) {
            UNCALCULATED.into()
        } else {
            text_of(&value, |_| is_scientific)
        };
        // One long shared string may be used in every cell.
        bytes += text.len();
        if cells.len() > MAX_CELLS || bytes > MAX_BYTES {
            return Err(too_many_cells());
        } else if !text.is_empty() {
            cells.push((cell.get_position(), text));
        }
    }
    Ok(Grid { cells, merges })
}

fn ods_grid(book: &mut Ods<Cursor<&[u8]>>, name: &str, survey: &mut Survey) -> io::Result<Grid> {
    let range = book.worksheet_range(name).map_err(damaged)?;
    let (top, left) = range.start().unwrap_or_default();
    let cells = range.used_cells().map(|(row, column, value)| {
        let text = text_of(value, |number| {
            survey.shown_as_scientific.contains(&number.to_bits())
        });
        ((top + row as u32, left + column as u32), text)
    });
    let cells = cells.filter(|(_, text)| !text.is_empty()).collect();
    Ok(Grid {
        cells,
        merges: survey.merges.remove(name).unwrap_or_default(),
    })
}

impl Grid {
    /// In order. A merged cell is stored in its first row alone, and is copied here to each of its other
    /// rows that has anything in it.
    fn unmerged(self) -> io::Result<Cells> {
        let mut cells: BTreeMap<_, _> = self.cells.into_iter().collect();
        let rows: BTreeSet<_> = cells.keys().map(|(row, _)| *row).collect();
        let (mut copies, mut bytes) = (0, 0);
        for Merge {
            top: (row, column),
            last_row,
        } in self.merges
        {
            let Some(text) = cells
                .get(&(row, column))
                .filter(|_| row < last_row)
                .cloned()
            else {
                continue;
            };
            for below in rows.range(row + 1..=last_row) {
                (copies, bytes) = (copies + 1, bytes + text.len());
                if copies > MAX_CELLS || bytes > MAX_BYTES {
                    return Err(too_many_cells());
                }
                cells.insert((*below, column), text.clone());
            }
        }
        Ok(cells.into_iter().collect())
    }
}

/// The sheet of this name, or else the only one that has anything in it.
fn choose(
    sheets: Vec<calamine::Sheet>,
    wanted: Option<&str>,
    mut read: impl FnMut(&str) -> io::Result<Cells>,
) -> io::Result<Cells> {
    let names: Vec<_> = sheets
        .into_iter()
        .filter(|sheet| sheet.typ == SheetType::WorkSheet)
        .map(|sheet| sheet.name)
        .collect();
    let listed = names
        .iter()
        .map(|name| format!("{:?}", excerpt(name)))
        .collect::<Vec<_>>()
        .join(", ");
    if let Some(wanted) = wanted {
        let name = names
            .iter()
            .find(|name| name.to_lowercase() == wanted.to_lowercase());
        return read(
            name.ok_or_else(|| refusal(format!("it has no sheet {wanted:?}, only {listed}")))?,
        );
    }
    let mut only = Cells::new();
    for name in &names {
        let cells = read(name)?;
        if only.is_empty() {
            only = cells;
        } else if !cells.is_empty() {
            return Err(refusal(format!(
                "it has several sheets: {listed}\n  help: say which to read with --sheet NAME, or with sheet"
            )));
        }
    }
    Ok(only)
}

/// Every row is as wide as the sheet, as in its CSV export.
fn records(mut cells: Cells) -> io::Result<Vec<RawRow>> {
    let width = cells
        .iter()
        .map(|((_, column), _)| *column as usize + 1)
        .max()
        .unwrap_or(0);
    let mut records = Vec::new();
    for row in cells.chunk_by_mut(|(one, _), (other, _)| one.0 == other.0) {
        if (records.len() + 1) * width > MAX_CELLS {
            return Err(too_many_cells());
        }
        let mut record = RawRow {
            line: row[0].0.0 as usize + 1,
            cells: vec![String::new(); width],
            ..RawRow::default()
        };
        for ((_, column), text) in row {
            record.cells[*column as usize] = std::mem::take(text);
        }
        record.text = record.filled().collect::<Vec<_>>().join(", ");
        records.push(record);
    }
    Ok(records)
}

pub fn read(file: &[u8], sheet: Option<&str>) -> io::Result<Worksheet> {
    let mut survey = Survey::of(file)?;
    let cells = match survey.kind {
        WorkbookKind::Xlsx => {
            let mut book = Xlsx::new(Cursor::new(file)).map_err(damaged)?;
            choose(book.sheets_metadata().to_vec(), sheet, |name| {
                xlsx_grid(&mut book, name, &survey)?.unmerged()
            })?
        }
        WorkbookKind::Ods => {
            let mut book = Ods::new(Cursor::new(file)).map_err(damaged)?;
            choose(book.sheets_metadata().to_vec(), sheet, |name| {
                ods_grid(&mut book, name, &mut survey)?.unmerged()
            })?
        }
    };
    Ok(Worksheet {
        records: records(cells)?,
        has_hidden_rows: survey.has_hidden_rows,
    })
}
