//! Lines of a text file of any size, encoding and line ending, and the cells in them.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read};

use csv_core::ReadFieldResult;
use encoding_rs_io::{DecodeReaderBytes, DecodeReaderBytesBuilder};

pub const MAX_LINE: usize = 64 * 1024;
pub const DELIMITERS: [u8; 4] = [b'\t', b';', b',', b'|'];

pub fn cells(line: &str, delimiter: u8) -> Vec<String> {
    if !line.contains('"') {
        return line.split(char::from(delimiter)).map(|cell| cell.trim().to_owned()).collect();
    }
    // Building a reader costs as much as reading a hundred lines.
    thread_local!(static READERS: RefCell<HashMap<u8, csv_core::Reader>> = RefCell::default());
    READERS.with_borrow_mut(|readers| {
        let reader = readers
            .entry(delimiter)
            .or_insert_with(|| csv_core::ReaderBuilder::new().delimiter(delimiter).build());
        reader.reset();
        let (mut rest, mut buffer, mut filled, mut cells) =
            (line.trim_matches(' ').as_bytes(), vec![0; line.len() + 1], 0, Vec::new());
        loop {
            let (result, read, written) = reader.read_field(rest, &mut buffer[filled..]);
            (rest, filled) = (&rest[read..], filled + written);
            match result {
                ReadFieldResult::InputEmpty => {}
                ReadFieldResult::Field { .. } => cells
                    .push(String::from_utf8_lossy(&buffer[..std::mem::take(&mut filled)]).trim().to_owned()),
                ReadFieldResult::End | ReadFieldResult::OutputFull => return cells,
            }
        }
    })
}

#[derive(Debug, thiserror::Error)]
#[error("the line is longer than {} KiB", .0 / 1024)]
pub struct TooLong(usize);

pub struct Line {
    /// From 1.
    pub number: usize,
    pub text: Result<String, TooLong>,
}

pub struct Lines<R> {
    reader: BufReader<DecodeReaderBytes<BufReader<R>, Vec<u8>>>,
    number: usize,
    after_cr: bool,
    limit: usize,
}

impl<R: Read> Lines<R> {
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

    fn read(&mut self) -> io::Result<Option<Line>> {
        if std::mem::take(&mut self.after_cr) && self.reader.fill_buf()?.first() == Some(&b'\n') {
            self.reader.consume(1);
        }
        let (mut line, mut len) = (Vec::new(), 0);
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
            }
            let (used, done) = (part.len() + usize::from(end.is_some()), end.is_some() || buffer.is_empty());
            self.after_cr = end.is_some_and(|end| buffer[end] == b'\r');
            self.reader.consume(used);
            if done {
                self.number += 1;
                let text = || {
                    String::from_utf8(line)
                        .unwrap_or_else(|bad| String::from_utf8_lossy(bad.as_bytes()).into_owned())
                };
                return Ok(Some(Line {
                    number: self.number,
                    text: (len <= self.limit).then(text).ok_or(TooLong(self.limit)),
                }));
            }
        }
    }
}

impl<R: Read> Iterator for Lines<R> {
    type Item = io::Result<Line>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().transpose()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> Vec<Option<String>> {
        Lines::new(bytes).unwrap().map(|line| line.unwrap().text.ok()).collect()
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
