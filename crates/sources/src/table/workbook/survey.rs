//! Scans a workbook's XML for its size, and for the things that calamine does not report.

use std::collections::{HashMap, HashSet};
use std::io::{self, BufRead, BufReader, Cursor, Read};

use quick_xml::events::{BytesStart, Event};
use zip::ZipArchive;

use super::grid::{MAX_BYTES, MergedCell, check_size};
use crate::table::error::TableError;

pub enum WorkbookKind {
    Xlsx,
    Ods,
}

/// What the scan found.
pub struct Survey {
    pub kind: WorkbookKind,
    /// Whether a filter or a person has hidden rows of any sheet.
    pub has_hidden_rows: bool,
    /// In an .ods, the bits of each number that a cell shows in scientific notation.
    pub shown_as_scientific: HashSet<u64>,
    /// In an .ods, the merged cells of each sheet, by its name.
    pub merged_cells: HashMap<String, Vec<MergedCell>>,
    /// Whether any cell of an .xlsx has a formula.
    pub has_formulas: bool,
    /// Whether an .xlsx asks for its formulas to be calculated when it is opened.
    pub awaits_calculation: bool,
}

/// How much of a sheet of an .ods has been filled so far.
///
/// A row or a cell may stand for millions like it, and calamine makes them all.
#[derive(Default)]
struct OdsExtent {
    rows: usize,
    /// How many rows the current element stands for, and how many cells.
    row_repeats: usize,
    cell_repeats: usize,
    columns: usize,
    widest: usize,
    bytes: usize,
}

fn attribute(element: &BytesStart, name: &str) -> Option<String> {
    Some(element.try_get_attribute(name).ok()??.value.into_owned())
}

fn is_set(element: &BytesStart, name: &str) -> bool {
    matches!(attribute(element, name).as_deref(), Some("1" | "true"))
}

fn repeats(element: &BytesStart, name: &str) -> usize {
    attribute(element, name)
        .and_then(|count| count.parse::<u32>().ok())
        .map_or(1, |count| count as usize)
}

impl OdsExtent {
    fn enter_row(&mut self, row: &BytesStart) {
        self.row_repeats = repeats(row, "table:number-rows-repeated");
        self.rows += self.row_repeats;
        self.columns = 0;
    }

    /// The merge that begins at this cell, if any. Call it before `enter_cell`.
    fn merge_from(&self, cell: &BytesStart) -> Option<MergedCell> {
        let below = repeats(cell, "table:number-rows-spanned")
            .checked_sub(1)
            .filter(|below| *below > 0)?;
        let row = self.rows.checked_sub(self.row_repeats)?;
        let top = (row.try_into().ok()?, self.columns.try_into().ok()?);
        Some(MergedCell {
            top,
            last_row: (row + below).try_into().ok()?,
        })
    }

    fn enter_cell(&mut self, cell: &BytesStart) -> Result<(), TableError> {
        self.cell_repeats = repeats(cell, "table:number-columns-repeated");
        self.columns += self.cell_repeats;
        if !cell.attributes_raw().contains("value") {
            return Ok(());
        }
        self.widest = self.widest.max(self.columns);
        self.add_bytes(cell.attributes_raw().len())
    }

    fn add_bytes(&mut self, length: usize) -> Result<(), TableError> {
        let copies = self.row_repeats.saturating_mul(self.cell_repeats);
        self.bytes = self.bytes.saturating_add(length.saturating_mul(copies));
        check_size(self.rows.saturating_mul(self.widest), self.bytes)
    }
}

/// Where the scan of one XML part has got to.
#[derive(Default)]
struct ScanState {
    is_in_hidden_row: bool,
    /// In an .ods, the current sheet's name.
    sheet: String,
    /// In an .ods, the current cell's value, if it is a number.
    number: Option<f64>,
    extent: OdsExtent,
}

fn kind_of(archive: &mut ZipArchive<Cursor<&[u8]>>) -> Option<WorkbookKind> {
    const MAX_MEDIA_TYPE: u64 = 100;
    if archive.index_for_name("xl/workbook.xml").is_some() {
        return Some(WorkbookKind::Xlsx);
    }
    let part = archive.by_name("mimetype").ok()?;
    let media_type = io::read_to_string(part.take(MAX_MEDIA_TYPE)).ok()?;
    media_type
        .contains("opendocument.spreadsheet")
        .then_some(WorkbookKind::Ods)
}

