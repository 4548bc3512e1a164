//! Reads tables and lists, in CSV, .xlsx, .ods or JSON lines.
//!
//! `csv`, `workbook` and `json` cut a file into a `RawRow` for each row. `sheet` finds the header
//! among those, and `header` says what each column is, by the names in `columns`. `row` and `cells`
//! read a row by its header. `import` takes the rows as a CA's record of each certificate's
//! status, and `list` takes them as certificates to revoke.
//!
//! Input that can be read two ways is refused, with the flag that settles it: see `error`.

mod cells;
mod columns;
mod csv;
mod error;
mod header;
mod import;
mod issuers;
mod json;
pub mod list;
mod raw_row;
mod row;
mod serial_base;
mod sheet;
mod workbook;

pub use error::TableError;
pub(crate) use import::{read_json_lines, read_sheet};
pub(crate) use sheet::has_header;
