//! The flags that settle how a list or a table is read.

use std::collections::BTreeMap;

#[derive(Default, clap::Args)]
pub struct TableFlags {
    /// Which column is the serial, issuer, status, revoked, reason, date, expiry, subject, certificate or revoke; may be repeated
    #[arg(long, value_name = "FIELD=NAME", value_parser = parse_pair)]
    pub column: Vec<(String, String)>,
    /// Which sheet of a spreadsheet to read, if it has several
    #[arg(long, value_name = "NAME")]
    pub sheet: Option<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("it is FIELD=NAME, such as serial=Nummer")]
struct NotAPair;

fn parse_pair(text: &str) -> Result<(String, String), NotAPair> {
    let (field, name) = text.split_once('=').ok_or(NotAPair)?;
    Ok((field.into(), name.into()))
}

/// The columns as the API's parameter `columns` takes them. `None` if there are none.
pub fn columns_parameter(columns: &BTreeMap<String, String>) -> Option<String> {
    let mut parameter = String::new();
    for (field, name) in columns {
        let escaped = name.replace('%', "%25").replace(';', "%3B");
        parameter += &format!("{field}={escaped};");
    }
    (!columns.is_empty()).then_some(parameter)
}