impl Survey {
    /// Fails if the file is not a workbook, or is too large for calamine to be given it.
    pub fn of(file: &[u8]) -> Result<Self, TableError> {
        let mut archive =
            ZipArchive::new(Cursor::new(file)).map_err(TableError::damaged_workbook)?;
        let mut survey = Self {
            kind: kind_of(&mut archive).ok_or(TableError::NotText)?,
            has_hidden_rows: false,
            shown_as_scientific: HashSet::new(),
            merged_cells: HashMap::new(),
            has_formulas: false,
            awaits_calculation: false,
        };
        // Sizes are counted as the parts unpack, since those that the archive states may be false.
        let mut bytes_left = MAX_BYTES as u64 + 1;
        for index in 0..archive.len() {
            let part = archive
                .by_index(index)
                .map_err(TableError::damaged_workbook)?;
            let name = part
                .name()
                .map_err(TableError::damaged_workbook)?
                .into_owned();
            let mut part = part.take(bytes_left);
            let is_scanned = matches!(&*name, "content.xml" | "xl/workbook.xml")
                || (name.starts_with("xl/worksheets/") && name.ends_with(".xml"));
            let scanned = if is_scanned {
                survey.scan_part(BufReader::new(&mut part))
            } else {
                Ok(())
            };
            io::copy(&mut part, &mut io::sink()).map_err(TableError::damaged_workbook)?;
            bytes_left = part.limit();
            if bytes_left == 0 {
                let limit_mib = MAX_BYTES >> 20;
                return Err(TableError::UnpacksTooLarge { limit_mib });
            }
            // This comes second, since a part that was cut off at the limit seems damaged.
            scanned?;
        }
        Ok(survey)
    }

    fn scan_part(&mut self, xml: impl BufRead) -> Result<(), TableError> {
        let mut reader = quick_xml::Reader::from_reader(xml);
        let mut buffer = Vec::new();
        let mut state = ScanState::default();
        loop {
            buffer.clear();
            let event = reader.read_event_into(&mut buffer);
            match event.map_err(TableError::damaged_workbook)? {
                Event::Eof => return Ok(()),
                Event::Start(element) | Event::Empty(element) => {
                    self.scan_element(&element, &mut state)?
                }
                Event::Text(shown) => {
                    let shown = shown.xml10_content();
                    state.extent.add_bytes(shown.trim().len())?;
                    if let Some(number) = state.number
                        && shown.contains("E+")
                    {
                        self.shown_as_scientific.insert(number.to_bits());
                    }
                }
                _ => {}
            }
        }
    }

    fn scan_element(
        &mut self,
        element: &BytesStart,
        state: &mut ScanState,
    ) -> Result<(), TableError> {
        match element.local_name().as_ref() {
            // In an .xlsx, `f` is a formula, `v` a value, and `is` an inline string.
            "row" => state.is_in_hidden_row = is_set(element, "hidden"),
            "f" => self.has_formulas = true,
            "calcPr" => self.awaits_calculation = is_set(element, "fullCalcOnLoad"),
            "v" | "is" => self.has_hidden_rows |= state.is_in_hidden_row,
            // The rest are in an .ods.
            "table" => {
                let name = attribute(element, "table:name").unwrap_or_default();
                let name = quick_xml::escape::unescape(&name);
                state.sheet = name.map_err(TableError::damaged_workbook)?.into_owned();
                state.extent = OdsExtent {
                    bytes: state.extent.bytes,
                    ..OdsExtent::default()
                };
            }
            "table-row" => {
                let visibility = attribute(element, "table:visibility");
                state.is_in_hidden_row = visibility.is_some_and(|value| value != "visible");
                state.extent.enter_row(element);
            }
            "table-cell" | "covered-table-cell" => {
                let value = attribute(element, "office:value");
                state.number = value.and_then(|value| value.parse().ok());
                self.has_hidden_rows |=
                    state.is_in_hidden_row && attribute(element, "office:value-type").is_some();
                if let Some(merged) = state.extent.merge_from(element) {
                    let of_sheet = self.merged_cells.entry(state.sheet.clone()).or_default();
                    of_sheet.push(merged);
                }
                state.extent.enter_cell(element)?;
            }
            _ => {}
        }
        Ok(())
    }
}
