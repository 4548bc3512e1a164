//! Cuts JSON lines into rows. Each object is its own header.

use recant_pki::text;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::error::{TableError, UnreadableLine};
use super::raw_row::RawRow;
use crate::lines::TextLine;

/// One line's object.
#[derive(Default)]
pub struct JsonRow {
    /// The name of each member.
    pub names: Vec<String>,
    /// The value of each member.
    pub raw: RawRow,
    /// For each value, whether it is a JSON number.
    pub is_number: Vec<bool>,
}

/// An object's members. Unlike in a map, a repeated name is kept twice, and a number keeps
/// every digit that was written.
struct Members(Vec<(String, Box<RawValue>)>);

impl<'de> Deserialize<'de> for Members {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

/// Parses one line. `None` if it is blank.
pub fn parse_line(line: TextLine) -> Result<Option<JsonRow>, TableError> {
    let members = match line.text.as_deref().map(text::trim) {
        Ok("") => return Ok(None),
        Ok(text) if text.starts_with('[') || text == "{" => return Err(TableError::NotJsonLines),
        Ok(text) => serde_json::from_str(text)
            .map_err(|error| UnreadableLine::NotJsonObject(error.to_string())),
        Err(error) => Err(UnreadableLine::TooLong(error.clone())),
    };
    let mut row = JsonRow {
        raw: RawRow::at(line.number),
        ..JsonRow::default()
    };
    match members {
        Err(error) => row.raw.error = Some(error),
        Ok(Members(members)) => {
            for (name, value) in members {
                let written = value.get();
                // A string is unquoted, and any other value is kept as it was written.
                let cell = serde_json::from_str(written).unwrap_or_else(|_| written.to_owned());
                let is_number = written.starts_with(|c: char| c.is_ascii_digit() || c == '-');
                row.names.push(name);
                row.raw.cells.push(text::trim(&cell).to_owned());
                row.is_number.push(is_number);
            }
        }
    }
    Ok(Some(row))
}
