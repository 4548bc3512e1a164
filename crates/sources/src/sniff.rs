//! Tests of how a file or a line begins, which the readers share with `detect`.

use std::io::{self, Read};

/// How many bytes of a file [`is_binary`] looks at.
const START_BYTES: usize = 8 * 1024;
/// A subject may have a control character or two in it, but text has no more than this.
const MAX_CONTROL_CHARACTERS: usize = 64;
/// How documents begin that are text only in their encoding, in lower case.
const DOCUMENT_MAGICS: [&str; 5] = ["%pdf-", "{\\rtf", "<?xml", "<!doctype", "<html"];
/// How an old .xls or .doc file begins, or a newer one under a password.
const OLE_MAGIC: &[u8] = b"\xD0\xCF\x11\xE0";

/// Reads as much of a file as the tests here need.
pub fn read_start(file: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    file.take(START_BYTES as u64).read_to_end(&mut start)?;
    Ok(start)
}

/// Whether it is a ZIP archive, as .xlsx and .ods files are.
pub fn is_zip(start: &[u8]) -> bool {
    start.starts_with(b"PK\x03\x04")
}

/// Any but white space, DOS's end-of-file mark, and the escape that begins a colour code.
fn is_control(c: char) -> bool {
    c < ' ' && !matches!(c, '\t'..='\r' | '\u{1a}' | '\u{1b}')
}

/// Whether a file is anything but plain text. Read as text, some of its bytes would pass for
/// serials.
pub fn is_binary(start: &[u8]) -> bool {
    let start = &start[..start.len().min(START_BYTES)];
    let text = recant_pki::text::decode(start).to_lowercase();
    let first_line = text
        .trim_start()
        .split(['\n', '\r'])
        .next()
        .unwrap_or_default();
    // A crash may leave zeros in a text file, so they are not counted.
    let controls = text.chars().filter(|c| *c != '\0' && is_control(*c));
    DOCUMENT_MAGICS
        .iter()
        .any(|magic| first_line.starts_with(magic))
        || start.starts_with(OLE_MAGIC)
        || (first_line.contains(is_control) && !is_index_line(&first_line.to_uppercase()))
        || controls.count() > MAX_CONTROL_CHARACTERS
}

/// Splits a line of an OpenSSL index at its TABs. A TAB after a backslash is data.
pub fn index_fields(line: &str) -> Vec<&str> {
    let mut previous = '\0';
    let is_separator = |c| {
        let is_escaped = previous == '\\';
        previous = c;
        c == '\t' && !is_escaped
    };
    line.split(is_separator).collect()
}

/// Whether a line has an OpenSSL index's status letter, and at least three more fields.
pub fn is_index_line(line: &str) -> bool {
    let fields = index_fields(line);
    fields.len() >= 4 && matches!(fields[0].trim(), "V" | "R" | "E" | "S")
}
