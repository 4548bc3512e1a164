//! PEM blocks among other text, each with its line number (RFC 7468, read laxly).

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

const MAX_HEADERS: usize = 64;

pub struct Block {
    pub label: String,
    /// The line of `-----BEGIN`, from 1.
    pub line: usize,
    /// RFC 1421 headers, such as `DEK-Info`.
    pub headers: Vec<(String, String)>,
    pub der: Result<Vec<u8>, PemError>,
}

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
    open: Option<(Block, String)>,
}

impl Scanner {
    /// Returns the block that this line ends, if it ends one.
    pub fn push(&mut self, number: usize, line: &str) -> Option<Block> {
        // Most lines are nothing but base64.
        if let Some((_, body)) = &mut self.open
            && line
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() | matches!(byte, b'+' | b'/' | b'='))
        {
            body.push_str(line);
            return None;
        }
        let line = line.trim().trim_start_matches('\u{feff}');
        // `cat a.pem b.pem` joins END and BEGIN when a.pem has no last newline.
        let ended = line
            .starts_with("-----END ")
            .then(|| self.close())
            .flatten();
        let begins = line
            .split_once("-----BEGIN ")
            .and_then(|(_, rest)| rest.strip_suffix("-----"));
        if let Some(label) = begins {
            let der = Err(PemError::Unterminated);
            let block = Block {
                label: label.to_owned(),
                line: number,
                headers: Vec::new(),
                der,
            };
            return self
                .open
                .replace((block, String::new()))
                .map(|(block, _)| block)
                .or(ended);
        }
        if let Some((block, body)) = &mut self.open {
            match line.split_once(':') {
                Some((name, value)) if body.is_empty() && block.headers.len() < MAX_HEADERS => {
                    block.headers.push((name.into(), value.trim().into()))
                }
                _ => body.extend(line.split_whitespace()),
            }
        }
        ended
    }

    /// About how large the block being read is, in characters; 0 only between blocks.
    pub fn pending(&self) -> usize {
        self.open.as_ref().map_or(0, |(block, body)| {
            1 + body.len() + 1024 * block.headers.len()
        })
    }

    /// Returns the block that was still open, if any.
    pub fn finish(&mut self) -> Option<Block> {
        self.open.take().map(|(block, _)| block)
    }

    fn close(&mut self) -> Option<Block> {
        let (block, body) = self.open.take()?;
        Some(Block {
            der: STANDARD.decode(body).map_err(|_| PemError::NotBase64),
            ..block
        })
    }
}

/// Every block in a file, in any of the encodings that [`crate::text`] knows.
pub fn blocks(file: &[u8]) -> Vec<Block> {
    each_block(&as_utf8(file)).collect()
}

/// Only UTF-16 is converted. Replacing each bad byte of a large binary file would triple its size.
pub(crate) fn as_utf8(file: &[u8]) -> Cow<'_, [u8]> {
    if crate::text::encoding(file) == encoding_rs::UTF_8 {
        Cow::Borrowed(file)
    } else {
        Cow::Owned(crate::text::decode(file).into_owned().into_bytes())
    }
}

pub(crate) fn each_block(utf8: &[u8]) -> impl Iterator<Item = Block> {
    let mut scanner = Scanner::default();
    let lines = utf8
        .split(|byte| *byte == b'\n')
        .zip(1..)
        .flat_map(|(line, number)| {
            line.split(|byte| *byte == b'\r')
                .map(move |part| (number, str::from_utf8(part).unwrap_or("?")))
        });
    lines
        .map(Some)
        .chain([None])
        .filter_map(move |line| match line {
            Some((number, line)) => scanner.push(number, line),
            None => scanner.finish(),
        })
}

pub fn encode(label: &str, der: &[u8]) -> String {
    let mut out = String::with_capacity(der.len().div_ceil(48) * 65 + 2 * label.len() + 32);
    out.extend(["-----BEGIN ", label, "-----\n"]);
    for line in der.chunks(48) {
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
