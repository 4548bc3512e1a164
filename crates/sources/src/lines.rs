//! Reads the lines of a text file of any size, encoding and line ending.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs_io::{DecodeReaderBytes, DecodeReaderBytesBuilder};

use crate::error::SourceError;
use crate::sniff;

/// The default limit on a line, in bytes.
pub const MAX_LINE: usize = 64 * 1024;
const BUFFER_BYTES: usize = 64 * 1024;

/// The lines of a file, which is refused if it is binary.
pub fn of_text(mut file: impl Read) -> Result<TextLines<impl Read>, SourceError> {
    let start = sniff::read_start(&mut file)?;
    if sniff::is_binary(&start) {
        return Err(SourceError::NotText);
    }
    Ok(TextLines::new(Cursor::new(start).chain(file))?)
}

/// A line that was skipped for its length. The lines after it are still read.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the line is longer than {} KiB", .limit / 1024)]
pub struct LineTooLong {
    limit: usize,
    /// Whether it has a quotation mark in it.
    pub has_quote: bool,
}

/// A line, without its ending.
#[derive(Clone)]
pub struct TextLine {
    /// From 1.
    pub number: usize,
    pub text: Result<String, LineTooLong>,
}

/// An iterator over the lines of UTF-8, UTF-16 or Windows-1252 text, which end in LF, CR or CRLF.
pub struct TextLines<R> {
    reader: BufReader<DecodeReaderBytes<BufReader<R>, Vec<u8>>>,
    lines_read: usize,
    /// Whether the last line ended in CR, so that an LF may be the rest of its ending.
    is_after_cr: bool,
    limit: usize,
}

/// What is not UTF-8 is most often from Windows.
fn decode(line: Vec<u8>) -> String {
    String::from_utf8(line).unwrap_or_else(|error| {
        let (text, ..) = encoding_rs::WINDOWS_1252.decode(error.as_bytes());
        text.into_owned()
    })
}

impl<R: Read> TextLines<R> {
    pub fn new(file: R) -> io::Result<Self> {
        let mut file = BufReader::new(file);
        let encoding = recant_pki::text::encoding(file.fill_buf()?);
        // UTF-8 is passed through unchecked, so that `decode` sees its bad bytes.
        let decoder = DecodeReaderBytesBuilder::new()
            .encoding((encoding != encoding_rs::UTF_8).then_some(encoding))
            .utf8_passthru(true)
            .strip_bom(true)
            .build(file);
        Ok(Self {
            reader: BufReader::with_capacity(BUFFER_BYTES, decoder),
            lines_read: 0,
            is_after_cr: false,
            limit: MAX_LINE,
        })
    }

    /// Allows lines of up to `limit` bytes.
    pub fn with_limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    fn read(&mut self) -> io::Result<Option<TextLine>> {
        if std::mem::take(&mut self.is_after_cr) && self.reader.fill_buf()?.starts_with(b"\n") {
            self.reader.consume(1);
        }
        let mut line = Vec::new();
        let mut length = 0;
        let mut skipped_a_quote = false;
        loop {
            let buffer = self.reader.fill_buf()?;
            if buffer.is_empty() {
                if length == 0 {
                    return Ok(None);
                }
                break;
            }
            let ending = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let part = &buffer[..ending.unwrap_or(buffer.len())];
            let part_length = part.len();
            length += part_length;
            if length <= self.limit {
                line.extend_from_slice(part);
            } else {
                skipped_a_quote |= part.contains(&b'"');
            }
            if let Some(ending) = ending {
                self.is_after_cr = buffer[ending] == b'\r';
                self.reader.consume(ending + 1);
                break;
            }
            self.reader.consume(part_length);
        }
        self.lines_read += 1;
        let text = if length <= self.limit {
            Ok(decode(line))
        } else {
            Err(LineTooLong {
                limit: self.limit,
                has_quote: skipped_a_quote || line.contains(&b'"'),
            })
        };
        Ok(Some(TextLine {
            number: self.lines_read,
            text,
        }))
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
