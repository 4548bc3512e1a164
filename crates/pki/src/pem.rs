//! PEM blocks among other text, each with its line number (RFC 7468, read laxly).

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

const MAX_HEADERS: usize = 64;
/// What a header is counted as in [`Scanner::pending`], in characters.
const HEADER_ESTIMATE: usize = 1024;
/// The bytes that make one line of 64 characters (RFC 7468 §2).
const BYTES_PER_LINE: usize = 48;

/// One PEM block, which may be damaged.
pub struct Block {
    /// What follows `BEGIN`, such as `CERTIFICATE`.
    pub label: String,
    /// The line of `-----BEGIN`, from 1.
    pub line: usize,
    /// RFC 1421 headers, such as `DEK-Info`.
    pub headers: Vec<(String, String)>,
    /// The decoded contents.
    pub der: Result<Vec<u8>, PemError>,
}

/// What is wrong with a PEM block.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum PemError {
    #[error("the PEM block has no END line; the file may be cut short")]
    Unterminated,
    #[error("the PEM block is not valid base64")]
    NotBase64,
}

/// Takes a file a line at a time, so that a bundle of any size can be read.
#[derive(Default)]
pub struct Scanner {
    open: Option<OpenBlock>,
}

/// A block whose END line has not come yet.
struct OpenBlock {
    /// Its `der` is [`PemError::Unterminated`] until then.
    block: Block,
    base64: String,
}

impl OpenBlock {
    fn new(label: &str, line: usize) -> Self {
        Self {
            block: Block {
                label: label.to_owned(),
                line,
                headers: Vec::new(),
                der: Err(PemError::Unterminated),
            },
            base64: String::new(),
        }
    }

    fn push(&mut self, line: &str) {
        let headers = &mut self.block.headers;
        let may_be_header = self.base64.is_empty() && headers.len() < MAX_HEADERS;
        match line.split_once(':') {
            Some((name, value)) if may_be_header => {
                headers.push((name.into(), value.trim().into()))
            }
            _ => self.base64.extend(line.split_whitespace()),
        }
    }

    fn close(self) -> Block {
        Block {
            der: STANDARD
                .decode(self.base64)
                .map_err(|_| PemError::NotBase64),
            ..self.block
        }
    }
}

impl Scanner {
    /// Takes the line with this number. Returns the block that the line ends, if it ends one.
    pub fn push(&mut self, number: usize, line: &str) -> Option<Block> {
        // Most lines are nothing but base64.
        if let Some(open) = &mut self.open
            && line.bytes().all(is_base64)
        {
            open.base64.push_str(line);
            return None;
        }
        let line = line.trim().trim_start_matches('\u{feff}');
        let mut ended = None;
        if line.starts_with("-----END ") {
            ended = self.open.take().map(OpenBlock::close);
        }
        // One line can end a block and begin another: `cat a.pem b.pem` joins them when a.pem has
        // no last newline.
        if let Some(label) = begin_label(line) {
            let unterminated = self.finish();
            self.open = Some(OpenBlock::new(label, number));
            return ended.or(unterminated);
        }
        if let Some(open) = &mut self.open {
            open.push(line);
        }
        ended
    }

    /// About how large the block being read is, in characters. It is 0 only between blocks.
    pub fn pending(&self) -> usize {
        match &self.open {
            Some(open) => 1 + open.base64.len() + HEADER_ESTIMATE * open.block.headers.len(),
            None => 0,
        }
    }

    /// Ends the file. Returns the block that was still open, if any, as unterminated.
    pub fn finish(&mut self) -> Option<Block> {
        self.open.take().map(|open| open.block)
    }
}

fn is_base64(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'/' | b'=')
}

fn begin_label(line: &str) -> Option<&str> {
    let (_, rest) = line.split_once("-----BEGIN ")?;
    rest.strip_suffix("-----")
}

/// Every block in a file, in any of the encodings that [`crate::text`] knows.
pub fn blocks(file: &[u8]) -> Vec<Block> {
    each_block(&as_utf8(file)).collect()
}

/// The file with UTF-16 converted, and anything else left as it is. Replacing each bad byte of a
/// large binary file would triple its size.
pub(crate) fn as_utf8(file: &[u8]) -> Cow<'_, [u8]> {
    if crate::text::encoding(file) == encoding_rs::UTF_8 {
        Cow::Borrowed(file)
    } else {
        Cow::Owned(crate::text::decode(file).into_owned().into_bytes())
    }
}

/// The blocks of a UTF-8 file, one at a time.
pub(crate) fn each_block(utf8: &[u8]) -> impl Iterator<Item = Block> {
    let mut scanner = Scanner::default();
    let mut lines = numbered_lines(utf8).fuse();
    std::iter::from_fn(move || {
        lines
            .find_map(|(number, line)| scanner.push(number, line))
            .or_else(|| scanner.finish())
    })
}

/// Lines end at LF or CR, and are numbered by LF alone. One that is not UTF-8 becomes `?`, which
/// spoils any block that it is in.
fn numbered_lines(utf8: &[u8]) -> impl Iterator<Item = (usize, &str)> {
    let lines = utf8.split(|byte| *byte == b'\n');
    (1..).zip(lines).flat_map(|(number, line)| {
        line.split(|byte| *byte == b'\r')
            .map(move |part| (number, str::from_utf8(part).unwrap_or("?")))
    })
}

/// Writes one PEM block.
pub fn encode(label: &str, der: &[u8]) -> String {
    // Reserved in full, so that growing leaves no copy of a private key behind.
    let body_len = der.len().div_ceil(BYTES_PER_LINE) * 65;
    let boundaries_len = "-----BEGIN -----\n-----END -----\n".len() + 2 * label.len();
    let mut out = String::with_capacity(body_len + boundaries_len);
    out.extend(["-----BEGIN ", label, "-----\n"]);
    for line in der.chunks(BYTES_PER_LINE) {
        STANDARD.encode_string(line, &mut out);
        out.push('\n');
    }
    out.extend(["-----END ", label, "-----\n"]);
    out
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    #[test]
    fn indented_lines_read_as_bare_ones_do() {
        let line = prop_oneof![
            6 => "[A-Za-z0-9+/]{4}",
            1 => "[A-Za-z0-9+/=: -]{0,6}",
            1 => "-----(BEGIN|END) X-----",
        ];
        recant_testkit::seeded(prop::collection::vec(line, 0..12), |lines| {
            let read = |between: &str| {
                let text =
                    ["-----BEGIN X-----", &lines.join(between), "-----END X-----"].join(between);
                super::each_block(text.as_bytes())
                    .map(|block| (block.line, block.headers, block.der))
                    .collect::<Vec<_>>()
            };
            assert_eq!(read("\n"), read("\n "));
        });
    }
}
