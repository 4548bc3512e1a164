//! Finds and parses `recant.toml`.

use std::path::{Path, PathBuf};

use recant_pki::Help;
use serde::de::DeserializeOwned;

/// The file that is read when none is named.
const DEFAULT_PATH: &str = "recant.toml";

/// The configuration file's text. The default stands for no file, and parses as an empty one.
#[derive(Clone, Debug, Default)]
pub struct ConfigFile {
    path: Option<PathBuf>,
    text: String,
}

/// Why the configuration file cannot be used.
///
/// A message gives the line's number and never its text, which may hold a secret.
#[derive(Debug, thiserror::Error)]
pub enum FileError {
    /// The file cannot be opened or read.
    #[error("cannot read the configuration {}: {cause}", path.display())]
    Unreadable {
        path: PathBuf,
        cause: std::io::Error,
    },
    /// A setting is in an encoding that Recant does not read.
    #[error("{}, line {line}: this line is not UTF-8; save the file as UTF-8", path.display())]
    NotUtf8 { path: PathBuf, line: usize },
    /// A key is not one of the `valid` keys of its table.
    #[error("{}, line {line}: unknown key {key:?}", path.display())]
    UnknownKey {
        path: PathBuf,
        line: usize,
        key: String,
        valid: Vec<String>,
    },
    /// The TOML parser or the caller refused what is on this line, in its own words.
    #[error("{}, line {line}: {message}", path.display())]
    Invalid {
        path: PathBuf,
        line: usize,
        message: String,
    },
}

impl Help for FileError {
    fn help(&self) -> Option<String> {
        let Self::UnknownKey { key, valid, .. } = self else {
            return None;
        };
        let guess = nearest(key, valid).unwrap_or_default();
        let valid = valid.join(", ");
        Some(format!(
            "the nearest valid key is {guess:?}; here they are {valid}"
        ))
    }
}

impl ConfigFile {
    /// Reads the named file, which must exist, or else `./recant.toml` if there is one.
    ///
    /// The file may be UTF-8 or UTF-16, with any line endings.
    pub fn find(named: Option<&Path>) -> Result<Self, FileError> {
        let path = named.unwrap_or(Path::new(DEFAULT_PATH)).to_owned();
        let bytes = match crate::bounded::read(&path) {
            Ok(bytes) => bytes,
            Err(cause) if named.is_none() && cause.kind() == std::io::ErrorKind::NotFound => {
                return Ok(Self::default());
            }
            Err(cause) => return Err(FileError::Unreadable { path, cause }),
        };
        let text = recant_pki::text::decode(&bytes)
            .replace("\r\n", "\n")
            .replace('\r', "\n");
        if let Some(index) = text.lines().position(has_undecodable_setting) {
            let line = index + 1;
            return Err(FileError::NotUtf8 { path, line });
        }
        Ok(Self {
            path: Some(path),
            text,
        })
    }

    /// The file that was read, if there was one.
    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    /// The folder that the file's relative paths start from. With no file, it is the current one.
    pub fn folder(&self) -> &Path {
        self.path().and_then(Path::parent).unwrap_or(Path::new(""))
    }

    /// Parses the file into the caller's settings.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        toml::from_str(&self.text).map_err(|error| self.parse_error(&error))
    }

    /// An error about the setting at this byte offset, for a check that the caller makes after
    /// parsing. `toml::Spanned` gives the offset.
    pub fn error_at(&self, offset: usize, message: String) -> FileError {
        FileError::Invalid {
            path: self.path.clone().unwrap_or_default(),
            line: self.line_at(offset),
            message,
        }
    }

    /// Puts serde's message in TOML's terms: a field is a key.
    fn parse_error(&self, error: &toml::de::Error) -> FileError {
        let offset = error.span().map_or(0, |span| span.start);
        let message = error.message();
        // serde names the keys only in its text: "unknown field `a`, expected one of `b`, `c`".
        let mut quoted = message.split('`').skip(1).step_by(2).map(String::from);
        if message.starts_with("unknown field")
            && let Some(key) = quoted.next()
        {
            return FileError::UnknownKey {
                path: self.path.clone().unwrap_or_default(),
                line: self.line_at(offset),
                key,
                valid: quoted.collect(),
            };
        }
        self.error_at(
            offset,
            message.trim().replace("missing field", "missing key"),
        )
    }

    /// The number of the line that has this byte offset, from 1.
    fn line_at(&self, offset: usize) -> usize {
        let before = self.text.bytes().take(offset);
        before.filter(|byte| *byte == b'\n').count() + 1
    }
}

/// Whether the line has bytes that could not be decoded, before any comment.
///
/// A comment may be in any code page. A path or a password that was decoded wrongly would fail
/// later, with a message that points elsewhere.
fn has_undecodable_setting(line: &str) -> bool {
    line.split_once(char::REPLACEMENT_CHARACTER)
        .is_some_and(|(before, _)| !before.contains('#'))
}

/// The candidate that `typed` is most like.
fn nearest<'a>(typed: &str, candidates: &'a [String]) -> Option<&'a str> {
    let typed = typed.to_lowercase();
    let likeness = |other: &str| {
        strsim::jaro_winkler(&typed, other) + strsim::normalized_damerau_levenshtein(&typed, other)
    };
    candidates
        .iter()
        .map(String::as_str)
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Secret;

    #[derive(Debug, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Sample {
        listen: String,
        key_password: Option<Secret>,
    }

    fn parse(bytes: &[u8]) -> Result<Sample, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        ConfigFile::find(Some(file.path()))
            .and_then(|file| file.parse())
            .map_err(|error| error.one_line())
    }

    #[test]
    fn a_misspelt_key_gets_its_line_and_the_nearest_key() {
        let error = parse(b"# note\n\nlisen = 'x'\n").unwrap_err();
        assert!(
            error.contains("line 3") && error.contains("nearest valid key is \"listen\""),
            "{error}"
        );
    }

    #[test]
    fn the_suggestion_for_a_misspelt_key_is_help_and_not_message() {
        let file = ConfigFile {
            path: Some("recant.toml".into()),
            text: "Key_Pasword = 'x'".into(),
        };
        let error = file.parse::<Sample>().unwrap_err();
        assert_eq!(
            error.to_string(),
            "recant.toml, line 1: unknown key \"Key_Pasword\""
        );
        assert_eq!(
            error.help().unwrap(),
            "the nearest valid key is \"key_password\"; here they are listen, key_password"
        );
    }

    #[test]
    fn an_error_never_quotes_a_secret() {
        for line in [
            "key_password = 73190",
            "key_password = \"73190",
            "key_password = 73190x",
        ] {
            let error = parse(format!("listen = 'x'\n{line}\n").as_bytes()).unwrap_err();
            let message = error.split_once(", line 2").unwrap().1;
            assert!(!message.contains("73190"), "{error}");
        }
    }

    #[test]
    fn the_file_is_read_as_windows_saves_it() {
        let utf16: Vec<u8> = "\u{feff}listen = 'é'\r\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        for bytes in [
            &utf16[..],
            "\u{feff}listen = 'é'\r\n".as_bytes(),
            b"# caf\xe9\nlisten = '\xc3\xa9'",
        ] {
            let sample = parse(bytes).unwrap();
            assert_eq!(
                (sample.listen.as_str(), sample.key_password.is_none()),
                ("é", true)
            );
        }
        assert!(
            parse(b"listen = 'caf\xe9'")
                .unwrap_err()
                .contains("not UTF-8")
        );
    }
}
