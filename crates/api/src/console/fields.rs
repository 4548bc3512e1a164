//! The fields of a submitted form, or of a page's query.

use hyper::Uri;
use serde::de::DeserializeOwned;

use crate::extract;
use crate::problem::Result;

/// A form's fields, in order. A field that was left blank counts as not given.
#[derive(Clone, Default)]
pub struct FormFields(Vec<(String, String)>);

impl FormFields {
    pub fn decode(encoded: &[u8]) -> Self {
        let trimmed = form_urlencoded::parse(encoded)
            .map(|(name, value)| (name.into_owned(), value.trim().to_owned()));
        Self(trimmed.filter(|(_, value)| !value.is_empty()).collect())
    }

    pub fn from_query(uri: &Uri) -> Self {
        Self::decode(uri.query().unwrap_or_default().as_bytes())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        let (_, value) = self.0.iter().find(|(field, _)| field == name)?;
        Some(value)
    }

    pub fn without(&self, name: &str) -> Self {
        let mut fields = self.0.clone();
        fields.retain(|(field, _)| field != name);
        Self(fields)
    }

    /// A copy in which `name` has only this value.
    pub fn with(&self, name: &str, value: &str) -> Self {
        let mut fields = self.without(name);
        if !value.is_empty() {
            fields.0.push((name.into(), value.into()));
        }
        fields
    }

    pub fn encode(&self) -> String {
        form_urlencoded::Serializer::new(String::new())
            .extend_pairs(&self.0)
            .finish()
    }

    /// Reads the fields as one of the API's request types.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        extract::form(self.encode().as_bytes())
    }
}
