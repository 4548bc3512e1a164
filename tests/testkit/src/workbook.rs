//! Writes small .xlsx and .ods files.

use std::io::{Cursor, Write};

use zip::write::{SimpleFileOptions, ZipWriter};

/// What a spreadsheet stores in a cell.
#[derive(Clone, Debug)]
pub enum Cell {
    Text(String),
    Number(f64),
    /// What a spreadsheet makes of a serial such as `12E4`.
    Scientific(f64),
}

/// A spreadsheet file, to be written in either format.
pub struct Workbook {
    /// The rows of each sheet. The sheets are named Sheet1, Sheet2 and so on.
    pub sheets: Vec<Vec<Vec<Cell>>>,
    /// The index, from 0, of a row that is hidden in every sheet.
    pub hidden_row: Option<usize>,
}

impl Cell {
    pub fn text(text: &str) -> Self {
        Self::Text(text.into())
    }

    fn to_ods(&self) -> String {
        let value_type = match self {
            Self::Text(_) => r#""string""#.into(),
            Self::Number(value) | Self::Scientific(value) => {
                format!(r#""float" office:value="{value}""#)
            }
        };
        let shown = match self {
            Self::Text(text) => escaped(text),
            Self::Number(value) => value.to_string(),
            Self::Scientific(value) => format!("{value:.2E}").replace('E', "E+0"),
        };
        format!(
            "<table:table-cell office:value-type={value_type}><text:p>{shown}</text:p>\
             </table:table-cell>"
        )
    }
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

fn zipped(parts: Vec<(String, String)>) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, contents) in parts {
        archive
            .start_file(name, SimpleFileOptions::default())
            .unwrap();
        archive.write_all(contents.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

impl Workbook {
    /// A workbook of one sheet.
    pub fn of(rows: Vec<Vec<Cell>>) -> Self {
        Self {
            sheets: vec![rows],
            hidden_row: None,
        }
    }

    fn xlsx_sheet(&self, rows: &[Vec<Cell>]) -> String {
        let mut xml = String::from("<worksheet><sheetData>");
        for (cells, number) in rows.iter().zip(1..) {
            xml += &format!(
                r#"<row r="{number}" hidden="{}">"#,
                self.hidden_row == Some(number - 1)
            );
            for (cell, column) in cells.iter().zip('A'..) {
                let rest = match cell {
                    Cell::Text(text) => {
                        format!(r#"t="inlineStr"><is><t>{}</t></is>"#, escaped(text))
                    }
                    Cell::Number(value) => format!("><v>{value}</v>"),
                    Cell::Scientific(value) => format!(r#"s="1"><v>{value}</v>"#),
                };
                xml += &format!(r#"<c r="{column}{number}" {rest}</c>"#);
            }
            xml += "</row>";
        }
        xml + "</sheetData></worksheet>"
    }

    /// The file in Excel's format.
    pub fn xlsx(&self) -> Vec<u8> {
        Self::xlsx_from_xml(
            self.sheets
                .iter()
                .map(|rows| self.xlsx_sheet(rows))
                .collect(),
        )
    }

    /// Packs the XML of each worksheet, whatever it is, as an .xlsx file.
    pub fn xlsx_from_xml(worksheets: Vec<String>) -> Vec<u8> {
        const KINDS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
        let mut sheets = String::new();
        let mut links = String::new();
        let mut parts = Vec::new();
        for (worksheet, n) in worksheets.into_iter().zip(1..) {
            let target = format!("worksheets/sheet{n}.xml");
            sheets += &format!(r#"<sheet name="Sheet{n}" sheetId="{n}" r:id="s{n}"/>"#);
            links +=
                &format!(r#"<Relationship Id="s{n}" Type="{KINDS}/worksheet" Target="{target}"/>"#);
            parts.push((format!("xl/{target}"), worksheet));
        }
        let root = format!(
            r#"<Relationship Id="w" Type="{KINDS}/officeDocument" Target="xl/workbook.xml"/>"#
        );
        // Format 11 is Excel's own 0.00E+00.
        let styles = concat!(
            r#"<styleSheet><cellXfs count="2">"#,
            r#"<xf numFmtId="0"/><xf numFmtId="11"/></cellXfs></styleSheet>"#
        );
        parts.extend([
            (
                "_rels/.rels".into(),
                format!("<Relationships>{root}</Relationships>"),
            ),
            (
                "xl/workbook.xml".into(),
                format!(r#"<workbook xmlns:r="{KINDS}"><sheets>{sheets}</sheets></workbook>"#),
            ),
            (
                "xl/_rels/workbook.xml.rels".into(),
                format!("<Relationships>{links}</Relationships>"),
            ),
            ("xl/styles.xml".into(), styles.into()),
        ]);
        zipped(parts)
    }

    /// The file in OpenDocument format.
    pub fn ods(&self) -> Vec<u8> {
        let mut xml = String::from("<office:document-content><office:body><office:spreadsheet>");
        for (rows, number) in self.sheets.iter().zip(1..) {
            xml += &format!(r#"<table:table table:name="Sheet{number}">"#);
            for (index, cells) in rows.iter().enumerate() {
                let visibility = if self.hidden_row == Some(index) {
                    "filter"
                } else {
                    "visible"
                };
                xml += &format!(r#"<table:table-row table:visibility="{visibility}">"#);
                xml.extend(cells.iter().map(Cell::to_ods));
                xml += "</table:table-row>";
            }
            xml += "</table:table>";
        }
        Self::ods_from_xml(xml + "</office:spreadsheet></office:body></office:document-content>")
    }

    /// Packs this `content.xml`, whatever it is, as an .ods file.
    pub fn ods_from_xml(content: String) -> Vec<u8> {
        zipped(vec![
            (
                "mimetype".into(),
                "application/vnd.oasis.opendocument.spreadsheet".into(),
            ),
            (
                "META-INF/manifest.xml".into(),
                "<manifest:manifest/>".into(),
            ),
            ("content.xml".into(), content),
        ])
    }
}
