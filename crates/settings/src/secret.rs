//! Values that are never logged or shown, given in place or by reference.

use std::convert::Infallible;
use std::fmt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::str::FromStr;

use zeroize::Zeroizing;

#[derive(Clone, PartialEq)]
pub enum Secret {
    Plain(Zeroizing<String>),
    Env(String),
    File(PathBuf),
    /// A file in `$CREDENTIALS_DIRECTORY`, where systemd puts a unit's credentials.
    Credential(String),
    /// A shell command that prints the value.
    Exec(String),
}

#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error("the environment variable {0} is not set")]
    Unset(String),
    #[error("cannot read {}: {}", .0.display(), .1)]
    Unreadable(PathBuf, std::io::Error),
    #[error("the exec: command failed: {0}")]
    Command(String),
}

impl Secret {
    /// The value as it is stored. Files and commands are relative to `folder`.
    pub fn bytes(&self, folder: &Path) -> Result<Zeroizing<Vec<u8>>, SecretError> {
        let bytes = match self {
            Self::Plain(value) => value.as_bytes().to_vec(),
            Self::Env(name) => std::env::var_os(name)
                .ok_or_else(|| SecretError::Unset(name.clone()))?
                .into_encoded_bytes(),
            Self::File(path) => {
                let path = folder.join(path);
                crate::bounded::read(&path).map_err(|cause| SecretError::Unreadable(path, cause))?
            }
            Self::Credential(name) => {
                const FOLDER: &str = "CREDENTIALS_DIRECTORY";
                let folder =
                    std::env::var_os(FOLDER).ok_or_else(|| SecretError::Unset(FOLDER.into()))?;
                return Self::File(name.into()).bytes(Path::new(&folder));
            }
            Self::Exec(command) => {
                let mut shell = Command::new("sh");
                shell
                    .args(["-c", command])
                    .current_dir(Path::new(".").join(folder))
                    .stderr(Stdio::inherit());
                let output = shell
                    .output()
                    .map_err(|error| SecretError::Command(error.to_string()))?;
                if !output.status.success() {
                    return Err(SecretError::Command(output.status.to_string()));
                }
                output.stdout
            }
        };
        Ok(Zeroizing::new(bytes))
    }

    /// The value as text. Of a file or a command's output, that is the first line.
    pub fn text(&self, folder: &Path) -> Result<Zeroizing<String>, SecretError> {
        let bytes = self.bytes(folder)?;
        let text = recant_pki::text::decode(&bytes);
        Ok(Zeroizing::new(match self {
            Self::Plain(_) | Self::Env(_) => text.into_owned(),
            _ => text.lines().next().unwrap_or_default().to_owned(),
        }))
    }

    /// For a setting whose plain form is a path, such as a key. A key pasted in place stays hidden.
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
