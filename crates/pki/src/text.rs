//! Text from outside Recant: decoding and trimming it, and quoting it safely in a message.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The most characters of a value that a message quotes.
const MAX_EXCERPT: usize = 80;

/// The encoding of a file that starts with these bytes: by its byte-order mark, or else UTF-16 if
/// every other byte is zero, or else UTF-8.
pub fn encoding(start: &[u8]) -> &'static Encoding {
    match (Encoding::for_bom(start), start) {
        (Some((encoding, _)), _) => encoding,
        (None, [1..=0x7F, 0, 1..=0x7F, 0, ..]) => UTF_16LE,
        (None, [0, 1..=0x7F, 0, 1..=0x7F, ..]) => UTF_16BE,
        _ => UTF_8,
    }
}

/// Decodes a whole file. Bytes that do not decode become U+FFFD.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    encoding(bytes).decode(bytes).0
}

/// Drops spaces of every kind from both ends, and the invisible marks that copying from a dialog or
/// a web page adds.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || is_invisible(c))
}

fn is_invisible(c: char) -> bool {
    matches!(
        c,
        // The end of a DOS file, a soft hyphen, the Arabic letter mark and a byte-order mark.
        '\u{1a}' | '\u{ad}' | '\u{61c}' | '\u{feff}'
        // Zero-width characters, and those that set the direction of text.
        | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}'
    )
}

/// The start of a value, short enough to quote in an error.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(MAX_EXCERPT) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// Escapes what a terminal would act on, or a log reader take for a new line.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(needs_escape) {
        return text.into();
    }
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if needs_escape(c) {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    escaped.into()
}

/// Control characters, Unicode's line and paragraph separators, and what reverses text.
fn needs_escape(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}
