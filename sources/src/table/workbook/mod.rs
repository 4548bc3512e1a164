//! Cuts one sheet of an .xlsx or .ods file into records.

mod survey;

use std::io::{self, Cursor};

use calamine::{Data, Ods, Reader, SheetType, Xlsx};
use recant_pki::text::{self, excerpt};

use super::{Record, refusal};
use survey::{Kind, Survey};

/// Of the file, and of its contents once unpacked.
pub const MAX_BYTES: usize = 256 << 20;
/// In the rectangle that a sheet's cells span. A sheet is held whole.
const MAX_CELLS: usize = 10_000_000;
/// A spreadsheet keeps 15 digits of a number.
const ROUNDED_FROM: f64 = 1e15;

pub struct Worksheet {
    pub records: Vec<Record>,
    pub has_hidden_rows: bool,
}

pub fn is_zip(start: &[u8]) -> bool {
    start.starts_with(b"PK\x03\x04")
}

fn damaged(error: impl std::fmt::Display) -> io::Error {
    refusal(format!("it is a spreadsheet that is damaged or under a password ({error})"))
}

fn too_many_cells() -> io::Error {
    refusal(format!("a sheet may span {MAX_CELLS} cells at most\n  help: save it as CSV"))
}

/// A cell as a CSV export would have it. A number that is not what was typed comes out in scientific
/// notation, which no serial is: `12E4` is stored as 120000, and that would be another certificate.
fn text_of(value: &Data, is_scientific: impl Fn(f64) -> bool) -> String {
    match value {
        Data::Float(number) if number.abs() >= ROUNDED_FROM || is_scientific(*number) => {
            format!("{number:.2E}").replace('E', "E+").replace("+-", "-")
        }
        Data::Int(number) => text_of(&Data::Float(*number as f64), is_scientific),
        Data::DateTime(time) => {
            let text = time.as_datetime().map_or("#VALUE!".into(), |time| time.to_string());
            text.trim_end_matches(" 00:00:00").to_owned()
        }
        other => text::trim(&other.to_string()).to_owned(),
    }
}

/// A sheet's cells that are not empty, each with its row and column from 0.
type Cells = Vec<((u32, u32), String)>;

fn xlsx_cells(book: &mut Xlsx<Cursor<&[u8]>>, name: &str) -> io::Result<Cells> {
    let mut reader = book.worksheet_cells_reader(name).map_err(damaged)?;
    let mut cells = Cells::new();
    let mut bytes = 0;
    while let Some((cell, style)) = reader.next_cell_with_style_id().map_err(damaged)? {
        let format = reader.styles().get(style).and_then(|style| style.number_format.as_ref());
        let is_scientific = format.is_some_and(|format| format.format_code.to_uppercase().contains("E+"));
        let text = text_of(&cell.get_value().clone().into(), |_| is_scientific);
        // One long shared string may be used in every cell.
        bytes += text.len();
        if cells.len() > MAX_CELLS || bytes > MAX_BYTES {
            return Err(too_many_cells());
        } else if !text.is_empty() {
            cells.push((cell.get_position(), text));
        }
    }
    Ok(cells)
}

fn ods_cells(book: &mut Ods<Cursor<&[u8]>>, name: &str, survey: &Survey) -> io::Result<Cells> {
    let range = book.worksheet_range(name).map_err(damaged)?;
    let (top, left) = range.start().unwrap_or_default();
    let cells = range.used_cells().map(|(row, column, value)| {
        let text = text_of(value, |number| survey.shown_as_scientific.contains(&number.to_bits()));
        ((top + row as u32, left + column as u32), text)
    });
    Ok(cells.filter(|(_, text)| !text.is_empty()).collect())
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
    let listed = names.iter().map(|name| format!("{:?}", excerpt(name))).collect::<Vec<_>>().join(", ");
    if let Some(wanted) = wanted {
        let name = names.iter().find(|name| name.to_lowercase() == wanted.to_lowercase());
        return read(name.ok_or_else(|| refusal(format!("it has no sheet {wanted:?}, only {listed}")))?);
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
fn records(mut cells: Cells) -> io::Result<Vec<Record>> {
    cells.sort_by_key(|(position, _)| *position);
    let width = cells.iter().map(|((_, column), _)| *column as usize + 1).max().unwrap_or(0);
    let mut records = Vec::new();
    for row in cells.chunk_by_mut(|(one, _), (other, _)| one.0 == other.0) {
        if (records.len() + 1) * width > MAX_CELLS {
            return Err(too_many_cells());
        }
        let mut record =
            Record { line: row[0].0.0 as usize + 1, cells: vec![String::new(); width], ..Record::default() };
        for ((_, column), text) in row {
            record.cells[*column as usize] = std::mem::take(text);
        }
        record.text = record.filled().collect::<Vec<_>>().join(", ");
        records.push(record);
    }
    Ok(records)
}

pub fn read(file: &[u8], sheet: Option<&str>) -> io::Result<Worksheet> {
    let survey = Survey::of(file)?;
    let cells = match survey.kind {
        Kind::Xlsx => {
            let mut book = Xlsx::new(Cursor::new(file)).map_err(damaged)?;
            choose(book.sheets_metadata().to_vec(), sheet, |name| xlsx_cells(&mut book, name))?
        }
        Kind::Ods => {
            let mut book = Ods::new(Cursor::new(file)).map_err(damaged)?;
            choose(book.sheets_metadata().to_vec(), sheet, |name| ods_cells(&mut book, name, &survey))?
        }
    };
    Ok(Worksheet { records: records(cells)?, has_hidden_rows: survey.has_hidden_rows })
}
