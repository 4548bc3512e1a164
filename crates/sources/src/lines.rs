//! Lines of a text file of any size, encoding and line ending.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs_io::{DecodeReaderBytes, DecodeReaderBytesBuilder};

pub const MAX_LINE: usize = 64 * 1024;
/// How much of a file [`is_binary`] needs.
pub const SNIFFED: usize = 8 * 1024;
pub const NOT_TEXT: &str = "it is not text, nor an .xlsx or .ods spreadsheet, so none of it was read\n  \
    help: unpack it, or save it as CSV, .xlsx or .ods, with no password";

/// Whether a file that begins so is anything but plain text. Some of its bytes would pass for serials.
pub fn is_binary(start: &[u8]) -> bool {
    const DOCUMENTS: [&str; 5] = ["%pdf-", "{\\rtf", "<?xml", "<!doctype", "<html"];
    let text = recant_pki::text::decode(&start[..start.len().min(SNIFFED)]).to_lowercase();
    let is_control = |c: char| c < ' ' && !matches!(c, '\t'..='\r' | '\u{1a}' | '\u{1b}');
    let first_line = text
        .trim_start()
        .split(['\n', '\r'])
        .next()
        .unwrap_or_default();
    // A crash may leave zeros in a text file, and a subject may have a control character or two.
    let controls = text
        .chars()
        .filter(|c| *c != '\0' && is_control(*c))
        .count();
    DOCUMENTS.iter().any(|magic| first_line.starts_with(magic))
        || start.starts_with(b"\xD0\xCF\x11\xE0")
        || (first_line.contains(is_control)
            && !crate::index::looks_like(&first_line.to_uppercase()))
        || controls > 64
}

/// The lines of a file, unless it is binary.
pub fn of_text(mut source: impl Read) -> io::Result<TextLines<impl Read>> {
    let mut start = Vec::new();
    source
        .by_ref()
        .take(SNIFFED as u64)
        .read_to_end(&mut start)?;
    if is_binary(&start) {
        return Err(io::Error::new(
            io::ErrorKind::InvalidData,
            "it is not a text file, so none of it was read",
        ));
    }
    TextLines::new(Cursor::new(start).chain(source))
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("the line is longer than {} KiB", .limit / 1024)]
pub struct LineTooLong {
    limit: usize,
    /// Whether it has a quotation mark in it.
    pub has_quote: bool,
}

#[derive(Clone)]
pub struct TextLine {
    /// From 1.
    pub number: usize,
    pub text: Result<String, LineTooLong>,
}

pub struct TextLines<R> {
    reader: BufReader<DecodeReaderBytes<BufReader<R>, Vec<u8>>>,
    number: usize,
    after_cr: bool,
    limit: usize,
}

impl<R: Read> TextLines<R> {
    pub fn new(source: R) -> io::Result<Self> {
        let mut source = BufReader::new(source);
        let encoding = Some(recant_pki::text::encoding(source.fill_buf()?))
            .filter(|encoding| encoding.name() != "UTF-8");
        let decoder = DecodeReaderBytesBuilder::new()
            .encoding(encoding)
            .utf8_passthru(true)
            .strip_bom(true)
            .build(source);
        Ok(Self {
            reader: BufReader::with_capacity(64 * 1024, decoder),
            number: 0,
            after_cr: false,
            limit: MAX_LINE,
        })
    }

    pub fn up_to(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    fn read(&mut self) -> io::Result<Option<TextLine>> {
        if std::mem::take(&mut self.after_cr) && self.reader.fill_buf()?.first() == Some(&b'\n') {
            self.reader.consume(1);
        }
        let (mut line, mut len) = (Vec::new(), 0);
        let mut has_quote = false;
        loop {
            let buffer = self.reader.fill_buf()?;
            if buffer.is_empty() && len == 0 {
                return Ok(None);
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let part = &buffer[..end.unwrap_or(buffer.len())];
            len += part.len();
            if len <= self.limit {
                line.extend_from_slice(part);
            } else {
                has_quote |= part.contains(&b'"');
            }
            let (used, done) = (
                part.len() + usize::from(end.is_some()),
                end.is_some() || buffer.is_empty(),
            );
            self.after_cr = end.is_some_and(|end| buffer[end] == b'\r');
            self.reader.consume(used);
            if done {
                self.number += 1;
                let text = if len <= self.limit {
                    // What is not UTF-8 is most often from Windows.
                    let as_windows =
                        |bytes: &[u8]| encoding_rs::WINDOWS_1252.decode(bytes).0.into_owned();
                    Ok(String::from_utf8(line).unwrap_or_else(|bad| as_windows(bad.as_bytes())))
                } else {
                    Err(LineTooLong {
                        limit: self.limit,
                        has_quote: has_quote || line.contains(&b'"'),
                    })
                };
                return Ok(Some(TextLine {
                    number: self.number,
                    text,
                }));
            }
        }
    }
}

impl<R: Read> Iterator for TextLines<R> {
    type Item = io::Result<TextLine>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Vec<Option<String>> {
        TextLines::new(bytes)
            .unwrap()
            .map(|line| line.unwrap().text.ok())
            .collect()
    }

    #[test]
    fn encodings_and_line_endings_change_nothing() {
        let expected = ["ab", "", "é"].map(|line| Some(line.to_owned()));
        for text in ["ab\n\né\n", "ab\r\n\r\né", "ab\r\ré\r", "\u{feff}ab\n\né"] {
            assert_eq!(read(text.as_bytes()), expected);
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                assert_eq!(
                    read(&text.encode_utf16().flat_map(order).collect::<Vec<_>>()),
                    expected,
                    "{text:?}"
                );
            }
        }
    }

    #[test]
    fn a_line_one_byte_past_the_limit_is_refused_alone() {
        let longest = "x".repeat(MAX_LINE);
        assert_eq!(
            read(format!("{longest}\n{longest}y\nz").as_bytes()),
            [Some(longest), None, Some("z".into())]
        );
    }
}
