//! Values that are never logged or shown, such as passwords and keys.

use std::convert::Infallible;
use std::ffi::OsString;
use std::fmt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::str::FromStr;

use zeroize::Zeroizing;

/// The variable in which systemd names the folder of a unit's credentials.
const CREDENTIALS_DIRECTORY: &str = "CREDENTIALS_DIRECTORY";

/// A secret setting: its value, or where to get it.
///
/// Printing or serializing one never gives the value. Only [`Self::bytes`] and [`Self::text`] do.
#[derive(Clone, PartialEq)]
pub enum Secret {
    /// The value itself, written with none of the prefixes below.
    Plain(Zeroizing<String>),
    /// `env:NAME`: an environment variable.
    Env(String),
    /// `file:PATH`: a file's contents.
    File(PathBuf),
    /// `credential:NAME`: a file in `$CREDENTIALS_DIRECTORY`, which systemd provides.
    Credential(String),
    /// `exec:COMMAND`: what a shell command prints.
    Exec(String),
}

/// Why a secret's value cannot be fetched.
#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error("the environment variable {0} is not set")]
    Unset(String),
    #[error("cannot read {}: {}", .0.display(), .1)]
    Unreadable(PathBuf, std::io::Error),
    #[error("the exec: command failed: {0}")]
    CommandNotStarted(std::io::Error),
    #[error("the exec: command failed: {0}")]
    CommandFailed(ExitStatus),
}

fn read_variable(name: &str) -> Result<OsString, SecretError> {
    std::env::var_os(name).ok_or_else(|| SecretError::Unset(name.into()))
}

fn read_file(path: PathBuf) -> Result<Vec<u8>, SecretError> {
    crate::bounded::read(&path).map_err(|cause| SecretError::Unreadable(path, cause))
}

/// Runs a shell command in `folder`, and returns its standard output.
fn run_command(command: &str, folder: &Path) -> Result<Vec<u8>, SecretError> {
    let output = Command::new("sh")
        .args(["-c", command])
        // `folder` may be empty, which `current_dir` does not take for the current one.
        .current_dir(Path::new(".").join(folder))
        .stderr(Stdio::inherit())
        .output()
        .map_err(SecretError::CommandNotStarted)?;
    if !output.status.success() {
        return Err(SecretError::CommandFailed(output.status));
    }
    Ok(output.stdout)
}

impl Secret {
    /// Fetches the value, byte for byte. Files and commands are relative to `folder`.
    ///
    /// Nothing is cached: each call reads the file or runs the command again, and blocks.
    pub fn bytes(&self, folder: &Path) -> Result<Zeroizing<Vec<u8>>, SecretError> {
        let bytes = match self {
            Self::Plain(value) => value.as_bytes().to_vec(),
            Self::Env(name) => read_variable(name)?.into_encoded_bytes(),
            Self::File(path) => read_file(folder.join(path))?,
            Self::Credential(name) => {
                let credentials = PathBuf::from(read_variable(CREDENTIALS_DIRECTORY)?);
                read_file(credentials.join(name))?
            }
            Self::Exec(command) => run_command(command, folder)?,
        };
        Ok(Zeroizing::new(bytes))
    }

    /// Fetches the value as text. Only the first line of a file or of a command's output counts.
    pub fn text(&self, folder: &Path) -> Result<Zeroizing<String>, SecretError> {
        let bytes = self.bytes(folder)?;
        let text = recant_pki::text::decode(&bytes);
        Ok(Zeroizing::new(match self {
            Self::Plain(_) | Self::Env(_) => text.into_owned(),
            _ => text.lines().next().unwrap_or_default().to_owned(),
        }))
    }

    /// Takes a value with no prefix as a file's path, for a setting such as `key = "ca-key.pem"`.
    ///
    /// A PEM key or a PKCS#11 URI is left as it is, so that it is never shown as a path.
    pub fn plain_as_file(self) -> Self {
        match self {
            Self::Plain(path) if !path.contains("-----BEGIN") && !path.starts_with("pkcs11:") => {
                Self::File(path.as_str().into())
            }
            other => other,
        }
    }
}

impl FromStr for Secret {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(match text.split_once(':') {
            Some(("env", name)) => Self::Env(name.into()),
            Some(("file", path)) => Self::File(path.into()),
            Some(("credential", name)) => Self::Credential(name.into()),
            Some(("exec", command)) => Self::Exec(command.into()),
            _ => Self::Plain(Zeroizing::new(text.into())),
        })
    }
}

/// Says where the value comes from, and never what it is.
impl fmt::Display for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Plain(_) => f.write_str("(hidden)"),
            Self::Env(name) => write!(f, "env:{name}"),
            Self::File(path) => write!(f, "file:{}", path.display()),
            Self::Credential(name) => write!(f, "credential:{name}"),
            Self::Exec(_) => f.write_str("exec:(hidden)"),
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl serde::Serialize for Secret {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for Secret {
    /// serde's own error for a value of the wrong type would quote it.
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)
            .map_err(|_| serde::de::Error::custom("put this value in quotes"))?;
        let Ok(secret) = text.parse();
        Ok(secret)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secret(text: &str) -> Secret {
        text.parse().unwrap()
    }

    #[test]
    fn a_secret_shows_where_it_comes_from_and_never_its_value() {
        let cases = [
            ("hunter2", "(hidden)"),
            ("postgres://user:hunter2@host", "(hidden)"),
            ("exec:echo hunter2", "exec:(hidden)"),
            ("env:NAME", "env:NAME"),
            ("file:pin.txt", "file:pin.txt"),
            ("credential:pin", "credential:pin"),
        ];
        for (text, shown) in cases {
            assert_eq!(secret(text).to_string(), shown);
            assert_eq!(format!("{:?}", secret(text)), shown);
        }
    }

    #[test]
    fn a_key_given_in_place_is_not_taken_for_a_path() {
        let cases = [
            ("ca-key.pem", "file:ca-key.pem"),
            ("-----BEGIN KEY-----", "(hidden)"),
            ("pkcs11:object=ca?pin-value=1234", "(hidden)"),
            ("env:KEY", "env:KEY"),
        ];
        for (text, shown) in cases {
            assert_eq!(secret(text).plain_as_file().to_string(), shown);
        }
    }

    #[test]
    fn the_text_of_a_file_is_its_first_line() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("pin"), "1234\r\nmore").unwrap();
        assert_eq!(*secret("file:pin").text(folder.path()).unwrap(), "1234");
        assert_eq!(*secret("a\nb").text(folder.path()).unwrap(), "a\nb");
    }
}
