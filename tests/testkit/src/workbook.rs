//! Writes small .xlsx and .ods files.

use std::io::{Cursor, Write};

use zip::write::{SimpleFileOptions, ZipWriter};

#[derive(Clone, Debug)]
pub enum Cell {
    Text(String),
    Number(f64),
    /// What a spreadsheet makes of a serial such as `12E4`.
    Scientific(f64),
}

/// Its sheets are named Sheet1, Sheet2 and so on.
pub struct Workbook {
    pub sheets: Vec<Vec<Vec<Cell>>>,
    /// In each sheet, from 0.
    pub hidden_row: Option<usize>,
}

impl Cell {
    pub fn text(text: &str) -> Self {
        Self::Text(text.into())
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
        let (mut sheets, mut links, mut parts) = (String::new(), String::new(), Vec::new());
        for (worksheet, n) in worksheets.into_iter().zip(1..) {
            sheets += &format!(r#"<sheet name="Sheet{n}" sheetId="{n}" r:id="s{n}"/>"#);
            links += &format!(
                r#"<Relationship Id="s{n}" Type="{KINDS}/worksheet" Target="worksheets/sheet{n}.xml"/>"#
            );
            parts.push((format!("xl/worksheets/sheet{n}.xml"), worksheet));
        }
        let root = format!(
            r#"<Relationship Id="w" Type="{KINDS}/officeDocument" Target="xl/workbook.xml"/>"#
        );
        // Format 11 is Excel's own 0.00E+00.
        let styles = r#"<styleSheet><cellXfs count="2"><xf numFmtId="0"/><xf numFmtId="11"/></cellXfs></styleSheet>"#;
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
                for cell in cells {
                    let float = |value| format!(r#""float" office:value="{value}""#);
                    let (kind, shown) = match cell {
                        Cell::Text(text) => (r#""string""#.into(), escaped(text)),
                        Cell::Number(value) => (float(value), value.to_string()),
                        Cell::Scientific(value) => {
                            (float(value), format!("{value:.2E}").replace('E', "E+0"))
                        }
                    };
                    xml += &format!(
                        "<table:table-cell office:value-type={kind}><text:p>{shown}</text:p></table:table-cell>"
                    );
                }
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
