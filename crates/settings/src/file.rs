//! Finds and parses `recant.toml`.

use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

/// The configuration file's text, or the absence of one.
#[derive(Clone, Debug, Default)]
pub struct ConfigFile {
    path: Option<PathBuf>,
    text: String,
}

/// It never quotes the line at fault, which may hold a secret.
#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("cannot read the configuration {}: {cause}", path.display())]
    Unreadable {
        path: PathBuf,
        cause: std::io::Error,
    },
    #[error("{}, line {line}: {message}", path.display())]
    Invalid {
        path: PathBuf,
        line: usize,
        message: String,
    },
}

impl recant_pki::Help for FileError {}

impl ConfigFile {
    /// Reads the file named, or else `./recant.toml` if there is one.
    pub fn find(named: Option<&Path>) -> Result<Self, FileError> {
        let path = named.unwrap_or(Path::new("recant.toml")).to_owned();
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
        let file = Self {
            path: Some(path),
            text,
        };
        // Comments may be in any code page; a path or a password that was misread would mislead.
        let misread = |line: &str| {
            line.find('\u{fffd}')
                .is_some_and(|at| !line[..at].contains('#'))
        };
        match file.text.lines().position(misread) {
            Some(index) => Err(file.invalid(
                index + 1,
                "this line is not UTF-8; save the file as UTF-8".into(),
            )),
            None => Ok(file),
        }
    }

    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    /// What the file's relative paths are relative to.
    pub fn folder(&self) -> &Path {
        self.path().and_then(Path::parent).unwrap_or(Path::new(""))
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, FileError> {
        toml::from_str(&self.text).map_err(|error| {
            self.error_at(
                error.span().map_or(0, |span| span.start),
                reword(error.message()),
            )
        })
    }

    /// An error about whatever is at this byte offset.
    pub fn error_at(&self, offset: usize, message: String) -> FileError {
        self.invalid(
            self.text
                .bytes()
                .take(offset)
                .filter(|byte| *byte == b'\n')
                .count()
                + 1,
            message,
        )
    }

    fn invalid(&self, line: usize, message: String) -> FileError {
        FileError::Invalid {
            path: self.path.clone().unwrap_or_default(),
            line,
            message,
        }
    }
}

/// Turns serde's "unknown field `a`, expected one of `b`, `c`" into a suggestion.
fn reword(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    match (message.starts_with("unknown field"), quoted.next()) {
        (true, Some(key)) => {
            let valid: Vec<_> = quoted.collect();
            let guess = nearest(key, valid.iter().copied()).unwrap_or_default();
            format!(
                "unknown key {key:?}\n  help: the nearest valid key is {guess:?}; here they are {}",
                valid.join(", ")
            )
        }
        _ => message.trim().replace("missing field", "missing key"),
    }
}

/// The candidate that `typed` is most like.
pub fn nearest<'a>(typed: &str, candidates: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.to_lowercase();
    let likeness = |other: &str| {
        strsim::jaro_winkler(&typed, other) + strsim::normalized_damerau_levenshtein(&typed, other)
    };
    candidates.max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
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
            .map_err(|error| error.to_string())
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
