//! A first look inside a workbook, for its size and for the things that calamine does not report.

use std::collections::{HashMap, HashSet};
use std::io::{self, BufRead, BufReader, Cursor, Read};

use quick_xml::events::{BytesStart, Event};
use zip::ZipArchive;

use super::{MAX_BYTES, MAX_CELLS, Merge, damaged, refusal, too_many_cells};
use crate::table::NOT_TEXT;

pub enum WorkbookKind {
    Xlsx,
    Ods,
}

pub struct Survey {
    pub kind: WorkbookKind,
    /// Whether a filter or a person has hidden rows of any sheet.
    pub has_hidden_rows: bool,
    /// In an .ods, the bits of each number that a cell shows in scientific notation.
    pub shown_as_scientific: HashSet<u64>,
    /// In an .ods, by the name of their sheet.
    pub merges: HashMap<String, Vec<Merge>>,
    /// In an .xlsx.
    pub has_formulas: bool,
    /// Whether an .xlsx asks for its formulas to be calculated when it is opened.
    pub awaits_calculation: bool,
}

/// How much of an .ods has been filled. A row or a cell may stand for millions like it, and calamine
/// makes them all.
#[derive(Default)]
struct Extent {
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

impl Extent {
    fn enter_row(&mut self, row: &BytesStart) {
        self.row_repeats = repeats(row, "table:number-rows-repeated");
        self.rows += self.row_repeats;
        self.columns = 0;
    }

    /// For a cell that is about to be entered.
    fn merge_from(&self, cell: &BytesStart) -> Option<Merge> {
        let below = repeats(cell, "table:number-rows-spanned")
            .checked_sub(1)
            .filter(|below| *below > 0)?;
        let row = self.rows.checked_sub(self.row_repeats)?;
        let top = (row.try_into().ok()?, self.columns.try_into().ok()?);
        Some(Merge {
            top,
            last_row: (row + below).try_into().ok()?,
        })
    }

    fn enter_cell(&mut self, cell: &BytesStart) -> io::Result<()> {
        self.cell_repeats = repeats(cell, "table:number-columns-repeated");
        self.columns += self.cell_repeats;
        if !cell.attributes_raw().contains("value") {
            return Ok(());
        }
        self.widest = self.widest.max(self.columns);
        self.add_bytes(cell.attributes_raw().len())
    }

    fn add_bytes(&mut self, length: usize) -> io::Result<()> {
        let copies = self.row_repeats.saturating_mul(self.cell_repeats);
        self.bytes = self.bytes.saturating_add(length.saturating_mul(copies));
        let is_too_large =
            self.rows.saturating_mul(self.widest) > MAX_CELLS || self.bytes > MAX_BYTES;
        if is_too_large {
            Err(too_many_cells())
        } else {
            Ok(())
        }
    }
}

impl Survey {
    pub fn of(file: &[u8]) -> io::Result<Self> {
        let mut archive = ZipArchive::new(Cursor::new(file)).map_err(damaged)?;
        let is_ods = |part: &mut dyn Read| {
            io::read_to_string(part.take(100))
                .is_ok_and(|kind| kind.contains("opendocument.spreadsheet"))
        };
        let kind = if archive.index_for_name("xl/workbook.xml").is_some() {
            WorkbookKind::Xlsx
        } else if archive
            .by_name("mimetype")
            .is_ok_and(|mut part| is_ods(&mut part))
        {
            WorkbookKind::Ods
        } else {
            return Err(refusal(NOT_TEXT));
        };
        let mut survey = Self {
            kind,
            has_hidden_rows: false,
            shown_as_scientific: HashSet::new(),
            merges: HashMap::new(),
            has_formulas: false,
            awaits_calculation: false,
        };
        // Sizes are counted as the parts unpack, since those that the archive states may be false.
        let mut left = MAX_BYTES as u64 + 1;
        for index in 0..archive.len() {
            let part = archive.by_index(index).map_err(damaged)?;
            let name = part.name().map_err(damaged)?.into_owned();
            let mut part = part.take(left);
            let is_surveyed = matches!(&*name, "content.xml" | "xl/workbook.xml")
                || (name.starts_with("xl/worksheets/") && name.ends_with(".xml"));
            let looked = if is_surveyed {
                survey.look_at(BufReader::new(&mut part))
            } else {
                Ok(())
            };
            io::copy(&mut part, &mut io::sink()).map_err(damaged)?;
            left = part.limit();
            if left == 0 {
                return Err(refusal(format!(
                    "it unpacks to over {} MiB\n  help: save it as CSV",
                    MAX_BYTES >> 20
                )));
            }
            looked?;
        }
        Ok(survey)
    }

    fn look_at(&mut self, xml: impl BufRead) -> io::Result<()> {
        let mut reader = quick_xml::Reader::from_reader(xml);
        let mut buffer = Vec::new();
        let mut extent = Extent::default();
        let mut number: Option<f64> = None;
        let mut is_hidden = false;
        let mut sheet = String::new();
        loop {
            buffer.clear();
            match reader.read_event_into(&mut buffer).map_err(damaged)? {
                Event::Eof => return Ok(()),
                Event::Start(element) | Event::Empty(element) => {
                    match element.local_name().as_ref() {
                        "row" => is_hidden = is_set(&element, "hidden"),
                        "f" => self.has_formulas = true,
                        "calcPr" => self.awaits_calculation = is_set(&element, "fullCalcOnLoad"),
                        "v" | "is" => self.has_hidden_rows |= is_hidden,
                        "table-row" => {
                            is_hidden = attribute(&element, "table:visibility")
                                .is_some_and(|how| how != "visible");
                            extent.enter_row(&element);
                        }
                        "table-cell" | "covered-table-cell" => {
                            number = attribute(&element, "office:value")
                                .and_then(|value| value.parse().ok());
                            self.has_hidden_rows |=
                                is_hidden && attribute(&element, "office:value-type").is_some();
                            if let Some(merge) = extent.merge_from(&element) {
                                self.merges.entry(sheet.clone()).or_default().push(merge);
                            }
                            extent.enter_cell(&element)?;
                        }
                        "table" => {
                            let name = attribute(&element, "table:name").unwrap_or_default();
                            sheet = quick_xml::escape::unescape(&name)
                                .map_err(damaged)?
                                .into_owned();
                            extent = Extent {
                                bytes: extent.bytes,
                                ..Extent::default()
                            };
                        }
                        _ => {}
                    }
                }
                Event::Text(shown) => {
                    let shown = shown.xml10_content();
                    extent.add_bytes(shown.trim().len())?;
                    self.shown_as_scientific
                        .extend(number.filter(|_| shown.contains("E+")).map(f64::to_bits));
                }
                _ => {}
            }
        }
    }
}
