//! Cuts JSON lines into records. Each object is its own header.

use std::io;

use recant_pki::text;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::{RawRow, refusal};
use crate::lines::TextLine;

/// One line's object.
#[derive(Default)]
pub struct JsonRow {
    pub names: Vec<String>,
    pub record: RawRow,
    /// For each value, whether it is a JSON number.
    pub is_number: Vec<bool>,
}

/// A name that is given twice is kept twice, and a number keeps every digit that was written.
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

/// `None` for a blank line.
pub fn read(TextLine { number, text }: TextLine) -> io::Result<Option<JsonRow>> {
    let mut object = JsonRow {
        record: RawRow {
            line: number,
            ..RawRow::default()
        },
        ..JsonRow::default()
    };
    let members = match text.as_deref().map(text::trim) {
        Ok("") => return Ok(None),
        Ok(text) if text.starts_with('[') || text == "{" => {
            return Err(refusal(
                "it is not one JSON object a line\n  help: `jq -c '.[]'` makes that of an array",
            ));
        }
        Ok(text) => {
            serde_json::from_str(text).map_err(|error| format!("not a JSON object: {error}"))
        }
        Err(error) => Err(error.to_string()),
    };
    match members {
        Err(why) => object.record.fault = Some(why),
        Ok(Members(members)) => {
            for (name, value) in members {
                let written = value.get();
                let cell = serde_json::from_str(written).unwrap_or_else(|_| written.to_owned());
                object.names.push(name);
                object.record.cells.push(text::trim(&cell).to_owned());
                object
                    .is_number
                    .push(written.starts_with(|c: char| c.is_ascii_digit() || c == '-'));
            }
        }
    }
    Ok(Some(object))
}
