//! The name by which operators know an issuer.

use std::fmt;
use std::str::FromStr;

const MAX_LEN: usize = 64;

/// An issuer's short name. It ends up in URLs, so it is `[a-z0-9][a-z0-9_-]*`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IssuerName(String);

/// The text cannot be an [`IssuerName`].
#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} cannot name an issuer; use up to {MAX_LEN} lower-case letters, digits, - and _, \
     starting with a letter or digit"
)]
pub struct IssuerNameError(String);

impl IssuerName {
    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for IssuerName {
    type Err = IssuerNameError;

    fn from_str(text: &str) -> Result<Self, IssuerNameError> {
        let is_valid = (1..=MAX_LEN).contains(&text.len())
            && !text.starts_with(['-', '_'])
            && text
                .bytes()
                .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_'));
        if !is_valid {
            return Err(IssuerNameError(crate::text::excerpt(text)));
        }
        Ok(Self(text.to_owned()))
    }
}

impl fmt::Display for IssuerName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

crate::serde_as_text!(IssuerName);
